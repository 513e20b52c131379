"""A metric for a geometric program, whose θ is the logarithm of the user's parameters."""

from typing import Any

from ..frontend.geometric import logarithm
from .base import Metric


def in_logarithms(metric: Any) -> Any:
    """A change of the logarithm is relative already. The bounds are on the user's own values."""
    if isinstance(metric, list | tuple):
        return [in_logarithms(term) for term in metric]
    if not isinstance(metric, Metric):
        return metric
    if (metric.upper <= 0).any():
        raise ValueError("upper is not positive, but under gp=True every parameter is. Raise it.")
    return metric._with(metric.weight, logarithm(metric.lower), logarithm(metric.upper))
