"""An improving direction in terms of the user's variables."""

from __future__ import annotations

import cvxpy as cp

from ..certify.direction import sparse_direction
from ..core.arrays import Floats
from ..core.cone_data import ConeData
from ..frontend.compiled import CompiledProblem
from ..results.values import variable_values
from ..solvers import Settings


def direction_of(
    compiled: CompiledProblem, data: ConeData, ray: Floats, settings: Settings
) -> dict[cp.Variable, Floats]:
    """A sparse one, whose largest entry is ±1. `ray` (n,) is any checked one."""
    columns = compiled.user_columns()
    d = sparse_direction(data, columns, ray, settings)[None]
    return variable_values(
        compiled.problem.variables(), compiled.canonical(), d / abs(d[0, columns]).max()
    )
