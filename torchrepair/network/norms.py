"""A metric as a sum of norms, each over a block of the weights or of the outputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..conic.arrays import Floats, divisor
from ..metrics.base import Metric, MetricLike, Vectors
from ..metrics.terms import terms_of

# A weight of 0 is raised to this fraction of the least positive weight, so a change stays finite.
ZERO_WEIGHT_FRACTION = 1e-4


class Block(NamedTuple):
    """A term of the metric, and the coordinates that it covers."""

    metric: Metric
    part: slice


def norm_terms(metric: MetricLike, count: int) -> list[tuple[Metric, list[int]]]:
    """`terms_of`, for the metrics that a network's repair takes."""
    terms = terms_of(metric, count)
    norms = [(term, at) for term, at in terms if isinstance(term, Metric) and not term.is_count]
    if len(norms) < len(terms):
        raise ValueError(
            "repair_model() takes the metrics L1, L2, SquaredL2 and Linf. For L0 or a function, "
            "use ProxPenaltyOptimizer."
        )
    return norms


def cost_of(blocks: Sequence[Block], sizes: Vectors) -> float:
    """The metric, from the sizes (..., k) of the weighted changes. Each norm spans all rows."""
    return float(sum(metric._value(sizes[..., part].ravel()) for metric, part in blocks))


def cost_fractions(blocks: Sequence[Block], sizes: Floats) -> Floats:
    """The fraction of the cost that is due to each coordinate; (k,)."""
    costs = np.zeros(len(sizes))
    for metric, part in blocks:
        own = metric._parts(sizes[part])
        costs[part] = own / divisor(own.sum()) * metric._value(sizes[part])
    return costs / divisor(costs.sum())
