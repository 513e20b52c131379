"""Units in which a cone program's rows, columns and data are all near 1.

Each row is divided by its largest entry, and then each column. The rows of a block share a factor.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..arrays import Floats, Mask, is_any
from ..cones.product import cones_of
from ..data import ConeData, Solution, Structure


@dataclass(frozen=True)
class _Tolerances:
    # A smaller row or column counts as empty: products with its reciprocal would overflow.
    empty: float = 1e-200
    # A bound this many times the typical one is a stand-in for infinity.
    loose: float = 1e5
    # Every check asks for the units, and most matrices never change. Up to this size, comparing
    # with the last ones is much quicker than working them out again.
    kept_values: int = 2000


_TOL = _Tolerances()


def _inverse(norms: Floats) -> Floats:
    return 1 / np.where(norms > _TOL.empty, norms, 1)


def _floor(v: Floats) -> Floats:
    """What counts as a small amount of v: 1, unless all of v is smaller."""
    floor = np.fmin(abs(v).max(1, keepdims=True, initial=0), 1.0)
    floor[floor <= _TOL.empty] = 1
    return floor


def _lower_quartile(v: Floats) -> Floats:
    """Of the nonzero sizes."""
    sizes = abs(v)
    sizes.sort(1)
    if len(v) == 1:  # the same, in a third of the time
        return sizes[:, -1 - np.count_nonzero(v) * 3 // 4, None]
    place = -1 - (v != 0).sum(1, keepdims=True) * 3 // 4
    return sizes[np.arange(len(v))[:, None], place]


def _typical(v: Floats, floor: Floats) -> Floats:
    """Not the largest size, so that huge bounds do not set the unit."""
    return np.maximum(floor, _lower_quartile(v))


class _Matrices(NamedTuple):
    """The units that P and A decide."""

    A_size: Floats
    row: Floats
    col: Floats
    curvature: Floats


_last: WeakKeyDictionary[Structure, tuple[bytes, _Matrices]] = WeakKeyDictionary()


def _equilibrated(data: ConeData) -> _Matrices:
    structure = data.structure
    is_small = 0 < data.values.size <= _TOL.kept_values
    key = data.values[:, : structure.parts.b.start].tobytes() if is_small else b""
    if key and (known := _last.get(structure)) and known[0] == key:
        return known[1]
    A_size = abs(data.A)
    row = _inverse(cones_of(structure.dims).block_max(structure.A.by_row.max(A_size)))
    col = _inverse(structure.A.col_max(A_size, row))
    found = _Matrices(A_size, row, col, structure.P.outer(col, col) * data.P)
    if key:
        _last[structure] = key, found
    return found


@dataclass
class Equilibration:
    """Rows first, so that nothing depends on how the user scaled a constraint.

    `row` (B, m) and `col` (B, n) equilibrate A, and `b` and `c` are in those units. `b_floor` and
    `c_floor` (B, 1) are what counts as a small amount of each.
    """

    given: ConeData

    def __post_init__(self) -> None:
        self.A_size, self.row, self.col, self._curvature = _equilibrated(self.given)
        self.b = self.row * self.given.b
        self.b_floor = _floor(self.b)
        self.c = self.col * self.given.c

    @cached_property
    def c_floor(self) -> Floats:
        return _floor(np.concatenate([self.c, self._curvature * self.b_floor], axis=1))

    @cached_property
    def _b_unit(self) -> Floats:
        """Only a row that x = 0 violates says how large x must be. Others may never bind."""
        dims = self.given.structure.dims
        unit = _typical(self.b, self.b_floor)
        if is_any(unit > self.b_floor) and is_any(self.b[unit > _TOL.loose * abs(self.b)]):
            linear = self.b[:, : dims.zero + dims.nonneg]
            demands = np.where((linear < 0) | (np.arange(linear.shape[1]) < dims.zero), linear, 0)
            if demands.size:
                needed = _lower_quartile(demands)
                is_loose = (needed > 0) & (unit > _TOL.loose * needed)
                unit = np.where(is_loose, np.maximum(needed, self.b_floor), unit)
        return unit

    @cached_property
    def _c_unit(self) -> Floats:
        costs = np.concatenate([self.c, self._curvature * self._b_unit], axis=1)
        return _typical(costs, _floor(costs))

    @property
    def x_unit(self) -> Floats:
        return self.col * self._b_unit

    @property
    def y_unit(self) -> Floats:
        return self._row * self._c_unit

    @cached_property
    def _row(self) -> Floats:
        """`row`, but a loose bound is brought down to 1, lest it set a solver's tolerances."""
        dims = self.given.structure.dims
        bounds = slice(dims.zero, dims.zero + dims.nonneg)
        size = self.b[:, bounds] / self._b_unit
        if not is_any(is_loose := size > _TOL.loose):
            return self.row
        row = self.row.copy()
        row[:, bounds] /= np.where(is_loose, size, 1)
        return row

    @property
    def is_loose(self) -> Mask:
        """Marks the rows (B, m) whose bound stands for infinity."""
        return self._row != self.row

    @property
    def big_m_shrinkage(self) -> Floats:
        """(B, n): factors that bring big-M costs near the others, and are 1 elsewhere.

        They are the right units for a variable that such a cost holds at zero.
        """
        return 1 / np.maximum(abs(self.c) / (_TOL.loose * self._c_unit), 1)

    @property
    def least_unit(self) -> Floats:
        """The smaller of the typical entries of b and c."""
        return np.minimum(self._b_unit, self._c_unit)

    @property
    def objective_unit(self) -> Floats:
        return self._b_unit * self._c_unit

    @cached_property
    def factors(self) -> Floats:
        """What each of the program's values is multiplied by."""
        structure = self.given.structure
        primal = self._b_unit
        dual = self._c_unit
        P = structure.P.outer(self.col, self.col)
        A = structure.A.outer(self._row, self.col)
        return np.concatenate([P * (primal / dual), A, self._row / primal, self.col / dual], axis=1)

    @cached_property
    def data(self) -> ConeData:
        return ConeData(self.given.structure, self.given.values * self.factors)

    def scale(self, solution: Solution) -> Solution:
        return Solution(solution.x / self.x_unit, solution.y / self.y_unit, solution.status)

    def undo(self, solution: Solution) -> Solution:
        return Solution(solution.x * self.x_unit, solution.y * self.y_unit, solution.status)
