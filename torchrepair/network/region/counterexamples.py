"""Projected gradient ascent on the violation, for points of the box that are unsolvable or lack
the cushion."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...conic.arrays import Floats, Mask, PerElement, divisor, finite_part
from ..cuts.cuts import Separator
from ..cuts.passes import solved_together
from ..data.weights import Values
from ..outputs import backward, theta_of
from .domain import Domain


@dataclass(frozen=True)
class _Rules:
    """Violations are those of `Cuts`: 0 with the whole cushion, and 1 on the boundary."""

    # A repair gives its own points the whole cushion. Other points may have `max_violation`.
    max_violation: float = 0.6
    # The ascent moves `starts` points at once. It cuts them `renewals` times, `steps` steps apart.
    starts: int = 256
    renewals: int = 5
    steps: int = 6
    # A step starts at `first_step` times the box's width. A gain multiplies it by `growth`, and a
    # loss by `shrinkage`.
    first_step: float = 0.05
    growth: float = 1.5
    shrinkage: float = 0.35
    # If the violation falls between two renewals, the first step is multiplied by `after_loss`.
    after_loss: float = 0.15
    # Two peaks count as one if they agree to `peak_rtol` times the box's width.
    peak_rtol: float = 1e-3


_RULES = _Rules()


@dataclass(frozen=True)
class Found(PerElement):
    """Points of the box, with what is known of their outputs."""

    points: Floats
    violation: Floats  # of the worst cut; -inf if there is none
    normal: Floats  # of that cut
    is_unsolvable: Mask

    @classmethod
    def none(cls, domain: Domain) -> Found:
        size = domain.network.layouts[-1].slice.stop
        points = np.zeros((0, len(domain.low)))
        return cls(points, np.zeros(0), np.zeros((0, size)), np.zeros(0, bool))

    def __len__(self) -> int:
        return len(self.points)

    def worst(self, count: int) -> Found:
        return self.take(np.lexsort((-self.violation, ~self.is_unsolvable))[:count])

    def faulty(self, max_violation: float = _RULES.max_violation) -> Found:
        return self.take(self.is_unsolvable | (self.violation > max_violation))


class CounterexampleSearch:
    """Judges points of the box, for the model with the weights `values`."""

    def __init__(self, domain: Domain, separator: Separator, values: Values) -> None:
        self.domain = domain
        self.separator = separator
        self.values = values

    def judged(self, points: Tensor) -> Found:
        """A point that is not certified counts as unsolvable."""
        return self._found(points, lambda theta, _: ~self.separator.is_solvable(theta))

    def estimated(self, points: Tensor) -> Found:
        """A point that is outside one of its tangents counts as unsolvable."""
        return self._found(points, lambda _, violation: violation > 1)

    def _found(self, points: Tensor, test: Callable[[Floats, Floats], Mask]) -> Found:
        """Points that the time limit does not allow for are left out."""
        separator = self.separator
        found = Found.none(self.domain)
        for part in points.split(solved_together(separator))[: len(points)]:
            theta = self.domain.theta(self.values, part)
            cuts = separator.tangent_cuts(theta)
            each = cuts.violation(theta)
            order = each.argsort()  # the last to be written is the worst
            violation = np.full(len(part), -np.inf)
            normal = np.zeros(theta.shape)
            violation[cuts.owner[order]] = each[order]
            normal[cuts.owner[order]] = cuts.normal[order]
            is_unsolvable = test(theta, violation)
            if separator.options.settings.seconds_left:
                found = found.joined(Found(part.numpy(), violation, normal, is_unsolvable))
        return found

    def peaks(self, starts: Found) -> Found:
        """Where gradient ascent on the violation leads from the worst of these points."""
        found = starts.worst(_RULES.starts)
        step = np.full((len(found), 1), _RULES.first_step)
        for _ in range(_RULES.renewals if len(found) else 0):
            climbed = self._climbed(torch.from_numpy(found.points), found.normal, step)
            new = self.estimated(climbed)
            if len(new) < len(found):  # time is up
                break
            # Where θ multiplies a variable, a cut is true only nearby, and a long climb can lose.
            gains = new.violation >= found.violation
            step[~gains] *= _RULES.after_loss
            found = found.joined(new).take(np.arange(len(new)) + len(new) * gains)
        found = found.worst(len(found))
        places = (found.points - self.domain.low.numpy()) / divisor(self.domain.width.numpy())
        distinct = np.unique((places / _RULES.peak_rtol).round(), True, axis=0)[1]
        return self.judged(torch.from_numpy(found.points[distinct]))

    def _climbed(self, points: Tensor, normal: Floats, first_step: Floats) -> Tensor:
        domain = self.domain
        height, slope = self._height(points, normal)
        step = torch.from_numpy(first_step).clone()
        for _ in range(_RULES.steps):
            is_blocked = ((points <= domain.low) & (slope < 0)) | (
                (points >= domain.high) & (slope > 0)
            )
            way = (slope * domain.width).where(~is_blocked, 0)
            way = (way / way.abs().amax(1, keepdim=True)).nan_to_num(0.0)
            # The root lets a gentle slope be followed along with a steep one.
            way = way.sign() * way.abs().sqrt()
            tried = domain.rounded(
                (points + step * way * domain.width).clamp(domain.low, domain.high)
            )
            new_height, new_slope = self._height(tried, normal)
            gains = new_height > height
            points = tried.where(gains, points)
            height = new_height.where(gains, height)
            slope = new_slope.where(gains, slope)
            step *= torch.where(gains, _RULES.growth, _RULES.shrinkage)
        return points

    def _height(self, points: Tensor, normal: Floats) -> tuple[Tensor, Tensor]:
        """-normal·θ at each point, as a column, and its gradient in the point."""
        domain = self.domain
        network = domain.network
        given = domain.tensor(points).detach().requires_grad_()
        seed = -finite_part(normal / divisor(abs(normal).max(1, keepdims=True)))
        with torch.enable_grad():
            outputs = network.holding(self.values, lambda: network.call(domain.batch(given)))
            slope = backward(outputs, seed, [given])[0].cpu().double().reshape(points.shape)
        height = (seed * finite_part(theta_of(outputs))).sum(1, keepdims=True)
        return torch.from_numpy(height), slope.nan_to_num(0.0, 0.0, 0.0)
