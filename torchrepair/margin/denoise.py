"""Remove a solver's noise from a repair, so that it changes only the entries that matter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats
from ..instances.batch import Instances


@dataclass(frozen=True)
class Noise:
    """A change's effect is how far it moves the scaled data; its price is what it adds to r."""

    # An effect this small is noise: about what an interior-point solver leaves on a zero.
    effect: float = 1e-6
    # But it must also be under this many times that share of the largest effect and price,
    # since a whole repair can be tiny, and a tiny change dear.
    relative_factor: float = 100.0
    # An effect this small is rounding error, whatever the rest is.
    rounding: float = 1e-11
    # A change that leaves only this share of itself to go was meant to reach zero.
    short_of_zero: float = 1e-7


SOLVER_NOISE = Noise()


def denoised(instances: Instances, theta: Floats, noise: Noise = SOLVER_NOISE) -> Floats:
    """Undo the changes that are noise, and finish those that all but reach zero."""
    change = instances.change(theta)
    free = instances.free
    effect = abs(change) / free.unit
    price = abs(change) * instances.free_weight
    largest_effect, largest_price = (v.max(1, keepdims=True, initial=0) for v in (effect, price))
    slight = effect <= noise.effect * np.minimum(1, noise.relative_factor * largest_effect)
    slight &= price <= noise.relative_factor * noise.effect * largest_price
    start = np.where(free.movable, instances.theta0[:, free.index], 0)
    change = np.where(abs(start + change) <= noise.short_of_zero * abs(change), -start, change)
    return instances.changed_by(np.where(slight | (effect <= noise.rounding), 0, change))
