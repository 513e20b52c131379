"""Repair the weights for a few inputs, by sequential linearization and cutting planes.

With G the gradients of the cuts in the change u, and h their violations at u, each step solves

    minimize r(u' - damping u)  subject to  G (u' - u) ≥ h + clearance.

With no damping, that is the least change. Kinks and curvature can make undamped steps cycle, so the
damping then rises toward 1, and acts as a trust region. Violations are scaled as in `Cuts`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..conic.arrays import Floats, divisor, no_indices
from ..log import log
from .cuts.cuts import Cuts, Rescaling, Separator
from .cuts.pool import CutPool
from .data.inputs import Example
from .outputs import Network
from .plateau import step_off_plateau
from .subspaces.projection import Projection
from .subspaces.spaces import Space
from .subspaces.subspaces import to_numpy


@dataclass(frozen=True)
class _Rules:
    # An input is done once it is 1 inside every cut. To absorb the linearization's error, a step
    # aims `clearance` + `clearance_rtol` × the first violation inside.
    clearance: float = 2.0
    clearance_rtol: float = 1e-4
    # The cost has converged once the linearization's error is under `rtol` × the first violation.
    rtol: float = 5e-4
    # If new inputs raise the cost by `growth_rtol`, the binding inputs are not all known, and the
    # damping is reset. Otherwise it is kept, so that the other inputs stay solvable.
    growth_rtol: float = 2e-3
    max_steps: int = 100
    max_halvings: int = 60
    # A step whose linearization errs by over `poor_rtol` × the violation, as where an output
    # saturates, is halved while that gives back under `loss_rtol` × the total violation.
    poor_rtol: float = 0.25
    loss_rtol: float = 0.01
    # The steps have stalled if the linearization can remove under `stall_rtol` of the violation,
    # or if the violation has changed by under `stall_rtol` in `stall_steps` steps.
    stall_rtol: float = 1e-3
    stall_steps: int = 10
    # The likely cause of a stall is a saturated head: the function that follows the last layer.
    max_head_moves: int = 8
    # A head with a slope over `steep` is moved before any step. A slope under 1 / `steep`² counts
    # as zero, since a step along it would be absurdly long.
    steep: float = 1e3
    # Local cuts are suspect once the violation is `divergence` times the first violation. At
    # `divergence`² times, the steps are undone.
    divergence: float = 3.0
    # The cuts added in one step. Any more would mostly be slack at the next point.
    new_cuts: int = 64
    # The cuts' gradients may hold `gradient_entries` numbers, or 1 GB in float32. The number of
    # cuts that follows is clipped to [`min_cuts`, `max_cuts`].
    gradient_entries: int = 250_000_000
    min_cuts: int = 16
    max_cuts: int = 1000


_RULES = _Rules()


class _Reached(NamedTuple):
    theta: Floats
    error: float  # of the linearization


class InputWorkingSet:
    """The inputs whose cuts bind, and the change u of the weights that meets those cuts."""

    def __init__(
        self, network: Network, separator: Separator, space: Space, tick: Callable[[], object]
    ) -> None:
        self.network = network
        self.separator = separator
        self.space = space
        self.tick = tick
        self.u = torch.zeros_like(space.low).maximum(space.low).minimum(space.high)
        self.examples: list[Example] = []
        self.cuts = CutPool.of(Cuts.none(len(separator.noise)))
        self.has_gradient = True  # false if none reached the weights from a violated cut
        self._damping = 0.0
        self._settings = replace(separator.options.settings, solver=None)
        self._head_moves = 0
        self._has_steep_head = False  # if so, a step from the origin would climb it again
        self._first_violation = 0.0  # 0 until it is measured
        most = _RULES.gradient_entries // len(space)
        self._capacity = int(np.clip(most, _RULES.min_cuts, _RULES.max_cuts))

    @property
    def _clearance(self) -> float:
        return _RULES.clearance + _RULES.clearance_rtol * self._first_violation

    def solve(self, examples: list[Example]) -> bool:
        """Add these inputs, and move the weights until all are done. False if that fails."""
        owners, owner = np.unique(self.cuts.owner, return_inverse=True)
        self.cuts = replace(self.cuts, owner=owner)
        self.examples = [self.examples[k] for k in owners] + examples
        before = self.space.cost(self.u)
        is_done = self._iterate()
        if self.space.cost(self.u) > (1 + _RULES.growth_rtol) * before:
            self._damping = 0.0
        return is_done

    def _iterate(self) -> bool:
        is_local = not self.separator.is_convex
        start = self.u
        theta = self._theta(start)
        error = math.inf
        violations: list[float] = []
        for step in range(_RULES.max_steps):
            violation = self.separate(theta, distrust_tangents=is_local and not step)
            if step and is_local and violation > _RULES.divergence * self._first_violation:
                violation = self.separate(theta, distrust_tangents=True)
                if violation > _RULES.divergence**2 * self._first_violation:
                    self.u = start
                    return False
            self._first_violation = self._first_violation or max(violation, 1.0)
            log.debug(
                "network: %d cuts, violation %.3g, damping %.3g, cost %.6g",
                len(self.cuts),
                violation,
                self._damping,
                self.space.cost(self.u),
            )
            converged = error <= max(_RULES.rtol * self._first_violation, self._clearance)
            if violation <= 0 and (converged or not step):
                return True
            if not len(self.cuts) or not self._settings.seconds_left:
                return False
            G = self._gradients(self.cuts, self.space, self.u)
            slopes = self._head_slopes(G)
            G *= self.space.weights.tensor(slopes[:, None] > 1 / _RULES.steep**2)
            is_steep = slopes[self.cuts.violation(theta).argmax()] > _RULES.steep
            if not step and is_steep and self._move_heads(theta, 0.0):
                self._has_steep_head = True
                return False  # the outputs' scales must be measured again first
            violations.append(violation)
            moved = None if _has_stalled(violations) else self._step(theta, G)
            del G
            if (moved := moved or self._move_heads(theta, self._clearance)) is None:
                return False
            if moved.error > max(error / 2, self._clearance):
                self._damping = (1 + self._damping) / 2
            theta, error = moved
            self.tick()
        return False

    def separate(self, theta: Floats, *, distrust_tangents: bool) -> float:
        """Add the cuts that the working set's outputs violate, and give the largest violation.

        An unsolvable output that no tangent cuts off gets a projection cut. With
        `distrust_tangents` every one does: a local tangent leads away from a repair that lies
        beyond a change of sign.
        """
        separator = self.separator
        cuts = separator.tangent_cuts(theta)
        rest = np.flatnonzero(~cuts.cut_off(theta) | distrust_tangents)
        unsolvable = rest[~separator.is_solvable(theta[rest])]
        projections = separator.projection_cuts(theta, unsolvable[: _RULES.new_cuts])
        cuts = cuts.take(~np.isin(cuts.owner, projections.owner)).joined(projections)

        violation = cuts.violation(theta)
        worst = np.argsort(-violation)[: min(_RULES.new_cuts, self._capacity // 2)]
        wanted = np.isin(np.arange(len(cuts)), worst) & (cuts.violation(theta, self._clearance) > 0)
        if not separator.is_convex:  # a local cut expires, so an active one needs a successor
            wanted |= np.isin(cuts.owner, self.cuts.owner[self.cuts.idle == 0])
        self._add(cuts.take(wanted), np.broadcast_to(separator.noise, theta.shape))
        return violation.max(initial=np.finfo(float).tiny if len(unsolvable) else -math.inf)

    def _add(self, new: Cuts, scale: Floats) -> None:
        """Beyond the capacity, the old cuts with the least multipliers are dropped."""
        ranked = self.cuts.take(np.argsort(-self.cuts.multiplier, kind="stable"))
        cuts = ranked.updated(new, scale, is_convex=self.separator.is_convex)
        evicted = np.arange(max(self._capacity - len(new), 0), len(cuts) - len(new))
        if (cuts.idle[evicted] == 0).any():  # only a step from u keeps what they gained
            self._damping = 1.0
        self.cuts = cuts.take(np.delete(np.arange(len(cuts)), evicted))

    def rescale(self, change: Rescaling) -> None:
        """Follow the separator, which has taken new scales."""
        if change is Rescaling.SHRUNK:  # the cuts have no significant digits at the new size
            self.cuts = self.cuts.take(no_indices())
        multiplier = self.cuts.multiplier * (abs(self.cuts.normal) @ self.separator.noise)
        self.cuts = replace(self.cuts.normalized(self.separator.noise), multiplier=multiplier)
        self._first_violation = 0.0

    def _theta(self, u: Tensor) -> Floats:
        return self.network.theta_of(self.space.at(u), self.examples)

    def _gradients(
        self, cuts: Cuts, space: Space, u: Tensor | None, *, through_heads: bool = False
    ) -> Tensor:
        examples = [self.examples[k] for k in cuts.owner]
        return self.network.gradients(space, u, examples, cuts.normal, through_heads=through_heads)

    def _step(self, theta: Floats, G: Tensor) -> _Reached | None:
        """Move u toward its projection onto the linearized cuts. None if no move helps."""
        centre = self.u if self._has_steep_head else self._damping * self.u
        before = self.cuts.violation(theta, self._clearance)
        self.has_gradient = bool(to_numpy(G.any(1))[before > self._clearance].all())
        found = self.space.project(
            G,
            before + to_numpy(G @ (self.u - centre)),
            centre,
            Projection(self.u - centre, self.cuts.multiplier, before),
            self._settings,
        )
        self.cuts = replace(self.cuts, multiplier=found.multipliers).aged()
        is_useless = found.violation.sum() > (1 - _RULES.stall_rtol) * np.maximum(before, 0).sum()
        if is_useless and before.max() >= self._clearance - 1:
            return None
        expected = np.where(self.cuts.binds, found.violation, np.nan)
        return self._line_search(centre + found.v - self.u, before, expected)

    def _line_search(self, move: Tensor, before: Floats, expected: Floats) -> _Reached | None:
        """`expected` is the violation that the linearization predicts; NaN for a slack cut."""
        start = self.u
        best = None
        enough = math.inf
        most = max(before.max(), self._first_violation / 2) + 1
        for halving in range(_RULES.max_halvings):
            u = start + move / 2**halving
            theta = self._theta(u)
            after = self.cuts.violation(theta, self._clearance)
            left = np.maximum(after, 0).sum()
            if best is None:
                if self.separator.is_broken(theta).any() or after.max() >= most:
                    continue
                enough = left + _RULES.loss_rtol * np.maximum(before, 0).sum()
            elif not left <= enough:
                break
            error = np.where(np.isnan(expected), after, abs(after - expected)).max()
            self.u = u
            best = _Reached(theta, float(error))
            if error <= _RULES.poor_rtol * before.max() or before.max() <= self._clearance:
                break
        return best

    def _head_slopes(self, G: Tensor) -> Floats:
        """For each cut, its gradient over the one that it would have if the heads had slope 1."""
        if not self.network.has_heads(self.space.at(self.u), self.examples[0]):
            return np.ones(len(G))
        through = self._gradients(self.cuts, self.space, self.u, through_heads=True)
        return to_numpy(G.abs().amax(1)) / divisor(to_numpy(through.abs().amax(1)))

    def _move_heads(self, theta: Floats, clearance: float) -> _Reached | None:
        """Search along the direction that would help if the heads had slope 1."""
        violated = self.cuts.take(self.cuts.violation(theta, min(clearance, 1.0)) > 0)
        if not len(violated) or self._head_moves == _RULES.max_head_moves:
            return None
        self._head_moves += 1
        # Each head's argument is to move alike, however far from its cut the output is.
        normal = violated.normal / np.linalg.norm(violated.normal, axis=1, keepdims=True)
        G = self._gradients(
            replace(violated, normal=normal), self.space, self.u, through_heads=True
        )
        ones = np.ones(len(violated))
        guess = Projection(0 * self.u, 0 * ones, ones)
        direction = self.space.project(G, ones, self.u, guess, self._settings).v

        def at(step: float) -> Tensor:
            return (self.u + step * direction).maximum(self.space.low).minimum(self.space.high)

        def violation_at(step: float) -> float:
            theta = self._theta(at(step))
            violation = np.maximum(violated.violation(theta, clearance), 0).sum()
            return math.inf if self.separator.is_broken(theta).any() else violation

        if (step := step_off_plateau(violation_at)) is None:
            return None
        self.u = at(step)
        self.has_gradient = True
        return _Reached(self._theta(self.u), math.inf)

    def lower_bound(self, whole: Space) -> float:
        """No change in `whole` that meets the cuts costs less. Zero where that is not proved.

        `whole` is the space that was searched, or a wider one with the same origin.
        """
        network = self.network
        first = whole.at(None)
        examples = [self.examples[k] for k in np.unique(self.cuts.owner)]
        if not examples or not self.separator.is_convex or self.separator.is_coarse:
            return 0.0
        if not all(network.is_affine_at(w, examples) for w in (first, self.space.at(self.u))):
            return 0.0
        G = self._gradients(self.cuts, self.space, None)
        h = self.cuts.violation(network.theta_of(first, self.examples), 0.0)
        # The graph does not show a weight that is also used through detach().
        predicted = h - to_numpy(G @ self.u)
        real = self.cuts.violation(self._theta(self.u), 0.0)
        if abs(predicted - real).max() > self._clearance:
            return 0.0
        if len(whole) > len(self.space):
            G = self._gradients(self.cuts, whole, None)
            return whole.least_cost(G, h, self.cuts.multiplier, self._settings)
        return self.space.least_cost(G, h, self.cuts.multiplier, self._settings)


def _has_stalled(violations: list[float]) -> bool:
    recent = violations[-_RULES.stall_steps :]
    is_flat = 0 < (1 - _RULES.stall_rtol) * max(recent) < min(recent)
    return is_flat and len(recent) == _RULES.stall_steps
