"""Keep what solvers print unasked off the user's terminal, and lose nothing that others print.

What compiled code writes to a file descriptor, such as Rust's report of a panic, is let through.
Descriptors belong to the whole process, and a child that is started meanwhile inherits them.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

_swapping = threading.Lock()


class _Muting:
    """Stands in for sys.stdout, and drops what some threads write."""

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
    """For a solver that writes to sys.stdout from this thread, as SCS does."""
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
