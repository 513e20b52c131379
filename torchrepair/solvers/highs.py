"""HiGHS, for linear programs: its vertices are exact, and so are their zeros."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from ..conic.arrays import Floats, Indices, Mask
from ..conic.data import LINEAR_KINDS, ConeData, Solution, Status, Structure
from ..log import log
from ..threads import thread_count
from .back_end import Algorithm, BackEnd, IntegerAnswer, Settings
from .process import Workers

_STATUS = {
    highspy.HighsModelStatus.kOptimal: Status.SOLVED,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
}


@dataclass(frozen=True)
class _Tuning:
    # The tightest feasibility tolerance that HiGHS accepts.
    tightest: float = 1e-10
    # The smallest coefficient that HiGHS can be told to keep.
    smallest_coefficient: float = 1e-12
    # By default it drops coefficients up to this size. The same limit clears rounding error from
    # its proofs of infeasibility, which otherwise fail on LPs with free variables. So the limit is
    # lowered only for an LP that has such a coefficient.
    dropped_coefficient: float = 1e-9
    # Tight tolerances can stall an LP with more rows, whose vertex is far more exact than they say.
    tight_rows: int = 2000
    # With more rows, the interior-point method is faster. Crossover still gives a vertex.
    simplex_rows: int = 20_000
    # The simplex method can cycle, so its limit is `pivots` + `pivots_each` (m + n).
    pivots: int = 1000
    pivots_each: int = 10
    # On a meshed network it can take thousands of dense pivots that gain nothing. So with over
    # `stall_rows` rows, `FEW_PIVOTS` allows `pivots` + `few_pivots_each` n: twice a grid's need.
    stall_rows: int = 5000
    few_pivots_each: float = 0.4
    # The interior-point method is done in some dozens of steps, or else never.
    interior_steps: int = 200
    # An LP with fewer nonzeros is done before anyone could press Ctrl-C.
    quick_nonzeros: int = 20_000
    # The tolerance on integrality. The default of 1e-6 lets a big-M constraint leak.
    integrality: float = 1e-8
    # The most solves that may run at once; more than a machine has cores for.
    workers: int = 64


_TUNING = _Tuning()
# HiGHS keeps a pool for each thread that calls it, and refuses a run that asks for another size.
# Despite its name, `resetGlobalScheduler` ends only the calling thread's pool.
_WORKERS = Workers(_TUNING.workers)
_pool = threading.local()
_OK = highspy.HighsStatus.kOk
_ERROR = highspy.HighsStatus.kError
_GAVE_UP = highspy.HighsModelStatus.kUnknown, highspy.HighsModelStatus.kIterationLimit


class Limits(NamedTuple):
    """Lower and upper bounds on some rows, or on some variables."""

    at: Indices
    lower: Floats
    upper: Floats


class HighsModel:
    """One LP, perhaps with integer variables. A later run starts from the last one's basis.

    Attributes:
        is_whole: Whether HiGHS holds the model as it was given. It drops tiny coefficients, and
            takes huge bounds and costs for infinite.
        is_quick: Whether a run is too short to need an interruptible thread of its own.
    """

    def __init__(self, data: ConeData, settings: Settings, integer: Mask | None = None) -> None:
        structure = data.structure
        self._settings = settings
        A = structure.A.csc(data.A[0])
        m = self._row_count = structure.m
        n = structure.n
        lower = np.where(np.arange(m) < structure.dims.zero, data.b[0], -np.inf)
        self._is_integer = integer is not None and bool(integer.any())
        self.is_quick = A.nnz < _TUNING.quick_nonzeros and not self._is_integer
        self._most_pivots = _TUNING.pivots + _TUNING.pivots_each * (m + n)
        highs: Any = highspy.Highs()  # its type stubs lack some of its methods
        self._highs = highs
        highs.silent()
        if not self._is_integer:
            self._set_lp_options(A)
        free = np.full(n, np.inf)
        kinds = np.zeros(n, np.int32) if integer is None else integer.astype(np.int32)
        columnwise = int(highspy.MatrixFormat.kColwise)
        minimize = int(highspy.ObjSense.kMinimize)
        passed = highs.passModel(
            n,
            m,
            A.nnz,
            columnwise,
            minimize,
            0.0,
            data.c[0],
            -free,
            free,
            lower,
            data.b[0],
            A.indptr,
            A.indices,
            A.data,
            kinds,
        )
        self._is_refused = passed == _ERROR
        self._has_old_limits = False
        self.is_whole = (
            passed == _OK
            and highs.getNumNz() == A.nnz
            and abs(data.b).max(initial=0) < highs.getOptionValue("infinite_bound")[1]
            and abs(data.c).max(initial=0) < highs.getOptionValue("infinite_cost")[1]
        )

    def set_options(self, **options: Any) -> None:
        for name, value in options.items():
            if self._highs.setOptionValue(name, value) != _OK:
                version = self._highs.version()
                raise RuntimeError(f"HiGHS {version} refused the option {name}={value}.")

    def _set_lp_options(self, A: sp.csc_array) -> None:
        self.set_options(simplex_iteration_limit=self._most_pivots)
        if (accuracy := self._settings.accuracy) is None:
            return
        wants_all_digits = accuracy <= _TUNING.tightest
        if wants_all_digits or (abs(A.data) <= _TUNING.dropped_coefficient).any():
            self.set_options(small_matrix_value=_TUNING.smallest_coefficient)
        if self._row_count > _TUNING.simplex_rows:
            self.set_options(solver="ipm")
        if self._row_count <= _TUNING.tight_rows or wants_all_digits:
            tol = max(accuracy, _TUNING.tightest)
            self.set_options(primal_feasibility_tolerance=tol, dual_feasibility_tolerance=tol)

    def set_limits(self, rows: Limits, cols: Limits) -> None:
        """If HiGHS refuses them, every run fails until the next call."""
        changed = [
            self._highs.changeRowsBounds(len(rows.at), *rows),
            self._highs.changeColsBounds(len(cols.at), *cols),
        ]
        self._has_old_limits = _ERROR in changed

    def run(self) -> Status:
        """The status of the model that HiGHS holds, which may not be whole."""
        if self._is_refused or self._has_old_limits:
            return Status.FAILED
        highs = self._highs
        if self.is_quick:
            ran = self._run_alone()
        else:
            highs.HandleUserInterrupt = True
            ran = _WORKERS.run(partial(self._run_on_worker, thread_count()), highs.cancelSolve)
        return (
            Status.FAILED if ran == _ERROR else _STATUS.get(highs.getModelStatus(), Status.FAILED)
        )

    def run_to_a_verdict(self) -> Status:
        """The dual simplex method gives up on many infeasible LPs that have free variables, and it
        can stall. The interior-point method settles those far sooner than another back end."""
        status = self.run()
        if self._highs.getModelStatus() not in _GAVE_UP:
            return status
        log.debug("retry: by HiGHS's interior-point method, as its simplex method gave up")
        self._highs.clearSolver()
        self.set_options(
            solver="ipm",
            ipm_iteration_limit=_TUNING.interior_steps,
            simplex_iteration_limit=self._most_pivots,
        )
        return self.run()

    def _run_alone(self) -> Any:
        """On the caller's thread, since handing it over would take as long as solving it."""
        ran = self._run_with(threads=1)
        if ran == _ERROR:  # the thread has a larger pool of the user's, so none is started
            return self._run_with(threads=0)
        self._highs.resetGlobalScheduler(False)  # or the user's next solve would have our size
        return ran

    def _run_on_worker(self, threads: int) -> Any:
        if getattr(_pool, "size", threads) != threads:
            self._highs.resetGlobalScheduler(True)
        _pool.size = threads
        return self._run_with(threads)

    def _run_with(self, threads: int) -> Any:
        highs = self._highs
        spent = 0.0 if self._is_integer else highs.getRunTime()  # an LP's limit is for all its runs
        self.set_options(threads=threads, time_limit=spent + self._settings.seconds_left)
        return highs.run()

    def point(self) -> tuple[Floats, Floats]:
        found = self._highs.getSolution()
        return np.array(found.col_value), -np.array(found.row_dual)

    def ray(self) -> Floats:
        """After "infeasible": a Farkas ray, or zeros."""
        _, exists, ray = self._highs.getDualRay()
        return -np.array(ray) if exists else np.zeros(self._row_count)

    def reduced_costs(self) -> Floats:
        return np.array(self._highs.getSolution().col_dual)

    @property
    def objective(self) -> float:
        return self._highs.getInfo().objective_function_value

    @property
    def pivots(self) -> int:
        """Those of the last run."""
        return max(self._highs.getInfo().simplex_iteration_count, 0)

    def run_integer(self, gap: float) -> IntegerAnswer:
        """Search until the relative gap is under `gap`."""
        self.set_options(
            mip_rel_gap=gap, mip_abs_gap=0.0, mip_feasibility_tolerance=_TUNING.integrality
        )
        status = self.run()
        info = self._highs.getInfo()
        has_point = info.primal_solution_status == highspy.kSolutionStatusFeasible
        x = self.point()[0] if has_point else None
        out_of_time = self._highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit
        bound = -math.inf
        if self.is_whole and status == Status.INFEASIBLE:
            bound = math.inf
        elif self.is_whole and (status == Status.SOLVED or out_of_time):
            bound = info.mip_dual_bound
        log.debug(
            "back end highs: integer program, %s, with bound %.6g", status.name.lower(), bound
        )
        return IntegerAnswer(x, bound, out_of_time)


def _solve(
    data: ConeData, settings: Settings, options: Callable[[Structure], dict] = lambda _: {}
) -> Solution:
    solution = Solution.failed(data.structure, len(data))
    is_plain = settings.accuracy is None  # it must then say what `problem.solve()` would
    for i in range(len(data)):
        model = HighsModel(data.take(np.array([i])), settings)
        model.set_options(**options(data.structure))
        status = model.run() if is_plain else model.run_to_a_verdict()
        if status == Status.SOLVED:
            solution.x[i], solution.y[i] = model.point()
        if status == Status.SOLVED or model.is_whole or is_plain:  # a point gets checked
            solution.status[i] = status
    return solution


def _few_pivots(structure: Structure) -> dict:
    if structure.m <= _TUNING.stall_rows:
        return {}
    pivots = _TUNING.pivots + int(_TUNING.few_pivots_each * structure.n)
    return {"solver": "choose", "simplex_iteration_limit": pivots}


HIGHS = BackEnd(
    name="highs",
    module="highspy",
    algorithm=Algorithm.SIMPLEX,
    cones=LINEAR_KINDS,
    quadratic=False,
    solve=_solve,
    cvxpy_name="HIGHS",
)
# HiGHS's presolve calls some barely feasible LPs infeasible.
HIGHS.without_presolve = replace(
    HIGHS, solve=partial(_solve, options=lambda _: {"presolve": "off"})
)
# For LPs of which most rows will not bind, so that the simplex method is tried first at any size.
FEW_PIVOTS = replace(HIGHS, solve=partial(_solve, options=_few_pivots))
