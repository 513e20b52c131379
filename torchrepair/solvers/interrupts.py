"""Answer Ctrl-C while a solver runs in compiled code, where Python cannot see the signal."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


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
