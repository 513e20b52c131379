"""Two LPs that are solved many times with other bounds, each time from the last basis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..conic.arrays import Floats, Indices, Mask, no_indices
from ..conic.data import ConeData, ConeDims, Status, Structure
from ..conic.pattern import Pattern
from .back_end import Settings
from .highs import HighsModel, Limits

# An entry of Aᵀy under this fraction of its terms is rounding error, and blames no bound.
_CANCELLED = 1e-11
_PRIMAL_SIMPLEX = 4  # a value of the option `simplex_strategy`


class _Side(NamedTuple):
    """For each variable, its tightest bound on one side."""

    value: Floats
    row: Indices  # that states it; -1 for none


class SwitchedRows:
    """Tests subsets of one program's linear rows for feasibility.

    A row with one entry goes to the solver as a variable's bound, which keeps its basis small.
    """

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
        self._A = A.csr(data.A[0])[np.flatnonzero(general)]
        rest = linear_program(self._A, self._b[general], int(general[:zero].sum()), np.zeros(n))
        self._model = HighsModel(rest, settings)
        # Presolve would lose the basis. The primal method's first phase is made for feasibility,
        # on which the dual method often gives up.
        self._model.set_options(presolve="off", simplex_strategy=_PRIMAL_SIMPLEX)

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
        row_lower = np.where(kept & self._is_equation, self._b, -np.inf)[self._general]
        row_upper = np.where(kept, self._b, np.inf)[self._general]
        m, n = self._A.shape
        self._model.set_limits(
            Limits(np.arange(m), row_lower, row_upper),
            Limits(np.arange(n), np.minimum(lower.value, upper.value), upper.value),
        )
        if (status := self._model.run()) == Status.SOLVED:
            return status, self._model.point()[0]
        if status == Status.INFEASIBLE:
            y = self._model.ray() * kept[self._general]
            residual = y @ self._A
            terms = abs(y) @ abs(self._A)
            row = np.where(residual > 0, lower.row, upper.row)  # the bound that can cancel it
            at = (row >= 0) & (abs(residual) > _CANCELLED * terms)
            ray[self._general] = y
            ray[row[at]] = -residual[at] / self._slope[row[at]]
        return status, ray

    def _side(self, kept: Mask, sign: int) -> _Side:
        """Upper bounds for the sign 1, and lower ones for -1."""
        rows = np.flatnonzero(
            kept & ~self._general & (self._is_equation | (sign * self._slope > 0))
        )
        bound = self._b[rows] / self._slope[rows]
        n = self._A.shape[1]
        order = np.argsort(sign * bound)
        columns, first = np.unique(self._column[rows[order]], return_index=True)
        side = _Side(np.full(n, sign * np.inf), np.full(n, -1))
        side.value[columns] = bound[order[first]]
        side.row[columns] = rows[order[first]]
        return side


# Work is counted in stored values that are visited, so that it is the same on any machine.
_SETUP_PASSES = 10  # over the model, before a run's first pivot
_CALL_OVERHEAD = 3000  # stored values that take as long as one call


class ElasticRows(NamedTuple):
    """Ax + Sd ≤ b, with equality in the first `equations` rows."""

    A: sp.csc_array
    S: sp.csc_array
    b: Floats
    equations: int


def linear_program(A: sp.sparray, b: Floats, equations: int, c: Floats) -> ConeData:
    """The least cᵀx with Ax ≤ b, and equality in the first rows."""
    entries = sp.csr_array(A).sorted_indices().tocoo()
    pattern = Pattern(entries.row.astype(int), entries.col.astype(int), A.shape)
    dims = ConeDims(zero=equations, nonneg=len(b) - equations)
    structure = Structure(Pattern.empty((len(c), len(c))), pattern, dims)
    return ConeData(structure, np.concatenate([entries.data, b, c])[None])


class ElasticLP:
    """Minimizes Σ price |d| + cᵀx. An infinite price holds its d at zero.

    The solver gets the dual: the least bᵀy with Aᵀy = -c and |Sᵀy| ≤ price. Its basis has a row for
    each x, and none for a d that has a row to itself. A new price is then a new bound, from which
    the dual simplex method recovers in a few pivots.

    Attributes:
        work: That of all solves so far.
    """

    def __init__(self, rows: ElasticRows, settings: Settings, c: Floats | float = 0.0) -> None:
        A, S, b, equations = rows
        m, n = A.shape
        single = np.flatnonzero(np.diff(S.indptr) == 1)
        self._own_row, first = np.unique(S.indices[S.indptr[single]], return_index=True)
        self._single = single[first]
        self._slope = S.data[S.indptr[self._single]]
        self._shared = np.setdiff1d(np.arange(S.shape[1]), self._single)
        self._shared_row = n + np.arange(len(self._shared))
        self._least = np.where(np.arange(m) < equations, -np.inf, 0)
        self._price = np.full(S.shape[1], np.nan)
        matrix = sp.hstack([A, S[:, self._shared]]).T
        sides = np.append(np.broadcast_to(-c, n), np.zeros(len(self._shared)))
        self._settings = settings
        self._model = HighsModel(linear_program(matrix, sides, n, b), settings)
        no_rows = Limits(no_indices(), np.zeros(0), np.zeros(0))
        self._model.set_limits(no_rows, Limits(np.arange(m), self._least, np.full(m, np.inf)))
        self._size = matrix.nnz + sum(matrix.shape) + _CALL_OVERHEAD
        self._solves = 0
        self.work = 0

    @property
    def mean_work(self) -> float:
        return self.work / self._solves

    def solve(self, price: Floats) -> float | None:
        """The least value, if the solver finds it."""
        if not self._settings.seconds_left:
            return None
        self._set_prices(price)
        status = self._model.run()
        # From now on there is a basis, which only the simplex method keeps.
        self._model.set_options(solver="simplex")
        self._model.is_quick = True
        self._solves += 1
        self.work += self._size * (_SETUP_PASSES + self._model.pivots)
        return -self._model.objective if status == Status.SOLVED else None

    def changes(self) -> Floats:
        """|d|, at the last solution."""
        slack = self._model.reduced_costs()[self._own_row]
        is_equation = self._least[self._own_row] < 0
        d = np.zeros(len(self._price))
        d[self._single] = np.where(is_equation, slack, np.minimum(slack, 0)) / self._slope
        d[self._shared] = self._model.point()[1][self._shared_row]
        return abs(d)

    def multipliers(self) -> Floats:
        return self._model.point()[0]

    def _set_prices(self, price: Floats) -> None:
        is_new = price != self._price
        self._price = price.copy()
        at: Indices = np.flatnonzero(is_new[self._single])
        most = price[self._single[at]] / abs(self._slope[at])
        y = self._own_row[at]
        cols = Limits(y, np.maximum(self._least[y], -most), most)
        at = np.flatnonzero(is_new[self._shared])
        most = price[self._shared[at]]
        self._model.set_limits(Limits(self._shared_row[at], -most, most), cols)
