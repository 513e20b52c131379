"""Values of θ that lie ever further inside the solvable set.

One subproblem finds a point deep inside. By convexity, θ + t (deep - θ) has t times that point's
margin, so the candidates on the segment need no further subproblem.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...conic.arrays import Floats, Indices, Mask, divisor
from ...conic.systems import Margins
from ..problem.options import Purpose
from ..problem.problem import RepairProblem
from ..problem.proposal import Proposal
from .deep_point import deep_point
from .noise import SOLVER_NOISE, Noise, denoised


@dataclass(frozen=True)
class _Steps:
    # The deep point's margin, relative to each row's terms: plain to any solver, yet near enough
    # for a linearization to hold.
    depth: float = 1e-3
    # In a coarse dtype, the depth is at least this multiple of the dtype's epsilon.
    depth_in_epsilons: float = 32.0
    # The first t. Times `depth`, it gives a margin of the certificate's tolerance.
    first_fraction: float = 1e-4
    # The first t shrinks until it raises the cost by t at most, relatively; but by no more than
    # the factor `least_shrinkage`.
    least_shrinkage: float = 1e-3
    # The first t of a layer, whose x errs by √t, and is noisy under a smaller t.
    layer_fraction: float = 3e-5
    # The ratio of each t to the one before.
    growth: float = 10.0
    # The least and the largest relative rise of the cost that `Candidates.wide` tries.
    wide_rises: tuple[float, float] = (1e-3, 0.95)
    # A deep point's fraction of the time left. The rest is for the other segment, and to certify.
    time_fraction: float = 0.6


_STEPS = _Steps()
# A margin is itself a small change, so far less counts as noise on the dense segment.
_DENSE_NOISE = Noise(atol=1e-8)
# A vertex has exact zeros, so even its slightest changes are needed.
_VERTEX_NOISE = Noise(atol=0.0)


class Candidate(NamedTuple):
    elements: Indices
    theta: Floats
    description: str  # for the log


class _Segment:
    """From the boundary to a deep point, which is found when it is first needed.

    A sparse segment changes no entry that the repair itself leaves alone.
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
        """The objective at the start, and what `fraction` of the way adds to it."""
        part = self.problem.take(index)
        cost = abs(part.objective(self.start[index]))
        return cost, abs(part.objective(self.at(index, np.full(len(index), fraction)))) - cost

    def first_fraction(self, index: Indices) -> Floats:
        """The t of a margin that solvers can see, at a negligible cost."""
        if self.problem.policy.purpose is Purpose.GRADIENT:  # a t that varied with θ0 would bend it
            return np.full(len(index), _STEPS.layer_fraction)
        first = _STEPS.first_fraction
        cost, rise = self.rise(index, first)
        with np.errstate(divide="ignore", invalid="ignore"):
            shrinkage = np.where((cost > 0) & (rise > 0), first * cost / rise, 1)
        return first * np.clip(np.nan_to_num(shrinkage, nan=1), _STEPS.least_shrinkage, 1)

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
        self._sparse = _Segment(problem, boundary, depth, sparse=True)
        self._dense = _Segment(problem, boundary, depth, sparse=False)
        self._all = self._along_segments(todo)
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

    def _along_segments(self, todo: Mask) -> Iterator[Candidate]:
        grid = self._problem.options.grid
        sparse = self._sparse
        if sparse.boundary.exact and not grid.epsilon and todo.any():
            yield Candidate(np.flatnonzero(todo), sparse.start[todo], "none, as it is exact")
        if not todo.any():
            return
        fraction = np.zeros(len(todo))
        first = sparse.first_fraction(np.flatnonzero(todo))
        fraction[todo] = np.maximum(first, grid.epsilon / sparse.depth)
        while (todo & (fraction < _STEPS.growth)).any():
            for segment, entries in (sparse, "the repaired entries"), (self._dense, "any entry"):
                if len(at := np.flatnonzero(todo & (fraction < _STEPS.growth))):
                    t = np.minimum(fraction[at], 1)
                    margin = f"{segment.depth * t.max():.1e} of each row's size, in {entries}"
                    yield Candidate(at, grid.round(segment.at(at, t)), margin)
            fraction *= _STEPS.growth

    def wide(self, count: int) -> Iterator[Floats]:
        """For one element of a convex repair: θ past the deep point, for a badly scaled problem."""
        one = np.arange(1)
        for rise in np.geomspace(*_STEPS.wide_rises, count) if self._problem.is_convex else ():
            cost, to_deep = self._sparse.rise(one, 1.0)
            theta = self._sparse.at(one, np.where(to_deep > 0, rise * cost / divisor(to_deep), 1))
            yield self._problem.options.grid.round(theta)


def constant_margins(problem: RepairProblem, boundary: Proposal) -> Margins:
    """The first margin of a layer, rounded up to powers of two in the user's units.

    On a nonlinear cone, x moves with the root of the margin. A margin that does not move with θ0
    can be made part of the repair problem, whose derivatives are then those of x exactly.
    """
    margins = deep_point(problem, boundary, _STEPS.depth).margins
    for system, margin in margins.items():
        unit = problem.units.of_rows(problem.structure, system)
        cones = system.cones
        unscaled = (
            _STEPS.layer_fraction * cones.block_max(abs(margin)) / np.where(unit > 0, unit, 1)
        )
        rounded = np.where(unscaled > 0, 2 ** np.ceil(np.log2(divisor(unscaled))), 0)
        margins[system] = rounded * unit * cones.interior
    return margins
