"""The least drift that meets some cuts, under any metric, as one cone program."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from ..certify.checked_solve import solve_checked
from ..conic.builder import Builder
from ..core.arrays import Floats, Indices, divisor
from ..core.cone_dims import ConeDims
from ..metrics.base import ChangeVariables
from ..metrics.cost import NormTerm
from ..solvers import Settings, cone_solver
from .drift import OutputMetric
from .projection import ELASTIC_PRICE, Projection
from .spaces import Space
from .subspaces import to_numpy
from .weights import Weights


@dataclass(frozen=True)
class _Tolerances:
    # The program only proposes, or bounds a cost that is compared to a thousandth.
    tol: float = 1e-6
    # A price on the squares of u, against a cost near 1. Where the metric is indifferent, as Linf
    # is to most outputs, it keeps them where they are.
    tie_price: float = 1e-5


_TOL = _Tolerances()


class Directions(NamedTuple):
    """What each coordinate of u does."""

    of_weights: sp.csr_array
    of_outputs: sp.csr_array  # with a row for each coordinate of each input


class _Solved(NamedTuple):
    u: Floats
    multipliers: Floats
    is_checked: bool


class DriftProgram(Space):
    """`weight` is the metric's, for each coordinate of each input."""

    def __init__(
        self, weights: Weights, metric: OutputMetric, weight: Floats, directions: Directions
    ) -> None:
        super().__init__(weights, weights.first, directions.of_weights.shape[1])
        self._metric = metric
        self._shape = weight.shape
        drift = sp.diags_array(weight.ravel()) @ directions.of_outputs
        length = np.sqrt(drift.power(2).sum(axis=0))
        unit = sp.diags_array(1 / np.where(length > 0, length, 1))
        self._drift = (drift @ unit).tocsr()
        self._basis = (directions.of_weights @ unit).tocsr()

    def push(self, u: Tensor) -> Tensor:
        return self.weights.tensor(self._basis @ to_numpy(u))

    def pullback(self, gradient: Tensor) -> Tensor:
        return self.weights.tensor(to_numpy(gradient) @ self._basis)

    def cost(self, u: Tensor) -> float:
        return self._cost(to_numpy(u))

    def _cost(self, u: Floats) -> float:
        sizes = self._metric.cost.pairs.sizes((self._drift @ u).reshape(self._shape))
        return float(sum(t.metric._value(sizes[:, t.covers].ravel()) for t in self._metric.terms))

    def project(
        self, G: Tensor, h: Floats, centre: Tensor, guess: Projection, settings: Settings
    ) -> Projection:
        slopes = to_numpy(G)
        u, multipliers, _ = self._solve(slopes, h, settings, _TOL.tie_price)
        return Projection(self.weights.tensor(u), multipliers, np.maximum(h - slopes @ u, 0))

    def least_cost(self, G: Tensor, h: Floats, multipliers: Floats, settings: Settings) -> float:
        u, _, is_checked = self._solve(to_numpy(G), h, settings, 0.0)
        return self._cost(u) if is_checked else 0.0

    def _solve(self, G: Floats, h: Floats, settings: Settings, tie_price: float) -> _Solved:
        reach = divisor(np.linalg.norm(G, axis=1))
        live = G.any(1)
        target = np.where(live, h, 0) / reach
        worst = target.argmax()
        if (unit := target[worst]) <= 0:
            return _Solved(np.zeros(len(self)), np.zeros(len(h)), is_checked=True)
        G = G / reach[:, None]
        size = (self._cost(unit * G[worst]) or 1.0) ** self._metric.cost.power
        builder = Builder(1)
        u = builder.variables(len(self))
        elastic = builder.nonnegative(len(h))
        rows = builder.rows(ConeDims(nonneg=len(h)), -target / unit)
        builder.add(rows.repeat(len(u)), np.tile(u, len(h)), G.ravel())
        builder.add(rows, elastic, 1.0)
        builder.minimize(elastic, ELASTIC_PRICE)
        builder.minimize_quadratic(u, u, tie_price)
        for term in self._metric.terms:
            self._add_term(builder, term, u, unit, size)
        # The simplex method is slow on rows as dense as these.
        settings = replace(settings, solver=cone_solver(), quickest=False)
        found, passed = solve_checked(builder.build(), settings, _TOL.tol)
        multipliers = np.maximum(found.y[0, builder.position[rows]], 0) * live / reach
        return _Solved(unit * found.x[0, u] * found.has_point, multipliers, bool(passed[0]))

    def _add_term(
        self, builder: Builder, term: NormTerm, u: Indices, unit: float, size: float
    ) -> None:
        def add_drift(rows: Indices, coordinates: Indices, sign: float) -> None:
            entries = (self._shape[1] * np.arange(self._shape[0])[:, None] + coordinates).ravel()
            slopes = self._drift[entries].tocoo()
            builder.add(rows[slopes.row], u[slopes.col], sign * slopes.data)

        metric = term.stand_in
        pairs = self._metric.cost.pairs
        covered = np.flatnonzero(term.covers & ~self._metric.constant)
        if not metric.is_smooth:
            covered = np.setdiff1d(covered, pairs.imag)
        if not (count := self._shape[0] * len(covered)):
            return
        sizes = builder.variables(count)
        if metric.is_smooth:
            rows = builder.rows(ConeDims(zero=count))
            builder.add(rows, sizes, 1.0)
            add_drift(rows, covered, -1.0)
        else:
            sizes = sizes.reshape(self._shape[0], -1)
            is_complex = np.isin(covered, pairs.real)
            for sign in (1.0, -1.0):
                rows = builder.rows(ConeDims(nonneg=sizes[:, ~is_complex].size))
                builder.add(rows, sizes[:, ~is_complex].ravel(), 1.0)
                add_drift(rows, covered[~is_complex], sign)
            cones = builder.rows(ConeDims(soc=(3,) * sizes[:, is_complex].size)).reshape(-1, 3)
            builder.add(cones[:, 0], sizes[:, is_complex].ravel(), 1.0)
            for column, part in ((1, pairs.real), (2, pairs.imag)):
                add_drift(cones[:, column], part[np.isin(pairs.real, covered)], 1.0)
            sizes = sizes.ravel()
        weight = np.full((1, count), unit)
        change = ChangeVariables(sizes, np.full(count, -1), weight, np.array([[size]]))
        builder.minimize(sizes, metric._add_to(builder, change))
