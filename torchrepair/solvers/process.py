"""Make solvers behave in the user's process: keep quiet, answer Ctrl-C, and stay on few threads.

Only `sys.stdout` is muted. What compiled code writes to a file descriptor, such as Rust's report of
a panic, is let through: descriptors belong to the whole process, and its children inherit them.
"""

from __future__ import annotations

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from queue import LifoQueue
from typing import Any, TextIO, TypeVar

_swapping = threading.Lock()


class _Muting:
    """Replaces sys.stdout, and drops what some threads write."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self.threads: list[int] = []

    def write(self, text: str) -> int:
        if self.stream and threading.get_ident() not in self.threads:
            return self.stream.write(text)
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def without_prints() -> Iterator[None]:
    """Drop what this thread writes to sys.stdout. SCS prints even when it is told not to."""
    with _swapping:
        muting = sys.stdout = sys.stdout if isinstance(sys.stdout, _Muting) else _Muting(sys.stdout)
        muting.threads.append(threading.get_ident())
    try:
        yield
    finally:
        with _swapping:
            muting.threads.remove(threading.get_ident())
            if not muting.threads and sys.stdout is muting:
                sys.stdout = muting.stream


@contextmanager
def noting_interrupts(*, needed: bool = True) -> Iterator[list[int]]:
    """For a solver whose callback would swallow a KeyboardInterrupt. The list fills when Ctrl-C is
    pressed, and the exception comes at the end."""
    pressed: list[int] = []
    can_note = needed and threading.current_thread() is threading.main_thread()
    if not can_note or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield pressed
        return
    signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            raise KeyboardInterrupt


_POLL_SECONDS = 0.1
_Result = TypeVar("_Result")


class Workers:
    """Lasting threads, for solvers that keep state for each thread that calls them.

    The caller's own thread only waits, so it sees Ctrl-C, and it may be short-lived. A thread is
    started only if all the others are busy. Past `most` threads, a call waits its turn.
    """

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
            try:
                worker.submit(lambda: None)  # starts the thread, before there is work to stop
            except KeyboardInterrupt:
                # An executor loses track of a thread whose start is interrupted, and Python would
                # wait for that thread for ever at exit.
                worker.shutdown(wait=False)
                worker = ThreadPoolExecutor(1, "torchrepair")
                raise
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
