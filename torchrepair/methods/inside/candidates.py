"""Remove a solver's noise from a repair, so that it changes only the entries that matter.

Values of θ that lie ever further inside the solvable set.

One subproblem finds a point deep inside. By convexity, a fraction of the way toward it gives that
fraction of its margin, so every candidate on that line comes with no further subproblem.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...conic.arrays import Floats, Indices, Mask, divisor
from ...conic.systems import Margins
from ..problem.problem import RepairProblem
from ..problem.proposal import Proposal
from .deep_point import deep_point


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


def denoised(problem: RepairProblem, theta: Floats, noise: Noise = SOLVER_NOISE) -> Floats:
    """Undo the changes that are noise, and finish those that all but reach zero."""
    change = problem.change(theta)
    free = problem.free
    effect = abs(change) / free.unit
    price = abs(change) * problem.free_weight
    largest_effect, largest_price = (v.max(1, keepdims=True, initial=0) for v in (effect, price))
    slight = effect <= noise.effect * np.minimum(1, noise.relative_factor * largest_effect)
    slight &= price <= noise.relative_factor * noise.effect * largest_price
    start = np.where(free.movable, problem.theta0[:, free.index], 0)
    change = np.where(abs(start + change) <= noise.short_of_zero * abs(change), -start, change)
    return problem.changed_by(np.where(slight | (effect <= noise.rounding), 0, change))


@dataclass(frozen=True)
class _Steps:
    # The deep point's margin, as a share of each row's terms: plain to any solver, yet near
    # enough for a linearization to hold.
    depth: float = 1e-3
    # In a coarse dtype, it is at least this many rounding errors.
    depth_in_epsilons: float = 32.0
    # The first fraction tried. With `depth`, it gives a margin of the certificate's tolerance.
    first_fraction: float = 1e-4
    # If that raises the cost by a larger share than itself, it shrinks, by at most this factor.
    least_shrinkage: float = 1e-3
    # The first fraction for a layer, whose x errs by the root of it, and is noisy under less.
    differentiable_fraction: float = 3e-5
    # Each fraction is this many times the last.
    growth: float = 10.0
    # Where the first was shrunk, the second adds all that `optimal` allows to the cost. So this
    # many times the first is tried between them.
    half_step: float = 4.0
    # Past the deep point, margins add these shares to the cost, until it has nearly doubled.
    wide_rises: tuple[float, ...] = (0.01, 0.03, 0.1, 0.3, 0.95)
    # A deep point's share of the time that is left. The rest is for the other line, and to certify.
    time_fraction: float = 0.6


_STEPS = _Steps()
# A margin is itself a small change, so far less counts as noise on the dense line.
_DENSE_NOISE = Noise(effect=1e-8)
# A vertex has exact zeros, so even its slightest changes are needed.
_VERTEX_NOISE = Noise(effect=0.0)


class Candidate(NamedTuple):
    elements: Indices
    theta: Floats
    description: str


class _Line:
    """From the boundary to a deep point, which is found when it is first needed.

    A sparse line changes no entry that the repair itself leaves alone.
    """

    def __init__(
        self, problem: RepairProblem, boundary: Proposal, depth: float, *, sparse: bool
    ) -> None:
        self.problem = problem
        self.boundary = boundary
        self.sparse = sparse
        self.depth = depth
        noise = _VERTEX_NOISE if boundary.exact and problem.uses_simplex else SOLVER_NOISE
        self.start = denoised(problem, boundary.theta, noise) if sparse else boundary.theta
        self._direction = np.zeros(problem.free.movable.shape)
        self._known = np.zeros(len(problem), bool)

    def at(self, index: Indices, fraction: Floats) -> Floats:
        if len(new := index[~self._known[index]]):
            self._find_direction(new)
        part = self.problem.take(index)
        step = fraction[:, None] * self._direction[index]
        theta = part.changed_by(part.change(self.start[index]) + step)
        return theta if self.sparse else denoised(part, theta, _DENSE_NOISE)

    def rise(self, index: Indices, fraction: float) -> tuple[Floats, Floats]:
        """The cost at the start, and what this fraction of the way adds to it."""
        part = self.problem.take(index)
        cost = abs(part.objective(self.start[index]))
        return cost, abs(part.objective(self.at(index, np.full(len(index), fraction)))) - cost

    def _find_direction(self, index: Indices) -> None:
        part = self.problem.take(index)
        start = self.start[index]
        allowed = part.only(part.cost.pairs.whole(start != part.theta0)) if self.sparse else part
        if len(allowed.free):
            hurried = allowed.with_time_fraction(_STEPS.time_fraction)
            deep = deep_point(hurried, replace(self.boundary.take(index), theta=start), self.depth)
            self._direction[index] = np.nan_to_num(part.change(deep.theta) - part.change(start))
        self._known[index] = True


class Candidates(Iterator[Candidate]):
    """Each new θ to try, for the elements in `todo`, which the caller clears as they are done."""

    def __init__(self, problem: RepairProblem, boundary: Proposal, todo: Mask) -> None:
        self._problem = problem
        depth = max(_STEPS.depth, _STEPS.depth_in_epsilons * problem.options.grid.epsilon)
        self._sparse = _Line(problem, boundary, depth, sparse=True)
        self._dense = _Line(problem, boundary, depth, sparse=False)
        self._all = self._along_lines(todo)
        self._tried: set[tuple[int, bytes]] = set()

    def __next__(self) -> Candidate:
        for index, theta, description in self._all:
            keys = [(i, row.tobytes()) for i, row in zip(index.tolist(), theta, strict=True)]
            fresh = np.array([key not in self._tried for key in keys])
            self._tried.update(keys)
            if not self._problem.settings.seconds_left:
                break
            if fresh.any():
                return Candidate(index[fresh], theta[fresh], description)
        raise StopIteration

    def _along_lines(self, todo: Mask) -> Iterator[Candidate]:
        grid = self._problem.options.grid
        sparse = self._sparse
        if sparse.boundary.exact and not grid.epsilon and todo.any():
            yield Candidate(np.flatnonzero(todo), sparse.start[todo], "none, as it is exact")
        if not todo.any():
            return
        fraction = np.zeros(len(todo))
        first = _first_fraction(sparse, np.flatnonzero(todo))
        fraction[todo] = np.maximum(first, grid.epsilon / sparse.depth)
        is_dear = self._problem.policy.thorough and (first < _STEPS.first_fraction).all()
        growths = iter([_STEPS.half_step, _STEPS.growth / _STEPS.half_step] if is_dear else [])
        while (todo & (fraction < _STEPS.growth)).any():
            for line, entries in (
                (sparse, "only the repaired entries"),
                (self._dense, "any entry"),
            ):
                if len(at := np.flatnonzero(todo & (fraction < _STEPS.growth))):
                    share = np.minimum(fraction[at], 1)
                    margin = f"{line.depth * share.max():.1e} of each row's size"
                    yield Candidate(at, grid.round(line.at(at, share)), f"{margin}, in {entries}")
            fraction *= next(growths, _STEPS.growth)

    def dear(self) -> Iterator[Floats]:
        """For one element of a convex repair: margins that add a fair share to the cost."""
        one = np.arange(1)
        for rise in _STEPS.wide_rises if self._problem.is_convex else ():
            cost, to_deep = self._sparse.rise(one, 1.0)
            theta = self._sparse.at(one, np.where(to_deep > 0, rise * cost / divisor(to_deep), 1))
            yield self._problem.options.grid.round(theta)


def constant_margins(problem: RepairProblem, boundary: Proposal) -> Margins:
    """The first margin of a layer, rounded to powers of two in the user's units.

    On a nonlinear cone, x moves with the root of the margin. A margin that does not move with θ0
    can be made part of the repair problem, whose derivatives are then those of x exactly.
    """
    margins = deep_point(problem, boundary, _STEPS.depth).margins
    for system, margin in margins.items():
        unit = problem.units.of_rows(problem.structure, system)
        cones = system.cones
        own = (
            _STEPS.differentiable_fraction
            * cones.block_max(abs(margin))
            / np.where(unit > 0, unit, 1)
        )
        margins[system] = (
            np.where(own > 0, 2 ** np.ceil(np.log2(divisor(own))), 0) * unit * cones.interior
        )
    return margins


def _first_fraction(line: _Line, index: Indices) -> Floats:
    """A margin that solvers can see, at a negligible cost."""
    if line.problem.policy.differentiable:  # one that varied with θ0 would bend the gradients
        return np.full(len(index), _STEPS.differentiable_fraction)
    first = _STEPS.first_fraction
    cost, rise = line.rise(index, first)
    with np.errstate(divide="ignore", invalid="ignore"):
        shrinkage = np.where((cost > 0) & (rise > 0), first * cost / rise, 1)
    return first * np.clip(np.nan_to_num(shrinkage, nan=1), _STEPS.least_shrinkage, 1)
