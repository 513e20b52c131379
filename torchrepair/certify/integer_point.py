"""Whether a program has a point at which its integer variables are integers."""

from __future__ import annotations

import numpy as np

from ..conic.arrays import Floats, Mask
from ..conic.data import ConeData, Solution, Status
from ..conic.scaling.integer import fixed_integer_scaling, integer_scaling
from ..frontend.program import ConeProgram
from ..solvers import Settings
from ..solvers.integer import solve_integer
from ..solvers.scip import SCIP_CONES
from .optimality.certificate import certify
from .residuals import ROUNDING, TOLERANCE, residual_error


def check_integer_cones(program: ConeProgram) -> None:
    if program.integer.any() and not program.structure.dims.kinds <= SCIP_CONES:
        raise ValueError(
            "The problem has both integer variables and a PSD cone, which none of our solvers "
            "takes. Drop integer=True, and write bounds=[0, 1] in place of boolean=True."
        )


def has_integer_point(program: ConeProgram, theta: Floats, settings: Settings) -> bool:
    """An integer solver finds it, and the certificate checks it with those variables fixed."""
    data = program.data(theta).without_objective()
    x = solve_integer(data, program.integer, settings).x
    if x is None:
        return False
    fixed = program.pinned(x).data(theta).without_objective()
    scaling = fixed_integer_scaling(fixed, program.integer)
    solution, passed = certify(scaling.apply(fixed), settings, verify_infeasible=True)
    return bool(passed[0]) and is_integer_point(data, program.integer, scaling.undo(solution).x[0])


def is_integer_point(data: ConeData, integer: Mask, x: Floats, tol: float = TOLERANCE) -> bool:
    """Whether x (n,), rounded, is feasible with its integers as constants.

    As variables, a big-M coefficient on them would excuse any violation of their rows.
    """
    A = data.structure.A
    fixed = np.where(integer, x.round(), 0)[None]
    rest = data.without_objective()
    rest.A[:, integer[A.cols]] = 0
    rest.b[:] -= A.dot(data.A, fixed)
    terms = abs(data.b) + A.dot(abs(data.A), abs(fixed))
    rest.b[abs(rest.b) <= np.where(A.by_row.max(abs(rest.A)) > 0, ROUNDING, tol) * terms] = 0
    scaling = integer_scaling(rest, integer)
    point = Solution(x[None] / scaling.x_unit, np.zeros_like(rest.b), np.array([Status.SOLVED]))
    return bool(residual_error(scaling.apply(rest), point, tol)[0] <= 1)
