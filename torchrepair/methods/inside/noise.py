"""Remove a solver's noise from a repair, so that it changes only the entries that matter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...conic.arrays import Floats
from ..problem.problem import RepairProblem


@dataclass(frozen=True)
class Noise:
    """A change's effect is how far it moves the scaled data; its price is what it adds to r."""

    # An effect under `atol` is noise: about what an interior-point solver leaves on a zero.
    atol: float = 1e-6
    # A whole repair can be tiny, and a tiny change dear. So noise must also be under
    # `rtol_over_atol * atol` times the largest effect, and times the largest price.
    rtol_over_atol: float = 100.0
    # An effect under `rounding` is rounding error, whatever the other changes are.
    rounding: float = 1e-11
    # An entry that ends within `zero_rtol` times its change of zero was meant to reach zero.
    zero_rtol: float = 1e-7


SOLVER_NOISE = Noise()


def denoised(problem: RepairProblem, theta: Floats, noise: Noise = SOLVER_NOISE) -> Floats:
    """Undo the changes that are noise, and finish those that all but reach zero."""
    change = problem.change(theta)
    free = problem.free
    effect = abs(change) / free.unit
    price = abs(change) * problem.free_weight
    largest_effect, largest_price = (v.max(1, keepdims=True, initial=0) for v in (effect, price))
    slight = effect <= noise.atol * np.minimum(1, noise.rtol_over_atol * largest_effect)
    slight &= price <= noise.rtol_over_atol * noise.atol * largest_price
    start = np.where(free.movable, problem.theta0[:, free.index], 0)
    change = np.where(abs(start + change) <= noise.zero_rtol * abs(change), -start, change)
    return problem.changed_by(np.where(slight | (effect <= noise.rounding), 0, change))
