"""The certificate that a program is solvable. No solver is taken at its word."""

import numpy as np

from ..core.cone_data import ConeData, Solution
from ..solvers import Settings
from .attainment import is_attained
from .checked_solve import Checked, solve_checked
from .residuals import TOLERANCE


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
    return Checked(solution, solvable)
