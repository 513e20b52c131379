"""Where a nonconvex search begins."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..solvers import Array
from .task import Task

_SPREADS = (0.2, 0.6, 0.6, 1.5)  # of the matrix entries, whose scaled size is at most 1
_BIAS = 2.0  # the deviation of the logarithm of a row's weight


@dataclass
class Starts:
    theta: Array
    group: Array  # the element that each start belongs to
    careful: Array  # see `refine`
    # Weights on the first violations, given their number. Local minima differ mostly in which
    # rows give way, and these make each start favour other rows.
    bias: Callable[[int], Array] | None = None

    @classmethod
    def single(cls, theta: Array) -> Starts:
        return cls(theta, np.arange(len(theta)), np.ones(len(theta), bool))


def default_starts(task: Task) -> int:
    """Small subproblems are solved as one batch, in which further starts are nearly free."""
    return 1 if task.is_large else int(np.clip(3000 // task.program.structure.size, 4, 16))


def scattered(task: Task, random: np.random.Generator, spread: float = _SPREADS[0]) -> Array:
    """θ0 with its matrix entries moved at random; alike for every element of the batch."""
    return task.changed_by(
        spread * task.unit * task.in_matrix * random.standard_normal(len(task.free))
    )


def several_starts(task: Task, seed: Array) -> Starts:
    """For each element: its seed, θ0, and random starts, one of which has no matrix entries."""
    count, random = task.options.starts, np.random.default_rng(task.options.seed)
    thetas = [
        seed,
        task.theta0,
        *(scattered(task, random, _SPREADS[k % 4]) for k in range(count - 2)),
    ]
    # A coefficient of the wrong sign holds its variable at zero, where no gradient can flip it.
    thetas.insert(
        3, task.changed_by(np.where(task.in_matrix & task.movable, -task.theta0[:, task.free], 0))
    )
    deviation = _BIAS * (np.arange(count) >= 2)[:, None]

    def bias(rows: int) -> Array:
        return np.tile(np.exp(deviation * random.standard_normal((count, rows))), (len(task), 1))

    group = np.repeat(np.arange(len(task)), count)
    return Starts(
        np.stack(thetas[:count], axis=1).reshape(len(group), -1),
        group,
        np.tile(np.arange(count) % 3 == 0, len(task)),
        bias,
    )
