"""CVXPY's global state: its ids, its caches and its compiler back ends."""

from __future__ import annotations

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import cvxpy as cp
from cvxpy.lin_ops import backends, lin_utils

# CVXPY draws ids from one counter and caches inside expressions, neither with a lock.
LOCK = threading.RLock()
# A child that is forked while another thread holds the lock could never take it.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=LOCK.acquire, after_in_parent=LOCK.release, after_in_child=LOCK.release
    )


class _LeanBackend(backends.CooCanonBackend):
    """CVXPY's own passes `multiply(parameter, x)` through a matrix with size² rows: 50 GB for
    80,000 entries. The result is the same without that detour."""

    def _to_coo_tensor(self, matrix: Any, param_id: int | None = None) -> Any:
        if isinstance(matrix, backends.CooTensor) and param_id is not None:
            return matrix
        return super()._to_coo_tensor(matrix, param_id)


class _OwnModules:
    """In a warning filter, matches the libraries that we call, but only on this thread."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, module: str) -> bool:
        ours = module.startswith(("torchrepair", "cvxpy", "scipy", "numpy"))
        return ours and threading.get_ident() == self.thread


@contextmanager
def _without_warnings() -> Iterator[None]:
    """`catch_warnings` would also undo the filters that other threads add meanwhile."""
    modules = _OwnModules()
    filters: Any = warnings.filters
    filters.insert(0, rule := ("ignore", None, Warning, modules, 0))
    try:
        yield
    finally:
        modules.thread = None  # another thread may have copied the list
        with suppress(ValueError):
            filters.remove(rule)


@contextmanager
def using_cvxpy() -> Iterator[None]:
    """Use CVXPY from one thread at a time, without its advice on problems that we built."""
    with LOCK, _without_warnings():
        registry = backends._BACKEND_REGISTRY
        stock = registry["COO"]
        registry["COO"] = _LeanBackend
        try:
            yield
        finally:
            registry["COO"] = stock


def reserve_ids(problem: cp.Problem) -> None:
    """CVXPY's ids restart in a new process, so keep those of an unpickled problem from reuse."""
    duals = [v for c in problem.constraints for v in c.dual_variables]
    ids = [
        part.id
        for part in (*problem.variables(), *problem.parameters(), *problem.constraints, *duals)
    ]
    with LOCK:
        lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, max(ids, default=0) + 1)
