"""Lasting threads for solvers that keep state for each thread that calls them.

The caller's own thread only waits, so it sees Ctrl-C, and it may be as short-lived as it likes.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from queue import LifoQueue
from typing import TypeVar

_POLL_SECONDS = 0.1
_Result = TypeVar("_Result")


class Workers:
    """A thread is started only if all the others are busy. Past `most`, a call waits its turn."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._start_afresh()
        if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
            os.register_at_fork(after_in_child=self._start_afresh)

    def _start_afresh(self) -> None:
        self._idle: LifoQueue[ThreadPoolExecutor] = LifoQueue()
        for _ in range(self._most):
            self._idle.put(ThreadPoolExecutor(1, "torchrepair"))

    def run(
        self, work: Callable[[], _Result], stop: Callable[[], object] = lambda: None
    ) -> _Result:
        """Long `work` must release the GIL, and end soon after `stop` is called."""
        worker = self._idle.get()
        try:
            running = worker.submit(work)
            try:
                while not wait([running], _POLL_SECONDS).done:
                    pass
            finally:
                # A request that comes before the solver has begun is lost, so it is repeated.
                while not running.done():
                    stop()
                    wait([running], _POLL_SECONDS)
            return running.result()
        finally:
            self._idle.put(worker)
