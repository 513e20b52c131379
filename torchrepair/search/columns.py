"""Convex repairs that change only the coefficients of one variable.

Fix one entry of the homogeneous point at +1 or -1, and let τ be free. The coefficients that
multiply that entry then enter linearly, as constants do when τ = 1. Under L1, a row is cheapest to
mend through its largest variable, so for a dense matrix the best of these repairs is the least of
all. Under other metrics, they are good starts.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..conic.systems import Points, System
from ..core.arrays import Floats, Indices
from ..instances.batch import Instances
from ..instances.subproblem import Normalization, Subproblem
from .homogeneous import TAU_FLOOR, unit_tau
from .violation import solve_roughly


@dataclass(frozen=True)
class _Limits:
    # Columns are solved together for as long as they free at most this many coordinates.
    batch_coordinates: int = 100
    # In a sparse problem one column is seldom enough. The search ends after so many that are not.
    misses: int = 3


_LIMITS = _Limits()


class Seeds(NamedTuple):
    """Repairs to start from, in order of cost; the first axis runs over them."""

    theta: Floats  # (seeds, B, k)
    objective: Floats  # (seeds, B); infinite if there is none
    points: Points  # (seeds, B, width), homogeneous

    def joined(self, other: Seeds) -> Seeds:
        theta, objective = (np.concatenate(pair) for pair in zip(self[:2], other[:2], strict=True))
        points = {s: np.concatenate([p, other.points[s]]) for s, p in self.points.items()}
        order = objective.argsort(0, kind="stable")[:MOST_SEEDS]
        each = np.arange(objective.shape[1])
        return Seeds(
            theta[order, each],
            objective[order, each],
            {s: p[order, each] for s, p in points.items()},
        )


MOST_SEEDS = 8  # more would seldom be refined, and each is a copy of θ


def seed_at(theta: Floats, objective: Floats, systems: tuple[System, ...]) -> Seeds:
    """Seeds whose points are yet to be found. `theta` is (seeds, B, k)."""
    points = {s: np.tile(unit_tau(s, theta.shape[1]).normal, (len(theta), 1, 1)) for s in systems}
    return Seeds(theta, objective, points)


def column_seeds(instances: Instances, systems: tuple[System, ...]) -> Iterator[Seeds]:
    for system in systems:
        slopes = instances.free.slopes[system]
        misses = 0
        columns = _promising_columns(instances, system)[: instances.policy.columns]
        each = np.isin(slopes.col, columns).sum() / max(len(columns), 1)
        count = max(int(_LIMITS.batch_coordinates // max(each, 1)), 1)
        for start in range(0, len(columns), count):
            if misses >= _LIMITS.misses or not instances.settings.seconds_left:
                break
            seeds = _repair_columns(instances, system, columns[start : start + count], systems)
            misses = 0 if np.isfinite(seeds.objective).any() else misses + 1
            instances.options.tick()
            yield seeds


def _promising_columns(instances: Instances, system: System) -> Indices:
    """Those with coordinates that multiply no other variable; the one with the most first."""
    slopes = instances.free.slopes[system]
    size = len(instances.free)
    pairs = np.unique(np.stack([slopes.k, slopes.col])[:, slopes.col < system.width - 1], axis=1)
    own = pairs[1, np.bincount(pairs[0], minlength=size)[pairs[0]] == 1]
    counts = np.bincount(own, minlength=system.width)
    return np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]


def _repair_columns(
    instances: Instances, system: System, columns: Indices, systems: tuple[System, ...]
) -> Seeds:
    slopes = instances.free.slopes[system]
    count = len(instances)
    column = np.repeat(columns, 2 * count)
    sign = np.tile(np.repeat([1.0, -1.0], count), len(columns))
    allowed = np.zeros((len(columns), instances.theta0.shape[1]), bool)
    for mask, each in zip(allowed, columns, strict=True):
        mask[instances.free.index[slopes.k[slopes.col == each]]] = True
    part = instances.take(np.tile(np.arange(count), 2 * len(columns))).only(
        allowed.repeat(2 * count, 0)
    )
    point = sign[:, None] * (np.arange(system.width) == column[:, None])

    sub = Subproblem(part, part.typical_objective(0.5))
    sub.add_system(
        system, point=point, normalization=Normalization(point, np.full((len(part), 1), TAU_FLOOR))
    )
    found = solve_roughly(part, sub.builder)
    theta = sub.theta(found)
    shape = (2 * len(columns), count)
    objective = np.where(found.has_point, part.objective(theta), np.inf)
    seeds = seed_at(theta.reshape(*shape, -1), objective.reshape(shape), systems)
    seeds.points[system] = sub.points(found)[system].reshape(*shape, -1)
    return seeds
