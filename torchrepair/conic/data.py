"""A batch of cone programs, the product of cones that they share, and a solver's answer."""

from __future__ import annotations

from dataclasses import dataclass, fields
from enum import IntEnum
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from .arrays import Floats, Indices, Mask
from .pattern import Pattern


@dataclass(frozen=True)
class ConeDims:
    """A product of cones, with a field for each kind, in row order.

    A kind whose blocks are all alike has their count. Any other has a number for each block.
    """

    zero: int = 0
    nonneg: int = 0
    soc: tuple[int, ...] = ()  # lengths
    psd: tuple[int, ...] = ()  # orders; a block is its scaled upper triangle, by columns
    exp: int = 0
    power: tuple[float, ...] = ()  # exponents

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The number of rows of each kind."""
        psd = sum(k * (k + 1) // 2 for k in self.psd)
        return self.zero, self.nonneg, sum(self.soc), psd, 3 * self.exp, 3 * len(self.power)

    @cached_property
    def kinds(self) -> frozenset[str]:
        """The kinds that are present."""
        return frozenset(compress(CONE_KINDS, self.sizes))

    @cached_property
    def polyhedral(self) -> bool:
        return self.kinds <= LINEAR_KINDS

    @cached_property
    def _hash(self) -> int:
        return hash(tuple(getattr(self, kind) for kind in CONE_KINDS))

    def __hash__(self) -> int:
        return self._hash

    def start(self, kind: str) -> int:
        """The first row of a kind."""
        return sum(self.sizes[: CONE_KINDS.index(kind)])

    def select(self, kept: Mask) -> ConeDims:
        """The product of some of the blocks."""
        chosen: dict[str, Any] = {}
        for kind in CONE_KINDS:
            blocks = getattr(self, kind)
            is_count = not isinstance(blocks, tuple)
            own, kept = np.split(kept, [blocks if is_count else len(blocks)])
            chosen[kind] = int(own.sum()) if is_count else tuple(compress(blocks, own))
        return ConeDims(**chosen)

    def __add__(self, other: ConeDims) -> ConeDims:
        return ConeDims(*(getattr(self, kind) + getattr(other, kind) for kind in CONE_KINDS))


CONE_KINDS = tuple(kind.name for kind in fields(ConeDims))
LINEAR_KINDS = frozenset({"zero", "nonneg"})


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
