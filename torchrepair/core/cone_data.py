"""A batch of cone programs, and a solver's answer to it."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Indices, Mask
from .cone_dims import ConeDims
from .pattern import Pattern


class Parts(NamedTuple):
    """Where P, A, b and c lie in a program's values."""

    P: slice
    A: slice
    b: slice
    c: slice


@dataclass(frozen=True, eq=False)
class Structure:
    """What the programs of a batch share. `P` holds both triangles."""

    P: Pattern
    A: Pattern
    dims: ConeDims

    @cached_property
    def m(self) -> int:
        return self.A.shape[0]

    @cached_property
    def n(self) -> int:
        return self.A.shape[1]

    @cached_property
    def parts(self) -> Parts:
        a, b, c, end = np.cumsum([self.P.nnz, self.A.nnz, self.m, self.n]).tolist()
        return Parts(slice(0, a), slice(a, b), slice(b, c), slice(c, end))

    @cached_property
    def key(self) -> tuple:
        """Equal for structures that are alike."""
        indices = (self.P.rows, self.P.cols, self.A.rows, self.A.cols)
        return self.dims, self.n, *(each.astype(int, copy=False).tobytes() for each in indices)

    @cached_property
    def size(self) -> int:
        return self.parts.c.stop

    def factors(self, row: Floats, col: Floats) -> Floats:
        """What each value is multiplied by, if the rows (B, m) and the columns (B, n) are."""
        return np.concatenate([self.P.outer(col, col), self.A.outer(row, col), row, col], axis=1)

    @property
    def is_lp(self) -> bool:
        return self.dims.polyhedral and self.P.nnz == 0


class ConeData:
    """A batch of programs: minimize xᵀPx/2 + cᵀx subject to Ax + s = b, s in K.

    `values` has shape (B, structure.size). P, A, b and c are views of it.
    """

    def __init__(self, structure: Structure, values: Floats) -> None:
        self.structure = structure
        self.values = values
        parts = structure.parts
        self.P = values[:, parts.P]
        self.A = values[:, parts.A]
        self.b = values[:, parts.b]
        self.c = values[:, parts.c]

    def __len__(self) -> int:
        return len(self.values)

    @property
    def broken(self) -> Mask:
        """Marks the programs that hold a value that is not finite."""
        return np.logical_not(np.isfinite(self.values).all(axis=1))

    def take(self, index: Indices | slice) -> ConeData:
        return ConeData(self.structure, self.values[index])

    def without_objective(self) -> ConeData:
        old = self.structure
        values = np.concatenate([self.A, self.b, 0 * self.c], axis=1)
        return ConeData(Structure(Pattern.empty(old.P.shape), old.A, old.dims), values)

    def objective(self, x: Floats) -> Floats:
        return ((self.structure.P.dot(self.P, x) / 2 + self.c) * x).sum(1)


class Status(IntEnum):
    """What a solver claims. Only a checked certificate makes a claim a fact."""

    FAILED = 0
    SOLVED = 1
    INACCURATE = 2
    INFEASIBLE = 3
    UNBOUNDED = 4


# Tables, since NumPy is slow to compare an array with a member of an enumeration.
_HAS_POINT = np.isin(list(Status), [Status.SOLVED, Status.INACCURATE])
_CLAIMS_UNSOLVABLE = np.isin(list(Status), [Status.INFEASIBLE, Status.UNBOUNDED])


@dataclass
class Solution:
    """One row an element. If a solver gives rays, `y` is for infeasible, `x` for unbounded."""

    x: Floats  # (B, n)
    y: Floats  # (B, m)
    status: Indices  # (B,), each a `Status`

    @classmethod
    def failed(cls, structure: Structure, batch: int) -> Solution:
        return cls(
            np.zeros((batch, structure.n)), np.zeros((batch, structure.m)), np.zeros(batch, int)
        )

    @staticmethod
    def status_if(is_solved: Mask) -> Indices:
        """SOLVED, or else FAILED."""
        return is_solved.astype(int)

    @property
    def has_point(self) -> Mask:
        return _HAS_POINT[self.status]

    @property
    def claims_unsolvable(self) -> Mask:
        return _CLAIMS_UNSOLVABLE[self.status]

    def fits(self, data: ConeData) -> bool:
        """Whether it has the shape of a solution of those programs."""
        return (self.x.shape, self.y.shape) == (data.c.shape, data.b.shape)

    def take(self, index: Indices | Mask | slice) -> Solution:
        return Solution(self.x[index], self.y[index], self.status[index])

    def put(self, index: Indices, other: Solution) -> None:
        self.x[index] = other.x
        self.y[index] = other.y
        self.status[index] = other.status
