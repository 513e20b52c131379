"""The metrics r(θ): what a change of the parameters costs."""

from .base import Metric, MetricLike
from .norms import L0, L1, L2, Linf, SquaredL2

__all__ = ["L0", "L1", "L2", "Linf", "Metric", "MetricLike", "SquaredL2"]
