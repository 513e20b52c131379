"""Repair the weights for a few inputs: cut, linearize the network, project, and repeat.

Distances are in the units of `Cuts`, in which rounding moves an output by at most 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..conic.arrays import Floats, Indices, PerElement, divisor, no_indices
from ..log import log
from .cuts.cuts import Cuts, Rescaling, Separator
from .data.inputs import Example
from .outputs import Network
from .plateau import way_off_plateau
from .subspaces.projection import Projection
from .subspaces.spaces import Space
from .subspaces.subspaces import to_numpy


@dataclass(frozen=True)
class _Rules:
    # An input is done once it is 1 inside every cut. A step aims further in, by this much and by
    # this share of the first shortfall, so that an error of the linearization is forgiven.
    clearance: float = 2.0
    clearance_share: float = 1e-4
    # After this many steps in a row that do not halve the shortfall, the clearance grows by this.
    patience: int = 6
    clearance_growth: float = 3.0
    # The cost has converged once the linearization errs by under this share of the first shortfall.
    converged_share: float = 5e-4
    # The steps for one set of inputs, and the halvings of a step that makes matters worse.
    steps: int = 100
    halvings: int = 60
    # If the linearization errs by this share of the shortfall, as where an output saturates, the
    # step is halved for as long as that loses under the second share of what it removed.
    poor_share: float = 0.25
    lost_share: float = 0.01
    # If the linearization can remove only this share of the shortfall, the weights are stuck.
    least_gain: float = 1e-3
    # So they are if the shortfall has changed by no more than that in so many steps.
    stagnant_steps: int = 10
    # A saturated head is then the likely cause. So many tries are made to get off its plateau.
    plateaus: int = 8
    # The same move comes first where a head has a larger slope than this. A slope under the
    # reciprocal of its square counts as none, as a step along it would go absurdly far.
    steep: float = 1e3
    # A shortfall this many times the first shows that local cuts have led away from the repair.
    astray: float = 3.0
    # So many cuts are added in a step. Most would be slack at the next point anyway.
    new_cuts: int = 64
    # The cuts' gradients may hold this many numbers, or 1 GB in float32; but there are at least
    # and at most so many cuts.
    gradient_entries: int = 250_000_000
    fewest_cuts: int = 16
    most_cuts: int = 1000
    # A cut with under this share of the largest multiplier does not bind. One that has not for so
    # many steps is dropped; at once, and curved boundaries would need it again.
    binding_share: float = 1e-6
    idle_steps: int = 2
    # Two cuts of an input are the same if their cosine is within this of 1. Where cuts are true
    # only nearby, a new one replaces any that is roughly like it, and none outlives so many steps.
    same_cut: float = 1e-9
    same_local_cut: float = 2e-2
    local_steps: int = 3


_RULES = _Rules()


@dataclass(frozen=True)
class _History(PerElement):
    """Of each cut."""

    multiplier: Floats
    idle: Indices  # steps since it last bound
    age: Indices

    @classmethod
    def new(cls, count: int) -> _History:
        return cls(np.zeros(count), np.zeros(count, int), np.zeros(count, int))


class _Reached(NamedTuple):
    theta: Floats
    error: float  # of the linearization


class WorkingSet:
    """The inputs whose cuts bind, and the change u of the weights that meets those cuts.

    Each step projects `damping` times the last change onto the linearized cuts. With no damping,
    that is the least change. But kinks and curves can make such steps cycle, so the damping rises
    toward 1 as they do, and acts as a trust region.
    """

    def __init__(
        self,
        network: Network,
        separator: Separator,
        space: Space,
        tick: Callable[[], object],
    ) -> None:
        self.network = network
        self.separator = separator
        self.space = space
        self.tick = tick
        self.u = torch.zeros_like(space.low).maximum(space.low).minimum(space.high)
        self._settings = replace(separator.options.settings, solver=None)
        self._plateaus = 0
        self._stays_near = False  # a step from the origin would go back up an exponential
        self.examples: list[Example] = []
        self.cuts = Cuts.none(len(separator.noise))
        self._history = _History.new(0)
        self.has_gradient = True  # false if none reached the weights from an input at fault
        self.damping = 0.0
        self._scale = 0.0
        self._clearance = _RULES.clearance
        most = _RULES.gradient_entries // len(space)
        self._capacity = int(np.clip(most, _RULES.fewest_cuts, _RULES.most_cuts))

    def meet(self, examples: list[Example]) -> bool:
        """Add these inputs, and move the weights until all are done. False if that fails."""
        owners, owner = np.unique(self.cuts.owner, return_inverse=True)
        self.cuts = replace(self.cuts, owner=owner)
        self.examples = [self.examples[k] for k in owners] + examples
        theta = self._theta(self.u)
        error = math.inf
        best = math.inf
        waited = 0
        start = self.u
        violations: list[float] = []
        for step in range(_RULES.steps):
            violation = self._separate(theta, look_far=step == 0)
            if step and not self.separator.is_convex and violation > _RULES.astray * self._scale:
                violation = self._separate(theta, look_far=True)
                if violation > _RULES.astray**2 * self._scale:
                    self.u = start
                    return False
            if not self._scale:
                self._scale = max(violation, 1.0)
                self._clearance += _RULES.clearance_share * self._scale
            log.debug(
                "network: %d cuts, shortfall %.3g, damping %.3g, cost %.6g",
                len(self.cuts),
                violation,
                self.damping,
                self.space.cost(self.u),
            )
            converged = error <= max(_RULES.converged_share * self._scale, self._clearance)
            if violation <= 0 and (converged or not step):
                return True
            if not len(self.cuts) or not self.separator.options.settings.seconds_left:
                return False
            best, waited = (violation, 0) if 0 < violation < best / 2 else (best, waited + 1)
            if waited and not waited % _RULES.patience:
                self._clearance = min(
                    _RULES.clearance_growth * self._clearance, max(self._scale, self._clearance)
                )
            G = self._gradients(self.space, self.u)
            slopes = self._head_slopes(G)
            G *= self.space.weights.tensor(slopes[:, None] > 1 / _RULES.steep**2)
            is_steep = slopes[self.cuts.violation(theta).argmax()] > _RULES.steep
            if not step and is_steep and self._move_heads(theta, 0.0):
                self._stays_near = True
                return False  # the outputs' scales must be taken again first
            violations.append(violation)
            earlier = violations[-_RULES.stagnant_steps :]
            is_stagnant = len(earlier) == _RULES.stagnant_steps and (
                0 < (1 - _RULES.least_gain) * max(earlier) < min(earlier)
            )
            moved = None if is_stagnant else self._step(theta, G)
            del G
            if (moved := moved or self._move_heads(theta, self._clearance)) is None:
                return False
            last_error = error
            theta, error = moved
            if error > max(last_error / 2, self._clearance):
                self.damping = (1 + self.damping) / 2
            self.tick()
        return False

    def rescale(self, change: Rescaling) -> None:
        """After the separator has taken new scales."""
        if change is Rescaling.SHRUNK:  # the cuts have no digits at this size
            self.cuts = self.cuts.take(no_indices())
            self._history = _History.new(0)
        unit = abs(self.cuts.normal) @ self.separator.noise
        self.cuts = self.separator.normalized(self.cuts)
        self._history = replace(self._history, multiplier=self._history.multiplier * unit)
        self._scale = 0.0
        self._clearance = _RULES.clearance

    def _theta(self, u: Tensor) -> Floats:
        return self.network.theta_of(self.space.at(u), self.examples)

    def _separate(self, theta: Floats, *, look_far: bool) -> float:
        """Bring the cuts up to date at θ, and give the largest shortfall."""
        separator = self.separator
        cuts = self.separator.tangent_cuts(theta)
        explained = cuts.explain(theta)
        # A tangent may lead away from the repair, if that lies beyond a change of sign.
        rest = np.flatnonzero(~explained | (look_far and not separator.is_convex))
        unsolvable = rest[~separator.is_solvable(theta[rest])]
        projections = separator.projection_cuts(theta, unsolvable[: _RULES.new_cuts])
        cuts = cuts.take(~np.isin(cuts.owner, projections.owner)).joined(projections)

        violation = cuts.violation(theta)
        worst = np.argsort(-violation)[: min(_RULES.new_cuts, self._capacity // 2)]
        wanted = np.isin(np.arange(len(cuts)), worst) & (cuts.violation(theta, self._clearance) > 0)
        if not separator.is_convex:
            wanted |= np.isin(cuts.owner, self.cuts.owner[self._history.idle == 0])
        self._add(cuts.take(wanted))
        return max(
            violation.max(initial=-math.inf), np.finfo(float).tiny if len(unsolvable) else -math.inf
        )

    def _add(self, new: Cuts) -> None:
        old = self.cuts
        history = self._history
        convex = self.separator.is_convex
        directions = [c.normal * self.separator.noise for c in (old, new)]
        left, right = (d / np.linalg.norm(d, axis=1, keepdims=True) for d in directions)
        alike = left @ right.T > 1 - (_RULES.same_cut if convex else _RULES.same_local_cut)
        alike &= old.owner[:, None] == new.owner
        kept = (
            ~alike.any(1)
            & (history.idle < _RULES.idle_steps)
            & (convex | (history.age < _RULES.local_steps))
        )
        order = np.flatnonzero(kept)[np.argsort(-history.multiplier[kept], kind="stable")]
        kept, crowded_out = np.split(order, [max(self._capacity - len(new), 0)])
        if (history.idle[crowded_out] == 0).any():  # only a step from here keeps what they gained
            self.damping = 1.0
        fresh = replace(_History.new(len(new)), multiplier=history.multiplier @ alike)
        self.cuts = old.take(kept).joined(new)
        self._history = history.take(kept).joined(fresh)

    def _gradients(self, space: Space, u: Tensor | None) -> Tensor:
        examples = [self.examples[k] for k in self.cuts.owner]
        return self.network.gradients(space, u, examples, self.cuts.normal)

    def _step(self, theta: Floats, G: Tensor) -> _Reached | None:
        """Move u, unless no move helps."""
        history = self._history
        centre = self.u if self._stays_near else self.damping * self.u
        before = self.cuts.violation(theta, self._clearance)
        at_fault = before > self._clearance
        self.has_gradient = not at_fault.any() or bool(to_numpy(G.any(1))[at_fault].all())
        found = self.space.project(
            G,
            before + to_numpy(G @ (self.u - centre)),
            centre,
            Projection(self.u - centre, history.multiplier, before),
            self._settings,
        )
        binds = found.multipliers > _RULES.binding_share * found.multipliers.max()
        self._history = _History(
            found.multipliers, np.where(binds, 0, history.idle + 1), history.age + 1
        )
        needed = np.maximum(before, 0).sum()
        if (
            before.max() >= self._clearance - 1
            and found.unmet.sum() > (1 - _RULES.least_gain) * needed
        ):
            return None

        expected = np.where(binds, found.unmet, np.nan)
        return self._line_search(centre + found.v - self.u, before, expected)

    def _line_search(self, move: Tensor, before: Floats, expected: Floats) -> _Reached | None:
        """`expected` is the shortfall that the linearization predicts for each binding cut."""
        start = self.u
        best = None
        needed = np.maximum(before, 0).sum()
        enough = math.inf
        most = max(before.max(), self._scale / 2) + 1
        for halving in range(_RULES.halvings):
            u = start + move / 2**halving
            theta = self._theta(u)
            after = self.cuts.violation(theta, self._clearance)
            left = np.maximum(after, 0).sum()
            if best is None and (self.separator.is_broken(theta).any() or after.max() >= most):
                continue
            if best is not None and not left <= enough:
                break
            error = np.where(np.isnan(expected), after, abs(after - expected)).max()
            if best is None:
                enough = left + _RULES.lost_share * needed
            self.u = u
            best = _Reached(theta, float(error))
            if error <= _RULES.poor_share * before.max() or before.max() <= self._clearance:
                break
        return best

    def _head_slopes(self, G: Tensor) -> Floats:
        """For each cut, its gradient over the one that it would have if the heads had slope 1."""
        if not self.network.has_heads(self.space.at(self.u), self.examples[0]):
            return np.ones(len(G))
        examples = [self.examples[k] for k in self.cuts.owner]
        arguments = self.space, self.u, examples, self.cuts.normal
        through = self.network.gradients(*arguments, through_heads=True)
        return to_numpy(G.abs().amax(1)) / divisor(to_numpy(through.abs().amax(1)))

    def _move_heads(self, theta: Floats, clearance: float) -> _Reached | None:
        """Go the way that would help if the last functions had slope 1, until it does."""
        stuck = self.cuts.take(self.cuts.violation(theta, min(clearance, 1.0)) > 0)
        if not len(stuck) or self._plateaus == _RULES.plateaus:
            return None
        self._plateaus += 1
        examples = [self.examples[k] for k in stuck.owner]
        # Each output's argument is to move alike, however far from its cut the output is.
        normals = stuck.normal / np.linalg.norm(stuck.normal, axis=1, keepdims=True)
        G = self.network.gradients(self.space, self.u, examples, normals, through_heads=True)
        ones = np.ones(len(stuck))
        guess = Projection(0 * self.u, 0 * ones, ones)
        direction = self.space.project(G, ones, self.u, guess, self._settings).v

        def at(step: float) -> Tensor:
            return (self.u + step * direction).maximum(self.space.low).minimum(self.space.high)

        def left(step: float) -> float:
            theta = self._theta(at(step))
            violation = np.maximum(stuck.violation(theta, clearance), 0).sum()
            return math.inf if self.separator.is_broken(theta).any() else violation

        if (step := way_off_plateau(left)) is None:
            return None
        self.u = at(step)
        self.has_gradient = True
        return _Reached(self._theta(self.u), math.inf)

    def lower_bound(self, whole: Space) -> float:
        """No change in `whole` that meets the cuts costs less. Zero where that is not proved.

        It is the space that was searched, or a wider one with the same origin.
        """
        network = self.network
        first = whole.at(None)
        examples = [self.examples[k] for k in np.unique(self.cuts.owner)]
        if not examples or not self.separator.is_convex or self.separator.is_coarse:
            return 0.0
        if not all(network.is_affine_at(w, examples) for w in (first, self.space.at(self.u))):
            return 0.0
        G = self._gradients(self.space, None)
        h = self.cuts.violation(network.theta_of(first, self.examples), 0.0)
        # The graph does not show a weight that is also used through detach().
        predicted = h - to_numpy(G @ self.u)
        real = self.cuts.violation(self._theta(self.u), 0.0)
        if abs(predicted - real).max() > self._clearance:
            return 0.0
        if len(whole) > len(self.space):
            return whole.least_cost(
                self._gradients(whole, None), h, self._history.multiplier, self._settings
            )
        return self.space.least_cost(G, h, self._history.multiplier, self._settings)
