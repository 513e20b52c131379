"""SCS: a first-order solver, for programs too large to factor at every step."""

import math

import numpy as np
import scs

from .interface import ConeData, ConeDims, Settings, Solution, Status, solve_each
from .pattern import Array

_STATUS = {
    scs.SOLVED: Status.SOLVED,
    scs.SOLVED_INACCURATE: Status.INACCURATE,
    scs.INFEASIBLE: Status.INFEASIBLE,
    scs.UNBOUNDED: Status.UNBOUNDED,
}


def _row_order(dims: ConeDims) -> Array:
    """Our rows in SCS's order, which runs down the columns of a PSD block's lower triangle."""
    order = np.arange(sum(dims.sizes))
    start = sum(dims.sizes[:3])
    for k in dims.psd:
        i, j = np.triu_indices(k)
        order[start : start + len(i)] = start + j * (j + 1) // 2 + i
        start += len(i)
    return order


def solve(data: ConeData, settings: Settings) -> Solution:
    shape, dims = data.structure, data.structure.dims
    cones = {
        "z": dims.zero,
        "l": dims.nonneg,
        "q": list(dims.soc),
        "s": list(dims.psd),
        "ep": dims.exp,
        "p": list(dims.power),
    }
    order = _row_order(dims)
    accuracy = max(settings.accuracy or 1e-5, 1e-10)

    def solve_one(i: int) -> tuple[Array, Array, int]:
        A = shape.A.csc(data.A[i])[order].sorted_indices()
        P = shape.P.csc(data.P[i], upper=True)
        seconds = settings.seconds_left
        result = scs.solve(
            {"P": P, "A": A, "b": data.b[i][order], "c": data.c[i].copy()},
            cones,
            verbose=False,
            eps_abs=accuracy,
            eps_rel=accuracy,
            max_iters=20_000,
            time_limit_secs=0.0 if math.isinf(seconds) else max(seconds, 1e-3),
        )
        if result["info"]["status_val"] == scs.SIGINT:
            raise KeyboardInterrupt  # SCS catches the signal itself
        status = _STATUS.get(result["info"]["status_val"], Status.FAILED)
        # SCS fills the unused half of a ray with NaN.
        return np.nan_to_num(result["x"]), np.nan_to_num(result["y"])[order.argsort()], status

    return solve_each(data, solve_one)
