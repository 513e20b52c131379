"""t* as the paper computes it: a stock CvxpyLayer, which solves with SCS and differentiates with
diffcp (Agrawal et al., "Differentiating through a cone program", 2019)."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import diffcp
import numpy as np
from cvxpylayers.torch import CvxpyLayer

from ..core.cone_data import ConeData, Structure
from ..core.cone_dims import LINEAR_KINDS
from ..solvers import Settings
from .t_star import TStar, embedding_layer, value_and_gradient, zero_where_solvable

DIFFCP_CONES = LINEAR_KINDS | {"soc", "psd", "exp"}


@dataclass(frozen=True)
class _Tuning:
    # At SCS's own accuracy, a t* under 1e-4 would be noise.
    eps: float = 1e-9
    max_iters: int = 100_000
    # diffcp drops explicit zeros, and with them their gradients. This stands in for one.
    zero: float = 1e-100
    # A t* under this share of the largest datum may be SCS's noise, so the certificate is asked.
    doubtful_share: float = 1e-5


_TUNING = _Tuning()


def diffcp_layer(structure: Structure) -> CvxpyLayer:
    return embedding_layer(structure, cp.DIFFCP)


def diffcp_t_star(layer: CvxpyLayer, data: ConeData, settings: Settings) -> TStar:
    zero_free = np.where(data.values == 0, _TUNING.zero, data.values)
    try:
        t, gradient = value_and_gradient(
            layer, zero_free, {"eps": _TUNING.eps, "max_iters": _TUNING.max_iters}
        )
    except diffcp.SolverError as error:
        raise RuntimeError(
            f"SCS could not compute t* ({error}). Use solver=None, or rescale the problem so that "
            "its data are nearer to 1."
        ) from error
    doubtful = t < _TUNING.doubtful_share * np.maximum(abs(data.values).max(1), 1)
    return zero_where_solvable(TStar(np.maximum(t, 0), gradient), data, doubtful, settings)
