"""Clarabel: the interior-point solver behind a plain `problem.solve()`."""

import clarabel

from .interface import ConeData, Settings, Solution, Status, solve_each
from .pattern import Array

# moreau descends from Clarabel, and names its statuses alike.
STATUS = {
    "Solved": Status.SOLVED,
    "AlmostSolved": Status.INACCURATE,
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "AlmostDualInfeasible": Status.UNBOUNDED,
}
RAY_ACCURACY = 1e-13


def solve(data: ConeData, settings: Settings) -> Solution:
    shape, dims = data.structure, data.structure.dims
    cones = [
        *([clarabel.ZeroConeT(dims.zero)] if dims.zero else []),
        *([clarabel.NonnegativeConeT(dims.nonneg)] if dims.nonneg else []),
        *map(clarabel.SecondOrderConeT, dims.soc),
        *map(clarabel.PSDTriangleConeT, dims.psd),
        *[clarabel.ExponentialConeT()] * dims.exp,
        *map(clarabel.PowerConeT, dims.power),
    ]

    def solve_one(i: int) -> tuple[Array, Array, int]:
        options = clarabel.DefaultSettings()
        options.verbose = False
        options.time_limit = settings.seconds_left
        if settings.accuracy is not None:
            options.tol_feas = options.tol_gap_abs = options.tol_gap_rel = settings.accuracy
            # The dual point that it completes after a decomposition is too rough to certify.
            options.chordal_decomposition_enable = False
        if settings.rays:
            options.tol_infeas_rel = RAY_ACCURACY
        P, A = shape.P.csc(data.P[i], upper=True), shape.A.csc(data.A[i])
        result = clarabel.DefaultSolver(P, data.c[i], A, data.b[i], cones, options).solve()
        return result.x, result.z, STATUS.get(str(result.status), Status.FAILED)

    return solve_each(data, solve_one)
