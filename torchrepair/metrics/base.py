"""What a built-in metric must provide: its value, its prox and its cone form."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, TypeVar

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from ..conic.arrays import Floats, Indices
from ..conic.builder import Builder
from ..conic.pattern import Groups
from ..frontend.complex import to_numpy


def _numbers(value: Any, name: str, default: float) -> Floats:
    if isinstance(value, torch.Tensor):
        value = to_numpy(value.cpu())
    if isinstance(value, complex | np.ndarray) and np.iscomplexobj(value):
        raise TypeError(f"{name} is complex. Give real numbers, which apply to whole entries.")
    try:
        array = np.array(default if value is None else value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a number or one array of numbers. To treat the parameters "
            "differently, pass a list of metrics, one for each."
        ) from None
    if np.isnan(array).any():
        raise ValueError(f"{name} holds NaN. Give it numbers.")
    return array


class ChangeVariables(NamedTuple):
    """The variables of a cone program that hold a change, as up - down.

    Both are nonnegative; but for a smooth metric, `up` is free and is all of it. For the other
    metrics, a complex change has only an `up`, which is its modulus.
    """

    up: Indices
    down: Indices  # -1 where there is none
    weight: Floats  # (B, len(up)), of the scaled change
    size: Floats  # (B, 1); r is divided by this, to bring the objective near 1


Vectors = TypeVar("Vectors", Floats, Tensor)


class Reductions:
    """Sums and maxima over all entries of a change. A subclass finds some on other ranks."""

    def sum(self, u: Vectors) -> Vectors:
        return u.sum(-1)

    def max(self, u: Vectors) -> Vectors:
        """The largest of entries that are not negative, or 0 if there are none."""
        if isinstance(u, Tensor):
            return u.amax(-1) if u.shape[-1] else u.sum(-1)
        return u.max(-1, initial=0)


WHOLE = Reductions()


class Metric:
    """A norm (or count) of `weight * (θ - θ0)` over all entries.

    Args:
        weight: Multiplies each entry's change. An entry with infinite weight stays as it is.
        relative: Divide each change by `abs(θ0)`. An entry with θ0 = 0 then stays as it is.
        lower: A lower bound on θ.
        upper: An upper bound on θ.

    Each argument broadcasts to every parameter's shape, or has one entry for each entry of the
    parameters flattened and joined. The size of a complex change is its modulus, and a complex
    parameter takes no bounds.
    """

    order: ClassVar[float]  # of the norm
    power: ClassVar[int] = 1  # that the norm is raised to
    is_smooth: ClassVar[bool] = False  # it has no kink where one entry's change is zero
    is_count: ClassVar[bool] = False  # it counts entries, and so is not convex

    def __init__(
        self, weight: Any = 1, relative: bool = False, lower: Any = None, upper: Any = None
    ) -> None:
        self.weight = _numbers(weight, "weight", 1.0)
        self.relative = bool(relative)
        self.lower = _numbers(lower, "lower", -math.inf)
        self.upper = _numbers(upper, "upper", math.inf)
        if (self.weight < 0).any():
            raise ValueError("weight has a negative entry. Use 0 for a free change, inf for none.")
        if (self.lower == math.inf).any() or (self.upper == -math.inf).any():
            raise ValueError(
                "No value is above lower=inf or below upper=-inf. Use None for no bound."
            )
        try:
            np.broadcast_shapes(self.lower.shape, self.upper.shape)
        except ValueError:
            return  # they may yet fit the parameters, each in its own way
        check_bounds(self.lower, self.upper, "")

    # The rest of the library calls the methods below. Their names keep them out of what users see.

    def _value(self, u: Vectors, entries: Reductions = WHOLE) -> Vectors:
        """r, from the sizes u of the weighted changes, along the last axis."""
        return entries.sum(u**self.order) ** (self.power / self.order)

    def _prox(
        self, v: Tensor, step: Tensor, low: Tensor, high: Tensor, entries: Reductions
    ) -> Tensor:
        """The u that minimizes r(u) + Σ (u - v)² / (2 step), once it is clipped to [low, high].

        `step` is one number or one for each entry, and may be 0.
        """
        raise NotImplementedError

    def _add_to(self, builder: Builder, change: ChangeVariables) -> Floats | float:
        """Add r to the objective, but for a linear price of up and down, which is returned."""
        raise NotImplementedError

    def _expression(self, change: cp.Expression) -> cp.Expression:
        """r in CVXPY's terms, from the weighted changes."""
        return cp.norm(change, self.order)

    def _with(self, weight: Floats, lower: Floats, upper: Floats) -> Self:
        """The same metric with other, absolute weights and other bounds."""
        other = copy.copy(self)
        other.weight = weight
        other.relative = False
        other.lower = lower
        other.upper = upper
        return other

    def _surrogate(self, *, alone: bool) -> Metric:
        """The convex metric to minimize in its place. `alone` means that r has no other term."""
        return self

    def _joint_weight(self, weight: Floats, copies: Groups) -> Floats:
        """The weight of a coordinate that stands for several entries, all of which are paid for."""
        return copies.sum(weight**self.order) ** (1 / self.order)

    def _parts(self, u: Vectors) -> Vectors:
        """Numbers in proportion to what each entry adds to r."""
        return u**self.order

    def __repr__(self) -> str:
        defaults = {"weight": 1, "relative": False, "lower": -math.inf, "upper": math.inf}
        given = {name: np.asarray(getattr(self, name)) for name in defaults}
        parts = [
            f"{name}={value.item() if value.size == 1 else np.array2string(value, threshold=6)}"
            for name, value in given.items()
            if np.any(value != defaults[name])
        ]
        return f"{type(self).__name__}({', '.join(parts)})"


MetricTerm: TypeAlias = Metric | Callable[..., Any]
MetricLike: TypeAlias = MetricTerm | Sequence[MetricTerm]


def check_bounds(lower: Floats, upper: Floats, where: str) -> None:
    if (lower > upper).any():
        raise ValueError(f"lower is above upper{where}, so no value is allowed. Widen the bounds.")
