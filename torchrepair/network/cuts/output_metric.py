"""What a change of the outputs costs, over all the inputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...conic.arrays import Floats, Mask
from ...frontend.layout import Layout
from ...metrics.base import MetricLike
from ...metrics.cost import Cost
from ..norms import ZERO_WEIGHT_FRACTION, Block, cost_of, norm_terms

_SHOWN_INPUTS = 1000  # whose outputs are kept for a plot


class OutputMetric:
    """Each term is one norm, over its parameters' entries for all the inputs together."""

    def __init__(self, metric: MetricLike, layouts: Sequence[Layout]) -> None:
        self.blocks = [
            Block(norm, slice(layouts[at[0]].slice.start, layouts[at[-1]].slice.stop))
            for norm, at in norm_terms(metric, len(layouts))
        ]
        norms = [block.metric for block in self.blocks]
        self.cost = Cost(metric, layouts, layouts)
        self.layouts = layouts
        self.terms = self.cost.norms
        self.power = max(norm.power for norm in norms)
        # (k,); of the norm that covers each coordinate.
        self.orders = np.select(
            [t.covers for t in self.terms], [t.metric.order for t in self.terms]
        )
        self.has_bounds = any(np.isfinite(b).any() for m in norms for b in (m.lower, m.upper))
        self.is_quadratic = all(term.surrogate.power == 2 for term in self.terms)
        self.constant = np.zeros(len(self.cost.weight), bool)

    def fix(self, constant: Mask) -> None:
        """Take note of the coordinates that no weight reaches."""
        self.constant = constant
        self.cost.weight[constant] = np.inf

    def weights(self, theta0: Floats) -> Floats:
        """(B, k); zero for a coordinate that cannot move."""
        weight = self.cost.weights(theta0)
        if (fixed := (np.isinf(weight) & np.isfinite(theta0)).any(0) & ~self.constant).any():
            name = next(layout.name for layout in self.layouts if fixed[layout.slice].any())
            raise ValueError(
                f"The metric holds an entry of {name} where it is, by an infinite weight or by "
                "relative=True at 0, but the weights that may change reach it. Give that entry a "
                "large finite weight, or leave those tensors out of `weights`."
            )
        return np.where(np.isfinite(weight), weight, 0)

    def positive_weights(self, theta0: Floats) -> Floats:
        """(B, k); as `weights`, but finite and positive for every coordinate."""
        weight = self.cost.weights(theta0)
        usable = np.isfinite(weight) & (weight > 0)
        least = weight.min(1, keepdims=True, initial=np.inf, where=usable)
        least = np.where(np.isfinite(least), least, 1)
        return np.where(usable, weight, least * np.where(weight == 0, ZERO_WEIGHT_FRACTION, 1))

    def value(self, change: Floats) -> float:
        """The cost of the weighted changes (inputs, k)."""
        return cost_of(self.blocks, self.cost.pairs.sizes(change))

    def column_norms(self, change: Floats) -> Floats:
        """(k,); each coordinate's norm over the inputs. It costs what the weighted changes do."""
        return _column_norms(self.cost.pairs.sizes(change), self.orders)

    def of_all(self, costs: Floats) -> float:
        """A lower bound on the joint cost of inputs with these costs (Minkowski's inequality).

        With one term, or with terms that only add up, it is their cost exactly.
        """
        order = max(term.metric.order / term.metric.power for term in self.terms)
        return float(np.linalg.norm(np.append(costs, 0), order))


def change_of(theta: Floats, theta0: Floats) -> Floats:
    """θ - θ0, in which an infinite bound that stays has not moved."""
    return np.subtract(theta, theta0, out=np.zeros(theta.shape), where=theta != theta0)


@dataclass(frozen=True)
class Drift:
    """How the outputs of some inputs have moved. The vectors have an entry for each coordinate."""

    count: int
    squares: Floats
    largest: Floats
    orders: Floats  # of the norm that covers the coordinate
    norms: Floats  # that norm of its weighted changes
    before: Floats  # (inputs, k), for the first inputs
    after: Floats

    @classmethod
    def of(cls, metric: OutputMetric, theta: Floats, theta0: Floats) -> Drift:
        change = change_of(theta, theta0)
        return cls(
            len(theta),
            (change**2).sum(0),
            metric.cost.pairs.moduli(change).max(0, initial=0),
            metric.orders,
            metric.column_norms(metric.weights(theta0) * change),
            theta0[:_SHOWN_INPUTS],
            theta[:_SHOWN_INPUTS],
        )

    def joined(self, other: Drift) -> Drift:
        return Drift(
            self.count + other.count,
            self.squares + other.squares,
            np.maximum(self.largest, other.largest),
            self.orders,
            _column_norms(np.stack([self.norms, other.norms]), self.orders),
            np.concatenate([self.before, other.before])[:_SHOWN_INPUTS],
            np.concatenate([self.after, other.after])[:_SHOWN_INPUTS],
        )

    def cost(self, metric: OutputMetric) -> float:
        return cost_of(metric.blocks, self.norms)

    def root_mean_square(self, layouts: Sequence[Layout]) -> float:
        """Over the entries of these parameters."""
        total = sum(layout.copies @ self.squares[layout.slice] for layout in layouts)
        entries = self.count * sum(layout.parameter.size for layout in layouts)
        return math.sqrt(total / max(entries, 1))


def _column_norms(sizes: Floats, orders: Floats) -> Floats:
    return np.select(
        [orders == 1, orders == 2],
        [sizes.sum(0), np.linalg.norm(sizes, axis=0)],
        sizes.max(0, initial=0),
    )
