"""moreau: a whole batch in one call, on the CPU or on CUDA."""

from __future__ import annotations

import math
import os
import time
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..conic.data import LINEAR_KINDS, ConeData, Solution, Status, Structure
from ..text import shorten
from ..threads import seeing_few_cores, thread_count
from .back_end import SHORTEST_TIME_LIMIT, Algorithm, BackEnd, Settings
from .clarabel import STATUS


@dataclass(frozen=True)
class _Tuning:
    # moreau 0.4 keeps a program with fewer variables on the CPU. Up to 750 it also asks for many
    # nonzeros, which we do not.
    gpu_variables: int = 500
    # Built solvers that are kept. One call of a layer needs a handful, and a search some dozens.
    kept_solvers: int = 64
    # On the CPU, a solver whose batch has more stored values is not kept: building it is then the
    # lesser cost, and its memory the greater.
    kept_values: int = 200_000
    # moreau's time limit is for each element, and it cannot be interrupted, so a batch goes in
    # chunks. The first has `first_chunk` stored values under a deadline, and else `kept_values`.
    first_chunk: int = 4000
    # A later chunk is sized to take the less of `chunk_seconds` and a fraction of the time left.
    chunk_seconds: float = 1.0
    chunk_fraction: float = 0.25


_TUNING = _Tuning()


class _Choice(NamedTuple):
    """All that is fixed when a solver is built, but for the programs' structure."""

    cuda: int | None
    batch: int
    accuracy: float | None
    ray_tol: float | None
    seconds: float
    threads: int


# A solver is taken out while it is in use, so that no two threads share one. The oldest is first.
_kept: dict[tuple, Any] = {}
# A child process has none of the threads that the kept solvers may be waiting on.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_kept.clear)


def _solve(data: ConeData, settings: Settings) -> Solution:
    import moreau  # absent on some platforms

    large = data.structure.n >= _TUNING.gpu_variables
    if settings.cuda is not None and large and moreau.device_available("cuda"):
        try:
            return _solve_on(settings.cuda, data, settings)
        except Exception as error:
            warnings.warn(
                f"moreau's CUDA solver failed ({shorten(error)}), so the CPU is used.",
                RuntimeWarning,
                stacklevel=2,
            )
    return _solve_in_chunks(data, settings)


def _solve_in_chunks(data: ConeData, settings: Settings) -> Solution:
    values = _TUNING.first_chunk if math.isfinite(settings.deadline) else _TUNING.kept_values
    if len(data) <= (size := max(values // data.structure.size, thread_count())):
        return _solve_on(None, data, settings)
    solution = Solution.failed(data.structure, len(data))
    done = 0
    while done < len(data) and settings.seconds_left:
        chunk = np.arange(done, min(done + size, len(data)))
        start = time.monotonic()
        solution.put(chunk, _solve_on(None, data.take(chunk), settings.take(chunk)))
        wanted = min(_TUNING.chunk_seconds, _TUNING.chunk_fraction * settings.seconds_left)
        spent = max(time.monotonic() - start, SHORTEST_TIME_LIMIT)
        done = done + size
        size = max(int(size * wanted / spent), thread_count())
    return solution


def _solve_on(cuda: int | None, data: ConeData, settings: Settings) -> Solution:
    count = len(data)
    seconds = max(settings.seconds_left, SHORTEST_TIME_LIMIT)
    if cuda is not None:  # round to powers of two, so that few solvers serve every call
        padded = np.arange(2 ** math.ceil(math.log2(count))) % count
        data = data.take(padded)
        settings = settings.take(padded)
        seconds = float(2 ** np.floor(np.log2(seconds)))
    choice = _Choice(cuda, len(data), settings.accuracy, settings.ray_tol, seconds, thread_count())
    keep = cuda is not None or (math.isinf(seconds) and data.values.size <= _TUNING.kept_values)
    key = (data.structure.key, choice) if keep else ()

    if (solver := _kept.pop(key, None)) is None:
        with seeing_few_cores():  # moreau starts a thread for each core
            solver = _build(data.structure, choice)
    solver.setup(data.P.copy(), data.A.copy())  # it holds on to what it is given
    point = solver.solve(data.c, data.b, _warm_start(data, settings.start))
    status = [STATUS.get(each.name, Status.FAILED) for each in solver.info.status[:count]]
    solution = Solution(np.array(point.x[:count]), np.array(point.z[:count]), np.array(status, int))
    if keep:
        _kept[key] = solver
        for old in list(_kept)[: -_TUNING.kept_solvers]:
            _kept.pop(old, None)
    return solution


def _warm_start(data: ConeData, start: Solution | None) -> Any:
    import moreau

    if start is None:
        return None
    slack = data.b - data.structure.A.dot(data.A, start.x)
    return moreau.BatchedWarmStart(x=start.x, z=start.y, s=slack)


def _build(structure: Structure, choice: _Choice) -> Any:
    import moreau

    # Chordal decomposition is fixed at construction, before b is known.
    tuning: dict = {"chordal_decomposition_enable": False}
    # It would warn as it solves again from cold. We have retries of our own.
    tuning["warm_start_no_retry"] = frozenset(moreau.SolverStatus)
    if choice.accuracy is not None:
        tuning |= dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), choice.accuracy)
    if choice.ray_tol is not None:
        tuning["tol_infeas_rel"] = choice.ray_tol
    place: dict = (
        {"device": "cpu"} if choice.cuda is None else {"device": "cuda", "device_id": choice.cuda}
    )
    method: dict = {"solver": "ipm", "ipm_settings": moreau.IPMSettings(**tuning)}
    dims = structure.dims
    return moreau.CompiledSolver(
        structure.n,
        structure.m,
        structure.P.by_row.offsets,
        structure.P.cols,
        structure.A.by_row.offsets,
        structure.A.cols,
        moreau.Cones(
            num_zero_cones=dims.zero,
            num_nonneg_cones=dims.nonneg,
            so_cone_dims=list(dims.soc),
            psd_dims=list(dims.psd),
            num_exp_cones=dims.exp,
            power_alphas=list(dims.power),
        ),
        moreau.Settings(batch_size=choice.batch, time_limit=choice.seconds, **place, **method),
    )


MOREAU = BackEnd(
    name="moreau",
    module="moreau",
    algorithm=Algorithm.INTERIOR_POINT,
    cones=LINEAR_KINDS | {"soc", "psd", "exp", "power"},
    quadratic=True,
    solve=_solve,
)
