"""A metric in the coordinates θ, together with the limits that the Parameters themselves set."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..conic.arrays import Floats, Mask, is_any, no_indices
from ..frontend.complex import Pairs, array_parts
from ..frontend.layout import Bounds, Layout
from .base import Metric, MetricLike, check_bounds
from .function import Argument, FunctionMetric
from .terms import refuse_bounds, spread, terms_of

# `pos=True` excludes zero: such an entry keeps at least this fraction of its size.
_LEAST_FRACTION = 1e-6


@dataclass
class NormTerm:
    metric: Metric
    surrogate: Metric  # what the subproblems minimize in its place
    covers: Mask  # over θ


@dataclass
class FunctionTerm:
    compiled: FunctionMetric
    layouts: list[Layout]
    covers: Mask

    def entries(self, theta: Floats) -> Floats:
        flat = [array_parts(lay.scatter(theta[:, lay.slice])) for lay in self.layouts]
        return np.concatenate(flat, axis=1)

    def numbered(self) -> Floats:
        """The entries, as `Layout.numbered` gives them."""
        return self.entries(np.arange(1, len(self.covers) + 1, dtype=float)[None])[0]


class Cost:
    """r as a sum of terms.

    Attributes:
        power: The subproblems' objective is r to this power.
        squared, counted, smooth: Mark the coordinates whose term's surrogate is a square, whose
            term is a count, and whose term has no kink at zero.
        separable: Marks the coordinates that neither r nor an attribute ties to others.
        pairs: The real and imaginary parts of the complex entries.
        round: Marks those parts where the term needs a cone of its own for their modulus.
    """

    def __init__(
        self, metric: MetricLike, layouts: Sequence[Layout], repairable: Sequence[Layout]
    ) -> None:
        """`layouts` make up θ; the metric covers `repairable`, and only those may change."""
        size = sum(layout.size for layout in layouts)
        self.layouts = list(layouts)
        self.repairable = list(repairable)
        self.copies = np.concatenate([np.zeros(0), *(layout.copies for layout in layouts)])
        self.weight = np.full(size, np.inf)
        self.relative = np.zeros(size, bool)
        self._lower = np.full(size, -np.inf)
        self._upper = np.full(size, np.inf)
        self.pairs = Pairs(
            np.concatenate([no_indices(), *(lay.slice.start + lay.pairs.real for lay in layouts)]),
            np.concatenate([no_indices(), *(lay.slice.start + lay.pairs.imag for lay in layouts)]),
        )
        self.norms: list[NormTerm] = []
        self.functions: list[FunctionTerm] = []
        terms = terms_of(metric, len(repairable))
        for term, positions in terms:
            chosen = [repairable[k] for k in positions]
            covers = np.zeros(size, bool)
            for layout in chosen:
                covers[layout.slice] = True
            if not chosen:
                continue
            if isinstance(term, Metric):
                surrogate = term._surrogate(alone=len(terms) == 1)
                self._add_norm(NormTerm(term, surrogate, covers), chosen)
            else:
                compiled = FunctionMetric(term, [Argument(a.shape, a.is_complex) for a in chosen])
                self.functions.append(FunctionTerm(compiled, chosen, covers))
                self.weight[covers] = 0
                for layout in chosen:
                    self._limit(layout, -np.inf, np.inf)
        self.power = max((t.surrogate.power // t.metric.power for t in self.norms), default=1)
        self.squared = self._where(lambda term: term.surrogate.power == 2)
        self.counted = self._where(lambda term: term.metric.is_count)
        self.smooth = self._where(lambda term: term.surrogate.is_smooth) & (self.weight > 0)
        paired = np.isin(np.arange(size), [self.pairs.real, self.pairs.imag])
        self.round = self._where(lambda term: not term.surrogate.is_smooth) & paired
        self.round &= self.weight > 0
        self.separable = self._where(lambda term: True)
        for layout in repairable:
            self.separable[layout.slice] &= not layout.definite

    @cached_property
    def is_limited(self) -> bool:
        """Whether some coordinate has a bound."""
        return bool(np.isfinite([self._lower, self._upper]).any())

    @property
    def is_polyhedral(self) -> bool:
        """Whether the built-in terms leave a linear program linear."""
        return not (self.smooth.any() or self.round.any())

    @property
    def is_nonneg(self) -> bool:
        """Whether r is plainly never negative."""
        return all(term.compiled.is_nonneg for term in self.functions)

    @property
    def terms(self) -> list[NormTerm | FunctionTerm]:
        return [*self.norms, *self.functions]

    def _where(self, test: Callable[[NormTerm], bool]) -> Mask:
        masks = [term.covers for term in self.norms if test(term)]
        return np.any([np.zeros_like(self.relative), *masks], axis=0)

    def _add_norm(self, term: NormTerm, layouts: list[Layout]) -> None:
        metric = term.metric
        self.norms.append(term)
        self.relative[term.covers] = metric.relative
        parts = spread(metric, [lay.shape for lay in layouts], [lay.name for lay in layouts])
        for layout, given in zip(layouts, parts, strict=True):
            if layout.is_complex:
                refuse_bounds(given, layout.name)
            joint = metric._joint_weight(layout.pick(given.weight)[None], layout.by_coordinate)
            self.weight[layout.slice] = joint[0]
            self._limit(layout, given.lower, given.upper)

    def _limit(self, layout: Layout, lower: Floats | float, upper: Floats | float) -> None:
        lower, upper = layout.bounds(lower, upper)
        check_bounds(lower, upper, f" for {layout.name}, given its own attributes")
        self._lower[layout.slice] = lower
        self._upper[layout.slice] = upper

    def bounds(self, theta0: Floats) -> Bounds:
        lower = self._lower[None].repeat(len(theta0), 0)
        upper = self._upper[None].repeat(len(theta0), 0)
        for layout in self.repairable:
            at = layout.slice
            attributes = layout.parameter.attributes
            if attributes["pos"] or attributes["neg"]:
                least = _LEAST_FRACTION * np.where(
                    np.isfinite(theta0[:, at]), abs(theta0[:, at]), 0
                )
                if attributes["pos"]:
                    lower[:, at] = np.clip(least, lower[:, at], upper[:, at])
                else:
                    upper[:, at] = np.clip(-least, lower[:, at], upper[:, at])
        return Bounds(lower, upper)

    def weights(self, theta0: Floats) -> Floats:
        """The weight of each coordinate of each element; infinite if it cannot change."""
        if not is_any(self.relative):
            return np.where(np.isfinite(theta0), self.weight, np.inf)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            weight = self.weight / np.where(self.relative, self.pairs.moduli(theta0), 1)
        return np.where(np.isfinite(theta0) & ~np.isnan(weight), weight, np.inf)

    def value(
        self, theta: Floats, theta0: Floats, weight: Floats, *, surrogate: bool = False
    ) -> Floats:
        """r, or the sum of its terms' surrogates; (B,)."""
        return sum(
            self.term_values(theta, theta0, weight, surrogate=surrogate), np.zeros(len(theta))
        )

    def term_values(
        self, theta: Floats, theta0: Floats, weight: Floats, *, surrogate: bool = False
    ) -> list[Floats]:
        """The value (B,) of each of `terms`, or of its surrogate. Their sum is r."""
        with np.errstate(invalid="ignore"):
            change = self.pairs.sizes(np.where(np.isfinite(weight), weight * (theta - theta0), 0))
        values = []
        for term in self.norms:
            metric = term.surrogate if surrogate else term.metric
            part = change.compress(term.covers, 1)
            if metric.is_count:  # a weight cannot make one coordinate count as two entries
                part = part.repeat(self.copies[term.covers].astype(int), axis=1)
            values.append(metric._value(part))
        return values + [term.compiled.value(term.entries(theta)) for term in self.functions]
