"""Starts that have come to the same place will go the same way, so one of them is enough."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..conic.systems import Points
from ..core.arrays import Floats, Mask, divisor
from ..instances.batch import Instances


@dataclass(frozen=True)
class _Nearness:
    # Two places are the same if they differ by this share: a tenth of the first trust region.
    share: float = 0.02
    # In scaled units, a smaller change of θ is a solver's error.
    no_change: float = 1e-5


_NEAR = _Nearness()


def meetings(instances: Instances, theta: Floats, points: Points, count: int) -> Mask:
    """(groups, count, count): whether a start is where an earlier one of its group is.

    A place is what the next subproblem is built from: θ, and the entries of p that θ multiplies.
    """
    change = instances.change(theta) / instances.free.unit
    same = _are_near(change, count, _NEAR.no_change) & np.tri(count, k=-1, dtype=bool)
    for system, point in points.items() if same.any() else ():
        is_multiplied = np.bincount(instances.free.slopes[system].col, minlength=system.width) > 0
        multiplied = point * is_multiplied
        same &= _are_near(multiplied / divisor(abs(multiplied).max(1, keepdims=True)), count)
    return same


def _are_near(vectors: Floats, count: int, floor: float = 0.0) -> Mask:
    vectors = vectors.reshape(len(vectors) // count, count, -1)
    products = vectors @ vectors.mT
    squares = products.diagonal(axis1=1, axis2=2)[:, :, None]
    return squares + squares.mT - 2 * products <= _NEAR.share**2 * squares + floor**2
