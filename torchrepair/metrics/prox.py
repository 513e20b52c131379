"""Metrics bound to their θ0, with a value and a proximal operator, in torch.

Steps are taken in the coordinates u = scale (θ - θ0), where `scale` is the metric's weight.
That frees them of units, and makes each prox that of a plain norm within a box. A complex
entry is two coordinates, and the prox acts on their modulus.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..frontend.complex import flat_parts, part_count
from .base import WHOLE, Metric, MetricTerm, Reductions
from .function import Argument, FunctionMetric
from .terms import refuse_bounds, spread

# A solver cannot tell a shorter step, relative to the longest of the same prox, from none.
_LEAST_STEP_RATIO = 1e-8


class Part(NamedTuple):
    """What one rank holds of a tensor."""

    shape: tuple[int, ...]  # of the whole tensor
    region: tuple[slice, ...]
    copies: int = 1  # the number of ranks that hold these same entries


class Shards(NamedTuple):
    """How some tensors are split over ranks."""

    parts: list[Part]
    reduce: Callable[..., Tensor]  # the sum over the ranks, or with `largest=True` the maximum


class _ShardedEntries(Reductions):
    def __init__(self, shards: Shards, held: Sequence[Tensor]) -> None:
        pairs = zip(held, shards.parts, strict=True)
        self._weight = torch.cat(
            [torch.full_like(flat_parts(t), 1 / part.copies) for t, part in pairs]
        )
        self._reduce = shards.reduce

    def sum(self, u: Any) -> Any:
        return self._reduce(super().sum(u * self._weight))

    def max(self, u: Any) -> Any:
        return self._reduce(super().max(u), largest=True)


def _natural_scale(theta0: Sequence[Tensor], shards: Shards | None = None) -> Tensor:
    """For entries that have no weight: one over the size of their tensor."""
    parts = []
    for k, tensor in enumerate(theta0):
        squares = torch.where(tensor.isfinite(), tensor, 0).abs().square()
        if shards is None:
            size = squares.mean().sqrt()
        else:
            count = math.prod(shards.parts[k].shape) * shards.parts[k].copies
            size = (shards.reduce(squares.sum()) / count).sqrt()
        parts.append(torch.where(size > 0, 1 / size, 1).expand(part_count(tensor)))
    return torch.cat(parts)


class NormProx:
    """A built-in metric over some tensors, or this rank's shards of them, flattened and joined."""

    def __init__(
        self, metric: Metric, theta0: Sequence[Tensor], names: Sequence[str], shards: Shards | None
    ) -> None:
        self.metric = metric
        self.theta0 = torch.cat([flat_parts(tensor) for tensor in theta0])
        self.shards = shards
        self.entries = _ShardedEntries(shards, theta0) if shards else WHOLE
        held = shards.parts if shards else [Part(tuple(tensor.shape), ()) for tensor in theta0]
        whole = spread(metric, [part.shape for part in held], names)
        for given, tensor, name in zip(whole, theta0, names, strict=True):
            if tensor.is_complex():
                refuse_bounds(given, name)
        parts = [
            [array[part.region].ravel().repeat(1 + tensor.is_complex()) for array in arrays]
            for arrays, part, tensor in zip(whole, held, theta0, strict=True)
        ]
        ends = np.cumsum([part_count(tensor) for tensor in theta0]).tolist()
        self._complex = [
            slice(end - part_count(tensor), end)
            for tensor, end in zip(theta0, ends, strict=True)
            if tensor.is_complex()
        ]
        joined = np.array([np.concatenate(arrays) for arrays in zip(*parts, strict=True)])
        table = torch.from_numpy(joined).to(self.theta0.dtype).to(self.theta0.device)
        weight = table[0]
        self.lower = table[1]
        self.upper = table[2]
        if metric.relative:
            weight = weight / self._moduli(self.theta0).abs()
        self.fixed = ~(weight.isfinite() & self.theta0.isfinite())
        self.priced = ~self.fixed & (weight > 0)
        self.scale = torch.where(self.priced, weight, _natural_scale(theta0, shards))

    def _coordinates(self, theta: Tensor) -> Tensor:
        return torch.where(self.priced, self.scale * (theta - self.theta0), 0)

    def _moduli(self, v: Tensor, *, once: bool = False) -> Tensor:
        """v with each complex entry's modulus for both of its parts, or `once` and then zero."""
        out = v.clone() if self._complex else v
        for at in self._complex:
            modulus = v[at][::2].hypot(v[at][1::2])
            out[at][::2] = modulus
            out[at][1::2] = 0 if once else modulus
        return out

    def value(self, theta: Tensor) -> Tensor:
        sizes = self._moduli(self._coordinates(theta), once=True).abs()
        return self.metric._value(sizes, self.entries)

    def project(self, theta: Tensor) -> Tensor:
        """The nearest θ at which r is finite."""
        return torch.where(self.fixed, self.theta0, theta.maximum(self.lower).minimum(self.upper))

    def prox(self, theta: Tensor, step: float | Tensor) -> Tensor:
        """The minimizer of r + Σ (scale (· - theta))² / (2 step), within the bounds.

        `step` is one number, or one for each entry. Both parts of a complex entry take that of
        its real part.
        """
        step = step if isinstance(step, Tensor) else theta.new_full((), step)
        v, low, high = map(self._coordinates, (theta, self.lower, self.upper))
        sizes = self._moduli(v, once=True)
        u = self.metric._prox(sizes, step, low, high, self.entries)
        for at in self._complex:  # each keeps its phase
            kept = torch.where(sizes[at][::2] > 0, u[at][::2] / sizes[at][::2], 0)
            u[at] = v[at] * kept.repeat_interleave(2)
        return self.project(torch.where(self.priced, self.theta0 + u / self.scale, theta))


class FunctionProx:
    """A function metric, whose prox is a cone program solved on the CPU."""

    shards = None
    entries = WHOLE

    def __init__(self, function: Callable, theta0: Sequence[Tensor]) -> None:
        self.theta0 = torch.cat([flat_parts(tensor) for tensor in theta0])
        self.scale = _natural_scale(theta0)
        self.fixed = ~self.theta0.isfinite()
        self._metric = FunctionMetric(
            function, [Argument(tuple(t.shape), t.is_complex()) for t in theta0]
        )
        self._scale = self.scale.cpu().double().numpy()

    def _like_theta(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.theta0.dtype).to(self.theta0.device)

    def value(self, theta: Tensor) -> Tensor:
        return self._like_theta(self._metric.value(theta.cpu().double().numpy()[None]))[0]

    def project(self, theta: Tensor) -> Tensor:
        return theta if self.value(theta).isfinite() else self.prox(theta, 0.0)

    def prox(self, theta: Tensor, step: float | Tensor) -> Tensor:
        scale = self._scale
        if isinstance(step, Tensor):
            steps = step.cpu().double().numpy()
            step = float(steps.max())
            scale = scale / np.sqrt(np.maximum(steps / (step or 1), _LEAST_STEP_RATIO))
        return self._like_theta(self._metric.prox(theta.cpu().double().numpy(), scale, step))


Prox = NormProx | FunctionProx


def bind(
    term: MetricTerm, theta0: Sequence[Tensor], names: Sequence[str], shards: Shards | None = None
) -> Prox:
    if isinstance(term, Metric):
        return NormProx(term, theta0, names, shards)
    if shards:
        raise TypeError(
            f"metric is a function, which needs all of {', '.join(names)} on one rank. "
            "For sharded weights use L1(), L2(), SquaredL2(), Linf() or L0()."
        )
    return FunctionProx(term, theta0)
