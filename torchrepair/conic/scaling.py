"""Units in which a cone program's rows, columns and data are all near 1."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..solvers import Array, ConeData, Solution
from .cones import cones_of

_LOOSE = 1e5


def _inverse(norms: Array) -> Array:
    return 1 / np.where(norms > 1e-200, norms, 1)


def _floor(v: Array) -> Array:
    """What counts as a small amount of v: 1, unless all of v is smaller."""
    largest = abs(v).max(1, keepdims=True, initial=0)
    return np.where(largest > 1e-200, np.minimum(largest, 1), 1)


def _typical(v: Array) -> Array:
    """The lower quartile of the nonzero sizes, so that huge bounds do not set the unit."""
    sizes = np.sort(abs(v), axis=1)
    place = v.shape[1] - 1 - (v != 0).sum(1, keepdims=True) * 3 // 4
    return np.maximum(_floor(v), np.take_along_axis(sizes, place, axis=1))


@dataclass
class Scaling:
    """Rows first, so that nothing depends on how the user scaled a constraint."""

    data: ConeData

    def __post_init__(self) -> None:
        shape = self.data.structure
        self.A_size = abs(self.data.A)
        self.row = _inverse(cones_of(shape.dims).block_max(shape.A.by_row.max(self.A_size)))
        self.col = _inverse(shape.A.col_max(self.A_size, self.row))
        self.b = self.row * self.data.b
        self.b_floor = _floor(self.b)
        self._curvature = shape.P.outer(self.col, self.col) * self.data.P
        self.c = self.col * self.data.c
        self.c_floor = _floor(np.concatenate([self.c, self._curvature * self.b_floor], axis=1))

    @cached_property
    def _units(self) -> tuple[Array, Array]:
        primal = _typical(self.b)
        return primal, _typical(np.concatenate([self.c, self._curvature * primal], axis=1))

    @property
    def x_unit(self) -> Array:
        return self.col * self._units[0]

    @property
    def y_unit(self) -> Array:
        return self._row * self._units[1]

    @cached_property
    def _row(self) -> Array:
        """`row`, but smaller for a loose bound that would otherwise set a solver's tolerances."""
        dims, row = self.data.structure.dims, self.row.copy()
        bounds = slice(dims.zero, dims.zero + dims.nonneg)
        row[:, bounds] /= np.maximum(self.b[:, bounds] / (_LOOSE * self._units[0]), 1)
        return row

    @property
    def objective_unit(self) -> Array:
        return self._units[0] * self._units[1]

    @cached_property
    def factors(self) -> Array:
        """What each of the program's values is multiplied by."""
        shape, (primal, dual) = self.data.structure, self._units
        P, A = shape.P.outer(self.col, self.col), shape.A.outer(self._row, self.col)
        return np.concatenate([P * (primal / dual), A, self._row / primal, self.col / dual], axis=1)

    @cached_property
    def scaled(self) -> ConeData:
        return ConeData(self.data.structure, self.data.values * self.factors)

    def scale(self, solution: Solution) -> Solution:
        return Solution(solution.x / self.x_unit, solution.y / self.y_unit, solution.status)

    def unscale(self, solution: Solution) -> Solution:
        return Solution(solution.x * self.x_unit, solution.y * self.y_unit, solution.status)
