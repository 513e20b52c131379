"""The certificate that a program is solvable. No solver is taken at its word.

A point passes if its KKT residuals are small, if their absolute tolerance hides no conflict among
terms that are tiny beside others, and if the point does not diverge.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...conic.arrays import Floats, Mask, is_all, is_any
from ...conic.cones.product import cones_of
from ...conic.data import ConeData, Solution
from ...conic.kkt import polish
from ...conic.scaling.balance import Balanced
from ...conic.scaling.curtis_reid import CurtisReid
from ...conic.scaling.equilibration import Equilibration
from ...conic.systems import feasibility_program, systems_of
from ...solvers import Settings, gives_vertices
from ..backward_error import (
    dual_value,
    is_exact_vertex,
    is_feasible,
    is_feasible_but_for_noise,
    violated_rows,
)
from ..checked_solve import solve_checked
from ..evidence import Certificate
from ..infeasibility.farkas import infeasibility_proof
from ..interior import is_strictly_convex, meets_slater
from ..residuals import TOLERANCE
from .attainment import is_attained


@dataclass(frozen=True)
class _Tolerances:
    # The backward error allowed, as a multiple of `tol`. The residuals allow as much.
    backward_error: float = 10.0
    # Equilibrated terms under this fraction of `b_scale` can hide in the absolute tolerance.
    dwarfed: float = 1e-3
    # When tiny constants are magnified, a row whose constant is this multiple of theirs is left
    # out, so that it does not set the scaling again.
    loose: float = 1e5


_TOL = _Tolerances()


def _is_exactly_feasible(data: ConeData, x: Floats, tol: float) -> Mask:
    return is_feasible_but_for_noise(data, x, _TOL.backward_error * tol)


def _hides_conflict(data: ConeData, point: Solution, settings: Settings, tol: float) -> Mask:
    """For points with small residuals: whether a checked ray shows that none is feasible."""
    found = np.zeros(len(data), bool)
    if len(data) and not is_all(is_exact := _is_exactly_feasible(data, point.x, tol)):
        for i in np.flatnonzero(~is_exact)[:, None]:
            found[i] = _has_ray(data.take(i), point.x[i], settings, tol)
    return found


def _hides_direction(data: ConeData, point: Solution, settings: Settings, tol: float) -> Mask:
    """For points with small residuals: whether a checked ray shows the dual infeasible."""
    found = np.zeros(len(data), bool)
    if is_any(data.c) and not is_strictly_convex(data):  # or else it is feasible with y = 0
        for i in np.flatnonzero(np.isinf(dual_value(data, point)))[:, None]:
            dual = systems_of(data.structure).dual
            program = feasibility_program(dual, data.take(i))
            found[i] = _has_ray(program, dual.point(point.take(i))[:, :-1], settings, tol)
    return found


def _has_ray(data: ConeData, x: Floats, settings: Settings, tol: float) -> bool:
    """Whether a checked ray shows a conflict of more than `tol` times its own terms.

    It is also true if time runs out before that is known, so that no claim is made.
    """
    for each in rescalings(data, x):
        terms = cones_of(each.structure.dims).rotate(each.b)
        terms *= cones_of(each.structure.dims).rotate(infeasibility_proof(each, settings))
        if -terms.sum() > tol * abs(terms).sum() or not settings.seconds_left:
            return True
    return False


def rescalings(data: ConeData, x: Floats | None = None) -> Iterator[ConeData]:
    """One program's constraints, in each scaling that might show what `Equilibration` hides.

    x (1, n) nearly meets them, if it is given. The blocks stay in their places, and a choice of
    them that is infeasible in one scaling was so before.
    """
    data = data.without_objective()
    if closer := _magnified(data, np.zeros(data.c.shape) if x is None else x):
        yield closer
    if (scaling := CurtisReid(data)).may_show_conflict:
        yield scaling.converted


def _magnified(data: ConeData, x: Floats) -> ConeData | None:
    """The rows with tiny constants, some of which x violates, with those brought near 1.
    Scaling b changes no Farkas ray."""
    structure = data.structure
    cones = cones_of(structure.dims)
    scaling = Equilibration(data)
    terms = cones.block_max(abs(data.b) + structure.A.dot(scaling.A_size, abs(x))) * scaling.row
    constant = cones.block_max(abs(scaling.b))
    tiny = violated_rows(data, x, _TOL.dwarfed) & (terms < _TOL.dwarfed * scaling.b_scale)
    if not tiny.any():
        return None
    # If those rows have no constant, what holds x away from them is the least that there is.
    unit = (constant * tiny).max() or constant.min(initial=np.inf, where=constant > 0)
    if not unit < _TOL.dwarfed * scaling.b_scale[0, 0]:
        return None
    out = ConeData(structure, data.values.copy())
    far = constant > _TOL.loose * unit
    out.A[far[:, structure.A.rows]] = 0
    out.b[:] = np.where(far, cones.interior, data.b / unit)
    return out


def certify(
    data: ConeData,
    settings: Settings,
    tol: float = TOLERANCE,
    *,
    verify_infeasible: bool = False,
    known: Solution | None = None,
    witness: Floats | None = None,
    inside_only: bool = False,
) -> Certificate:
    """Solve, and check. No argument skips a check.

    Args:
        data: A batch of programs.
        settings: Those of the solves.
        tol: The relative tolerance of the residuals.
        verify_infeasible: Whether a solver's "infeasible" ends the tries only with a checked ray.
        known: A result that replaces the first solve.
        witness: Points (B, n) that are thought to be exactly feasible.
        inside_only: Whether a point that is not itself inside the nonlinear cones fails at once.
    """
    is_witnessed = witness is not None and _is_exactly_feasible(data, witness, tol).all()
    # 1. The residuals are small.
    is_vertex = gives_vertices(data.structure, settings.solver)
    prefer = is_exact_vertex if is_vertex and not is_witnessed else None
    solution, passed = solve_checked(
        data, settings, tol, verify_infeasible=verify_infeasible, known=known, prefer=prefer
    )
    if not is_any(passed):
        return Certificate(solution, passed)

    def passing() -> tuple[ConeData, Solution]:
        if is_all(passed):
            return data, solution
        at = np.flatnonzero(passed)
        return data.take(at), solution.take(at)

    # 2. The absolute tolerance hides no conflict, in the constraints or in those of the dual.
    if not is_witnessed:
        passed[passed] = ~_hides_conflict(*passing(), settings, tol)
    passed[passed] = ~_hides_direction(*passing(), settings, tol)
    # 3. The point does not diverge.
    if not data.structure.dims.polyhedral:
        passed[passed] = is_attained(*passing(), settings, inside_only=inside_only)
    return Certificate(solution, passed)


def is_strictly_solvable(data: ConeData, solution: Solution, settings: Settings) -> bool:
    """For one certified program: whether it is solvable by more than the residuals' tolerance."""
    if data.structure.dims.polyhedral:
        if is_feasible(data, polish(data, solution, deadline=settings.deadline).x)[0]:
            return True
        # A badly scaled objective can cost a point its last digits, and has no bearing on this.
        bare = data.without_objective()
        return bool(is_feasible(bare, solve_checked(bare, settings).solution.x)[0])
    scaling = Equilibration(data)
    if meets_slater(scaling.data, settings)[0]:
        return True
    balanced = Balanced(scaling.data, scaling.scale(solution))
    return bool(meets_slater(balanced.data, settings, balanced=True)[0])
