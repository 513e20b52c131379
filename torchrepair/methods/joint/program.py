"""The joint program: minimize r(θ) + ε f(p) over θ and p, such that one system holds at θ.

For the primal system, f is the user's objective, and for the dual one, that of the dual. Where θ
reaches only the system's constants, p solves the problem at θ, with the multipliers y / ε.

The pattern is built once. A call only fills in its values, which are affine in θ0.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...conic.arrays import Floats, Indices, Mask, PerElement, is_any
from ...conic.builder import Builder
from ...conic.data import ConeData, ConeDims
from ...conic.pattern import Groups
from ...conic.scaling.equilibration import Equilibration
from ...conic.systems import System
from ...frontend.canonical import Canonical
from ...frontend.layout import Bounds
from ...frontend.program import ConeProgram
from ...metrics.base import ChangeVariables
from ...metrics.cost import Cost

# After equilibration, nonlinear cones keep this slack, so that the solution shows an interior.
# It is far above rounding error, and far under the certificate's tolerance.
_DEPTH = 2e-9
# Where r is indifferent to a change (weight 0, Linf), f pays this for it. That is more than most
# multipliers, so an entry that need not change does not.
_TIE_PRICE = 100.0


@dataclass(frozen=True)
class Filled(PerElement):
    """The joint programs of a batch, at ε = 1."""

    values: Floats
    factors: Floats  # that equilibrate the values of the user's program
    x_unit: Floats
    y_unit: Floats
    unit: Floats  # (B, f); θ = θ0 + unit (up - down), and r counts each such unit alike
    effect: Floats  # (B, f); how far one unit moves the scaled data
    size: Floats  # (B,); the objective r has been divided by this
    bound_scale: Floats  # (B, bounds); what a row on θ alone is multiplied by
    coupling: Floats  # (B, ·); the coefficients of up, in the system and in those rows


class _Coupling(NamedTuple):
    """A system's constant in `row` has this slope in the free coordinate k."""

    row: Indices
    k: Indices
    slope: Floats
    source: Indices  # that constant's place among the program's values


class JointProgram:
    """It holds nothing of one call, nor the values of the Parameters that are not part of θ."""

    def __init__(self, program: ConeProgram, cost: Cost, *, is_dual: bool) -> None:
        self.system = system = program.systems[is_dual]
        self.cost = cost
        repairable = np.isfinite(cost.weight)
        slopes = program.slopes[is_dual]
        kept = repairable[slopes.cols]
        entry = slopes.rows[kept]
        self.index, k = np.unique(slopes.cols[kept], return_inverse=True)  # the free coordinates
        self._coupling = _Coupling(
            system.pattern.rows[entry], k, slopes.values[kept], system.source[entry]
        )
        self._by_coordinate = Groups(k, len(self.index))
        # If θ moves the other system's constants, the joint p is optimal for the old ones.
        self.solves_repaired = not np.isin(program.slopes[not is_dual].cols, self.index).any()
        self.holds_x = self.solves_repaired and not is_dual
        # On a nonlinear cone, p keeps a depth that a solvable problem does not ask for.
        self.solves_as_is = self.holds_x and program.structure.dims.polyhedral
        self._power = 1.0 + cost.squared[self.index]
        self._root = 1 / self._power
        self._is_priced = cost.weight[self.index] > 0
        lower, upper = (each[0, self.index] for each in cost.bounds(np.ones((1, len(repairable)))))
        self._bounded = np.append(*(np.flatnonzero(np.isfinite(each)) for each in (lower, upper)))
        self._side = np.repeat([1.0, -1.0], [np.isfinite(each).sum() for each in (lower, upper)])
        self._build(program)

    def _build(self, program: ConeProgram) -> None:
        """Two programs: one with the fixed values, and one with the numbers of the others added."""
        system = self.system
        old = program.structure
        builder = Builder(2)
        self._count = 0
        of_program = self._numbered(old.size)
        self.p, rows = system.add_to(builder, system.matrix(of_program))
        _, _, of_b, of_c = old.parts
        of_P = of_program[:, old.parts.P]
        quadratic = np.zeros(old.n, int)
        quadratic[system.quadratic] = self.p[system.quadratic_cols]
        builder.minimize_quadratic(quadratic[old.P.rows], quadratic[old.P.cols], of_P)
        prices = of_program[:, of_b if system.is_dual else of_c]
        builder.minimize(self.p[: prices.shape[1]], prices)
        tied, sign_rows = self._add_metric(builder)

        count = len(self._bounded)
        bounds = builder.rows(ConeDims(nonneg=count), self._numbered(count))
        at = np.append(rows[self._coupling.row], bounds)
        self._k = k = np.append(self._coupling.k, self._bounded)
        coupling = self._numbered(len(k))
        split = self.down[k] >= 0
        builder.add(at, self.up[k], coupling)
        builder.add(at[split], self.down[k[split]], -coupling[:, split])

        data = builder.build()
        self.structure = new = data.structure
        self.rows = builder.position[rows]
        self.sign_rows = builder.position[sign_rows]
        self._fixed = data.values[0]
        numbers = (data.values[1] - self._fixed).round().astype(int)
        self._source = np.where(numbers != 0, abs(numbers) - 1, self._count)
        self._sign = np.sign(numbers).astype(float)
        self._by_source = Groups(self._source, self._count + 1)
        self.inward = np.zeros(new.m)
        self.inward[self.rows] = system.cones.interior
        self.depth = np.zeros(new.m)
        self.depth[self.rows] = _DEPTH * system.cones.interior * system.cones.nonlinear
        self._fixed[new.parts.b] -= self.depth
        of_f = np.isin(np.arange(new.n), np.append(self.p, tied))
        constraints = np.zeros(new.A.nnz + new.m, bool)
        self._of_f: Mask = np.concatenate([of_f[new.P.rows], constraints, of_f])
        self._of_r: Mask = np.concatenate([~of_f[new.P.rows], constraints, ~of_f])
        self._fixed[self._of_r] *= self._gain

    def _numbered(self, count: int) -> Floats:
        self._count += count
        return np.arange(2.0)[:, None] * np.arange(self._count - count + 1, self._count + 1)

    def _add_metric(self, builder: Builder) -> tuple[Indices, Indices]:
        """With every weight 1. Gives the variables whose price is only the tie's, and the rows
        that keep the `signed` ones nonnegative."""
        split = ~self.cost.smooth[self.index]
        self.up = builder.variables(len(split))
        self.down = np.full(len(split), -1)
        self.down[split] = builder.variables(split.sum())
        self.signed = np.append(self.up[split], self.down[split])
        rows = builder.rows(ConeDims(nonneg=len(self.signed)))
        builder.add(rows, self.signed, 1.0)
        price = np.zeros(len(split))
        self._gain = 1.0  # on r, so that its slope in each coordinate is about 1
        for term in self.cost.norms:
            if len(k := np.flatnonzero(term.covers[self.index] & self._is_priced)):
                ones = np.ones((1, len(k)))
                change = ChangeVariables(self.up[k], self.down[k], ones, ones[:, :1])
                price[k] = np.ravel(term.surrogate._add_to(builder, change))
                self._gain = max(self._gain, len(k) / term.surrogate._value(ones)[0])
        for part in (self.up, self.down):
            builder.minimize(part[split], np.where(price > 0, price, _TIE_PRICE)[split])
        return self.signed[np.tile(price[split] == 0, 2)], rows

    def fill(
        self, scaling: Equilibration, theta0: Floats, weight: Floats, limits: Bounds | None
    ) -> Filled:
        """`scaling` is that of the user's programs at θ0. The other arrays are (B, k)."""
        coupling = self._coupling
        weight = weight.take(self.index, 1)
        slope = coupling.slope * scaling.factors.take(coupling.source, 1)
        reach = self._by_coordinate.max(abs(slope))
        reach[reach == 0] = 1
        # The unit of r is the geometric mean of the prices of moving the scaled data by 1, but
        # for those of loose bounds.
        counts = np.isfinite(weight) & self._is_priced
        if not self.system.is_dual and is_any(is_loose := scaling.is_loose):
            counts &= self._by_coordinate.max(np.where(is_loose[:, coupling.row], 0.0, 1.0)) > 0
        logs = np.log(np.where(counts, weight / reach, 1.0)) @ self._power
        size = np.exp(logs / np.maximum(counts.sum(1), 1))
        unit = size[:, None] ** self._root / np.where(self._is_priced, weight, np.inf)
        unit += (weight == 0) / reach
        room = scale = unit[:, :0]
        if limits and len(k := self._bounded):
            at = self.index[k]
            ends = np.where(self._side > 0, limits.lower[:, at], limits.upper[:, at])
            moves = (unit[:, k] > 0) & np.isfinite(ends)
            room = self._side * (np.where(moves, theta0[:, at], 0) - np.where(moves, ends, 0))
            scale = moves / np.maximum(np.maximum(room, unit[:, k]), ~moves)
            room = room * scale + ~moves
            slope = np.concatenate([slope, self._side * scale], axis=1)
        slopes = slope * unit.take(self._k, 1)
        table = np.concatenate([scaling.data.values, room, slopes, np.zeros((len(unit), 1))], 1)
        values = self._fixed + self._sign * table.take(self._source, 1)
        units = scaling.factors, scaling.x_unit, scaling.y_unit
        return Filled(values, *units, unit, unit * reach, size / self._gain, scale, slopes)

    def weighted(self, filled: Filled, of_r: Floats | float, of_f: Floats | float) -> ConeData:
        weights = np.where(self._of_r, of_r, np.where(self._of_f, of_f, 1.0))
        return ConeData(self.structure, filled.values * weights)

    def change(self, z: Floats) -> Floats:
        """up - down."""
        up = z.take(self.up, 1)
        return up - (self.down >= 0) * z.take(self.down, 1) if len(self.signed) else up

    def pullback(self, filled: Filled, gradient: Floats) -> tuple[Floats, Floats, Floats]:
        """A gradient in the values, as one in those of the user's programs, one in the free
        coordinates of θ0 through their bounds, and one in the logarithm of `unit`."""
        table = self._by_source.sum(gradient * self._sign)
        ends = np.cumsum([filled.factors.shape[1], len(self._bounded), len(self._k)])
        of_values, of_room, of_slopes, _ = np.split(table, ends, axis=1)
        count = len(self.index)
        return (
            of_values * filled.factors,
            Groups(self._bounded, count).sum(of_room * self._side * filled.bound_scale),
            Groups(self._k, count).sum(of_slopes * filled.coupling),
        )


class JointPrograms:
    """Those of one metric, each built when it is first needed."""

    def __init__(self, cost: Cost, wants_multipliers: bool = False) -> None:
        self.cost = cost
        self.wants_multipliers = wants_multipliers
        self._built: WeakKeyDictionary[Canonical, dict[bool, JointProgram | None]]
        self._built = WeakKeyDictionary()

    def of(self, program: ConeProgram, *, is_dual: bool) -> JointProgram | None:
        """None where the repair is not of that form."""
        known = self._built.setdefault(program.canonical, {})
        if is_dual not in known:
            fits = _is_of_that_form(program, self.cost, program.systems[is_dual])
            # With a nonlinear cone, the joint multipliers are of size 1 / ε, needed or not.
            fits &= program.structure.dims.polyhedral or not self.wants_multipliers
            known[is_dual] = JointProgram(program, self.cost, is_dual=is_dual) if fits else None
        return known[is_dual]

    def __reduce__(self) -> tuple:
        return JointPrograms, (self.cost, self.wants_multipliers)


def _is_of_that_form(program: ConeProgram, cost: Cost, system: System) -> bool:
    repairable = np.isfinite(cost.weight)
    if program.lift or program.canonical.integer.any() or not cost.separable[repairable].all():
        return False
    if cost.counted.any() or cost.round.any() or cost.relative[cost.pairs.real].any():
        return False
    reached = np.flatnonzero(abs(program.linear) @ repairable)
    parts = program.structure.parts
    own = parts.c if system.is_dual else parts.b
    return bool(
        np.all(reached >= parts.b.start) & np.any((own.start <= reached) & (reached < own.stop))
    )
