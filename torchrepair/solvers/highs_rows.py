"""Linear rows in one simplex solver, which switches them off and on between its solves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Indices, Mask
from ..core.cone_data import ConeData, Status, Structure
from ..core.cone_dims import ConeDims
from ..core.pattern import Pattern
from .back_end import Settings
from .highs import HighsModel

# A smaller share of a column's terms is their rounding error, for which no bound is to blame.
_CANCELLED = 1e-11


class _Side(NamedTuple):
    """For each variable, its tightest bound on one side."""

    value: Floats
    row: Indices  # that states it; -1 for none


class SwitchedRows:
    """A row with one entry goes to the solver as a variable's bound, which keeps its basis small.
    Each solve starts from the last one's basis."""

    def __init__(self, data: ConeData, settings: Settings) -> None:
        A = data.structure.A
        zero = data.structure.dims.zero
        m, n = data.structure.A.shape
        single = (np.bincount(A.rows, minlength=m) == 1)[A.rows] & (data.A[0] != 0)
        self._b = data.b[0]
        self._is_equation = np.arange(m) < zero
        self._column = np.zeros(m, int)
        self._slope = np.zeros(m)
        self._column[A.rows[single]] = A.cols[single]
        self._slope[A.rows[single]] = data.A[0, single]
        self._general = general = self._slope == 0
        count = int(general.sum())
        equations = int(general[:zero].sum())
        pattern = Pattern((general.cumsum() - 1)[A.rows[~single]], A.cols[~single], (count, n))
        dims = ConeDims(zero=equations, nonneg=count - equations)
        values = np.concatenate([data.A[0, ~single], self._b[general], np.zeros(n)])
        self._data = ConeData(Structure(Pattern.empty((n, n)), pattern, dims), values[None])
        self._model = HighsModel(self._data, settings)

    def solve(self, kept: Mask) -> tuple[Status, Floats]:
        """The status of these rows, with a point if it is SOLVED, or else a claimed Farkas ray."""
        lower = self._side(kept, -1)
        upper = self._side(kept, 1)
        ray = np.zeros(len(kept))
        meets = np.isclose(lower.value, upper.value, rtol=_CANCELLED, atol=0)
        if (overlap := np.where(meets, 0, lower.value - upper.value)).max() > 0:
            column = overlap.argmax()
            for side, sign in ((lower, -1), (upper, 1)):
                ray[side.row[column]] = sign / self._slope[side.row[column]]
            return Status.INFEASIBLE, ray
        self._model.limit_to(kept[self._general], np.minimum(lower.value, upper.value), upper.value)
        if (status := self._model.run()) == Status.SOLVED:
            return status, self._model.point()[0]
        if status == Status.INFEASIBLE:
            y = self._model.ray()[None] * kept[self._general]
            A = self._data.structure.A
            values = self._data.A
            residual = A.transposed_dot(values, y)[0]
            terms = A.transposed_dot(abs(values), abs(y))[0]
            row = np.where(residual > 0, lower.row, upper.row)  # the bound that can cancel it
            at = (row >= 0) & (abs(residual) > _CANCELLED * terms)
            ray[self._general] = y[0]
            ray[row[at]] = -residual[at] / self._slope[row[at]]
        return status, ray

    def _side(self, kept: Mask, sign: int) -> _Side:
        """Upper bounds for the sign 1, and lower ones for -1."""
        rows = np.flatnonzero(
            kept & ~self._general & (self._is_equation | (sign * self._slope > 0))
        )
        bound = self._b[rows] / self._slope[rows]
        n = self._data.structure.n
        order = np.argsort(sign * bound)
        columns, first = np.unique(self._column[rows[order]], return_index=True)
        side = _Side(np.full(n, sign * np.inf), np.full(n, -1))
        side.value[columns] = bound[order[first]]
        side.row[columns] = rows[order[first]]
        return side
