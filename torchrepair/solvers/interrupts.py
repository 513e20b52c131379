"""Answer Ctrl-C while a solver runs in compiled code, where Python cannot see the signal."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

_POLL_SECONDS = 0.1


def run_interruptibly(work: Callable[[], object], stop: Callable[[], object]) -> None:
    """`work` must release the GIL, and end soon after `stop` is called."""
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(work)
        try:
            while not wait([running], _POLL_SECONDS).done:
                pass
        finally:
            # A request that comes before the solver has begun is lost, so it is repeated.
            while not running.done():
                stop()
                wait([running], _POLL_SECONDS)
        running.result()
