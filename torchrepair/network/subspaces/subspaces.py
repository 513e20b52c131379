"""A few directions in which to change very many weights, chosen anew from the cuts' prices.

The price of a weight is Gᵀλ: what raising it does for the cuts G, at their multipliers λ. This is
column generation (Dantzig and Wolfe, "Decomposition principle for linear programs", 1960). Only
the cuts' slopes along the directions leave the device.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...conic.arrays import Floats
from ..data.weights import widest_dtype


@dataclass(frozen=True)
class _Limits:
    # Products are taken in the widest dtype, since in float32 the Gram matrix of similar cuts is
    # not positive definite. To bound the memory, they take `chunk_entries` entries at a time.
    chunk_entries: int = 2**22
    # An eigenvalue of the Gram matrix under `eigenvalue_rtol` times the largest is rounding error.
    eigenvalue_rtol: float = 1e-13
    # Under L1, the weights that enter in one round. A vertex changes no more than there are cuts.
    entering: int = 200
    # Under Linf, about how many groups the weights move in. The error is of second order, since a
    # group's prices are alike.
    groups: int = 200
    # Prices or sizes within `tie_rtol` of each other are equal, to a solver's accuracy in float32.
    tie_rtol: float = 1e-5
    # Under Linf, regrouping stops once it could save under `gap_rtol` of the cost.
    gap_rtol: float = 3e-4


_LIMITS = _Limits()


class Directions(NamedTuple):
    """The change is `base` + Σ cᵢ directionᵢ, with low ≤ c ≤ high. Its norm is that of the vector
    (c, ‖base‖)."""

    slopes: Floats  # (cuts, directions)
    low: Floats
    high: Floats


class Subspace(ABC):
    """For one term of the metric. G is (cuts, weights), and the change v is within [low, high]."""

    def __init__(self, G: Tensor, low: Tensor, high: Tensor, start: Tensor, price: Tensor) -> None:
        self.G = G
        self.low = low
        self.high = high
        self.price = price
        self.rest = self._clip(torch.zeros_like(start))  # the least change that the bounds allow
        self.v = self._clip(start)
        self.base = self.rest

    @abstractmethod
    def directions(self) -> Directions:
        """Choose `base` and the directions, from the last change and the last prices."""

    @abstractmethod
    def move(self, coefficients: Floats, price: Tensor) -> bool:
        """Set `v` from a solution. True if other directions could do better."""

    def _clip(self, v: Tensor) -> Tensor:
        return v.maximum(self.low).minimum(self.high)

    def _tensor(self, array: Floats) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self.v.dtype).to(self.v.device)


def to_numpy(tensor: Tensor) -> Floats:
    return tensor.cpu().double().numpy()


def _chunks(G: Tensor) -> Iterator[tuple[slice, Tensor]]:
    width = _LIMITS.chunk_entries // len(G)
    for start in range(0, G.shape[1], width):
        part = slice(start, start + width)
        yield part, G[:, part].to(widest_dtype(G.device))


def combination(G: Tensor, coefficients: Floats) -> Tensor:
    """Gᵀ coefficients. The coefficients may be large and cancel."""
    wide = torch.from_numpy(coefficients).to(widest_dtype(G.device)).to(G.device)
    return torch.cat([(wide @ chunk).to(G.dtype) for _, chunk in _chunks(G)])


class Span(Subspace):
    """Under L2, the least change is a combination of the cuts, but for weights at a bound."""

    fixed: Tensor | None = None

    def directions(self) -> Directions:
        gram = self.G.new_zeros(len(self.G), len(self.G), dtype=widest_dtype(self.G.device))
        for part, chunk in _chunks(self.G):
            free = chunk if self.fixed is None else chunk * ~self.fixed[part]
            gram += free @ free.T
        values, vectors = np.linalg.eigh(to_numpy(gram))
        kept = values > _LIMITS.eigenvalue_rtol * values.max()
        self._basis = vectors[:, kept] / np.sqrt(values[kept])
        count = kept.sum()
        self.base = torch.zeros_like(self.v) if self.fixed is None else self.v * self.fixed
        return Directions(
            self._basis * values[kept], np.full(count, -np.inf), np.full(count, np.inf)
        )

    def move(self, coefficients: Floats, price: Tensor) -> bool:
        wanted = combination(self.G, self._basis @ coefficients)
        if self.fixed is not None:  # where the fixed weights would go if they were freed
            free = ~self.fixed
            ratio = (wanted * free).norm() / (price * free).norm()
            wanted = torch.where(free, wanted, torch.where(ratio > 0, ratio * price, 2 * self.v))
        self.v = self._clip(wanted)
        fixed = self.v != wanted
        changed = bool((fixed if self.fixed is None else fixed != self.fixed).any())
        self.fixed = fixed if changed else self.fixed
        return changed


class Coordinates(Subspace):
    """Under L1, few weights change: those that did before, and those with the best prices."""

    def _worth(self, price: Tensor) -> Tensor:
        """The price of a move away from `rest`, where the bounds allow one."""
        return price.abs() * torch.where(price > 0, self.high > self.rest, self.low < self.rest)

    def directions(self) -> Directions:
        self._chosen = self.v != self.rest
        entering = (self._worth(self.price) * ~self._chosen).topk(
            min(_LIMITS.entering, len(self.v))
        )
        self._chosen = self._chosen.index_fill(0, entering.indices, True)
        self._index = index = self._chosen.nonzero()[:, 0]
        self.base = self.rest * ~self._chosen
        limits = to_numpy(self.low[index]), to_numpy(self.high[index])
        return Directions(to_numpy(self.G[:, index]), *limits)

    def move(self, coefficients: Floats, price: Tensor) -> bool:
        self.v = self._clip(self.base.index_copy(0, self._index, self._tensor(coefficients)))
        self.price = price
        return bool((self._worth(price) * ~self._chosen).max() > 1 + _LIMITS.tie_rtol)


class Groupings(Subspace):
    """Under Linf, most weights change by the same amount, so those with like prices move as one."""

    def directions(self) -> Directions:
        v = self.v
        price = self.price
        at_bound = torch.where(price > 0, v >= self.high, v <= self.low) & (v != 0)
        idle = (self.G.amax(0) == 0) & (self.G.amin(0) == 0)
        self.base = torch.where(idle, self.rest, v * at_bound)
        index = (~at_bound & ~idle).nonzero()[:, 0]
        sign = 1 - 2 * (torch.where(v != 0, v, price)[index] < 0).to(v.dtype)

        # A group is of one size, so that the last change is still within reach.
        size = (v[index].abs() / v.abs().max() / _LIMITS.tie_rtol).nan_to_num().round()
        order = (sign * price[index]).argsort()
        order = order[size[order].argsort(stable=True)]
        self._index = index[order]
        self._sign = sign[order]
        size = size[order]
        place = torch.arange(len(index), device=v.device)
        first = (place % max(len(index) // _LIMITS.groups, 1) == 0) | (size != size.roll(1))
        self._group = first.cumsum(0) - 1
        count = int(first.sum())

        slopes = v.new_zeros(len(self.G), count)
        width = _LIMITS.chunk_entries // len(self.G)
        for start in range(0, len(index), width):
            part = slice(start, start + width)
            slopes.index_add_(1, self._group[part], self.G[:, self._index[part]] * self._sign[part])
        # A group has the loosest bounds of its weights. One that passes its own is fixed there.
        ends = torch.stack([self.low[self._index], self.high[self._index]]) * self._sign
        low, high = (
            v.new_zeros(count).scatter_reduce(0, self._group, end, kind, include_self=False)
            for end, kind in ((ends.amin(0), "amin"), (ends.amax(0), "amax"))
        )
        return Directions(to_numpy(slopes), to_numpy(low), to_numpy(high))

    def move(self, coefficients: Floats, price: Tensor) -> bool:
        wanted = self.base.index_copy(
            0, self._index, self._tensor(coefficients)[self._group] * self._sign
        )
        self.v = self._clip(wanted)
        self.price = price
        level = self.v.abs().max()
        lost = (price * (self._clip(level * price.sign()) - self.v)).sum()
        clipped = (wanted - self.v).abs().max() > _LIMITS.tie_rtol * level
        return bool(clipped | (lost > _LIMITS.gap_rtol * (price * self.v).sum()))


SUBSPACES: dict[float, type[Subspace]] = {1: Coordinates, 2: Span, math.inf: Groupings}  # by order
