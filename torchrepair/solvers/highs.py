"""HiGHS, for linear programs: its vertices are exact, and so are their zeros."""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass
from functools import partial
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from ..conic.arrays import Floats, Mask
from ..conic.data import LINEAR_KINDS, ConeData, Solution, Status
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
    # The smallest coefficient that it can be told to keep.
    smallest_coefficient: float = 1e-12
    # It is told so only if it would drop one as it is. For the same limit clears the rounding error
    # from its proofs of infeasibility, and if those fail, it pivots on for long and in vain.
    dropped_coefficient: float = 1e-9
    # Tight tolerances can stall an LP with more rows, whose vertex is far more exact than they say.
    tight_rows: int = 2000
    # With more rows, its interior-point method is faster. Crossover still gives a vertex.
    simplex_rows: int = 20_000
    # The simplex method can cycle, so it gets this many pivots, and more for each row and column.
    pivots: int = 1000
    pivots_each: int = 10
    # The interior-point method is done in some dozens of steps, or else never.
    interior_steps: int = 200
    # An LP with fewer nonzeros is done before anyone could press Ctrl-C.
    quick_nonzeros: int = 20_000
    # An integer may be off by this much. Its own 1e-6 lets a big-M constraint leak.
    integrality: float = 1e-8
    # So many solves may run at once, which is more than a machine has cores for.
    workers: int = 64


_TUNING = _Tuning()
# HiGHS keeps a pool for each thread that calls it, and refuses a run that asks for another size.
# Despite its name, `resetGlobalScheduler` ends only the calling thread's pool.
_WORKERS = Workers(_TUNING.workers)
_pool = threading.local()
_OK = highspy.HighsStatus.kOk
_ERROR = highspy.HighsStatus.kError


class HighsModel:
    """One LP, perhaps with integer variables. A later run starts from the last one's basis.

    Attributes:
        is_whole: Whether HiGHS holds the model as it was given. It drops tiny coefficients, and
            takes huge bounds and costs for infinite.
    """

    def __init__(
        self, data: ConeData, settings: Settings, integer: Mask | None = None, gap: float = 0.0
    ) -> None:
        structure = data.structure
        self._settings = settings
        A = structure.A.csc(data.A[0])
        m = structure.m
        n = structure.n
        self._upper = data.b[0]
        self._lower = np.where(np.arange(m) < structure.dims.zero, self._upper, -np.inf)
        self._is_integer = integer is not None and bool(integer.any())
        self._is_quick = A.nnz < _TUNING.quick_nonzeros and not self._is_integer
        highs: Any = highspy.Highs()  # its type stubs lack some of its methods
        self._highs = highs
        highs.silent()
        for name, value in self._options(A, gap).items():
            self._set(name, value)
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
            self._lower,
            self._upper,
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

    def _set(self, name: str, value: Any) -> None:
        if self._highs.setOptionValue(name, value) != _OK:
            raise RuntimeError(f"HiGHS {self._highs.version()} refused the option {name}={value}.")

    def _options(self, A: sp.csc_array, gap: float) -> dict[str, Any]:
        m, n = A.shape
        accuracy = self._settings.accuracy
        if self._is_integer:
            return {
                "mip_rel_gap": gap,
                "mip_abs_gap": 0.0,
                "mip_feasibility_tolerance": _TUNING.integrality,
            }
        options: dict[str, Any] = {
            "simplex_iteration_limit": _TUNING.pivots + _TUNING.pivots_each * (m + n),
            "presolve": "choose" if self._settings.presolve else "off",
        }
        if accuracy is not None:
            wants_all_digits = accuracy <= _TUNING.tightest
            if wants_all_digits or (abs(A.data) <= _TUNING.dropped_coefficient).any():
                options["small_matrix_value"] = _TUNING.smallest_coefficient
            if m > _TUNING.simplex_rows and not self._settings.few_pivots:
                options["solver"] = "ipm"
            if m <= _TUNING.tight_rows or wants_all_digits:
                tolerance = max(accuracy, _TUNING.tightest)
                options |= {
                    f"{side}_feasibility_tolerance": tolerance for side in ("primal", "dual")
                }
        return options

    def limit_to(self, rows: Mask, lower: Floats, upper: Floats) -> None:
        """Keep only these rows, and bound the variables, until the next call."""
        sides = np.where(rows, self._lower, -np.inf), np.where(rows, self._upper, np.inf)
        changed = [
            self._highs.changeRowsBounds(len(rows), np.arange(len(rows)), *sides),
            self._highs.changeColsBounds(len(lower), np.arange(len(lower)), lower, upper),
        ]
        self._has_old_limits = _ERROR in changed
        self._set("presolve", "off")  # it would lose the basis
        # The primal method's first phase is made for this question. The dual one often gives up.
        self._set("simplex_strategy", int(highspy.simplex_constants.kSimplexStrategyPrimal))

    def run(self) -> Status:
        """The status of the model that HiGHS holds, which may not be whole."""
        if self._is_refused or self._has_old_limits:
            return Status.FAILED
        highs = self._highs
        if self._is_quick:
            ran = self._run_alone()
        else:
            highs.HandleUserInterrupt = True
            ran = _WORKERS.run(partial(self._run_on_worker, thread_count()), highs.cancelSolve)
        return (
            Status.FAILED if ran == _ERROR else _STATUS.get(highs.getModelStatus(), Status.FAILED)
        )

    def run_to_a_verdict(self) -> Status:
        """The dual simplex method gives up on many infeasible LPs that have free variables. The
        interior-point method settles those far sooner than another back end would."""
        status = self.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kUnknown:
            return status
        log.debug("retry: by HiGHS's interior-point method, as its simplex method gave up")
        self._highs.clearSolver()
        self._set("solver", "ipm")
        self._set("ipm_iteration_limit", _TUNING.interior_steps)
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
        self._set("threads", threads)
        spent = 0.0 if self._is_integer else highs.getRunTime()  # an LP's limit is for all its runs
        self._set("time_limit", spent + self._settings.seconds_left)
        return highs.run()

    def point(self) -> tuple[Floats, Floats]:
        found = self._highs.getSolution()
        return np.array(found.col_value), -np.array(found.row_dual)

    def ray(self) -> Floats:
        """After "infeasible": a Farkas ray, or zeros."""
        _, exists, ray = self._highs.getDualRay()
        return -np.array(ray) if exists else np.zeros(len(self._upper))

    def run_integer(self) -> IntegerAnswer:
        status = self.run()
        info = self._highs.getInfo()
        x = (
            self.point()[0]
            if info.primal_solution_status == highspy.kSolutionStatusFeasible
            else None
        )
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


def _solve(data: ConeData, settings: Settings) -> Solution:
    solution = Solution.failed(data.structure, len(data))
    is_plain = settings.accuracy is None  # and so is to say what the user's own solve would
    for i in range(len(data)):
        model = HighsModel(data.take(np.array([i])), settings)
        status = model.run() if is_plain else model.run_to_a_verdict()
        if status == Status.SOLVED:
            solution.x[i], solution.y[i] = model.point()
        if status == Status.SOLVED or model.is_whole or is_plain:  # a point gets checked
            solution.status[i] = status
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
