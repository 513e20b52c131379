"""Where a nonconvex search begins: an endless list of starts, the most promising first.

A start depends on its place in the list alone, so that asking for more only adds to them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..conic.systems import Points
from ..core.arrays import Floats, Indices, Mask
from ..instances.batch import Instances
from .columns import Seeds
from .homogeneous import unit_tau


@dataclass(frozen=True)
class _Randomness:
    # The deviations of the matrix entries, whose scaled size is at most 1: near and far.
    spreads: tuple[float, ...] = (0.2, 0.6, 0.6, 1.5)
    # The deviation of the logarithm of a row's weight: enough for a few rows to outweigh the rest.
    bias: float = 2.0
    # One start in so many is a seed while those last, and as many keep to a feasible path, which
    # is safe, but finds fewer minima.
    period: int = 3


_RANDOM = _Randomness()


@dataclass
class Starts:
    theta: Floats
    group: Indices  # the element that each start belongs to; within one, they are in order
    feasible_path: Mask  # whether it may never give up feasibility; see `refine`
    points: Points = field(default_factory=dict)  # homogeneous guesses; (0, ..., 0, 1) for none
    # Weights on the first violations, given their number. Local minima differ mostly in which
    # rows give way, and these make each start favour other rows.
    bias: Callable[[int], Floats] | None = None

    @classmethod
    def single(cls, theta: Floats, points: Points | None = None) -> Starts:
        return cls(theta, np.arange(len(theta)), np.ones(len(theta), bool), points or {})


def scattered(
    instances: Instances, random: np.random.Generator, spread: float = _RANDOM.spreads[0]
) -> Floats:
    """θ0 with its matrix entries moved at random; alike for every element of the batch."""
    free = instances.free
    return instances.changed_by(
        spread * free.unit * free.in_matrix * random.standard_normal(len(free))
    )


def _with_matrix_times(instances: Instances, factor: float) -> Floats:
    free = instances.free
    start = np.where(free.in_matrix & free.movable, instances.theta0[:, free.index], 0)
    return instances.changed_by((factor - 1) * start)


def several_starts(instances: Instances, seeds: Seeds, convex: Floats, places: range) -> Starts:
    """The starts at some places of the list, for each element. `convex` has the matrix held."""
    count = len(instances)
    systems = tuple(seeds.points)
    randoms = [np.random.default_rng([instances.options.seed, place]) for place in places]
    thetas = []
    guesses = []
    is_seed = []
    for place, random in zip(places, randoms, strict=True):
        if place == 1:  # unless that is the first seed already
            repeats = (seeds.theta[0] == convex).all(1, keepdims=True)
            theta = np.where(repeats, instances.theta0, convex)
        elif place in (2, 4):
            # A coefficient of the wrong sign holds its variable at zero, where no gradient can
            # flip it. So try the matrix at zero, and with its sign turned.
            theta = _with_matrix_times(instances, 0 if place == 2 else -1)
        else:
            theta = scattered(instances, random, _RANDOM.spreads[place % len(_RANDOM.spreads)])
        rank, rest = divmod(place, _RANDOM.period)
        exists = not rest and rank < len(seeds.theta)
        rank *= exists
        chosen = (exists & (np.isfinite(seeds.objective[rank]) | (place == 0)))[:, None]
        thetas.append(np.where(chosen, seeds.theta[rank], theta))
        guesses.append(
            {s: np.where(chosen, seeds.points[s][rank], unit_tau(s, count).normal) for s in systems}
        )
        is_seed.append(chosen[:, 0])

    def by_element(arrays: list[Any]) -> Any:
        return np.stack(arrays, axis=1).reshape(count * len(places), *arrays[0].shape[1:])

    own = np.tile(places, count)
    deviation = _RANDOM.bias * ((own > 1) & ~by_element(is_seed))[:, None]

    def bias(rows: int) -> Floats:
        return np.exp(
            deviation * np.tile([random.standard_normal(rows) for random in randoms], (count, 1))
        )

    return Starts(
        by_element(thetas),
        np.repeat(np.arange(count), len(places)),
        (own % _RANDOM.period == 0)
        | ((own == 1) & by_element([(t == convex).all(1) for t in thetas])),
        {system: by_element([guess[system] for guess in guesses]) for system in systems},
        bias,
    )
