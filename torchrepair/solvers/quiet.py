"""Keep what solvers print unasked off the user's terminal, and lose nothing that others print."""

from __future__ import annotations

import os
import re
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any, TextIO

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
    with ExitStack() as undo:
        if _diverting.acquire(blocking=False):
            undo.callback(_diverting.release)
            with suppress(OSError):  # with no stderr or no room for a file, the solve goes on
                held = undo.enter_context(tempfile.TemporaryFile())
                real = undo.enter_context(open(os.dup(_STDERR), "wb"))
                undo.callback(_pass_on, held, real)
                os.dup2(held.fileno(), _STDERR)
        yield


def _pass_on(held: IO[bytes], real: IO[bytes]) -> None:
    os.dup2(real.fileno(), _STDERR)
    held.seek(0)
    real.write(_PANIC.sub(b"", held.read()))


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
