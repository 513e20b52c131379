"""L0 on any problem, by the method of Candès, Wakin and Boyd, "Enhancing sparsity by reweighted L1
minimization", 2008."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats
from ..instances.batch import Instances

# This share of the largest move is added to each, so that a zero can come back,
_FLOOR_SHARE = 1e-2
# and this much, in case nothing has moved.
_LEAST_FLOOR = 1e-12


def reweighted(instances: Instances, theta: Floats) -> Instances:
    """The instances under L1 weights that make each change of theta cost about 1."""
    pairs = instances.cost.pairs.among(instances.free.index)
    unit = instances.free.unit.copy()
    unit[:, pairs.real] = unit[:, pairs.imag] = np.minimum(unit[:, pairs.real], unit[:, pairs.imag])
    move = pairs.moduli(instances.change(theta)) / unit
    small = _FLOOR_SHARE * move.max(1, keepdims=True) + _LEAST_FLOOR
    weight = instances.limits.weight.copy()
    old = instances.limits.weight[:, instances.free.index]
    counted = instances.cost.counted[instances.free.index] & instances.free.movable & (old > 0)
    weight[:, instances.free.index] = np.where(
        counted,
        instances.cost.copies[instances.free.index] / (unit * (move + small)),
        old,
    )
    return instances.reweighted(weight)
