"""The primal and dual feasibility systems in one form, H p ∈ K, so each method is written once.

The last entry of p is τ, which multiplies the constants; τ = 1 gives the usual constraints.

    primal   p = (x, τ)      τb - Ax ∈ K
    dual     p = (y, w, τ)   Aᵀy + Pw + τc = 0,  y ∈ K*
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from .arrays import Floats, Indices
from .builder import Builder
from .cones.product import Cones, cones_of
from .data import ConeData, ConeDims, Solution, Structure
from .pattern import Groups, Pattern


class Placement(NamedTuple):
    """Where a system went in a `Builder`."""

    p: Indices
    rows: Indices


@dataclass(frozen=True, eq=False)
class System:
    is_dual: bool
    cones: Cones
    pattern: Pattern
    source: Indices  # which of the program's values each entry of H is; one past the last means 1
    weight: Floats  # and what it is multiplied by
    quadratic: Indices  # the variables x that P acts on
    quadratic_cols: Indices  # where they, or their copy w, stand in p

    @property
    def width(self) -> int:
        return self.pattern.shape[1]

    @cached_property
    def equation_entries(self) -> Indices:
        """Those of H that are in an equation, and multiply no τ."""
        pattern = self.pattern
        is_equation = pattern.rows < self.cones.dims.zero
        return np.flatnonzero(is_equation & (pattern.cols < self.width - 1))

    @cached_property
    def equation_columns(self) -> Indices:
        """The entries of p that they multiply."""
        return np.unique(self.pattern.cols[self.equation_entries])

    def matrix(self, values: Floats) -> Floats:
        """The entries of H, from the values of a batch of programs."""
        padded = np.concatenate([values, np.ones((len(values), 1))], axis=1)
        return padded.take(self.source, axis=1) * self.weight

    def pullback(self, weight: Floats, p: Floats, size: int) -> Floats:
        """The gradient of weightᵀ H p in the program's values, of which there are `size`."""
        terms = self.pattern.outer(weight, p) * self.weight
        return Groups(self.source, size + 1).sum(terms)[:, :-1]

    def point(self, solution: Solution) -> Floats:
        parts = [solution.y, solution.x[:, self.quadratic]] if self.is_dual else [solution.x]
        return np.concatenate([*parts, np.ones((len(solution.x), 1))], axis=1)

    def inward(self, H: Floats, p: Floats) -> Floats:
        """A direction into the cones whose entries are as large as each row's terms, or τ."""
        cones = self.cones
        pattern, values = cones.rotate_rows(self.pattern, H)
        size = pattern.dot(abs(values), abs(p)) + p[:, -1:]
        return cones.rotate(size * cones.rotate(cones.interior[None]))

    def add_to(self, builder: Builder, H: Floats, *, free_tau: bool = False) -> Placement:
        """Add H p ∈ K; give the variables and the rows. τ is 1, and no variable, unless free."""
        p = builder.variables(self.width - (not free_tau))
        rows = builder.rows(self.cones.dims)
        i = self.pattern.rows
        j = self.pattern.cols
        varies = j < len(p)
        builder.add(rows[i[varies]], p[j[varies]], H[:, varies])
        builder.add_constant(rows[i[~varies]], H[:, ~varies])
        return Placement(p, rows)


class Systems(NamedTuple):
    primal: System
    dual: System


Points: TypeAlias = dict[System, Floats]  # p for each system, (B, width)
Margins: TypeAlias = dict[System, Floats]  # how far inside its cones H p is to stay, (B, rows)


def take_margins(margins: Margins | None, index: Indices) -> Margins | None:
    return margins and {system: each[index] for system, each in margins.items()}


_known: WeakKeyDictionary[Structure, Systems] = WeakKeyDictionary()


def systems_of(structure: Structure) -> Systems:
    if structure not in _known:
        _known[structure] = _systems(structure)
    return _known[structure]


def _systems(structure: Structure) -> Systems:
    m = structure.m
    n = structure.n
    A = structure.A
    P = structure.P
    cones = cones_of(structure.dims)
    of_P, of_A, of_b, of_c = (np.arange(part.start, part.stop) for part in structure.parts)
    quadratic, w = np.unique(P.cols, return_inverse=True)

    def system(dims: ConeDims, width: int, blocks: list[tuple], *, is_dual: bool) -> System:
        columns = zip(*(np.broadcast_arrays(*block) for block in blocks), strict=True)
        rows, cols, source, weight = map(np.concatenate, columns)
        pattern, place = Pattern.covering(rows, cols, (sum(dims.sizes), width))
        order = place.argsort(kind="stable")
        at = m + np.arange(len(quadratic)) if is_dual else quadratic
        return System(is_dual, cones_of(dims), pattern, source[order], weight[order], quadratic, at)

    primal = [(A.rows, A.cols, of_A, -1.0), (np.arange(m), n, of_b, 1.0)]
    i, j, T = cones.dual_map
    tau = m + len(quadratic)
    dual = [
        (A.cols, A.rows, of_A, 1.0),
        (P.rows, m + w, of_P, 1.0),
        (np.arange(n), tau, of_c, 1.0),
        (n + i - structure.dims.zero, j, structure.size, T),
    ]
    return Systems(
        system(structure.dims, n + 1, primal, is_dual=False),
        system(replace(structure.dims, zero=n), tau + 1, dual, is_dual=True),
    )


def feasibility_program(system: System, data: ConeData) -> ConeData:
    """One system alone, as a program with no objective."""
    builder = Builder(len(data))
    system.add_to(builder, system.matrix(data.values))
    return builder.build()


@dataclass(frozen=True)
class Tightening:
    """Margins, as a change of data: s - `slack` must be in K, and y - `multiplier` in its dual.

    Both are (m,). The tightened program is solvable exactly if the given one is with the margins.
    """

    slack: Floats
    multiplier: Floats

    @classmethod
    def of(cls, structure: Structure, margins: dict[System, Floats]) -> Tightening:
        slack, multiplier = np.zeros((2, structure.m))
        for system, margin in margins.items():
            if system.is_dual:
                multiplier[structure.dims.zero :] = margin[structure.n :]
            else:
                slack = margin
        return cls(slack, multiplier)

    def apply(self, data: ConeData) -> ConeData:
        tight = ConeData(data.structure, data.values.copy())
        y = np.tile(self.multiplier, (len(data), 1))
        # A row with nothing in it stands for an infinite bound, and needs no margin.
        present = (data.b != 0) | (data.structure.A.by_row.max(abs(data.A)) > 0)
        tight.b -= self.slack * cones_of(data.structure.dims).block_max(present.astype(float))
        tight.c += data.structure.A.transposed_dot(data.A, y)
        return tight

    def pullback(self, structure: Structure, gradient: Floats) -> Floats:
        """A gradient in the values that `apply` gives, as one in those that it takes."""
        out = ConeData(structure, gradient.copy())
        out.A += structure.A.outer(np.tile(self.multiplier, (len(out), 1)), out.c)
        return out.values
