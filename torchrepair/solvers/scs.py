"""SCS: a first-order solver, for programs too large to factor at every step."""

import math
from dataclasses import dataclass

import numpy as np
import scs

from ..conic.arrays import Indices
from ..conic.data import LINEAR_KINDS, ConeData, ConeDims, Solution, Status
from .back_end import SHORTEST_TIME_LIMIT, Algorithm, Answer, BackEnd, Settings, solve_each
from .process import without_prints

_STATUS = {
    scs.SOLVED: Status.SOLVED,
    scs.SOLVED_INACCURATE: Status.INACCURATE,
    scs.INFEASIBLE: Status.INFEASIBLE,
    scs.UNBOUNDED: Status.UNBOUNDED,
}


@dataclass(frozen=True)
class _Tuning:
    # What CVXPY asks of SCS in `problem.solve()`.
    plain_accuracy: float = 1e-5
    # SCS seldom gets more accurate, and would spend all its iterations trying.
    tightest: float = 1e-10
    # A fifth of SCS's own limit: a point that takes longer is too rough to polish anyway.
    iterations: int = 20_000


_TUNING = _Tuning()


def _row_order(dims: ConeDims) -> Indices:
    """Our rows in SCS's order, which runs down the columns of a PSD block's lower triangle."""
    order = np.arange(sum(dims.sizes))
    start = dims.start("psd")
    for k in dims.psd:
        i, j = np.triu_indices(k)
        order[start : start + len(i)] = start + j * (j + 1) // 2 + i
        start += len(i)
    return order


def _solve(data: ConeData, settings: Settings) -> Solution:
    structure = data.structure
    dims = data.structure.dims
    cones = {
        "z": dims.zero,
        "l": dims.nonneg,
        "q": list(dims.soc),
        "s": list(dims.psd),
        "ep": dims.exp,
        "p": list(dims.power),
    }
    order = _row_order(dims)
    accuracy = max(settings.accuracy or _TUNING.plain_accuracy, _TUNING.tightest)

    def solve_one(i: int) -> Answer:
        A = structure.A.csc(data.A[i])[order].sorted_indices()
        P = structure.P.csc(data.P[i], upper=True)
        seconds = settings.seconds_left
        if not seconds:
            return Answer(np.zeros(structure.n), np.zeros(structure.m), Status.FAILED)
        given = {"P": P, "A": A, "b": data.b[i][order], "c": data.c[i].copy()}
        if start := settings.start:
            given |= {"x": start.x[i], "y": start.y[i][order], "s": given["b"] - A @ start.x[i]}
        with without_prints():
            result = scs.solve(
                given,
                cones,
                verbose=False,
                eps_abs=accuracy,
                eps_rel=accuracy,
                max_iters=_TUNING.iterations,
                time_limit_secs=0.0 if math.isinf(seconds) else max(seconds, SHORTEST_TIME_LIMIT),
            )
        if result["info"]["status_val"] == scs.SIGINT:
            raise KeyboardInterrupt  # SCS catches the signal itself
        status = _STATUS.get(result["info"]["status_val"], Status.FAILED)
        # SCS fills the unused half of a ray with NaN.
        x = np.nan_to_num(result["x"])
        y = np.nan_to_num(result["y"])
        return Answer(x, y[order.argsort()], status)

    return solve_each(data, solve_one)


SCS = BackEnd(
    name="scs",
    module="scs",
    algorithm=Algorithm.FIRST_ORDER,
    cones=LINEAR_KINDS | {"soc", "psd", "exp", "power"},
    quadratic=True,
    solve=_solve,
    cvxpy_name="SCS",
)
