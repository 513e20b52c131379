"""Markdown tables and timing."""

import statistics
import time


def table(title, header, rows):
    print(
        f"\n### {title}\n\n| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}", flush=True
    )
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def timed(function, *arguments, **options):
    """The result, and the seconds it took."""
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def medians(fresh, *functions, repeats=9):
    """Median seconds of each function, taking turns, each time on `fresh(repeat)`.

    A first round, not counted, loads the libraries.
    """
    rounds = [[timed(f, *fresh(repeat))[1] for f in functions] for repeat in range(repeats + 1)]
    return [statistics.median(column) for column in zip(*rounds[1:], strict=True)]


def ms(seconds):
    return f"{1e3 * seconds:.1f} ms" if seconds < 0.1 else f"{1e3 * seconds:,.0f} ms"
