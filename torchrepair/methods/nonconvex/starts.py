"""Where a nonconvex search begins: an endless list of starts, the most promising first.

A start depends on its place in the list alone, so that asking for more only adds to them. The best
are seeds: convex repairs that change only the coefficients of one variable. With one entry of the
homogeneous point fixed at ±1 and τ free, the coefficients of that entry enter linearly, as
constants do when τ = 1. Under L1, a row is cheapest to mend through its largest variable, so for a
dense matrix the best seed is the least repair of all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...conic.arrays import Floats, Indices, Mask
from ...conic.systems import Points, System
from ..problem.problem import RepairProblem
from ..problem.subproblem import Normalization, Subproblem
from ..problem.violation import TAU_MIN, solve_roughly, unit_tau

# The most coordinates that the columns of one batch may free.
_BATCH_COORDINATES = 100
# In a sparse problem one column is seldom enough, so the search ends after `_MAX_MISSES` batches in
# a row that give no repair.
_MAX_MISSES = 3
_MAX_SEEDS = 8  # more would seldom be refined, and each is a copy of θ


class Seeds(NamedTuple):
    """Repairs to start from, in order of cost; the first axis runs over them."""

    theta: Floats  # (seeds, B, k)
    objective: Floats  # (seeds, B); infinite if there is none
    points: Points  # (seeds, B, width), homogeneous

    def joined(self, other: Seeds) -> Seeds:
        theta, objective = (np.concatenate(pair) for pair in zip(self[:2], other[:2], strict=True))
        points = {s: np.concatenate([p, other.points[s]]) for s, p in self.points.items()}
        order = objective.argsort(0, kind="stable")[:_MAX_SEEDS]
        each = np.arange(objective.shape[1])
        return Seeds(
            theta[order, each],
            objective[order, each],
            {s: p[order, each] for s, p in points.items()},
        )


def seed_at(theta: Floats, objective: Floats, systems: tuple[System, ...]) -> Seeds:
    """Seeds whose points are yet to be found. `theta` is (seeds, B, k)."""
    points = {s: np.tile(unit_tau(s, theta.shape[1]).normal, (len(theta), 1, 1)) for s in systems}
    return Seeds(theta, objective, points)


def column_seeds(problem: RepairProblem, systems: tuple[System, ...]) -> Iterator[Seeds]:
    for system in systems:
        slopes = problem.free.slopes[system]
        misses = 0
        columns = _promising_columns(problem, system)[: problem.policy.columns]
        each = np.isin(slopes.col, columns).sum() / max(len(columns), 1)
        count = max(int(_BATCH_COORDINATES // max(each, 1)), 1)
        for start in range(0, len(columns), count):
            if misses >= _MAX_MISSES or not problem.settings.seconds_left:
                break
            seeds = _repair_columns(problem, system, columns[start : start + count], systems)
            misses = 0 if np.isfinite(seeds.objective).any() else misses + 1
            problem.options.tick()
            yield seeds


def _promising_columns(problem: RepairProblem, system: System) -> Indices:
    """Those with coordinates that multiply no other variable; the one with the most first."""
    slopes = problem.free.slopes[system]
    size = len(problem.free)
    pairs = np.unique(np.stack([slopes.k, slopes.col])[:, slopes.col < system.width - 1], axis=1)
    own = pairs[1, np.bincount(pairs[0], minlength=size)[pairs[0]] == 1]
    counts = np.bincount(own, minlength=system.width)
    return np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]


def _repair_columns(
    problem: RepairProblem, system: System, columns: Indices, systems: tuple[System, ...]
) -> Seeds:
    slopes = problem.free.slopes[system]
    count = len(problem)
    column = np.repeat(columns, 2 * count)
    sign = np.tile(np.repeat([1.0, -1.0], count), len(columns))
    allowed = np.zeros((len(columns), problem.theta0.shape[1]), bool)
    for mask, each in zip(allowed, columns, strict=True):
        mask[problem.free.index[slopes.k[slopes.col == each]]] = True
    part = problem.take(np.tile(np.arange(count), 2 * len(columns))).only(
        allowed.repeat(2 * count, 0)
    )
    point = sign[:, None] * (np.arange(system.width) == column[:, None])

    sub = Subproblem(part, part.typical_objective(0.5))
    sub.add_system(
        system, point=point, normalization=Normalization(point, np.full((len(part), 1), TAU_MIN))
    )
    found = solve_roughly(part, sub.builder)
    theta = sub.theta(found)
    shape = (2 * len(columns), count)
    objective = np.where(found.has_point, part.objective(theta), np.inf)
    seeds = seed_at(theta.reshape(*shape, -1), objective.reshape(shape), systems)
    seeds.points[system] = sub.points(found)[system].reshape(*shape, -1)
    return seeds


@dataclass(frozen=True)
class _Randomness:
    # The deviations of the matrix entries, whose scaled size is at most 1: near and far.
    spreads: tuple[float, ...] = (0.2, 0.6, 0.6, 1.5)
    # The deviation of the logarithm of a row's weight: enough for a few rows to outweigh the rest.
    bias: float = 2.0
    # One start in `period` is a seed while those last, and keeps to a feasible path, which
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
    problem: RepairProblem, random: np.random.Generator, spread: float = _RANDOM.spreads[0]
) -> Floats:
    """θ0 with its matrix entries moved at random; alike for every element of the batch."""
    free = problem.free
    return problem.changed_by(
        spread * free.unit * free.in_matrix * random.standard_normal(len(free))
    )


def _with_matrix_times(problem: RepairProblem, factor: float) -> Floats:
    free = problem.free
    start = np.where(free.in_matrix & free.movable, problem.theta0[:, free.index], 0)
    return problem.changed_by((factor - 1) * start)


def several_starts(problem: RepairProblem, seeds: Seeds, convex: Floats, places: range) -> Starts:
    """The starts at some places of the list, for each element. `convex` has the matrix fixed."""
    count = len(problem)
    systems = tuple(seeds.points)
    randoms = [np.random.default_rng([problem.options.seed, place]) for place in places]
    thetas = []
    guesses = []
    is_seed = []
    for place, random in zip(places, randoms, strict=True):
        if place == 1:  # unless that is the first seed already
            repeats = (seeds.theta[0] == convex).all(1, keepdims=True)
            theta = np.where(repeats, problem.theta0, convex)
        elif place in (2, 4):
            # A coefficient of the wrong sign holds its variable at zero, where no gradient can
            # flip it. So try the matrix at zero, and with its sign turned.
            theta = _with_matrix_times(problem, 0 if place == 2 else -1)
        else:
            theta = scattered(problem, random, _RANDOM.spreads[place % len(_RANDOM.spreads)])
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
