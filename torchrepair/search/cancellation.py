"""Some repairs work only if a coefficient such as θ - 1 is exactly zero, which no solver hits."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats
from ..instances.batch import Instances

# A coefficient that this share of a change would take to zero was meant to be zero.
_SHORT_OF_ZERO = 1e-7


def with_exact_zeros(instances: Instances, theta: Floats) -> Floats:
    """θ, moved so that the coefficients that its change has all but cancelled are zero."""
    change = instances.change(theta)
    moved = theta.copy()
    for system in instances.systems:
        slopes = instances.slopes(system, theta)
        places = system.pattern.rows * system.width + system.pattern.cols
        entry = np.searchsorted(places, slopes.row * system.width + slopes.col)
        left = instances.matrix(system, theta)[:, entry]
        is_near = abs(left) < _SHORT_OF_ZERO * abs(slopes.value * change[:, slopes.k])
        element, at = np.nonzero(is_near)
        coordinate = instances.free.index[slopes.k[at]]
        rest = left[element, at] / slopes.value[element, at]
        moved[element, coordinate] = theta[element, coordinate] - rest
    return np.where(
        moved == theta, theta, moved.clip(instances.limits.lower, instances.limits.upper)
    )
