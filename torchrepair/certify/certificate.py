"""The certificate that a program is solvable. No solver is taken at its word."""

import numpy as np

from ..conic.balance import Balanced
from ..conic.kkt import polish
from ..conic.scaling import Scaling
from ..core.arrays import Floats, is_all, is_any
from ..core.cone_data import ConeData, Solution
from ..solvers import Settings, gives_vertices
from .attainment import is_attained
from .checked_solve import solve_checked
from .evidence import Certificate
from .floorless import is_exact_vertex, is_feasible
from .hidden import hides_conflict, hides_direction, is_exactly_feasible
from .interior import meets_slater
from .residuals import TOLERANCE


def certify(
    data: ConeData,
    settings: Settings,
    tol: float = TOLERANCE,
    *,
    persist: bool = False,
    known: Solution | None = None,
    witness: Floats | None = None,
    inside_only: bool = False,
) -> Certificate:
    """Solve, and check. No argument skips a check: `persist` only buys more tries.

    `known` stands in for the first solve. `witness` (B, n) is thought to be exactly feasible.
    With `inside_only`, a point that is not itself inside the nonlinear cones fails at once.
    """
    is_witnessed = witness is not None and is_exactly_feasible(data, witness, tol).all()
    # 1. The residuals are small.
    is_vertex = gives_vertices(data.structure, settings.solver)
    wish = is_exact_vertex if is_vertex and not is_witnessed else None
    solution, passed = solve_checked(data, settings, tol, persist=persist, known=known, wish=wish)
    if not is_any(passed):
        return Certificate(solution, passed)

    def passing() -> tuple[ConeData, Solution]:
        if is_all(passed):
            return data, solution
        at = np.flatnonzero(passed)
        return data.take(at), solution.take(at)

    # 2. The tolerance's floor hides no conflict, in the constraints or in those of the dual.
    if not is_witnessed:
        passed[passed] = ~hides_conflict(*passing(), settings, tol)
    passed[passed] = ~hides_direction(*passing(), settings, tol)
    # 3. The point is not on its way to infinity.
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
    scaling = Scaling(data)
    if meets_slater(scaling.data, settings)[0]:
        return True
    balanced = Balanced(scaling.data, scaling.scale(solution))
    return bool(meets_slater(balanced.data, settings, balanced=True)[0])
