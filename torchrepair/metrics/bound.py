"""Metrics bound to their θ0, with a value and a proximal operator, in torch.

Steps are taken in the coordinates u = scale (θ - θ0), where `scale` is the metric's weight.
That frees them of units, and makes each prox that of a plain norm within a box.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .base import Metric, MetricTerm
from .function import FunctionMetric
from .terms import spread


def _natural_scale(theta0: Sequence[Tensor]) -> Tensor:
    """For entries that have no weight: one over the size of their tensor."""
    parts = []
    for tensor in theta0:
        finite = torch.where(tensor.isfinite(), tensor, 0)
        size = finite.square().mean().sqrt()
        parts.append(torch.where(size > 0, 1 / size, 1).expand(tensor.numel()))
    return torch.cat(parts)


class NormProx:
    """A built-in metric over some tensors, flattened and joined."""

    def __init__(self, metric: Metric, theta0: Sequence[Tensor], names: Sequence[str]) -> None:
        self.metric, self.theta0 = metric, torch.cat([tensor.reshape(-1) for tensor in theta0])
        parts = spread(metric, [tuple(tensor.shape) for tensor in theta0], names)
        joined = np.array(
            [np.concatenate([a.ravel() for a in arrays]) for arrays in zip(*parts, strict=True)]
        )
        table = torch.from_numpy(joined).to(self.theta0.dtype).to(self.theta0.device)
        weight, self.lower, self.upper = table[0], table[1], table[2]
        if metric.relative:
            weight = weight / self.theta0.abs()
        self.fixed = ~(weight.isfinite() & self.theta0.isfinite())
        self.priced = ~self.fixed & (weight > 0)
        self.scale = torch.where(self.priced, weight, _natural_scale(theta0))

    def _coordinates(self, theta: Tensor) -> Tensor:
        return torch.where(self.priced, self.scale * (theta - self.theta0), 0)

    def value(self, theta: Tensor) -> Tensor:
        return self.metric._value(self._coordinates(theta).abs())

    def project(self, theta: Tensor) -> Tensor:
        """The nearest θ at which r is finite."""
        return torch.where(self.fixed, self.theta0, theta.maximum(self.lower).minimum(self.upper))

    def prox(self, theta: Tensor, step: float) -> Tensor:
        """The minimizer of step r + ‖scale (· - theta)‖² / 2, within the bounds."""
        v, low, high = map(self._coordinates, (theta, self.lower, self.upper))

        u = self.metric._prox(v, step, low, high)
        return self.project(torch.where(self.priced, self.theta0 + u / self.scale, theta))


class FunctionProx:
    """A function metric, whose prox is a cone program solved on the CPU."""

    def __init__(self, function: Callable, theta0: Sequence[Tensor]) -> None:
        self.theta0 = torch.cat([tensor.reshape(-1) for tensor in theta0])
        self.scale, self.fixed = _natural_scale(theta0), ~self.theta0.isfinite()
        self._metric = FunctionMetric(function, [tuple(tensor.shape) for tensor in theta0])
        self._scale = self.scale.cpu().double().numpy()

    def _like_theta(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.theta0.dtype).to(self.theta0.device)

    def value(self, theta: Tensor) -> Tensor:
        return self._like_theta(self._metric.value(theta.cpu().double().numpy()[None]))[0]

    def project(self, theta: Tensor) -> Tensor:
        return theta if self.value(theta).isfinite() else self.prox(theta, 0.0)

    def prox(self, theta: Tensor, step: float) -> Tensor:
        return self._like_theta(self._metric.prox(theta.cpu().double().numpy(), self._scale, step))


Prox = NormProx | FunctionProx


def bind(term: MetricTerm, theta0: Sequence[Tensor], names: Sequence[str]) -> Prox:
    return NormProx(term, theta0, names) if isinstance(term, Metric) else FunctionProx(term, theta0)
