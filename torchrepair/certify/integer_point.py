"""Whether a program has a point at which its integer variables are integers."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats, Mask
from ..core.cone_data import ConeData, Solution, Status, Structure
from ..core.pattern import Pattern
from ..frontend.program import ConeProgram
from ..solvers import Settings
from ..solvers.integer import solve_integer
from ..solvers.scip import SCIP_CONES
from .certificate import certify
from .residuals import TOLERANCE, residual_error

_ROUNDING = 1e-13  # the share of a sum's terms that is lost when they cancel


def check_integer_cones(program: ConeProgram) -> None:
    if program.integer.any() and not program.structure.dims.kinds <= SCIP_CONES:
        raise ValueError(
            "The problem has both integer variables and a PSD cone, which none of our solvers "
            "takes. Drop integer=True, and write bounds=[0, 1] in place of boolean=True."
        )


def has_integer_point(program: ConeProgram, theta: Floats, settings: Settings) -> bool:
    """An integer solver finds it, and the certificate checks it with those variables pinned."""
    x = solve_integer(_without_objective(program.data(theta)), program.integer, settings).x
    if x is None:
        return False
    solution, passed = certify(_without_objective(program.pinned(x).data(theta)), settings)
    return bool(passed[0]) and is_integer_point(program.data(theta), program.integer, solution.x[0])


def is_integer_point(data: ConeData, integer: Mask, x: Floats, tol: float = TOLERANCE) -> bool:
    """Whether x (n,), rounded, is feasible with its integers as constants.

    As variables, a big-M coefficient on them would excuse any violation of their rows.
    """
    A, fixed = data.structure.A, np.where(integer, x.round(), 0)[None]
    rest = _without_objective(data)
    rest.A[:, integer[A.cols]] = 0
    rest.b[:] -= A.dot(data.A, fixed)
    terms = abs(data.b) + A.dot(abs(data.A), abs(fixed))
    rest.b[abs(rest.b) <= np.where(A.by_row.max(abs(rest.A)) > 0, _ROUNDING, tol) * terms] = 0
    point = Solution(x[None], np.zeros_like(rest.b), np.array([Status.SOLVED]))
    return bool(residual_error(rest, point, tol)[0] <= 1)


def _without_objective(data: ConeData) -> ConeData:
    old = data.structure
    values = np.concatenate([data.A, data.b, 0 * data.c], axis=1)
    return ConeData(Structure(Pattern.empty(old.P.shape), old.A, old.dims), values)
