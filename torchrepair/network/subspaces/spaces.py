"""Coordinates u for a change of the weights, in which the least change that meets cuts is found."""

from __future__ import annotations

import copy
import math

import numpy as np
import torch
from torch import Tensor

from ...conic.arrays import Floats
from ...frontend.tensors import rounded
from ...metrics.base import Metric, MetricLike
from ...metrics.norms import L2
from ...metrics.terms import Spread, spread
from ...solvers import Settings
from ..data.weights import Values, Weights, widest_dtype
from ..norms import ZERO_WEIGHT_FRACTION, Block, cost_of, norm_terms
from .projection import Projection, least_cost, project


class Space:
    """The weights are `origin` + `push(u)`, with low ≤ u ≤ high. By default, u costs its length."""

    def __init__(self, weights: Weights, origin: Tensor, size: int) -> None:
        self.weights = weights
        self.origin = origin
        self.low = origin.new_full((size,), -math.inf)
        self.high = -self.low
        self.blocks = [Block(L2(), slice(0, size))]

    def __len__(self) -> int:
        return len(self.low)

    def push(self, u: Tensor) -> Tensor:
        """The change of the flat weights that u stands for. The map is linear."""
        raise NotImplementedError

    def pullback(self, gradient: Tensor) -> Tensor:
        """The transpose of `push`."""
        raise NotImplementedError

    def at(self, u: Tensor | None) -> Values:
        """The tensors after a change. None gives the origin, even if that is outside the bounds."""
        return self.weights.split(self.origin if u is None else self._moved(u))

    def _moved(self, u: Tensor) -> Tensor:
        return self.origin + self.push(u)

    def cost(self, u: Tensor) -> float:
        return cost_of(self.blocks, u.abs())

    def project(
        self, G: Tensor, h: Floats, centre: Tensor, guess: Projection, settings: Settings
    ) -> Projection:
        """The cheapest step v from `centre` with G v ≥ h. G is overwritten."""
        return project(G, h, (self.low - centre, self.high - centre), self.blocks, guess, settings)

    def least_cost(self, G: Tensor, h: Floats, multipliers: Floats, settings: Settings) -> float:
        """No u with G u ≥ h costs less."""
        return least_cost(G, h, multipliers, self.blocks)


class WeightMetric(Space):
    """u holds the weighted changes of the weights, so that the user's metric is a plain norm."""

    def __init__(self, weights: Weights, metric: MetricLike) -> None:
        super().__init__(weights, weights.first, len(weights))
        each = list(weights.tensors.values())
        names = list(weights.tensors)
        ends = np.cumsum([0, *weights.sizes]).tolist()
        self.blocks = []
        columns = []
        for term, at in norm_terms(metric, len(each)):
            if ends[at[0]] < ends[at[-1] + 1]:
                self.blocks.append(Block(term, slice(ends[at[0]], ends[at[-1] + 1])))
            parts = spread(term, [tuple(each[k].shape) for k in at], [names[k] for k in at])
            columns += [
                self._limits(term, each[k], part) for k, part in zip(at, parts, strict=True)
            ]
        self._weight, lower, upper = map(torch.cat, zip(*columns, strict=True))
        movable = self._weight.isfinite()
        least = torch.where(movable & (self._weight > 0), self._weight, math.inf).min()
        weight = self._weight.maximum(ZERO_WEIGHT_FRACTION * least.nan_to_num(posinf=1.0))
        self._inverse_weight = torch.where(movable, 1 / weight, 0)
        self._lower = torch.where(movable, lower, -math.inf)
        self._upper = torch.where(movable, upper, math.inf)
        self.low = torch.where(movable, (self._lower - self.origin) * weight, -math.inf)
        self.high = torch.where(movable, (self._upper - self.origin) * weight, math.inf)

    def moved_to(self, origin: Tensor) -> WeightMetric:
        """The same metric and bounds, for a change from other weights."""
        other = copy.copy(self)
        shift = torch.where(
            self._inverse_weight > 0, (origin - self.origin) / self._inverse_weight, 0
        )
        other.origin = origin
        other.low = (self.low - shift).clamp(max=0)
        other.high = (self.high - shift).clamp(min=0)
        return other

    def _limits(self, metric: Metric, tensor: Tensor, given: Spread) -> list[Tensor]:
        """One tensor's weights and bounds, flat. The bounds are numbers that its dtype holds."""
        lower = rounded(given.lower.ravel(), tensor.dtype, np.inf)
        upper = rounded(given.upper.ravel(), tensor.dtype, -np.inf)
        weight, *bounds = (
            self.weights.tensor(np.array(array)) for array in (given.weight.ravel(), lower, upper)
        )
        return [weight / self.weights.join([tensor]).abs() if metric.relative else weight, *bounds]

    def push(self, u: Tensor) -> Tensor:
        return self._inverse_weight * u

    def pullback(self, gradient: Tensor) -> Tensor:
        return self._inverse_weight * gradient

    def _moved(self, u: Tensor) -> Tensor:
        return super()._moved(u).maximum(self._lower).minimum(self._upper)

    def weighted_change(self, values: Values) -> Tensor:
        """The size of each entry's change, times the user's weight."""
        change = (self.weights.join(values.values()) - self.origin).abs()
        return torch.where(change > 0, self._weight * change, 0).to(widest_dtype(change.device))
