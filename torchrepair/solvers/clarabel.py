"""Clarabel: the interior-point solver behind a plain `problem.solve()`.

Goulart and Chen, "Clarabel: An interior-point solver for conic programs with quadratic
objectives", 2024.
"""

import clarabel
import numpy as np

from ..conic.data import LINEAR_KINDS, ConeData, Solution, Status
from ..threads import is_forked, thread_count
from .back_end import Algorithm, Answer, BackEnd, Settings, solve_each
from .process import noting_interrupts

# moreau descends from Clarabel, and names its statuses alike.
STATUS = {
    "Solved": Status.SOLVED,
    "AlmostSolved": Status.INACCURATE,
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "AlmostDualInfeasible": Status.UNBOUNDED,
}
# A program with fewer stored values is done before anyone could press Ctrl-C.
QUICK_SIZE = 1000
# A program with fewer stored values is done before a thread has taken it up.
_THREADED_SIZE = 400


def clarabel_threads() -> int:
    """Its `max_threads`. With more than one, it uses a pool that a forked child lacks."""
    return 1 if is_forked() else thread_count()


def _solve(data: ConeData, settings: Settings) -> Solution:
    structure = data.structure
    dims = data.structure.dims
    cones = [
        *([clarabel.ZeroConeT(dims.zero)] if dims.zero else []),
        *([clarabel.NonnegativeConeT(dims.nonneg)] if dims.nonneg else []),
        *map(clarabel.SecondOrderConeT, dims.soc),
        *map(clarabel.PSDTriangleConeT, dims.psd),
        *[clarabel.ExponentialConeT()] * dims.exp,
        *map(clarabel.PowerConeT, dims.power),
    ]

    def solve_one(i: int) -> Answer:
        options = clarabel.DefaultSettings()
        options.verbose = False
        if not settings.seconds_left or pressed:
            return Answer(np.zeros(structure.n), np.zeros(structure.m), Status.FAILED)
        options.time_limit = settings.seconds_left
        options.max_threads = clarabel_threads() if len(data) == 1 else 1
        if settings.accuracy is not None:
            options.tol_feas = options.tol_gap_abs = options.tol_gap_rel = settings.accuracy
            # The dual point that it completes after a decomposition is too rough to certify.
            options.chordal_decomposition_enable = False
        if settings.ray_tol is not None:
            options.tol_infeas_rel = settings.ray_tol
        zeros = settings.accuracy is None  # CVXPY keeps them, and they sway the order of pivots
        P = structure.P.csc(data.P[i], upper=True, zeros=zeros)
        A = structure.A.csc(data.A[i], zeros=zeros)
        solver = clarabel.DefaultSolver(
            P, data.c[i].tolist(), A, data.b[i].tolist(), cones, options
        )
        if not is_quick and hasattr(solver, "set_termination_callback"):  # 0.11 on
            solver.set_termination_callback(lambda _: bool(pressed))
        result = solver.solve()
        return Answer(result.x, result.z, STATUS.get(str(result.status), Status.FAILED))

    is_quick = structure.size <= QUICK_SIZE
    with noting_interrupts(needed=len(data) > 1 or not is_quick) as pressed:
        return solve_each(data, solve_one, threaded=structure.size > _THREADED_SIZE)


CLARABEL = BackEnd(
    name="clarabel",
    module="clarabel",
    algorithm=Algorithm.INTERIOR_POINT,
    cones=LINEAR_KINDS | {"soc", "psd", "exp", "power"},
    quadratic=True,
    solve=_solve,
    cvxpy_name="CLARABEL",
)
