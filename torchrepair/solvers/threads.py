"""How many threads a solver may use."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch

_FIRST_PROCESS = os.getpid()
_OWN_THREADS = Path("/proc/self/task")


def thread_count() -> int:
    """As many as torch may use, since the ranks of a training job share a machine's cores."""
    return torch.get_num_threads()


def is_forked() -> bool:
    return os.getpid() != _FIRST_PROCESS


@contextmanager
def seeing_few_cores() -> Iterator[None]:
    """For a solver that starts a thread for each core that it sees, and has no setting for that.

    The threads are let onto every core afterwards. This works only on Linux.
    """
    if not _OWN_THREADS.is_dir() or len(cores := os.sched_getaffinity(0)) <= thread_count():
        yield
        return
    few = set(sorted(cores)[: thread_count()])
    before = set(os.listdir(_OWN_THREADS))
    os.sched_setaffinity(0, few)
    try:
        yield
    finally:
        for thread in (0, *map(int, set(os.listdir(_OWN_THREADS)) - before)):
            with suppress(ProcessLookupError):
                if os.sched_getaffinity(thread) == few:
                    os.sched_setaffinity(thread, cores)
