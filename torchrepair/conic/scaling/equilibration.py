"""Diagonal scalings of cone programs, and the equilibration that brings their data near 1."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Mask, PerElement, is_any
from ..cones.product import cones_of
from ..data import ConeData, Solution, Structure


@dataclass(frozen=True)
class _Tolerances:
    # A smaller row or column counts as empty: products with its reciprocal would overflow.
    empty: float = 1e-200
    # A bound or a cost that is this many times the typical one stands for infinity.
    loose: float = 1e5


_TOL = _Tolerances()


@dataclass(frozen=True)
class Scaling(PerElement):
    """The change of variables x = x_unit x̂, y = y_unit ŷ. It serves any data of one structure."""

    factors: Floats  # (B, structure.size); what each of a program's values is multiplied by
    x_unit: Floats  # (B, n)
    y_unit: Floats  # (B, m)
    objective: Floats  # (B, 1); the old objective over the new

    @staticmethod
    def of(structure: Structure, row: Floats, col: Floats, objective: float = 1.0) -> Scaling:
        """Multiply the rows (B, m) and the columns (B, n), and divide the objective."""
        factors = structure.factors(row, col)
        factors[:, structure.parts.P] /= objective
        factors[:, structure.parts.c] /= objective
        return Scaling(factors, col, row * objective, np.full((len(col), 1), objective))

    def apply(self, data: ConeData) -> ConeData:
        return ConeData(data.structure, data.values * self.factors)

    def scale(self, solution: Solution) -> Solution:
        return Solution(solution.x / self.x_unit, solution.y / self.y_unit, solution.status)

    def undo(self, solution: Solution) -> Solution:
        return Solution(solution.x * self.x_unit, solution.y * self.y_unit, solution.status)


def _inverse(norms: Floats) -> Floats:
    return 1 / np.where(norms > _TOL.empty, norms, 1)


def _capped_norm(v: Floats) -> Floats:
    """min(‖v‖∞, 1), or 1 where v is zero."""
    norm = np.fmin(abs(v).max(1, keepdims=True, initial=0), 1.0)
    norm[norm <= _TOL.empty] = 1
    return norm


def _lower_quartile(v: Floats) -> Floats:
    """Of the nonzero |v|. It is the typical size, as huge bounds would set the largest."""
    sizes = abs(v)
    sizes.sort(1)
    place = -1 - (v != 0).sum(1, keepdims=True) * 3 // 4
    return sizes[np.arange(len(v))[:, None], place]


@dataclass
class Equilibration:
    """Divide each row of A by its largest entry, then each column, and then b and c by their
    typical entries. The rows of a cone share one factor.

    Rows go first, so that nothing depends on how the user scaled a constraint.

    Attributes:
        row, col: The factors (B, m) and (B, n) that equilibrate A.
        A_size: The absolute values of the given A.
        b, c: The given vectors, times those factors.
        b_scale, c_scale: (B, 1); their norms, but at most 1. An absolute tolerance on a residual
            is the relative tolerance times one of these.
    """

    given: ConeData

    def __post_init__(self) -> None:
        structure = self.given.structure
        self.A_size = abs(self.given.A)
        self.row = _inverse(cones_of(structure.dims).block_max(structure.A.by_row.max(self.A_size)))
        self.col = _inverse(structure.A.col_max(self.A_size, self.row))
        self.b = self.row * self.given.b
        self.b_scale = _capped_norm(self.b)
        self.c = self.col * self.given.c

    @cached_property
    def _curvature(self) -> Floats:
        return self.given.structure.P.outer(self.col, self.col) * self.given.P

    @cached_property
    def c_scale(self) -> Floats:
        return _capped_norm(np.concatenate([self.c, self._curvature * self.b_scale], axis=1))

    @cached_property
    def _b_unit(self) -> Floats:
        """Only a row that x = 0 violates says how large x must be. Others may never bind."""
        dims = self.given.structure.dims
        unit = np.maximum(self.b_scale, _lower_quartile(self.b))
        if is_any(unit > self.b_scale) and is_any(self.b[unit > _TOL.loose * abs(self.b)]):
            linear = self.b[:, : dims.zero + dims.nonneg]
            demands = np.where((linear < 0) | (np.arange(linear.shape[1]) < dims.zero), linear, 0)
            if demands.size:
                needed = _lower_quartile(demands)
                is_loose = (needed > 0) & (unit > _TOL.loose * needed)
                unit = np.where(is_loose, np.maximum(needed, self.b_scale), unit)
        return unit

    @cached_property
    def _c_unit(self) -> Floats:
        costs = np.concatenate([self.c, self._curvature * self._b_unit], axis=1)
        return np.maximum(_capped_norm(costs), _lower_quartile(costs))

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
        """(B, n): column factors that bring big-M costs near the others, and are 1 elsewhere."""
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

    @property
    def scaling(self) -> Scaling:
        """The same factors, to be stored and applied to other data."""
        return Scaling(self.factors, self.x_unit, self.y_unit, self.objective_unit)

    def scale(self, solution: Solution) -> Solution:
        return Solution(solution.x / self.x_unit, solution.y / self.y_unit, solution.status)

    def undo(self, solution: Solution) -> Solution:
        return Solution(solution.x * self.x_unit, solution.y * self.y_unit, solution.status)
