"""The certificate that a program is solvable. No solver is taken at its word."""

import numpy as np

from ..conic.balance import Balanced
from ..conic.kkt import polish
from ..conic.natural_units import in_other_units
from ..conic.scaling import Scaling
from ..core.cone_data import ConeData, Solution
from ..solvers import Settings
from .attainment import is_attained
from .checked_solve import Checked, solve_checked
from .farkas import infeasibility_proof
from .interior import meets_slater
from .residuals import TOLERANCE, is_feasible


def certify(
    data: ConeData,
    settings: Settings,
    tol: float = TOLERANCE,
    *,
    verify_rays: bool = False,
    known: Solution | None = None,
) -> Checked:
    """Solve. An element passes if its residuals are small and its point is not running away."""
    solution, solvable = solve_checked(data, settings, tol, verify_rays=verify_rays, known=known)
    if not data.structure.dims.polyhedral:
        passed = np.flatnonzero(solvable)
        solvable[passed] = is_attained(data.take(passed), solution.take(passed), settings)
    if verify_rays:
        # A point that passes only by the tolerance's floor may hide a conflict among small terms.
        for i in np.flatnonzero(solvable & ~is_feasible(data, solution.x, tol)):
            others = in_other_units(data.take(np.array([i])))
            solvable[i] = not any(infeasibility_proof(each, settings).any() for each in others)
    return Checked(solution, solvable)


def is_strictly_solvable(data: ConeData, solution: Solution, settings: Settings) -> bool:
    """For one certified program: whether it is solvable by more than the residuals' tolerance."""
    if data.structure.dims.polyhedral:
        return bool(is_feasible(data, polish(data, solution, deadline=settings.deadline).x)[0])
    scaling = Scaling(data)
    if meets_slater(scaling.scaled, settings)[0]:
        return True
    balanced = Balanced(scaling.scaled, scaling.scale(solution))
    return bool(meets_slater(balanced.data, settings, balanced=True)[0])
