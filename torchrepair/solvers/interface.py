"""What every back end takes and gives: a batch of cone programs in, points and statuses out."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from .pattern import Array, Pattern


@dataclass(frozen=True)
class ConeDims:
    """A product of cones, in row order. A PSD block is its scaled upper triangle, by columns."""

    zero: int = 0
    nonneg: int = 0
    soc: tuple[int, ...] = ()
    psd: tuple[int, ...] = ()
    exp: int = 0
    power: tuple[float, ...] = ()

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The number of rows of each kind of cone."""
        psd = sum(k * (k + 1) // 2 for k in self.psd)
        return self.zero, self.nonneg, sum(self.soc), psd, 3 * self.exp, 3 * len(self.power)

    @property
    def polyhedral(self) -> bool:
        return not any(self.sizes[2:])

    def __add__(self, other: ConeDims) -> ConeDims:
        return ConeDims(
            self.zero + other.zero,
            self.nonneg + other.nonneg,
            self.soc + other.soc,
            self.psd + other.psd,
            self.exp + other.exp,
            self.power + other.power,
        )


@dataclass(frozen=True, eq=False)
class Structure:
    """What the programs of a batch share. `P` holds both triangles."""

    P: Pattern
    A: Pattern
    dims: ConeDims

    @property
    def m(self) -> int:
        return self.A.shape[0]

    @property
    def n(self) -> int:
        return self.A.shape[1]

    @cached_property
    def parts(self) -> tuple[slice, slice, slice, slice]:
        """Where P, A, b and c lie in a program's values."""
        a, b, c, end = np.cumsum([self.P.nnz, self.A.nnz, self.m, self.n]).tolist()
        return slice(0, a), slice(a, b), slice(b, c), slice(c, end)

    @property
    def size(self) -> int:
        return self.parts[-1].stop

    @property
    def is_lp(self) -> bool:
        return self.dims.polyhedral and self.P.nnz == 0


class ConeData:
    """A batch of programs: minimize xᵀPx/2 + cᵀx subject to Ax + s = b, s in K."""

    def __init__(self, structure: Structure, values: Array) -> None:
        self.structure, self.values = structure, values
        self.P, self.A, self.b, self.c = (values[:, part] for part in structure.parts)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def broken(self) -> Array:
        """Marks the programs that hold a value that is not finite."""
        return np.logical_not(np.isfinite(self.values).all(axis=1))

    def take(self, index: Array) -> ConeData:
        return ConeData(self.structure, self.values[index])

    def objective(self, x: Array) -> Array:
        return ((self.structure.P.dot(self.P, x) / 2 + self.c) * x).sum(1)


class Status(IntEnum):
    """What a solver claims. Only a checked certificate makes a claim a fact."""

    FAILED = 0
    SOLVED = 1
    INACCURATE = 2
    INFEASIBLE = 3
    UNBOUNDED = 4


@dataclass
class Solution:
    """One row an element. If a solver gives rays, `y` is for infeasible, `x` for unbounded."""

    x: Array
    y: Array
    status: Array

    @classmethod
    def failed(cls, shape: Structure, batch: int) -> Solution:
        return cls(np.zeros((batch, shape.n)), np.zeros((batch, shape.m)), np.zeros(batch, int))

    @property
    def has_point(self) -> Array:
        return (self.status == Status.SOLVED) | (self.status == Status.INACCURATE)

    def take(self, index: Array) -> Solution:
        return Solution(self.x[index], self.y[index], self.status[index])

    def put(self, index: Array, other: Solution) -> None:
        self.x[index], self.y[index], self.status[index] = other.x, other.y, other.status


@dataclass(frozen=True)
class Settings:
    """How to solve."""

    solver: str | None = None  # the back end to try first
    accuracy: float | None = 1e-9  # None leaves the solver's own tolerances
    deadline: float = math.inf  # on time.monotonic()
    rays: bool = False  # make a ray as accurate as can be
    active_set: bool = False  # allow moreau's active-set method for small QPs
    cuda: int | None = None  # the GPU that holds the caller's tensors

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)


def solve_each(data: ConeData, solve_one: Callable[[int], tuple[Array, Array, int]]) -> Solution:
    """Run a solver of single programs over a batch, on every core."""
    if len(data) == 1:
        results = [solve_one(0)]
    else:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            results = list(pool.map(solve_one, range(len(data))))
    x, y, status = zip(*results, strict=True)
    return Solution(np.array(x, float), np.array(y, float), np.array(status, int))
