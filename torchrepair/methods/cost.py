"""A metric in the coordinates θ, together with the limits that the Parameters themselves set."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..conic.layout import Layout
from ..function_metric import FunctionMetric
from ..metrics import Metric, MetricLike, check_bounds, spread, terms_of
from ..solvers import Array

# `pos=True` excludes zero: such an entry keeps at least this share of its size.
_STRICT = 1e-6


@dataclass
class NormTerm:
    metric: Metric
    covers: Array  # a mask over θ


@dataclass
class FunctionTerm:
    compiled: FunctionMetric
    layouts: list[Layout]
    covers: Array

    def entries(self, theta: Array) -> Array:
        return np.concatenate([lay.scatter(theta[:, lay.slice]) for lay in self.layouts], axis=1)

    def coordinates(self) -> Array:
        """The coordinate of θ behind each entry; -1 behind a structural zero."""
        return self.entries(1.0 + np.arange(len(self.covers))[None])[0].astype(int) - 1


class Cost:
    def __init__(
        self, metric: MetricLike, layouts: Sequence[Layout], repairable: Sequence[Layout]
    ) -> None:
        """`layouts` make up θ; the metric covers `repairable`, and only those may change."""
        size = sum(layout.size for layout in layouts)
        self.layouts, self.repairable = list(layouts), list(repairable)
        self.copies = np.concatenate([np.zeros(0), *(layout.copies for layout in layouts)])
        self.weight, self.relative = np.full(size, np.inf), np.zeros(size, bool)
        self._lower, self._upper = np.full(size, -np.inf), np.full(size, np.inf)
        self.norms: list[NormTerm] = []
        self.functions: list[FunctionTerm] = []
        for term, positions in terms_of(metric, len(repairable)):
            chosen, covers = [repairable[k] for k in positions], np.zeros(size, bool)
            for layout in chosen:
                covers[layout.slice] = True
            if not chosen:
                continue
            if isinstance(term, Metric):
                self._add_norm(term, chosen, covers)
            else:
                compiled = FunctionMetric(term, [layout.shape for layout in chosen])
                self.functions.append(FunctionTerm(compiled, chosen, covers))
                self.weight[covers] = 0
                for layout in chosen:
                    self._limit(layout, -np.inf, np.inf)
        # A lone L2 has the minimizer of its square, which is a QP and solved more accurately.
        lone = len(self.norms) == 1 and not self.functions and self.norms[0].metric
        self.power = 2 if lone and (lone.order, lone.power) == (2, 1) else 1
        self.squared = self._where(lambda m: m.power * self.power == 2)
        self.counted = self._where(lambda m: m.order == 0)
        self.smooth = self._where(lambda m: m.order == 2) & (self.weight > 0)
        self.separable = self._where(lambda m: True)
        for layout in repairable:
            self.separable[layout.slice] &= not layout.definite

    @property
    def terms(self) -> list[NormTerm | FunctionTerm]:
        return [*self.norms, *self.functions]

    def _where(self, test: Callable[[Metric], bool]) -> Array:
        masks = [term.covers for term in self.norms if test(term.metric)]
        return np.any([np.zeros_like(self.relative), *masks], axis=0)

    def _add_norm(self, metric: Metric, layouts: list[Layout], covers: Array) -> None:
        self.norms.append(NormTerm(metric, covers))
        self.relative[covers] = metric.relative
        parts = spread(metric, [lay.shape for lay in layouts], [lay.name for lay in layouts])
        for layout, (weight, lower, upper) in zip(layouts, parts, strict=True):
            # The two entries behind a symmetric coordinate are both paid for.
            weight, copies, order = layout.pick(weight)[None], layout.by_coordinate, metric.order
            joint = (
                copies.sum(weight**order) ** (1 / order) if order in (1, 2) else copies.max(weight)
            )
            self.weight[layout.slice] = joint[0]
            self._limit(layout, lower, upper)

    def _limit(self, layout: Layout, lower: Array | float, upper: Array | float) -> None:
        lower, upper = layout.bounds(lower, upper)
        check_bounds(lower, upper, f" for {layout.name}, given its own attributes")
        self._lower[layout.slice], self._upper[layout.slice] = lower, upper

    def bounds(self, theta0: Array) -> tuple[Array, Array]:
        lower, upper = (
            np.tile(self._lower, (len(theta0), 1)),
            np.tile(self._upper, (len(theta0), 1)),
        )
        for layout in self.repairable:
            at, attributes = layout.slice, layout.parameter.attributes
            if attributes["pos"] or attributes["neg"]:
                least = _STRICT * np.where(np.isfinite(theta0[:, at]), abs(theta0[:, at]), 0)
                if attributes["pos"]:
                    lower[:, at] = np.clip(least, lower[:, at], upper[:, at])
                else:
                    upper[:, at] = np.clip(-least, lower[:, at], upper[:, at])
        return lower, upper

    def weights(self, theta0: Array) -> Array:
        """The weight of each coordinate of each element; infinite if it cannot change."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            weight = self.weight / np.where(self.relative, abs(theta0), 1)
        return np.where(np.isfinite(theta0) & ~np.isnan(weight), weight, np.inf)

    def value(self, theta: Array, theta0: Array, weight: Array, counting: bool = True) -> Array:
        """r(θ). Without `counting`, an L0 term is the L1 norm that stands in for it."""
        return sum(self.term_values(theta, theta0, weight, counting), np.zeros(len(theta)))

    def term_values(
        self, theta: Array, theta0: Array, weight: Array, counting: bool = True
    ) -> list[Array]:
        """The value of each of `terms`."""
        with np.errstate(invalid="ignore"):
            change = np.where(np.isfinite(weight), weight * abs(theta - theta0), 0)
        values = []
        for term in self.norms:
            part, order = change[:, term.covers], term.metric.order
            if order == 0 and counting:
                values.append((part != 0) @ self.copies[term.covers])
            elif math.isinf(order):
                values.append(part.max(1, initial=0))
            else:
                values.append((part ** (order or 1)).sum(1) ** (term.metric.power / (order or 1)))
        return values + [term.compiled.value(term.entries(theta)) for term in self.functions]
