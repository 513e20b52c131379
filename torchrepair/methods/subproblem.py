"""The convex program behind every method: least r(θ) such that the sides hold to first order.

About (θ', p'), a side is  H(θ') p + J(p') (θ - θ') ∈ K,  where J(p') is the derivative of H(θ) p'.
That is exact if θ reaches only b and c, and exact in θ if p is held at p'.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..conic.builder import Builder
from ..conic.cones import Cones, Semidefinite, cones_of
from ..conic.sides import Side
from ..solvers import Array, ConeDims, Solution
from .task import Task

# Every change costs a little, so that an entry that need not change does not, even where the
# metric is indifferent (weight 0, Linf, many functions). Much less, and an
# interior-point solver could not tell it from nothing.
_TIE = 1e-4


class Chart(NamedTuple):
    """Picks one point of each ray p: ⟨normal, p⟩ = 1, with τ at least `floor`."""

    normal: Array
    floor: Array


def add_chart(builder: Builder, p: Array, chart: Chart) -> None:
    builder.add(builder.rows(ConeDims(zero=1), -1.0), p, chart.normal)
    builder.at_least(p[-1:], chart.floor)


class Subproblem:
    """θ = θ0 + unit (up - down), and the objective is divided by `size`, so all are near 1."""

    def __init__(self, task: Task, size: Array, tie: float = _TIE) -> None:
        self.task, self.size, self.builder = task, size[:, None], Builder(len(task))
        cost, free = task.cost, task.free
        weight = np.where(task.movable, task.weight[:, free], 0)
        affordable = self.size ** (1 / (1 + cost.squared[free])) / np.where(
            weight > 0, weight, np.nan
        )
        self.unit = np.fmin(task.unit, affordable)
        self._split = ~cost.smooth[free]
        self.up = self.builder.variables(len(free))
        self.builder.at_least(self.up[self._split], 0.0)
        self.down = np.full(len(free), -1)
        self.down[self._split] = self.builder.nonnegative(self._split.sum())
        self._place = np.full(len(cost.weight) + 1, -1)  # of each coordinate among the free
        self._place[free] = np.arange(len(free))
        self.limits: list[tuple[Array, Array, Array]] = []  # the rows on θ alone: (rows, k, slope)
        self.definite: list[tuple[Cones, Array]] = []
        self.sides: dict[Side, tuple[Array, Array]] = {}  # the variables and rows of each
        self._add_norms(weight * self.unit, tie)
        self._add_limits()

    def add_change(self, rows: Array, k: Array, slope: Array | float) -> None:
        """Add slope times the change of free coordinate k to the rows."""
        rows, k = np.broadcast_arrays(rows, k)
        value, split = slope * (self.unit * self.task.movable)[:, k], self._split[k]
        self.builder.add(rows, self.up[k], value)
        self.builder.add(rows[split], self.down[k[split]], -value[:, split])

    def _add_norms(self, weight: Array, tie: float) -> None:
        builder, cost, free, size = self.builder, self.task.cost, self.task.free, self.size
        least = tie / 1e3
        tie = min(tie, 100 * tie / max(len(free), 1))
        shrunk = self.unit / self.task.unit  # so that ties break alike at any `size`
        price = tie * shrunk / shrunk.max(1, keepdims=True, initial=1e-300)
        for function in cost.functions:
            price[:, function.covers[free]] *= not function.compiled.is_quadratic
        for term in cost.norms:
            k, order = np.flatnonzero(term.covers[free]), term.metric.order
            if order in (0, 1):
                price[:, k] = np.where(
                    weight[:, k] > 0, np.maximum(weight[:, k] / size, least), price[:, k]
                )
                continue
            if order == 2:
                k = k[~self._split[k]]
            if not len(k):
                continue
            if cost.squared[free[k[0]]]:
                builder.minimize_quadratic(
                    self.up[k], self.up[k], 2 * np.maximum(weight[:, k] ** 2 / size, 1e-8)
                )
                continue
            norm = builder.variables(1)
            builder.minimize(norm, 1.0)
            if math.isinf(order):
                rows = builder.rows(ConeDims(nonneg=len(k)))
                builder.add(rows, norm, 1.0)
                builder.add(
                    np.tile(rows, 2),
                    np.append(self.up[k], self.down[k]),
                    np.tile(-weight[:, k] / size, 2),
                )
            else:
                rows = builder.rows(ConeDims(soc=(1 + len(k),)))
                builder.add(rows[:1], norm, 1.0)
                builder.add(rows[1:], self.up[k], np.maximum(weight[:, k] / size, 1e-4))
        builder.minimize(self.up[self._split], price[:, self._split])
        builder.minimize(self.down[self._split], price[:, self._split])

    def _add_theta(self, rows: Array, coordinates: Array, slope: Array) -> None:
        """Add slope times θ[coordinates] to the rows; coordinate -1 is a structural zero."""
        slope = np.broadcast_to(slope, (len(self.task), len(rows))) * (coordinates >= 0)
        start = self.task.theta0[:, coordinates]
        self.builder.add_constant(rows, slope * np.where(np.isfinite(start), start, 0))
        k = self._place[coordinates]
        self.limits.append((rows[k >= 0], k[k >= 0], slope[:, k >= 0]))
        self.add_change(*self.limits[-1])

    def _add_limits(self) -> None:
        """The bounds, the function terms, and definiteness."""
        builder, task, cost = self.builder, self.task, self.task.cost
        for sign, bound in ((1, task.lower[:, task.free]), (-1, task.upper[:, task.free])):
            k = np.flatnonzero((np.isfinite(bound) & task.movable).any(0))
            real = np.isfinite(bound[:, k]) & task.movable[:, k]
            slope = real * sign / self.unit[:, k]
            rows = builder.rows(
                ConeDims(nonneg=len(k)), ~real - slope * np.where(real, bound[:, k], 0)
            )
            self._add_theta(rows, task.free[k], slope)
        for term in cost.functions:
            v = term.compiled.add_to(builder, 1 / self.size)
            rows = builder.rows(ConeDims(zero=len(v)))
            builder.add(rows, v, -1.0)
            self._add_theta(rows, term.coordinates()[term.compiled.used], np.ones(1))
        for layout in cost.repairable:
            if layout.definite and (self._place[layout.slice] >= 0).any():
                dims, cone = ConeDims(psd=layout.shape[:1]), Semidefinite(layout.shape[0])
                coordinates = (
                    layout.slice.start + layout.owner.reshape(layout.shape)[cone.i, cone.j]
                )
                norm = abs(task.theta0[:, layout.slice]).max(1, keepdims=True)
                rows = builder.rows(dims)
                self._add_theta(
                    rows, coordinates, layout.definite * cone.scale / np.where(norm > 0, norm, 1)
                )
                self.definite.append((cones_of(dims), rows))

    def add_side(
        self,
        side: Side,
        theta: Array | None = None,
        point: Array | None = None,
        *,
        chart: Chart | None = None,
        hold: bool = False,
        kept: Array | None = None,
    ) -> Array:
        """Add a side, linearized at (theta, point), by default (θ0, 0); give its rows.

        With a `chart`, τ is free. With `hold`, p stays at `point`.
        Only the `kept` rows bind.
        """
        task, builder, slopes = self.task, self.builder, self.task.slopes[side]
        H = task.matrix(side, task.theta0 if theta is None else theta)
        slope = slopes.value * (~slopes.in_matrix if point is None else point[:, slopes.col])
        if kept is not None:
            H, slope = H * kept[side.pattern.rows], slope * kept[slopes.row]
        if hold:
            assert point is not None
            p, rows = np.zeros(0, int), builder.rows(side.cones.dims, side.pattern.dot(H, point))
        else:
            p, rows = side.add_to(builder, H, free_tau=chart is not None)
        if kept is not None:
            builder.add_constant(rows, side.cones.interior * ~kept)
        if chart is not None:
            add_chart(builder, p, chart)
        self.add_change(rows[slopes.row], slopes.k, slope)
        if theta is not None:
            builder.add_constant(rows[slopes.row], -slope * task.change(theta)[:, slopes.k])
        self.sides[side] = p, rows
        return rows

    def trust(self, theta: Array, radius: Array) -> None:
        """Keep the coordinates in the matrices within `radius` units of theta."""
        builder, task, k = self.builder, self.task, np.flatnonzero(self.task.in_matrix)
        centre, reach = task.change(theta)[:, k], radius[:, None] * task.unit[:, k]
        # Past 1e4 a limit cannot bind, as the objective is near 1; it would only unsettle a solver.
        low, high = (
            np.clip(v / self.unit[:, k], -1e4, 1e4) for v in (centre - reach, centre + reach)
        )
        split = self._split[k]
        builder.at_most(self.up[k], np.where(split, np.maximum(high, 1e-12), high))
        builder.at_least(self.up[k[~split]], low[:, ~split])
        builder.at_most(self.down[k[split]], np.maximum(-low[:, split], 1e-12))
        for cols, bound in ((self.up, low), (self.down, -high)):
            binds = split & (bound > 0).any(0)
            builder.at_least(cols[k[binds]], np.maximum(bound[:, binds], -1))

    def change(self, x: Array) -> Array:
        """θ - θ0 on the free coordinates, from the program's variables."""
        return self.unit * self.task.movable * (x[:, self.up] - self._split * x[:, self.down])

    def theta(self, solution: Solution) -> Array:
        return self.task.changed_by(self.change(solution.x) * solution.has_point[:, None])

    def points(self, solution: Solution, tau: float = 1.0) -> dict[Side, Array]:
        padded = np.concatenate([solution.x, np.full((len(solution.x), 1), tau)], axis=1)
        return {
            side: padded[:, np.append(p, -1)[: side.width]] for side, (p, _) in self.sides.items()
        }
