"""Look for points of the box whose outputs are unsolvable, or too nearly so to be proved."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import Floats, Mask, PerElement, divisor, finite_part
from ..network.cuts import Separator
from ..network.outputs import backward, theta_of
from ..network.survey import solved_together
from ..network.weights import Values
from .domain import Domain


@dataclass(frozen=True)
class _Rules:
    """Shortfalls are those of `Cuts`: 0 with the whole cushion, and 1 on the boundary."""

    # A repair gives its points the whole cushion. Any other point may lack this much of it.
    lacking: float = 0.6
    # So many points climb at once. Their cuts are renewed so often, with so many steps between.
    climbers: int = 256
    renewals: int = 3
    steps: int = 12
    # A step starts at this share of the box, and is multiplied after a gain and after a loss.
    first_step: float = 0.05
    growth: float = 1.5
    shrinkage: float = 0.35
    # Peaks that are the same to this share of the box count as one.
    same_peak: float = 1e-3


_RULES = _Rules()


@dataclass(frozen=True)
class Found(PerElement):
    points: Floats
    shortfall: Floats  # of the worst cut; -inf if there is none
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
        return self.take(np.lexsort((-self.shortfall, ~self.is_unsolvable))[:count])

    def faulty(self) -> Found:
        return self.take(self.is_unsolvable | (self.shortfall > _RULES.lacking))


class Search:
    """At these weights."""

    def __init__(self, domain: Domain, separator: Separator, values: Values) -> None:
        self.domain = domain
        self.separator = separator
        self.values = values

    def judged(self, points: Tensor) -> Found:
        """Nothing is known of those that time does not allow for, so they are left out."""
        separator = self.separator
        found = Found.none(self.domain)
        for part in points.split(solved_together(separator))[: len(points)]:
            theta = self.domain.theta(self.values, part)
            cuts = separator.tangent_cuts(theta)
            each = cuts.shortfall(theta)
            order = each.argsort()  # the last to be written is the worst
            shortfall = np.full(len(part), -np.inf)
            normal = np.zeros(theta.shape)
            shortfall[cuts.owner[order]] = each[order]
            normal[cuts.owner[order]] = cuts.normal[order]
            is_unsolvable = ~separator.is_solvable(theta)
            if separator.options.settings.seconds_left:
                found = found.joined(Found(part.numpy(), shortfall, normal, is_unsolvable))
        return found

    def peaks(self, starts: Found) -> Found:
        """Where gradient ascent on the shortfall leads from the worst of these points."""
        found = starts.worst(_RULES.climbers)
        for _ in range(_RULES.renewals):
            if not len(found):
                break
            found = self.judged(self._climbed(torch.from_numpy(found.points), found.normal))
        found = found.worst(len(found))
        places = (found.points - self.domain.low.numpy()) / divisor(self.domain.width.numpy())
        return found.take(np.unique((places / _RULES.same_peak).round(), True, axis=0)[1])

    def _climbed(self, points: Tensor, normal: Floats) -> Tensor:
        domain = self.domain
        height, slope = self._height(points, normal)
        step = torch.full_like(height, _RULES.first_step)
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
        """Of -normal·θ, as a column, and its gradient."""
        domain = self.domain
        network = domain.network
        given = domain.tensor(points).detach().requires_grad_()
        seed = -finite_part(normal / divisor(abs(normal).max(1, keepdims=True)))
        with torch.enable_grad():
            outputs = network.holding(self.values, lambda: network.call(domain.batch(given)))
            slope = backward(outputs, seed, [given])[0].cpu().double().reshape(points.shape)
        height = (seed * finite_part(theta_of(outputs))).sum(1, keepdims=True)
        return torch.from_numpy(height), slope.nan_to_num(0.0, 0.0, 0.0)
