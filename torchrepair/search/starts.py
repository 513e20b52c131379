"""Where a nonconvex search begins."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats, Indices, Mask
from ..exact.instances import Instances


@dataclass(frozen=True)
class _Randomness:
    # The deviations of the matrix entries, whose scaled size is at most 1: near and far.
    spreads: tuple[float, ...] = (0.2, 0.6, 0.6, 1.5)
    # The deviation of the logarithm of a row's weight: enough for a few rows to outweigh the rest.
    bias: float = 2.0
    # One start in so many keeps to a feasible path, which is safe, but finds fewer minima.
    feasible_path_period: int = 3


_RANDOM = _Randomness()


@dataclass
class Starts:
    theta: Floats
    group: Indices  # the element that each start belongs to
    feasible_path: Mask  # whether it may never give up feasibility; see `refine`
    # Weights on the first violations, given their number. Local minima differ mostly in which
    # rows give way, and these make each start favour other rows.
    bias: Callable[[int], Floats] | None = None

    @classmethod
    def single(cls, theta: Floats) -> Starts:
        return cls(theta, np.arange(len(theta)), np.ones(len(theta), bool))


def scattered(
    instances: Instances, random: np.random.Generator, spread: float = _RANDOM.spreads[0]
) -> Floats:
    """θ0 with its matrix entries moved at random; alike for every element of the batch."""
    return instances.changed_by(
        spread
        * instances.free.unit
        * instances.free.in_matrix
        * random.standard_normal(len(instances.free))
    )


def several_starts(instances: Instances, first: Floats) -> Starts:
    """For each element: `first`, θ0, and random starts, one of which has no matrix entries."""
    count, random = instances.policy.starts, np.random.default_rng(instances.options.seed)
    thetas = [
        first,
        instances.theta0,
        *(
            scattered(instances, random, spread)
            for spread in np.resize(_RANDOM.spreads, max(count - 2, 0))
        ),
    ]
    # A coefficient of the wrong sign holds its variable at zero, where no gradient can flip it.
    thetas.insert(
        3,
        instances.changed_by(
            np.where(
                instances.free.in_matrix & instances.free.movable,
                -instances.theta0[:, instances.free.index],
                0,
            )
        ),
    )
    deviation = _RANDOM.bias * (np.arange(count) >= 2)[:, None]

    def bias(rows: int) -> Floats:
        return np.tile(
            np.exp(deviation * random.standard_normal((count, rows))), (len(instances), 1)
        )

    group = np.repeat(np.arange(len(instances)), count)
    return Starts(
        np.stack(thetas[:count], axis=1).reshape(len(group), -1),
        group,
        np.tile(np.arange(count) % _RANDOM.feasible_path_period == 0, len(instances)),
        bias,
    )
