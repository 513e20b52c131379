"""HiGHS, for linear programs: its vertices are exact, and so are their zeros."""

import highspy
import numpy as np
import scipy.sparse as sp

from .interface import ConeData, Settings, Solution, Status
from .pattern import Array

_STATUS = {
    highspy.HighsModelStatus.kOptimal: Status.SOLVED,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
}
_SMALL_ROWS, _SIMPLEX_ROWS = 2000, 20_000


def _run(A: sp.csc_array, b: Array, c: Array, equalities: int, settings: Settings) -> highspy.Highs:
    m, n = A.shape
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = m, n
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = c, np.full(n, -np.inf), np.full(n, np.inf)
    lp.row_lower_, lp.row_upper_ = np.where(np.arange(m) < equalities, b, -np.inf), b
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("time_limit", settings.seconds_left)
    highs.setOptionValue("simplex_iteration_limit", 1000 + 10 * (m + n))  # it can cycle
    if settings.accuracy is not None:
        highs.setOptionValue("small_matrix_value", 1e-12)
        if m > _SIMPLEX_ROWS:
            highs.setOptionValue("solver", "ipm")  # with crossover, so still a vertex
        # Tight tolerances can stall a large LP, whose vertex is far more exact than they say.
        if m <= _SMALL_ROWS or settings.accuracy <= 1e-10:
            highs.setOptionValue("primal_feasibility_tolerance", max(settings.accuracy, 1e-10))
            highs.setOptionValue("dual_feasibility_tolerance", max(settings.accuracy, 1e-10))
    highs.passModel(lp)
    highs.run()
    return highs


def solve(data: ConeData, settings: Settings) -> Solution:
    shape, solution = data.structure, Solution.failed(data.structure, len(data))
    for i in range(len(data)):
        highs = _run(shape.A.csc(data.A[i]), data.b[i], data.c[i], shape.dims.zero, settings)
        solution.status[i] = status = _STATUS.get(highs.getModelStatus(), Status.FAILED)
        if status == Status.SOLVED:
            point = highs.getSolution()
            solution.x[i], solution.y[i] = point.col_value, -np.array(point.row_dual)
    return solution
