"""The built-in metrics. Each class holds all that the library knows of its metric.

For the proximal operators, see Parikh and Boyd, "Proximal algorithms", 2014, section 6.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from ..conic.arrays import Floats
from ..conic.builder import Builder
from ..conic.data import ConeDims
from ..conic.pattern import Groups
from .base import WHOLE, ChangeVariables, Metric, Reductions, Vectors

# A solver cannot see a weight under this fraction of the objective, and would move its entry at
# will. A quadratic term's least weight is the square of this.
LEAST_WEIGHT = 1e-4
_SPARE_BISECTIONS = 8  # beyond the dtype's bits, for a root that is small beside its bracket


def _root(past_root: Callable[[Tensor], Tensor], high: Tensor) -> Tensor:
    """Bisection on [0, high] with no reading of the device's memory."""
    low = torch.zeros_like(high)
    for _ in range(_SPARE_BISECTIONS - int(math.log2(torch.finfo(high.dtype).eps))):
        middle = (low + high) / 2
        past = past_root(middle)
        low = torch.where(past, low, middle)
        high = torch.where(past, middle, high)
    return low


def _clip(u: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return u.maximum(low).minimum(high)


class L1(Metric):
    """The sum of the weighted changes. It tends to change few entries."""

    order = 1

    def _prox(
        self, v: Tensor, step: Tensor, low: Tensor, high: Tensor, entries: Reductions
    ) -> Tensor:
        return v.sign() * (v.abs() - step).clamp(min=0)

    def _add_to(self, builder: Builder, change: ChangeVariables) -> Floats:
        return change.weight / change.size


class L2(Metric):
    """The Euclidean norm of the weighted changes. It spreads a repair out."""

    order = 2
    is_smooth = True

    def _prox(
        self, v: Tensor, step: Tensor, low: Tensor, high: Tensor, entries: Reductions
    ) -> Tensor:
        def length(u: Tensor) -> Tensor:
            return entries.sum(_clip(u, low, high).square()).sqrt()

        # The minimizer is clip(v ρ / (ρ + step)), where ρ is its own length.
        rho = _root(lambda rho: length(v / (1 + step / rho)) <= rho, length(v))
        return torch.where(step > 0, v / (1 + step / rho), v)

    def _add_to(self, builder: Builder, change: ChangeVariables) -> float:
        norm = builder.variables(1)
        rows = builder.rows(ConeDims(soc=(1 + len(change.up),)))
        builder.minimize(norm, 1.0)
        builder.add(rows[:1], norm, 1.0)
        builder.add(rows[1:], change.up, np.maximum(change.weight / change.size, LEAST_WEIGHT))
        return 0.0

    def _surrogate(self, *, alone: bool) -> Metric:
        # Its square has the same minimizer, and gives a QP, which is solved more accurately.
        return SquaredL2() if alone else self


class SquaredL2(Metric):
    """The sum of the squared weighted changes, with no factor ½. It is smooth."""

    order = 2
    power = 2
    is_smooth = True

    def _prox(
        self, v: Tensor, step: Tensor, low: Tensor, high: Tensor, entries: Reductions
    ) -> Tensor:
        return v / (1 + 2 * step)

    def _add_to(self, builder: Builder, change: ChangeVariables) -> float:
        curvature = np.maximum(change.weight**2 / change.size, LEAST_WEIGHT**2)
        builder.minimize_quadratic(change.up, change.up, 2 * curvature)
        return 0.0

    def _expression(self, change: cp.Expression) -> cp.Expression:
        return cp.sum_squares(change)


class Linf(Metric):
    """The largest weighted change."""

    order = math.inf

    def _value(self, u: Vectors, entries: Reductions = WHOLE) -> Vectors:
        return entries.max(u)

    def _prox(
        self, v: Tensor, step: Tensor, low: Tensor, high: Tensor, entries: Reductions
    ) -> Tensor:
        # Cap every |u| at the height where the excess of the capped entries, in steps, sums to 1.
        reach = torch.where(v > 0, high, -low)

        def past_root(height: Tensor) -> Tensor:
            is_capped = (v.abs() > height) & (reach > height)
            return entries.sum(torch.where(is_capped, (v.abs() - height) / step, 0)) <= 1

        least = entries.max(_clip(torch.zeros_like(v), low, high).abs())
        cap = _root(past_root, entries.max(v.abs())).maximum(least)
        return torch.where(step > 0, _clip(v, -cap, cap), v)

    def _add_to(self, builder: Builder, change: ChangeVariables) -> float:
        norm = builder.variables(1)
        rows = builder.rows(ConeDims(nonneg=len(change.up)))
        builder.minimize(norm, 1.0)
        builder.add(rows, norm, 1.0)
        for part in (change.up, change.down):
            has = part >= 0
            builder.add(rows[has], part[has], -change.weight[:, has] / change.size)
        return 0.0

    def _joint_weight(self, weight: Floats, copies: Groups) -> Floats:
        return copies.max(weight)

    def _parts(self, u: Vectors) -> Vectors:
        return u


class L0(Metric):
    """The number of entries that change. One with weight 0 is not counted."""

    order = 0
    is_count = True

    def _value(self, u: Vectors, entries: Reductions = WHOLE) -> Vectors:
        return entries.sum((u != 0).to(u.dtype) if isinstance(u, Tensor) else np.sign(u))

    def _prox(
        self, v: Tensor, step: Tensor, low: Tensor, high: Tensor, entries: Reductions
    ) -> Tensor:
        worth_it = v**2 - (_clip(v, low, high) - v) ** 2 > 2 * step
        return torch.where(worth_it | (low > 0) | (high < 0), v, 0)

    def _surrogate(self, *, alone: bool) -> Metric:
        return L1()

    def _joint_weight(self, weight: Floats, copies: Groups) -> Floats:
        return copies.max(weight)

    def _parts(self, u: Vectors) -> Vectors:
        return u.sign() if isinstance(u, Tensor) else np.sign(u)


BUILT_IN = {kind.__name__: kind for kind in (L1, L2, SquaredL2, Linf, L0)}
