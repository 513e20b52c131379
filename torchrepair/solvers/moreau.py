"""moreau: a whole batch in one call, on the CPU or on CUDA."""

import numpy as np

from .clarabel import RAY_ACCURACY, STATUS
from .interface import ConeData, Settings, Solution, Status

# The active-set method works on dense matrices; moreau itself stops choosing it here.
_ACTIVE_SET_LIMIT = 500


def _suits_active_set(data: ConeData) -> bool:
    """Whether these are small QPs with curvature in every variable."""
    shape = data.structure
    curved = (shape.P.rows == shape.P.cols).sum() == shape.n
    return bool(shape.dims.polyhedral and curved and max(shape.m, shape.n) <= _ACTIVE_SET_LIMIT)


def solve(data: ConeData, settings: Settings) -> Solution:
    import moreau  # absent on some platforms

    shape, dims = data.structure, data.structure.dims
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
            "active_set_settings": moreau.ActiveSetSettings(primal_tol=1e-10),
        }
    else:
        method = {"solver": "ipm", "ipm_settings": moreau.IPMSettings(**tuning)}
    if on_gpu:
        method["device_id"] = settings.cuda
    solver = moreau.CompiledSolver(
        shape.n,
        shape.m,
        shape.P.by_row.offsets,
        shape.P.cols,
        shape.A.by_row.offsets,
        shape.A.cols,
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
            time_limit=max(settings.seconds_left, 1e-3),
            **method,
        ),
    )
    solver.setup(data.P, data.A)
    point = solver.solve(data.c, data.b)
    assert solver.info is not None
    status = [STATUS.get(each.name, Status.FAILED) for each in solver.info.status]
    return Solution(np.array(point.x), np.array(point.z), np.array(status, int))
