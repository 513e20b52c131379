"""CVXPY's global state: its ids, its caches and its compiler back ends."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
from cvxpy.lin_ops import backends, lin_utils

# CVXPY draws ids from one counter and caches inside expressions, neither with a lock.
LOCK = threading.RLock()


class _LeanBackend(backends.CooCanonBackend):
    """CVXPY's own passes `multiply(parameter, x)` through a matrix with size² rows: 50 GB for
    80,000 entries. The result is the same without that detour."""

    def _to_coo_tensor(self, matrix: Any, param_id: int | None = None) -> Any:
        if isinstance(matrix, backends.CooTensor) and param_id is not None:
            return matrix
        return super()._to_coo_tensor(matrix, param_id)


@contextmanager
def using_cvxpy() -> Iterator[None]:
    """Use CVXPY from one thread at a time, without its advice on problems that we built."""
    with LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="torchrepair|cvxpy|scipy|numpy")
        registry = backends._BACKEND_REGISTRY
        stock, registry["COO"] = registry["COO"], _LeanBackend
        try:
            yield
        finally:
            registry["COO"] = stock


def reserve_ids(problem: cp.Problem) -> None:
    """After unpickling, keep new CVXPY objects from taking the ids of this problem's."""
    duals = [v for c in problem.constraints for v in c.dual_variables]
    ids = [
        part.id
        for part in (*problem.variables(), *problem.parameters(), *problem.constraints, *duals)
    ]
    with LOCK:
        lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, max(ids, default=0) + 1)
