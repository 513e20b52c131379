"""Doubt a least cost that passed the residuals only by their floor.

A variable whose coefficients are tiny beside others in their rows seems to help nothing, though a
large value of it would. Its dual equation is then false by all of its own terms, and yet tiny.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..conic.kkt import polish
from ..conic.natural_units import NaturalUnits
from ..core.arrays import Mask
from ..core.cone_data import ConeData, Solution
from ..core.log import log
from ..solvers import Settings
from .checked_solve import solve_checked
from .residuals import ROUNDING


@dataclass(frozen=True)
class _Tolerances:
    # A dual equation that is false by this share of its terms is more than a solver's error.
    residual: float = 1e-3
    # A cost that is lower by this share is another answer, and not the same one with other digits.
    gain: float = 1e-5


_TOL = _Tolerances()


def with_second_opinion(
    data: ConeData, solution: Solution, passed: Mask, settings: Settings, tol: float
) -> Solution:
    """Solve the doubtful elements in their natural units, and write over them what is cheaper."""
    for i in np.flatnonzero(passed & _leans_on_floor(data, solution))[:, None]:
        one = data.take(i)
        if not settings.seconds_left or not (units := NaturalUnits(one)).may_show_gain:
            continue
        log.debug("retry: in natural units, as a variable's tiny coefficients may hide a gain")
        found, checks_out = solve_checked(units.scaled, settings, tol)
        other = units.undo(polish(units.scaled, found, deadline=settings.deadline))
        old = one.objective(solution.x[i])[0]
        if checks_out[0] and one.objective(other.x)[0] < old - _TOL.gain * abs(old):
            solution.put(i, other)
    return solution


def _leans_on_floor(data: ConeData, point: Solution) -> Mask:
    A = data.structure.A
    P = data.structure.P
    residual = P.dot(data.P, point.x) + A.transposed_dot(data.A, point.y) + data.c
    terms = P.dot(abs(data.P), abs(point.x)) + A.transposed_dot(abs(data.A), abs(point.y))
    rounding = ROUNDING * terms.max(1, keepdims=True)
    return np.any(abs(residual) > _TOL.residual * (terms + abs(data.c)) + rounding, axis=1)
