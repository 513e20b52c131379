"""Nonconvex repairs at size, and proofs that they are least."""

import statistics
from functools import partial

import families
import numpy as np
from known import CASES
from quality import plain
from tables import ms, table, timed

import torchrepair as tr

AT_SIZE = [
    *(
        (f"{m} × {n} inequalities, L1", partial(families.dense_inequalities, m=m, n=n), count)
        for m, n, count in [(50, 10, 10), (95, 20, 10), (120, 25, 5), (400, 40, 3)]
    ),
    *(
        (f"{m} × {n} total least squares", partial(families.total_least_squares, m=m, n=n), count)
        for m, n, count in [(100, 20, 5), (300, 50, 3)]
    ),
    *((f"{n} × {n} decay rate", partial(families.decay_rate, n=n), 20) for n in (2, 3)),
    ("2 × 2 nearest stable matrix", families.nearest_stable, 30),
    ("6 × 4 returns with a norm cap", families.capped_returns, 30),
]


def size_rows():
    for name, family, count in AT_SIZE:
        ratios, times = [], []
        for seed in range(1000, 1000 + count):
            problem, parameters, metric, least = family(seed)
            result, seconds = timed(tr.repair, problem, parameters, metric, progress=False)
            assert (
                plain(problem, result, "HIGHS" if problem.is_lp() else "CLARABEL") == "optimal"
            ), name
            ratios.append(result.cost / least)
            times.append(seconds)
        yield (
            name,
            count,
            *(f"{f(ratios):.4f}" for f in (min, statistics.median, max)),
            ms(max(times)),
        )


def proved(problem, parameters, metric):
    return timed(
        tr.repair, problem, parameters, metric, method="global", time_limit=60, progress=False
    )


def proof_rows(count=20):
    groups = {
        name: [(*CASES[name].build(), CASES[name].metric, CASES[name].least)]
        for name in CASES
        if name.startswith(("spacecraft", "arbitrage"))
    }
    for name, family in families.FAMILIES.items():
        groups[name] = map(family, range(1000, 1000 + count))
    for name, cases in groups.items():
        runs = [(*proved(*case), least) for *case, least in cases]
        done, times = (
            sum(result.optimal for result, *_ in runs),
            [seconds for _, seconds, _ in runs],
        )
        highest = max(result.lower_bound / least for result, _, least in runs)
        yield name, f"{done} of {len(runs)}", f"{highest:.4f}", ms(np.median(times)), ms(max(times))


def main():
    table(
        "At size",
        ["Family", "Seeds", "Least ratio", "Median", "Worst", "Longest time"],
        size_rows(),
    )
    table(
        "Proofs",
        ["Problem", "Proved", "Highest bound over least", "Median time", "Longest"],
        proof_rows(),
    )
