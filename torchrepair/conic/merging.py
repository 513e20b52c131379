"""A smaller program, in which the variables that only help one row each are one for each row.

Under a squared metric, the coefficients of a row are such variables: z has a cost zᵀPz/2 + cᵀz of
its own, and adds aᵀz to that row alone. The best z is then P⁻¹(ta/ν - c), with ν² = aᵀP⁻¹a, for
one number t that costs t²/2. Bounds on z, as those of a trust region, are left out and checked.
"""

from __future__ import annotations

import numpy as np

from .arrays import Mask, divisor
from .builder import Builder
from .cones.product import cones_of
from .data import ConeData, Solution
from .pattern import Groups

# Merging has a cost of its own, so it must remove so many variables, and this share of them all.
_LEAST_REMOVED = 100
_LEAST_SHARE = 0.5


class Merging:
    """`pays` tells whether it is worth it. If so, call `smaller()`, and then `expanded()`."""

    def __init__(self, data: ConeData) -> None:
        structure = data.structure
        dims = data.structure.dims
        A = structure.A
        P = structure.P
        n = structure.n
        self._data = data
        self.pays = P.nnz > _LEAST_REMOVED
        if not self.pays:
            return
        is_bound = (np.diff(A.by_row.offsets) == 1) & ~cones_of(dims).nonlinear
        is_bound[: dims.zero] = False
        curved = np.zeros(n, bool)
        curved[P.rows[(P.rows == P.cols) & (data.P > 0).all(0)]] = True
        self._merged_cols = curved & (np.diff(P.by_row.offsets) == 1)
        self._merged_cols &= np.bincount(A.cols[~is_bound[A.rows]], minlength=n) == 1
        self._entries = self._merged_cols[A.cols] & ~is_bound[A.rows]
        self._kept_rows = np.ones(structure.m, bool)
        self._kept_rows[A.rows[self._merged_cols[A.cols] & is_bound[A.rows]]] = False
        self._rows, self._row_of = np.unique(A.rows[self._entries], return_inverse=True)
        self.pays = self._merged_cols.sum() - len(self._rows) > max(
            _LEAST_REMOVED, _LEAST_SHARE * n
        )

    def smaller(self) -> ConeData:
        data = self._data
        structure = self._data.structure
        builder = Builder(len(self._data))
        A = structure.A
        P = structure.P
        cols = structure.A.cols[self._entries]
        a = data.A[:, self._entries]
        curvature = data.P[:, P.by_row.offsets[cols]]
        by_row = Groups(self._row_of, len(self._rows))
        nu = np.sqrt(by_row.sum(a * a / curvature))
        self._origin = -data.c[:, cols] / curvature
        self._direction = a / curvature / divisor(nu)[:, self._row_of]

        x = builder.variables((~self._merged_cols).sum())
        t = builder.variables(len(self._rows))
        dims = cones_of(structure.dims).select(self._kept_rows)
        builder.rows(dims, data.b[:, self._kept_rows])
        row = self._kept_rows.cumsum() - 1
        col = (~self._merged_cols).cumsum() - 1
        of_A = ~self._merged_cols[A.cols]
        of_P = ~self._merged_cols[P.cols]
        builder.add(row[A.rows[of_A]], col[A.cols[of_A]], -data.A[:, of_A])
        builder.add(row[self._rows], t, -nu)
        builder.add_constant(row[self._rows], -by_row.sum(a * self._origin))
        builder.minimize(x, data.c[:, ~self._merged_cols])
        builder.minimize_quadratic(col[P.rows[of_P]], col[P.cols[of_P]], data.P[:, of_P])
        builder.minimize_quadratic(t, t, 1.0)
        return builder.build()

    def expanded(self, found: Solution) -> tuple[Solution, Mask]:
        """From a solution of `smaller()`; and where it is a solution, as it keeps to the bounds."""
        data = self._data
        A = self._data.structure.A
        count = (~self._merged_cols).sum()
        x = np.zeros_like(data.c)
        y = np.zeros_like(data.b)
        x[:, ~self._merged_cols] = found.x[:, :count]
        y[:, self._kept_rows] = found.y
        x[:, A.cols[self._entries]] = (
            self._origin + self._direction * found.x[:, count + self._row_of]
        )
        holds = (data.b >= A.dot(data.A, x))[:, ~self._kept_rows].all(1)
        return Solution(x, y, found.status), holds & found.has_point
