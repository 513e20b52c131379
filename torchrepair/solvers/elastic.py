"""An elastic LP in one simplex solver, which is solved again and again under other prices."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..core.arrays import Floats, Indices
from ..core.cone_data import ConeData, Status, Structure
from ..core.cone_dims import ConeDims
from ..core.pattern import Pattern
from .back_end import Settings
from .highs import HighsModel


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
