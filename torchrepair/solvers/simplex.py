"""Linear rows in one simplex solver, which switches them off and on between its solves.

An elastic LP in one simplex solver, which is solved again and again under other prices.

LPs of which most rows will not bind: by the simplex method, for as long as that bears out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from ..conic.arrays import Floats, Indices, Mask
from ..conic.data import ConeData, ConeDims, Solution, Status, Structure
from ..conic.pattern import Pattern
from ..log import log
from .back_end import Settings
from .highs import HIGHS, HighsModel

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


@dataclass(frozen=True)
class _Work:
    """Work is counted in stored values that are visited, so that it is the same on any machine."""

    # A run visits the model so many times before its first pivot,
    passes: int = 10
    # and a call costs as much as a model of this size.
    least_size: int = 3000


_WORK = _Work()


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


class ElasticLP(HighsModel):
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
        super().__init__(linear_program(matrix, sides, n, b), settings)
        self._highs.changeColsBounds(m, np.arange(m), self._least, np.full(m, np.inf))
        self._size = matrix.nnz + sum(matrix.shape) + _WORK.least_size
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
        status = self.run()
        info = self._highs.getInfo()
        self._solves += 1
        if self._solves == 1:
            self._set("solver", "simplex")  # any other would lose the basis
            self._is_quick = True
        self.work += self._size * (_WORK.passes + max(info.simplex_iteration_count, 0))
        return -info.objective_function_value if status == Status.SOLVED else None

    def changes(self) -> Floats:
        """|d|, at the last solution."""
        found = self._highs.getSolution()
        slack = np.array(found.col_dual)[self._own_row]
        is_equation = self._least[self._own_row] < 0
        d = np.zeros(len(self._price))
        d[self._single] = np.where(is_equation, slack, np.minimum(slack, 0)) / self._slope
        d[self._shared] = np.array(found.row_dual)[self._shared_row]
        return abs(d)

    def multipliers(self) -> Floats:
        return np.array(self._highs.getSolution().col_value)

    def _set_prices(self, price: Floats) -> None:
        is_new = price != self._price
        self._price = price.copy()
        at: Indices = np.flatnonzero(is_new[self._single])
        most = price[self._single[at]] / abs(self._slope[at])
        y = self._own_row[at]
        self._highs.changeColsBounds(len(y), y, np.maximum(self._least[y], -most), most)
        at = np.flatnonzero(is_new[self._shared])
        most = price[self._shared[at]]
        self._highs.changeRowsBounds(len(at), self._shared_row[at], -most, most)


@dataclass(frozen=True)
class _Patience:
    # With no more rows, even a stalled simplex method is soon done.
    rows: int = 5000
    # It gets this many pivots, and more for each variable, which is about twice what a grid needs.
    pivots: int = 1000
    pivots_each: float = 0.4


_PATIENCE = _Patience()


class _Impatient(HighsModel):
    """On a meshed network, the simplex method can take thousands of dense pivots that gain nothing.
    The interior-point method always takes about a plain solve's time, and ends at a vertex too."""

    def run_within(self, pivots: int) -> Status:
        _, usual = self._highs.getOptionValue("simplex_iteration_limit")
        self._set("simplex_iteration_limit", pivots)
        status = self.run_to_a_verdict()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kIterationLimit:
            return status
        log.debug("retry: by HiGHS's interior-point method, after %d pivots", pivots)
        self._highs.clearSolver()
        self._set("simplex_iteration_limit", usual)
        self._set("solver", "ipm")
        return self.run()


def _solve(data: ConeData, settings: Settings) -> Solution:
    structure = data.structure
    settings = replace(settings, few_pivots=True)
    if structure.m <= _PATIENCE.rows:
        return HIGHS.solve(data, settings)
    solution = Solution.failed(structure, len(data))
    pivots = _PATIENCE.pivots + int(_PATIENCE.pivots_each * structure.n)
    for i in range(len(data)):
        model = _Impatient(data.take(np.array([i])), settings)
        if model.run_within(pivots) == Status.SOLVED:
            solution.status[i] = Status.SOLVED
            solution.x[i], solution.y[i] = model.point()
    return solution


FEW_PIVOTS = replace(HIGHS, solve=_solve)
