"""The parametrized cone program, equation (6): θ → (P, A, b, c), sparse and affine."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..conic.arrays import Floats, Mask, is_any, runs
from ..conic.data import ConeData, ConeDims, Structure
from ..conic.pattern import Entries, Pattern
from ..conic.scaling.curtis_reid import curtis_reid_if_needed
from ..conic.systems import System, Systems, Tightening, systems_of
from ..log import log
from .canonical import Canonical, Role
from .lift import Lift

# A bound is absent if it reaches `_INFINITE`, as HiGHS and Clarabel have it, and is also
# `_OUT_OF_REACH` times its row's coefficients. Otherwise the row is merely large.
_INFINITE = 1e20
_OUT_OF_REACH = 1e15
# Batches share a scaling if the sizes of their θ agree within about this many powers of two.
_ALIKE_POWERS = 4
# An entry above this fraction of its Parameter's largest is small by chance, not by its units.
_BY_CHANCE = 2.0**-8
_KEPT_SCALINGS = 8  # the most recent ones


class ConeProgram:
    """Where the problem is not DPP, the map is affine in θ joined by `lift`'s φ(θ).

    Attributes:
        linear, offset: The map.
        constant_term: The slopes and the offset of the objective's constant.
        integer: Marks the integer variables. The program itself is the continuous relaxation.
    """

    def __init__(self, canonical: Canonical, fixed: Floats, lift: Lift | None = None) -> None:
        """`fixed` holds the map's last coordinates, which are not part of θ."""
        self.canonical = canonical
        self.structure = canonical.structure
        self.lift = lift
        count = canonical.map.shape[1] - 1 - len(fixed)
        offset = canonical.map[:, count:] @ np.append(fixed, 1)
        linear = canonical.map[:, :count]
        self.linear = linear[:-1]
        self.offset = offset[:-1]
        self.constant_term = linear[-1:], offset[-1]
        self.integer = canonical.integer
        self._fixed_integers = 0
        self._fixed = fixed
        self._rescaled: dict[bytes, ConeProgram] = {}

    def rescaled_for(self, theta: Floats, parameters: list[slice]) -> ConeProgram:
        """With its variables in Curtis and Reid's scaling for a batch (B, k), if it needs that."""
        sizes = abs(theta).max(0, initial=0, where=np.isfinite(theta))
        for at in parameters:
            largest = sizes[at].max(initial=0)
            sizes[at][sizes[at] > _BY_CHANCE * largest] = largest
        powers = (np.frexp(sizes)[1] + 1) // _ALIKE_POWERS
        key = powers.tobytes() + sizes.astype(bool).tobytes()
        if (program := self._rescaled.get(key)) is None:
            # Unequal factors keep the entries from cancelling by chance.
            typical = np.exp2(powers * _ALIKE_POWERS + np.sin(np.arange(len(sizes))))
            data = self.data(np.where(sizes, typical, 0)[None])
            scaling = (
                None if data.broken[0] else curtis_reid_if_needed(data, self.canonical.of_objective)
            )
            program = self
            if scaling:
                log.debug("scaling: Curtis and Reid's, as the user's units spread the data too far")
                program = ConeProgram(self.canonical.rescaled(scaling, rows_too=False), self._fixed)
            self._rescaled = dict(list(self._rescaled.items())[-_KEPT_SCALINGS:]) | {key: program}
        return program

    def pinned(self, x: Floats) -> ConeProgram:
        """The continuous program in which equations fix the integer variables at their x (n,)."""
        old = self.structure
        cols = np.flatnonzero(self.integer)
        count = len(cols)
        parts = old.parts
        rows = np.append(np.arange(count), old.A.rows + count)
        A = Pattern(rows, np.append(cols, old.A.cols), (old.m + count, old.n))
        places = np.repeat([parts.A.start, parts.b.start], count)
        source = np.insert(np.arange(old.size), places, old.size)

        other = ConeProgram.__new__(ConeProgram)
        other.canonical = self.canonical
        other.lift = self.lift
        other.constant_term = self.constant_term
        other.structure = Structure(old.P, A, old.dims + ConeDims(zero=count))
        zeros = sp.csr_array((1, self.linear.shape[1]))
        other.linear = sp.vstack([self.linear, zeros], format="csr")[source]
        other.offset = np.insert(self.offset, places, np.append(np.ones(count), x[cols].round()))
        other.integer = np.zeros(old.n, bool)
        other._fixed_integers = count
        return other

    def tightened(self, tightening: Tightening) -> ConeProgram:
        """The program whose data are this one's, with the margins taken off."""
        structure = self.structure
        A = structure.A
        _, of_A, of_b, of_c = structure.parts
        places = of_c.start + A.cols, np.arange(of_A.start, of_A.stop)
        shift = sp.csr_array((tightening.multiplier[A.rows], places), shape=(structure.size,) * 2)
        other = ConeProgram(self.canonical, self._fixed, self.lift)
        other.linear = self.linear + shift @ self.linear
        other.offset = self.offset + shift @ self.offset
        other.offset[of_b] -= tightening.slack
        return other

    @cached_property
    def systems(self) -> Systems:
        """The dual system is the relaxation's, since an integer variable can diverge too."""
        primal, dual = systems_of(self.structure)
        if self._fixed_integers:
            dual = replace(dual, weight=dual.weight * (dual.pattern.cols >= self._fixed_integers))
        return Systems(primal, dual)

    def takes_margin(self, system: System) -> Mask:
        """Marks the rows that the user's margin is for. Those that define a function within a
        constraint are not, or their margins would add up in that constraint."""
        if system.is_dual:
            return np.ones(system.cones.size, bool)
        within = (self.canonical.role == Role.DEFINITION) & (self.canonical.owner >= 0)
        return np.append(np.ones(self._fixed_integers, bool), ~within)

    @cached_property
    def binding_rows(self) -> Mask | None:
        """Marks the rows of the primal system that some x could fail to meet. None if all could."""
        idle = self.canonical.of_objective
        if not idle.any() or self.canonical.objective_has_domain:
            return None
        return np.append(np.ones(self._fixed_integers, bool), ~idle)

    @cached_property
    def has_objective(self) -> bool:
        of_c = self.structure.parts.c
        return bool(self.structure.P.nnz or self.offset[of_c].any() or self.linear[of_c].nnz)

    @cached_property
    def slopes(self) -> tuple[Entries, ...]:
        """For each system, the derivative of H's entries (the rows) in θ and φ (the columns)."""
        linear = self.linear
        lengths = np.append(np.diff(linear.indptr), 0)  # one past the last value is a constant
        slopes = []
        for system in self.systems:
            counts = lengths[system.source]
            entry = np.repeat(np.arange(len(counts)), counts)
            at = runs(linear.indptr[system.source], counts)
            values = linear.data[at] * system.weight[entry]
            slopes.append(Entries(entry, linear.indices[at], values))
        return tuple(slopes)

    @cached_property
    def _transposed(self) -> sp.csr_array:
        return self.linear.T.tocsr()

    def _lifted(self, theta: Floats) -> Floats:
        return np.concatenate([theta, self.lift(theta)], axis=1) if self.lift else theta

    def _values(self, theta: Floats) -> Floats:
        return np.add((self.linear @ self._lifted(theta).T).T, self.offset, order="C")

    def _absent(self, values: Floats) -> Mask:
        """Marks the values of the inequalities whose bound is infinite."""
        structure = self.structure
        dims = self.structure.dims
        rows = values[:, structure.parts.b] >= _INFINITE
        rows[:, : dims.zero] = rows[:, dims.zero + dims.nonneg :] = False
        absent = np.zeros(values.shape, bool)
        if rows.any():
            largest = structure.A.by_row.max(abs(values[:, structure.parts.A]))
            rows &= values[:, structure.parts.b] / _OUT_OF_REACH >= largest
            absent[:, structure.parts.A] = rows[:, structure.A.rows]
            absent[:, structure.parts.b] = rows
        return absent

    def absent(self, theta: Floats) -> Mask:
        return self._absent(self._values(theta))

    def data(self, theta: Floats, slack: float = 1.0) -> ConeData:
        """The programs of a batch. An inequality with an infinite bound becomes 0 ≤ slack."""
        data = ConeData(self.structure, self._values(theta))
        if is_any(data.b >= _INFINITE):
            absent = self._absent(data.values)
            data.values[absent] = 0
            data.b[absent[:, self.structure.parts.b]] = slack
        return data

    def pullback(self, theta: Floats, gradient: Floats) -> Floats:
        """A gradient in the program's values, as a gradient in θ."""
        if (self.offset >= _INFINITE).any() or (abs(theta) >= _INFINITE).any():
            gradient = np.where(self.absent(theta), 0, gradient)
        direct, through = np.split((self._transposed @ gradient.T).T, [theta.shape[1]], axis=1)
        if self.lift:
            return direct + self.lift.pattern.transposed_dot(self.lift.jacobian(theta), through)
        return direct

    def objective(self, theta: Floats, x: Floats) -> Floats:
        """The value of the objective, as one to minimize."""
        linear, constant = self.constant_term
        return self.data(theta).objective(x) + (linear @ self._lifted(theta).T)[0] + constant
