"""The convex program behind every method: least r(θ) such that the systems hold to first order.

About (θ', p'), a system is  H(θ') p + J(p') (θ - θ') ∈ K,  with J(p') the derivative of H(θ) p'.
That is exact if θ reaches only b and c, and exact in θ if p is fixed at p'.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...certify.evidence import LowerBound
from ...conic.arrays import Floats, Indices, Mask, divisor
from ...conic.builder import Builder
from ...conic.cones.product import Cones, cones_of
from ...conic.cones.semidefinite import Semidefinite
from ...conic.data import ConeData, ConeDims, Solution
from ...conic.pattern import Groups
from ...conic.systems import Placement, Points, System
from ...metrics.base import ChangeVariables, Metric
from ...metrics.norms import LEAST_WEIGHT
from .problem import RepairProblem


@dataclass(frozen=True)
class _Tolerances:
    """With the objective scaled to near 1."""

    # The least price of a change, so that an entry that need not change does not, even where the
    # metric is indifferent (weight 0, Linf, many functions). An interior-point solver could not
    # tell a much lower price from none.
    tie_price: float = 1e-4
    # The tie prices sum to at most `tied_coordinates` times `tie_price`, lest they bend r.
    tied_coordinates: int = 100
    # A weight that is not zero counts for at least `min_price` times `tie_price`.
    min_price: float = 1e-3
    # A trust region's bound cannot be active beyond `farthest_limit`, and would upset a solver.
    farthest_limit: float = 1e4
    # The least distance between a variable's bounds, so that there is an interior.
    narrowest_limit: float = 1e-12


_TOL = _Tolerances()
# For `solve_checked`. A subproblem only proposes; the certificate at its θ has the last word.
SUBPROBLEM_TOL = 1e-6


class Normalization(NamedTuple):
    """Picks one point of each ray p: ⟨normal, p⟩ = 1, with τ at least `tau_min`."""

    normal: Floats  # (B, width)
    tau_min: Floats  # (B, 1)


class ThetaRows(NamedTuple):
    """Rows on θ alone: `rows` hold `slope` times the free coordinates `k`."""

    rows: Indices
    k: Indices
    slope: Floats


class _Term(NamedTuple):
    metric: Metric
    change: ChangeVariables
    price: Floats | float  # its own, of up and down


def add_normalization(builder: Builder, p: Indices, normalization: Normalization) -> None:
    builder.add(builder.rows(ConeDims(zero=1), -1.0), p, normalization.normal)
    builder.at_least(p[-1:], normalization.tau_min)


class Subproblem:
    """θ = θ0 + unit (up - down), and the objective is divided by `size`, so all are near 1."""

    def __init__(
        self,
        problem: RepairProblem,
        size: Floats,
        *,
        break_ties: bool = True,
        true_weights: Mask | bool = False,
        for_bound: bool = False,
    ) -> None:
        """A weight that a solver could not see is raised, and ties are broken by a small price.

        With `true_weights`, the scaling makes every weight 1 instead, and no tie is broken.
        `for_bound` implies that, and splits every change into up and down, which tightens a
        relaxation.
        """
        self.problem = problem
        self.size = size[:, None]
        self.builder = Builder(len(problem))
        cost = problem.cost
        free = problem.free.index
        weight = problem.free_weight
        affordable = self.size ** (1 / (1 + cost.squared[free])) / np.where(
            weight > 0, weight, np.nan
        )
        self.true_weights = np.full(len(problem), for_bound) | true_weights
        own_unit = self.true_weights[:, None] & (weight > 0)
        self.unit = np.where(own_unit, affordable, np.fmin(problem.free.unit, affordable))
        self._split = ~(cost.smooth | cost.round)[free] | for_bound
        self.up = self.builder.variables(len(free))
        self.builder.at_least(self.up[self._split], 0.0)
        self.down = np.full(len(free), -1)
        self.down[self._split] = self.builder.nonnegative(self._split.sum())
        self.signs = np.arange(self.builder.m)  # the rows up ≥ 0, and then down ≥ 0
        self._place = np.full(len(cost.weight) + 1, -1)  # of each coordinate among the free
        self._place[free] = np.arange(len(free))
        self._terms: list[_Term] = []
        self.limits: list[ThetaRows] = []
        self.definite: list[tuple[Cones, Indices]] = []  # the cones and rows of PSD Parameters
        self.systems: dict[System, Placement] = {}
        self._add_norms(
            weight * self.unit, _TOL.tie_price * (break_ties & ~self.true_weights[:, None])
        )
        self._add_limits()

    def add_change(self, rows: Indices, k: Indices, slope: Floats | float) -> None:
        """Add slope times the change of free coordinate k to the rows."""
        rows, k = np.broadcast_arrays(rows, k)
        value = slope * (self.unit * self.problem.free.movable)[:, k]
        split = self._split[k]
        self.builder.add(rows, self.up[k], value)
        self.builder.add(rows[split], self.down[k[split]], -value[:, split])

    def _add_norms(self, weight: Floats, tie: Floats) -> None:
        builder = self.builder
        cost = self.problem.cost
        free = self.problem.free.index
        least = tie * _TOL.min_price
        tie = tie * min(1, _TOL.tied_coordinates / max(len(free), 1))
        shrunk = self.unit / self.problem.free.unit  # so that ties break alike at any `size`
        price = tie * shrunk / divisor(shrunk.max(1, keepdims=True, initial=0))
        for function in cost.functions:
            price[:, function.covers[free]] *= not function.compiled.is_quadratic
        for term in cost.norms:
            metric = term.surrogate
            k = np.flatnonzero(term.covers[free] & (cost.smooth[free] | (not metric.is_smooth)))
            if not len(k):
                continue
            plain = k[~cost.round[free[k]]]
            round_ = k[cost.round[free[k]]]
            up = self._unsigned(plain) if metric.is_smooth else self.up[plain]
            first, moduli, of_moduli = self._moduli(round_, weight)
            change = ChangeVariables(
                np.append(up, moduli),
                np.append(self.down[plain], np.full(len(moduli), -1)),
                np.concatenate([weight[:, plain], of_moduli], axis=1),
                self.size,
            )
            own = metric._add_to(builder, change)
            self._terms.append(_Term(metric, change, own))
            paid = np.where(own > 0, np.maximum(own, least), price[:, np.append(plain, first)])
            price[:, plain] = paid[:, : len(plain)]
            price[:, round_] = 0
            builder.minimize(moduli, paid[:, len(plain) :])
        builder.minimize(self.up[self._split], price[:, self._split])
        builder.minimize(self.down[self._split], price[:, self._split])

    def _unsigned(self, k: Indices) -> Indices:
        """Variables with the size of each change: `up`, or if they are split, up + down."""
        if not self._split[k].any():
            return self.up[k]
        total = self.builder.variables(len(k))
        link = self.builder.rows(ConeDims(zero=len(k)))
        for part, sign in ((total, -1.0), (self.up[k], 1.0), (self.down[k], 1.0)):
            self.builder.add(link, part, sign)
        return total

    def _moduli(self, k: Indices, weight: Floats) -> tuple[Indices, Indices, Floats]:
        """For each complex entry with parts among the free coordinates k: its first part, a
        variable that bounds the modulus of its change, and that variable's weight."""
        if not len(k):
            return k, k, weight[:, k]
        builder = self.builder
        pairs = self.problem.cost.pairs.among(self.problem.free.index[k])
        entry = np.arange(len(k))
        entry[pairs.imag] = pairs.real
        first, entry = np.unique(entry, return_inverse=True)
        is_second = np.isin(np.arange(len(k)), pairs.imag)
        joint = Groups(entry, len(first)).max(weight[:, k])
        sizes = 1 + np.bincount(entry)  # a part that reaches nothing is not free
        moduli = builder.variables(len(first))
        heads = builder.rows(ConeDims(soc=tuple(sizes.tolist())))[np.cumsum(sizes) - sizes]
        builder.add(heads, moduli, 1.0)
        ratio = np.where(weight[:, k] > 0, weight[:, k] / divisor(joint)[:, entry], 1)
        builder.add(heads[entry] + 1 + is_second, self._unsigned(k), ratio)
        return k[first], moduli, joint

    def _add_theta(self, rows: Indices, coordinates: Indices, slope: Floats) -> None:
        """Add slope times θ[coordinates] to the rows; coordinate -1 is a structural zero."""
        slope = np.zeros((len(self.problem), 1)) + slope * (coordinates >= 0)
        start = self.problem.theta0[:, coordinates]
        self.builder.add_constant(rows, slope * np.where(np.isfinite(start), start, 0))
        k = self._place[coordinates]
        self.limits.append(ThetaRows(rows[k >= 0], k[k >= 0], slope[:, k >= 0]))
        self.add_change(*self.limits[-1])

    def _add_entries(self, rows: Indices, numbered: Floats, slope: Floats | float) -> None:
        """Add slope times some entries, which are given as by `Layout.numbered`, to the rows."""
        self._add_theta(rows, abs(numbered).astype(int) - 1, slope * np.sign(numbered))

    def _add_limits(self) -> None:
        """The bounds, the function terms, and definiteness."""
        builder = self.builder
        problem = self.problem
        cost = self.problem.cost
        for sign, bound in (
            (1, problem.limits.lower[:, problem.free.index]),
            (-1, problem.limits.upper[:, problem.free.index]),
        ):
            k = np.flatnonzero((np.isfinite(bound) & problem.free.movable).any(0))
            if not len(k):
                continue
            real = np.isfinite(bound[:, k]) & problem.free.movable[:, k]
            slope = real * sign / self.unit[:, k]
            rows = builder.rows(
                ConeDims(nonneg=len(k)), ~real - slope * np.where(real, bound[:, k], 0)
            )
            self._add_theta(rows, problem.free.index[k], slope)
        for term in cost.functions:
            v = term.compiled.add_to(builder, 1 / self.size)
            rows = builder.rows(ConeDims(zero=len(v)))
            builder.add(rows, v, -1.0)
            self._add_entries(rows, term.numbered()[term.compiled.used], 1.0)
        for layout in cost.repairable:
            if layout.definite and (self._place[layout.slice] >= 0).any():
                X = layout.numbered()
                if layout.is_complex:  # a real matrix with the same eigenvalues
                    X = np.block([[X.real, -X.imag], [X.imag, X.real]])
                dims = ConeDims(psd=X.shape[:1])
                cone = Semidefinite(len(X))
                norm = abs(problem.theta0[:, layout.slice]).max(1, keepdims=True)
                rows = builder.rows(dims)
                slope = layout.definite * cone.scale / np.where(norm > 0, norm, 1)
                self._add_entries(rows, X[cone.i, cone.j], slope)
                self.definite.append((cones_of(dims), rows))

    def add_system(
        self,
        system: System,
        theta: Floats | None = None,
        point: Floats | None = None,
        *,
        normalization: Normalization | None = None,
        fixed_point: bool = False,
        kept: Mask | None = None,
    ) -> Indices:
        """Add a system, linearized at (theta, point), by default (θ0, 0); give its rows.

        With a `normalization`, τ is free. With `fixed_point`, p stays at `point`.
        Only the `kept` rows bind: by default, all that some point could fail to meet.
        """
        problem = self.problem
        builder = self.builder
        if kept is None:
            kept = problem.binding_rows(system)
        slopes = problem.slopes(system, theta)
        H = problem.matrix(system, problem.theta0 if theta is None else theta)
        slope = slopes.value * (
            slopes.col == system.width - 1 if point is None else point[:, slopes.col]
        )
        if kept is not None:
            H = H * kept[system.pattern.rows]
            slope = slope * kept[slopes.row]
        if fixed_point:
            assert point is not None
            p = np.zeros(0, int)
            rows = builder.rows(system.cones.dims, system.pattern.dot(H, point))
        else:
            p, rows = system.add_to(builder, H, free_tau=normalization is not None)
        if kept is not None:
            builder.add_constant(rows, system.cones.interior * ~kept)
        if normalization is not None:
            add_normalization(builder, p, normalization)
        self.add_change(rows[slopes.row], slopes.k, slope)
        if theta is not None:
            builder.add_constant(rows[slopes.row], -slope * problem.change(theta)[:, slopes.k])
        self.systems[system] = Placement(p, rows)
        return rows

    def trust(self, theta: Floats, radius: Floats) -> None:
        """Keep the coordinates in the matrices within `radius` units of theta."""
        builder = self.builder
        problem = self.problem
        k = np.flatnonzero(self.problem.free.in_matrix)
        centre = problem.change(theta)[:, k]
        reach = radius[:, None] * problem.free.unit[:, k]
        far = _TOL.farthest_limit
        narrow = _TOL.narrowest_limit
        low, high = (
            np.clip(v / self.unit[:, k], -far, far) for v in (centre - reach, centre + reach)
        )
        split = self._split[k]
        builder.at_most(self.up[k], np.where(split, np.maximum(high, narrow), high))
        builder.at_least(self.up[k[~split]], low[:, ~split])
        builder.at_most(self.down[k[split]], np.maximum(-low[:, split], narrow))
        for cols, bound in ((self.up, low), (self.down, -high)):
            binds = split & (bound > 0).any(0)
            builder.at_least(cols[k[binds]], np.maximum(bound[:, binds], -1))

    def lower_bound(self, data: ConeData, solution: Solution) -> LowerBound:
        """On the problem's objective, by weak duality. `data` is what was built.

        The multipliers must hold under the true weights, with none raised and no tie price.
        """
        true = ConeData(data.structure, data.values.copy())
        P = data.structure.P
        true.c[:, np.append(self.up, self.down[self.down >= 0])] = 0
        is_true = np.ones(len(data), bool)
        for metric, (up, down, weight, size), price in self._terms:
            price = np.broadcast_to(price, weight.shape)
            true.c[:, up] = price
            true.c[:, down[down >= 0]] = price[:, down >= 0]
            if metric.power == 2:
                true.P[:, P.by_row.offsets[up]] = 2 * weight**2 / size
            elif metric.is_smooth:  # these weights are within a cone
                is_true &= np.all(weight / size >= LEAST_WEIGHT, axis=1)
        constant = sum(term.compiled.constant for term in self.problem.cost.functions)
        return (
            LowerBound.by_duality(true, solution).only(is_true).converted(self.size[:, 0], constant)
        )

    def change(self, x: Floats) -> Floats:
        """θ - θ0 on the free coordinates, from the program's variables."""
        return (
            self.unit * self.problem.free.movable * (x[:, self.up] - self._split * x[:, self.down])
        )

    def theta(self, solution: Solution) -> Floats:
        return self.problem.changed_by(self.change(solution.x) * solution.has_point[:, None])

    def points(self, solution: Solution, tau: float = 1.0) -> Points:
        padded = np.concatenate([solution.x, np.full((len(solution.x), 1), tau)], axis=1)
        return {
            system: padded[:, np.append(p, -1)[: system.width]]
            for system, (p, _) in self.systems.items()
        }
