"""How a slack s and its multiplier y can move, to first order, and stay complementary."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats, Indices, Mask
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


@dataclass
class Tangent:
    """The same for a product of cones. On a linear row, T is 1 if it `binds`, and otherwise 0."""

    softness: Floats  # (B, m)
    first: int  # of the nonlinear rows, for which the rest is given
    i: Indices
    j: Indices
    values: Floats  # (B, entries)
    free_rows: Indices
    free_cols: Indices  # one for each α
    free: Floats  # (B, entries)

    @cached_property
    def binds(self) -> Mask:
        return self.softness < 1

    @property
    def free_count(self) -> int:
        return int(self.free_cols[-1]) + 1 if len(self.free_cols) else 0

    @cached_property
    def _by_row(self) -> Groups:
        return Groups(self.i - self.first, self.softness.shape[1] - self.first)

    @cached_property
    def _by_col(self) -> Groups:
        return Groups(self.j - self.first, self.softness.shape[1] - self.first)

    def times(self, r: Floats) -> Floats:
        out = r * self.binds
        if len(self.i):
            out[:, self.first :] = self._by_row.sum(self.values * r.take(self.j, axis=1))
        return out

    def transposed_times(self, t: Floats) -> Floats:
        out = t * self.binds
        if len(self.i):
            out[:, self.first :] = self._by_col.sum(self.values * t.take(self.i, axis=1))
        return out
