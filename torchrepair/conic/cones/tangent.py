"""How a slack s and its multiplier y can move, to first order, and stay complementary."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats, Indices
from ...core.pattern import Groups

# An eigenvalue of the projection's derivative that is nearer to 1 is 1, but for rounding.
_ROUNDING = 1e-14


class BlockTangent(NamedTuple):
    """For blocks of one cone: dy = Tᵀt, T ds = -Wt + αu and uᵀt = 0, for some t and α."""

    i: Indices
    j: Indices
    values: Floats  # (..., blocks, entries), of T[i, j]
    softness: Floats  # (..., blocks, size), the diagonal W; 1 where T's row is zero
    free: Floats | None = None  # the same shape, u

    @classmethod
    def of_eigenpairs(cls, values: Floats, vectors: Floats) -> BlockTangent:
        """Those of the projection's derivative, with the vectors as columns."""
        values = np.where(values > 1 - _ROUNDING, 1, np.maximum(values, 0))
        T = np.sqrt(1 - values)[..., None] * vectors.mT
        i, j = np.indices(T.shape[-2:]).reshape(2, -1)
        return cls(i, j, T.reshape(*T.shape[:-2], -1), values)


class Places:
    """Where a product of cones has the entries of T and u. That is the same at every point."""

    def __init__(
        self, first: int, size: int, i: Indices, j: Indices, free_rows: Indices, free_cols: Indices
    ) -> None:
        self.first = first  # of the nonlinear rows, which alone have entries
        self.i = i
        self.j = j
        self.free_rows = free_rows
        self.free_cols = free_cols  # one for each α
        self.free_count = int(free_cols[-1]) + 1 if len(free_cols) else 0
        self.by_row = Groups(i - first, size - first)
        self.by_col = Groups(j - first, size - first)


class Tangent:
    """The same for a product of cones. On a linear row, T is 1 if it `binds`, and otherwise 0."""

    def __init__(self, places: Places, softness: Floats, values: Floats, free: Floats) -> None:
        self.places = places
        self.softness = softness  # (B, m)
        self.values = values  # (B, entries), as is the next
        self.free = free
        self.binds = softness < 1

    def times(self, r: Floats) -> Floats:
        out = r * self.binds
        if len((at := self.places).i):
            out[:, at.first :] = at.by_row.sum(self.values * r.take(at.j, 1))
        return out

    def transposed_times(self, t: Floats) -> Floats:
        out = t * self.binds
        if len((at := self.places).i):
            out[:, at.first :] = at.by_col.sum(self.values * t.take(at.i, 1))
        return out
