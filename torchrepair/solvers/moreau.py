"""moreau: a whole batch in one call, on the CPU or on CUDA."""

from dataclasses import dataclass

import numpy as np

from ..core.cone_data import ConeData, Solution, Status
from ..core.cone_dims import LINEAR_KINDS
from .back_end import SHORTEST_TIME_LIMIT, Algorithm, BackEnd, Settings
from .clarabel import RAY_ACCURACY, STATUS


@dataclass(frozen=True)
class _ActiveSet:
    # The method works on dense matrices; moreau itself stops choosing it at this size.
    largest: int = 500
    # Its default lets through violations that the certificate refuses.
    primal_tol: float = 1e-10


_ACTIVE_SET = _ActiveSet()


def _suits_active_set(data: ConeData) -> bool:
    """Whether these are small QPs with curvature in every variable."""
    structure = data.structure
    full_diagonal = (structure.P.rows == structure.P.cols).sum() == structure.n
    small = max(structure.m, structure.n) <= _ACTIVE_SET.largest
    return bool(structure.dims.polyhedral and full_diagonal and small)


def _solve(data: ConeData, settings: Settings) -> Solution:
    import moreau  # absent on some platforms

    structure, dims = data.structure, data.structure.dims
    on_gpu = settings.cuda is not None and moreau.device_available("cuda")
    # Chordal decomposition is fixed at construction, before b is known.
    tuning: dict = {"chordal_decomposition_enable": False}
    if settings.accuracy is not None:
        tuning |= dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), settings.accuracy)
    if settings.rays:
        tuning["tol_infeas_rel"] = RAY_ACCURACY
    if settings.active_set and not on_gpu and _suits_active_set(data):
        method: dict = {
            "solver": "active_set",
            "active_set_settings": moreau.ActiveSetSettings(primal_tol=_ACTIVE_SET.primal_tol),
        }
    else:
        method = {"solver": "ipm", "ipm_settings": moreau.IPMSettings(**tuning)}
    if on_gpu:
        method["device_id"] = settings.cuda
    solver = moreau.CompiledSolver(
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
        moreau.Settings(
            device="cuda" if on_gpu else "cpu",
            batch_size=len(data),
            time_limit=max(settings.seconds_left, SHORTEST_TIME_LIMIT),
            **method,
        ),
    )
    solver.setup(data.P, data.A)
    point = solver.solve(data.c, data.b)
    assert solver.info is not None
    status = [STATUS.get(each.name, Status.FAILED) for each in solver.info.status]
    return Solution(np.array(point.x), np.array(point.z), np.array(status, int))


MOREAU = BackEnd(
    name="moreau",
    module="moreau",
    algorithm=Algorithm.INTERIOR_POINT,
    cones=LINEAR_KINDS | {"soc", "psd", "exp", "power"},
    quadratic=True,
    solve=_solve,
)
