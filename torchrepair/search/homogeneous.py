"""Homogeneous points, which reach infinity as their last entry τ falls to zero."""

from __future__ import annotations

import numpy as np

from ..conic.systems import System
from ..core.arrays import Floats, Mask
from ..instances.subproblem import Normalization

# The first floor on τ. An infimum that is not attained is missed by about this share of the data.
TAU_FLOOR = 1e-4
# A start that is heading for the floor can stop short of it, by about this factor.
_NEAR_FLOOR = 0.2


def runs_away(point: Floats, floor: float = TAU_FLOOR) -> Mask:
    """Whether a point with τ = 1 is so large that only the floor on τ has stopped it."""
    return np.linalg.norm(point, axis=1) * floor > _NEAR_FLOOR


def tau_floor(point: Floats, floor: float = TAU_FLOOR) -> Floats:
    return np.minimum(point[:, -1:], floor)


def unit_tau(system: System, count: int) -> Normalization:
    """The normalization on which τ = 1."""
    normal = np.zeros((count, system.width))
    normal[:, -1] = 1
    return Normalization(normal, np.zeros((count, 1)))
