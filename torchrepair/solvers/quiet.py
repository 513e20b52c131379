"""Keep what solvers print unasked off the user's terminal, and lose nothing that others print."""

from __future__ import annotations

import os
import re
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

# Rust's report of a panic: the place, the message, and a hint or a backtrace.
_PANIC = re.compile(
    rb"\n?thread '[^\n]* panicked at [^\n]*\n[^\n]*\n"
    rb"(?:(?:note: |stack backtrace| +\d+: | +at )[^\n]*\n)*"
)
_STDERR = 2
_diverting, _swapping = threading.Lock(), threading.Lock()


@contextmanager
def without_panic_reports() -> Iterator[None]:
    """Rust writes these to the file descriptor itself. Other text is passed on afterwards."""
    if sys.__stderr__ is None or not _diverting.acquire(blocking=False):
        yield
        return
    try:
        with tempfile.TemporaryFile() as held, open(os.dup(_STDERR), "wb") as real:
            os.dup2(held.fileno(), _STDERR)
            try:
                yield
            finally:
                os.dup2(real.fileno(), _STDERR)
                held.seek(0)
                real.write(_PANIC.sub(b"", held.read()))
    finally:
        _diverting.release()


class _Muting:
    """Stands in for sys.stdout, and drops what some threads write."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self.threads: list[int] = []

    def write(self, text: str) -> int:
        if threading.get_ident() not in self.threads:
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
