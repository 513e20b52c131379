"""HiGHS, for linear programs: its vertices are exact, and so are their zeros."""

from dataclasses import dataclass

import highspy
import numpy as np
import scipy.sparse as sp

from ..core.arrays import Floats
from ..core.cone_data import ConeData, Solution, Status
from ..core.cone_dims import LINEAR_KINDS
from .back_end import Algorithm, BackEnd, Settings

_STATUS = {
    highspy.HighsModelStatus.kOptimal: Status.SOLVED,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
}


@dataclass(frozen=True)
class _Tuning:
    # The tightest feasibility tolerance that HiGHS accepts.
    tightest: float = 1e-10
    # The smallest coefficient that it can be told to keep.
    smallest_coefficient: float = 1e-12
    # Tight tolerances can stall an LP with more rows, whose vertex is far more exact than they say.
    tight_rows: int = 2000
    # With more rows, its interior-point method is faster. Crossover still gives a vertex.
    simplex_rows: int = 20_000
    # The simplex method can cycle, so it gets this many pivots, and more for each row and column.
    pivots: int = 1000
    pivots_each: int = 10


_TUNING = _Tuning()


def _run(
    A: sp.csc_array, b: Floats, c: Floats, equalities: int, settings: Settings
) -> highspy.Highs:
    m, n = A.shape
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = m, n
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = c, np.full(n, -np.inf), np.full(n, np.inf)
    lp.row_lower_, lp.row_upper_ = np.where(np.arange(m) < equalities, b, -np.inf), b
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("time_limit", settings.seconds_left)
    highs.setOptionValue("simplex_iteration_limit", _TUNING.pivots + _TUNING.pivots_each * (m + n))
    if settings.accuracy is not None:
        highs.setOptionValue("small_matrix_value", _TUNING.smallest_coefficient)
        if m > _TUNING.simplex_rows:
            highs.setOptionValue("solver", "ipm")
        if m <= _TUNING.tight_rows or settings.accuracy <= _TUNING.tightest:
            tolerance = max(settings.accuracy, _TUNING.tightest)
            highs.setOptionValue("primal_feasibility_tolerance", tolerance)
            highs.setOptionValue("dual_feasibility_tolerance", tolerance)
    highs.passModel(lp)
    highs.run()
    return highs


def _solve(data: ConeData, settings: Settings) -> Solution:
    structure, solution = data.structure, Solution.failed(data.structure, len(data))
    for i in range(len(data)):
        highs = _run(
            structure.A.csc(data.A[i]), data.b[i], data.c[i], structure.dims.zero, settings
        )
        solution.status[i] = status = _STATUS.get(highs.getModelStatus(), Status.FAILED)
        if status == Status.SOLVED:
            point = highs.getSolution()
            solution.x[i], solution.y[i] = point.col_value, -np.array(point.row_dual)
    return solution


HIGHS = BackEnd(
    name="highs",
    module="highspy",
    algorithm=Algorithm.SIMPLEX,
    cones=LINEAR_KINDS,
    quadratic=False,
    solve=_solve,
    cvxpy_name="HIGHS",
)
