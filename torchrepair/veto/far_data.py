"""Which of the user's numbers to rescale."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..core.text import shorten

# Solvers cope with data within this factor of 1, so nearer ones are not to blame.
_HARMLESS = 1e4


def rescaling_hint(problem: cp.Problem) -> str:
    """Names the objective or the constraint with the array that is furthest from 1."""
    places = [("the objective", problem.objective)]
    for k, constraint in enumerate(problem.constraints):
        places.append((f"the constraint {shorten(constraint.label or f'#{k}')}", constraint))
    sizes = [
        (size, place)
        for place, part in places
        for leaf in part.constants() + part.parameters()
        if (size := _largest(leaf))
    ]
    size, place = max(sizes, key=lambda each: abs(math.log(each[0])), default=(1.0, ""))
    if 1 / _HARMLESS < size < _HARMLESS:
        return "rescale the data"
    return f"rescale the data: {place} has numbers near {size:.0e}"


def _largest(leaf: cp.Constant | cp.Parameter) -> float:
    value = leaf.value if leaf.sparse_idx is None else leaf.value_sparse
    sizes = abs(np.asarray(value.data if sp.issparse(value) else 0 if value is None else value))
    return float(sizes[np.isfinite(sizes)].max(initial=0))
