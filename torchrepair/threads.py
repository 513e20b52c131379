"""How many threads a solver may use."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import torch
from threadpoolctl import ThreadpoolController

_FIRST_PROCESS = os.getpid()
_OWN_THREADS = Path("/proc/self/task")
_limiting_blas = threading.Lock()
_libraries = cache(ThreadpoolController)


def thread_count() -> int:
    """As many as torch may use, since the ranks of a training job share a machine's cores."""
    return torch.get_num_threads()


def is_forked() -> bool:
    return os.getpid() != _FIRST_PROCESS


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For a short piece of dense algebra. OpenBLAS's threads would go on spinning for far longer
    than it takes, on the cores that the next solves need."""
    if not _limiting_blas.acquire(blocking=False):  # the limit is the whole process's
        yield
        return
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting_blas.release()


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
