"""Primal and dual feasibility in one form, H p ∈ K, so that each method is written once.

The last entry of p is τ, which multiplies the constants; τ = 1 gives the usual constraints.

    primal   p = (x, τ)      τb - Ax ∈ K
    dual     p = (y, w, τ)   Aᵀy + Pw + τc = 0,  y ∈ K*
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..solvers import Array, ConeData, ConeDims, Pattern, Solution, Structure
from .builder import Builder
from .cones import Cones, cones_of


@dataclass(frozen=True, eq=False)
class Side:
    is_dual: bool
    cones: Cones
    pattern: Pattern
    source: Array  # which of the program's values each entry of H is; one past the last means 1
    weight: Array  # and what it is multiplied by
    curved: Array  # the variables x that P acts on
    curved_cols: Array  # where they, or their copy w, stand in p

    @property
    def width(self) -> int:
        return self.pattern.shape[1]

    def matrix(self, values: Array) -> Array:
        """The entries of H, from the values of a batch of programs."""
        padded = np.concatenate([values, np.ones((len(values), 1))], axis=1)
        return padded.take(self.source, axis=1) * self.weight

    def point(self, solution: Solution) -> Array:
        parts = [solution.y, solution.x[:, self.curved]] if self.is_dual else [solution.x]
        return np.concatenate([*parts, np.ones((len(solution.x), 1))], axis=1)

    def inward(self, H: Array, p: Array) -> Array:
        """A direction into the cones whose entries are as large as each row's terms, or τ."""
        cones = self.cones
        pattern, values = cones.rotate_rows(self.pattern, H)
        size = pattern.dot(abs(values), abs(p)) + p[:, -1:]
        return cones.rotate(size * cones.rotate(cones.interior[None]))

    def add_to(self, builder: Builder, H: Array, free_tau: bool = False) -> tuple[Array, Array]:
        """Add H p ∈ K; give the variables and the rows. τ is 1, and no variable, unless free."""
        p, rows = builder.variables(self.width - (not free_tau)), builder.rows(self.cones.dims)
        i, j = self.pattern.rows, self.pattern.cols
        varies = j < len(p)
        builder.add(rows[i[varies]], p[j[varies]], H[:, varies])
        builder.add_constant(rows[i[~varies]], H[:, ~varies])
        return p, rows


def sides_of(shape: Structure) -> tuple[Side, Side]:
    """The primal side and the dual side."""
    m, n, A, P, cones = shape.m, shape.n, shape.A, shape.P, cones_of(shape.dims)
    of_P, of_A, of_b, of_c = (np.arange(part.start, part.stop) for part in shape.parts)
    curved, w = np.unique(P.cols, return_inverse=True)

    def side(is_dual: bool, dims: ConeDims, width: int, blocks: list[tuple]) -> Side:
        columns = zip(*(np.broadcast_arrays(*block) for block in blocks), strict=True)
        rows, cols, source, weight = map(np.concatenate, columns)
        pattern, place = Pattern.covering(rows, cols, (sum(dims.sizes), width))
        order = place.argsort()
        at = m + np.arange(len(curved)) if is_dual else curved
        return Side(is_dual, cones_of(dims), pattern, source[order], weight[order], curved, at)

    primal = [(A.rows, A.cols, of_A, -1.0), (np.arange(m), n, of_b, 1.0)]
    i, j, T = cones.dual_map
    tau = m + len(curved)
    dual = [
        (A.cols, A.rows, of_A, 1.0),
        (P.rows, m + w, of_P, 1.0),
        (np.arange(n), tau, of_c, 1.0),
        (n + i - shape.dims.zero, j, shape.size, T),
    ]
    return (
        side(False, shape.dims, n + 1, primal),
        side(True, replace(shape.dims, zero=n), tau + 1, dual),
    )


def feasibility_program(side: Side, data: ConeData) -> ConeData:
    """One side alone, as a program with no objective."""
    builder = Builder(len(data))
    side.add_to(builder, side.matrix(data.values))
    return builder.build()
