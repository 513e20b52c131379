"""The metrics r(θ): what a change of the parameters costs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeAlias

import numpy as np
import torch

from .solvers import Array


def _numbers(value: Any, name: str, default: float) -> Array:
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().double().numpy()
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


class Metric:
    """A norm (or count) of `weight * (θ - θ0)` over all entries.

    Args:
        weight: Multiplies each entry's change. An entry with infinite weight stays as it is.
        relative: Divide each change by `abs(θ0)`. An entry with θ0 = 0 then stays as it is.
        lower: A lower bound on θ.
        upper: An upper bound on θ.

    Each argument broadcasts to every parameter's shape, or has one entry for each entry of the
    parameters flattened and joined.
    """

    order: ClassVar[float]  # of the norm
    power: ClassVar[int] = 1  # that the norm is raised to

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

    def __repr__(self) -> str:
        defaults = {"weight": 1, "relative": False, "lower": -math.inf, "upper": math.inf}
        given = {name: np.asarray(getattr(self, name)) for name in defaults}
        parts = [
            f"{name}={value.item() if value.size == 1 else np.array2string(value, threshold=6)}"
            for name, value in given.items()
            if np.any(value != defaults[name])
        ]
        return f"{type(self).__name__}({', '.join(parts)})"


class L1(Metric):
    """The sum of the weighted changes. It tends to change few entries."""

    order = 1


class L2(Metric):
    """The Euclidean norm of the weighted changes. It spreads a repair out."""

    order = 2


class SquaredL2(Metric):
    """The sum of the squared weighted changes, with no factor ½. It is smooth."""

    order, power = 2, 2


class Linf(Metric):
    """The largest weighted change."""

    order = math.inf


class L0(Metric):
    """The number of entries that change. One with weight 0 is not counted."""

    order = 0


BUILT_IN = {kind.__name__: kind for kind in (L1, L2, SquaredL2, Linf, L0)}
Term: TypeAlias = Metric | Callable[..., Any]
MetricLike: TypeAlias = Term | Sequence[Term]


def check_bounds(lower: Array, upper: Array, where: str) -> None:
    if (lower > upper).any():
        raise ValueError(f"lower is above upper{where}, so no value is allowed. Widen the bounds.")


def terms_of(metric: MetricLike, count: int) -> list[tuple[Term, list[int]]]:
    """The terms that r sums, each with the positions of the parameters that it covers."""
    terms: list[tuple[Any, list[int]]] = [(metric, list(range(count)))]
    if isinstance(metric, list | tuple):
        if len(metric) != count:
            raise ValueError(
                f"metric lists {len(metric)} metrics for {count} parameters. "
                "Give one for each, or one for all."
            )
        terms = [(term, [k]) for k, term in enumerate(metric)]
    for term, _ in terms:
        if isinstance(term, type) and issubclass(term, Metric):
            raise TypeError(f"metric is the class {term.__name__}. Pass {term.__name__}() instead.")
        if not isinstance(term, tuple(BUILT_IN.values())) and not callable(term):
            raise TypeError(
                f"metric is {term!r:.40}. Use L1(), L2(), SquaredL2(), Linf(), L0(), a function "
                "of CVXPY variables, or a list of these."
            )
    return terms


def spread(
    metric: Metric, shapes: Sequence[tuple[int, ...]], names: Sequence[str]
) -> list[tuple[Array, Array, Array]]:
    """The weight, lower bound and upper bound for each parameter, in its shape."""
    sizes = [math.prod(shape) for shape in shapes]

    def split(argument: str) -> list[Array]:
        value = getattr(metric, argument)
        if value.shape == (sum(sizes),):
            parts = np.split(value, np.cumsum(sizes)[:-1])
            return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
        try:
            return [np.broadcast_to(value, shape) for shape in shapes]
        except ValueError:
            raise ValueError(
                f"The metric's {argument} has shape {value.shape}, which fits neither the "
                f"parameters {dict(zip(names, shapes, strict=True))} nor their {sum(sizes)} "
                "entries joined. Reshape it, or pass a list of metrics, one for each parameter."
            ) from None

    parts = list(zip(split("weight"), split("lower"), split("upper"), strict=True))
    if metric.lower.ndim or metric.upper.ndim:
        for name, (_, lower, upper) in zip(names, parts, strict=True):
            check_bounds(lower, upper, f" for {name}")
    return parts
