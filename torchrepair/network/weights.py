"""The weights that may change, as one vector u of weighted changes, on their own device."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..frontend.grid import rounded
from ..metrics.base import Metric, MetricLike
from ..metrics.terms import Spread, spread, terms_of

# A change with weight 0 gets this share of the least other weight, so that it stays finite.
_FREE_SHARE = 1e-4


class Block(NamedTuple):
    """A term of the metric, and the part of u that it covers."""

    metric: Metric
    part: slice


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def chosen_tensors(model: torch.nn.Module, weights: Any) -> dict[str, Tensor]:
    """Check the user's `weights=` argument, and name its tensors."""
    own = dict(model.named_parameters()) | dict(model.named_buffers())
    names = {id(tensor): name for name, tensor in own.items()}
    if weights is None:
        weights = [p for p in model.parameters() if p.requires_grad]
    elif isinstance(weights, torch.nn.Module):
        weights = weights.parameters()
    chosen = {}
    for k, each in enumerate([weights] if isinstance(weights, Tensor | str) else weights):
        each = each[1] if isinstance(each, tuple) else each
        tensor = own.get(each) if isinstance(each, str) else each
        if tensor is None or id(tensor) not in names:
            raise ValueError(
                f"weights[{k}] is not one of the model's tensors. Pass the parameters themselves, "
                "as in weights=model.head.parameters(), or their names."
            )
        chosen[names[id(tensor)]] = _checked(names[id(tensor)], tensor)
    if not sum(tensor.numel() for tensor in chosen.values()):
        raise ValueError("No weight may change. Pass weights=, or call model.requires_grad_().")
    return chosen


def _checked(name: str, tensor: Tensor) -> Tensor:
    if not tensor.is_floating_point():
        raise TypeError(f"{name} has dtype {tensor.dtype}. Leave it out of `weights`.")
    if not tensor.isfinite().all():
        raise ValueError(
            f"{name} holds NaN or infinity. Give it numbers, or leave it out of `weights`."
        )
    return tensor


class Weights:
    """w = w0 + unit u, so that the metric is a plain norm of u, with low ≤ u ≤ high."""

    def __init__(self, tensors: dict[str, Tensor], metric: MetricLike) -> None:
        self.tensors, each = tensors, list(tensors.values())
        self.device = each[0].device
        self.dtype = functools.reduce(torch.promote_types, [t.dtype for t in each], torch.float32)
        self._sizes = [tensor.numel() for tensor in each]
        self.first = self.join(each)
        self.blocks: list[Block] = []
        columns, ends, names = [], np.cumsum([0, *self._sizes]).tolist(), list(tensors)
        for term, at in terms_of(metric, len(each)):
            if not isinstance(term, Metric) or term.is_count:
                raise ValueError(
                    "repair_model() takes the metrics L1, L2, SquaredL2 and Linf. For L0 or a "
                    "function, use ProxPenaltyOptimizer."
                )
            if ends[at[0]] < ends[at[-1] + 1]:
                self.blocks.append(Block(term, slice(ends[at[0]], ends[at[-1] + 1])))
            parts = spread(term, [tuple(each[k].shape) for k in at], [names[k] for k in at])
            columns += [
                self._limits(term, each[k], part) for k, part in zip(at, parts, strict=True)
            ]
        self._weight, self._lower, self._upper = map(torch.cat, zip(*columns, strict=True))

        movable = self._weight.isfinite()
        least = torch.where(movable & (self._weight > 0), self._weight, math.inf).min()
        weight = self._weight.maximum(_FREE_SHARE * least.nan_to_num(posinf=1.0))
        self.unit = torch.where(movable, 1 / weight, 0)
        self._lower = torch.where(movable, self._lower, -math.inf)
        self._upper = torch.where(movable, self._upper, math.inf)
        self.low = torch.where(movable, (self._lower - self.first) * weight, -math.inf)
        self.high = torch.where(movable, (self._upper - self.first) * weight, math.inf)

    def _limits(self, metric: Metric, tensor: Tensor, given: Spread) -> list[Tensor]:
        """One tensor's weights and bounds, flat. The bounds are numbers that its dtype holds."""
        lower = rounded(given.lower.ravel(), tensor.dtype, np.inf)
        upper = rounded(given.upper.ravel(), tensor.dtype, -np.inf)
        weight, *bounds = (
            torch.tensor(array, dtype=self.dtype, device=self.device)
            for array in (given.weight.ravel(), lower, upper)
        )
        return [weight / self.join([tensor]).abs() if metric.relative else weight, *bounds]

    def __len__(self) -> int:
        return len(self.first)

    def join(self, tensors: Iterable[Tensor]) -> Tensor:
        return torch.cat([t.detach().reshape(-1).to(self.device, self.dtype) for t in tensors])

    def split(self, flat: Tensor) -> dict[str, Tensor]:
        """The tensors, each in its own shape, dtype and memory layout, and on its own device."""
        parts = zip(self.tensors.items(), flat.split(self._sizes), strict=True)
        return {
            name: torch.empty_like(old).copy_(new.view(old.shape)) for (name, old), new in parts
        }

    def at(self, u: Tensor | None) -> dict[str, Tensor]:
        """The tensors after a change. None gives them as they are, even outside the bounds."""
        if u is None:
            return self.split(self.first)
        return self.split((self.first + self.unit * u).maximum(self._lower).minimum(self._upper))

    def weighted_change(self, values: dict[str, Tensor]) -> Tensor:
        """The size of each entry's change, times the user's weight."""
        change = (self.join(values.values()) - self.first).abs()
        return torch.where(change > 0, self._weight * change, 0).to(widest_dtype(self.device))

    def cost(self, u: Tensor) -> float:
        return float(sum(metric._value(u[part].abs()) for metric, part in self.blocks))
