"""From the user's `metric=` argument to the terms that r sums."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..conic.arrays import Floats
from ..frontend.geometric import logarithm
from .base import Metric, MetricLike, MetricTerm, check_bounds
from .norms import BUILT_IN


def terms_of(metric: MetricLike, count: int) -> list[tuple[MetricTerm, list[int]]]:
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
                f"metric is {term!r:.40}. Use {'(), '.join(BUILT_IN)}(), a function of CVXPY "
                "variables, or a list of these."
            )
    return terms


class Spread(NamedTuple):
    weight: Floats
    lower: Floats
    upper: Floats


def refuse_bounds(given: Spread, name: str) -> None:
    """For a complex parameter."""
    if np.isfinite(given.lower).any() or np.isfinite(given.upper).any():
        raise ValueError(
            f"The metric has lower or upper for {name}, but complex numbers have no order. Pass a "
            f"list of metrics with no bounds for {name}, or a function that returns constraints "
            "on cp.real(), cp.imag() or cp.abs() of it."
        )


def spread(metric: Metric, shapes: Sequence[tuple[int, ...]], names: Sequence[str]) -> list[Spread]:
    """The weight, lower bound and upper bound for each parameter, in its shape."""
    sizes = [math.prod(shape) for shape in shapes]

    def split(argument: str) -> list[Floats]:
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

    parts = list(map(Spread, split("weight"), split("lower"), split("upper")))
    if metric.lower.ndim or metric.upper.ndim:
        for name, (_, lower, upper) in zip(names, parts, strict=True):
            check_bounds(lower, upper, f" for {name}")
    return parts


def in_logarithms(metric: Any) -> Any:
    """The metric for a geometric program, whose θ is the logarithm of the user's parameters.

    A change of the logarithm is relative already. The given bounds are on the user's own values.
    """
    if isinstance(metric, list | tuple):
        return [in_logarithms(term) for term in metric]
    if not isinstance(metric, Metric):
        return metric
    if (metric.upper <= 0).any():
        raise ValueError("upper is not positive, but under gp=True every parameter is. Raise it.")
    return metric._with(metric.weight, logarithm(metric.lower), logarithm(metric.upper))
