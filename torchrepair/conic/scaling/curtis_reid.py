"""Scale a program by least squares on logarithms: minimize Σ wᵢⱼ² (log|aᵢⱼ| + rᵢ + cⱼ)².

Equilibration sees only the largest entries, so in x ≤ 1e12 y the x all but vanishes from its row,
and it cannot reach into the cone of x² ≤ 1e18. This scaling undoes whatever units the user chose.
But a noisy 1e-17 sways it too, so it is used only where equilibration leaves a harmful spread.
See Curtis and Reid, "On the automatic scaling of matrices for Gaussian elimination", 1972.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from ..arrays import Floats, Indices, Mask
from ..cones.product import cones_of
from ..data import ConeData, Structure
from ..pattern import Pattern
from .equilibration import Equilibration


@dataclass(frozen=True)
class _Tolerances:
    """A spread is the logarithm, to base 2, of the largest entry over the smallest."""

    # From about 1e4 on, the square of the smallest entry is lost in the certificate's tolerance.
    harmful_spread: float = 13.0
    # A simplex method has more digits, and scales an LP by itself. It needs help from 1e10 on.
    harmful_lp_spread: float = 33.0
    # Factors that span less than this, about 1e6, cannot hide a conflict.
    hiding_spread: float = 20.0
    # If scaling leaves under this fraction of a spread, the user's units caused it, and not noise.
    explained_fraction: float = 0.5
    # The weight w of the objective's entries and of loose bounds.
    objective_weight: float = 0.01
    # The weight w, in a first fit, of the bounds that x = 0 meets.
    bound_weight: float = 0.05
    # A bound that x = 0 meets is loose if it exceeds its row's coefficients by this spread (1e4).
    loose: float = 13.0
    # Of the least squares. Only orders of magnitude matter, but so do entries of little weight.
    accuracy: float = 1e-6


_TOL = _Tolerances()


class CurtisReid:
    """Of one program. The variable x is `col` (n,) times the new one, and the objective stays.

    The rows of a block share a factor, but for the diagonal automorphisms of its cone.

    Attributes:
        may_show_conflict: The factors are so far apart that the given scaling may hide a conflict.
        has_outliers: A bound is loose, or the objective's terms stay far apart after scaling.
        is_far_better: The scaling removes most of the spread of the constraints or the objective.
    """

    def __init__(self, data: ConeData, of_objective: Mask | None = None) -> None:
        """If the rows `of_objective` are given, the constraints set the factors. The objective and
        loose bounds then count only where the constraints leave a choice."""
        structure = data.structure
        cones = cones_of(data.structure.dims)
        scaling = Equilibration(data)
        self._data = data
        self._old = structure
        m = structure.m
        # Start from the equilibration. The objective is row m, and variable n stands for none.
        row = np.append(scaling.row[0], 1 / scaling.c_scale[0]) / scaling.b_scale[0]
        col = np.append(scaling.col[0] * scaling.b_scale[0], 1)
        i, j, k, sizes = _entries(data)
        before = np.log2(sizes) + np.log2(row[i]) + np.log2(col[j]) + np.log2(col[k])

        # The unknown logarithms are each block's factor, each block's stretches, and each
        # variable's factor. The matrices `of_*` sum them for each row and for each entry.
        of_block = _picks(np.append(cones.block, cones.block_count), cones.block_count + 1)
        of_row = sp.hstack([of_block, sp.eye_array(m + 1, m) @ cones.stretches], format="csr")
        of_col = (_picks(j, len(col)) + _picks(k, len(col)))[:, : structure.n]
        of_entry = sp.hstack([of_row[i], of_col], format="csr")
        weight = np.ones(len(before))
        logs = np.zeros(of_entry.shape[1])
        groups = [np.ones(len(before), bool)]
        if of_objective is not None:
            is_objective = np.append(of_objective, True)[i]
            is_bound = (j == structure.n) & np.append(_is_slack_at_zero(data), False)[i]
            weight[is_objective] = _TOL.objective_weight
            # How loose a bound is shows in the scaling that the other rows choose.
            logs = fit_logs(of_entry, before, np.where(is_bound, _TOL.bound_weight, weight), logs)
            is_loose = is_bound & _is_far_out(before + of_entry @ logs, i)
            weight[is_loose] = _TOL.objective_weight
            groups = [~is_objective & ~np.isin(i, i[is_loose]), is_objective]
        logs = fit_logs(of_entry, before, weight, logs).round()

        self._row = (row * np.exp2(of_row @ logs[: -structure.n]))[:m]
        self.col = col[: structure.n] * np.exp2(logs[-structure.n :])
        self.may_show_conflict = _spread(logs) > _TOL.hiding_spread
        after = before + of_entry @ logs
        self.has_outliers = _spread(after[groups[0]]) + _TOL.harmful_spread < _spread(after)
        self.is_far_better = any(
            _spread(after[group]) < _TOL.explained_fraction * _spread(before[group])
            for group in groups
        )

    @cached_property
    def structure(self) -> Structure:
        old = self._old
        return Structure(old.P, cones_of(old.dims).rotation(old.A).pattern, old.dims)

    @property
    def converted(self) -> ConeData:
        return ConeData(self.structure, self.convert(self._data.values.T).T)

    def convert_variables(self, values: Any) -> Any:
        """Like `convert`, but the rows stay as they are, and with them margins and multipliers."""
        factors = self._old.factors(np.ones((1, self._old.m)), self.col[None])
        return sp.diags_array(factors[0]) @ values

    def convert(self, values: Any) -> Any:
        """A matrix, dense or sparse, with a row for each of the program's values."""
        old = self._old
        new = self.structure
        cones = cones_of(self._old.dims)
        b = cones.rotation(Pattern(np.arange(old.m), np.zeros(old.m, int), (old.m, 1))).map

        def rotation(pattern: Pattern) -> sp.csr_array:
            parts = [sp.eye_array(old.P.nnz), cones.rotation(pattern).map, b, sp.eye_array(old.n)]
            return sp.block_diag(parts, format="csr")

        factors = new.factors(self._row[None], self.col[None])
        # Rotate first, so that t + 1 and t - 1 cancel exactly.
        return rotation(new.A) @ (sp.diags_array(factors[0]) @ (rotation(old.A) @ values))


def _entries(data: ConeData) -> tuple[Indices, Indices, Indices, Floats]:
    """Each nonzero's row, the two variables that it multiplies, and its size.

    Row m is the objective, and variable n stands for none.
    """
    structure = data.structure
    cones = cones_of(data.structure.dims)
    A, values = cones.rotate_rows(structure.A, data.A)
    P = structure.P
    m = structure.m
    n = structure.n
    parts: list[tuple] = [
        (m, P.rows, P.cols, data.P[0]),
        (A.rows, A.cols, n, values[0]),
        (np.arange(m), n, n, cones.rotate(data.b)[0]),
        (m, np.arange(n), n, data.c[0]),
    ]
    i, j, k, sizes = map(
        np.concatenate, zip(*(np.broadcast_arrays(*p) for p in parts), strict=True)
    )
    return i[sizes != 0], j[sizes != 0], k[sizes != 0], abs(sizes[sizes != 0])


def fit_logs(sums: sp.csr_array, logs: Floats, weight: Floats, start: Floats) -> Floats:
    """The u that minimizes ‖weight (logs + sums u)‖, by LSQR from `start`."""
    weighted = sp.diags_array(weight) @ sums
    return lsqr(weighted, -weight * logs, atol=_TOL.accuracy, btol=_TOL.accuracy, x0=start)[0]


def _is_slack_at_zero(data: ConeData) -> Mask:
    dims = data.structure.dims
    row = np.arange(data.structure.m)
    return (data.b[0] > 0) & (dims.zero <= row) & (row < dims.zero + dims.nonneg)


def _is_far_out(logs: Floats, rows: Indices) -> Mask:
    least = np.full(rows.max(initial=0) + 1, np.inf)
    np.minimum.at(least, rows, logs)
    return logs > least[rows] + _TOL.loose


def _picks(index: Indices, count: int) -> sp.csr_array:
    return sp.eye_array(count, format="csr")[index]


def _spread(logarithms: Floats) -> float:
    return float(np.ptp(np.append(logarithms, 0)))


def curtis_reid_if_needed(
    data: ConeData, of_objective: Mask, *, for_simplex: bool = False
) -> CurtisReid | None:
    """The scaling, if equilibration leaves a harmful spread and this removes most of it."""
    scaling = Equilibration(data)
    # The scaled b hides a loose bound, which matters if it bounds a square.
    sizes = abs(np.append(scaling.data.values, [] if for_simplex else scaling.b / scaling.b_scale))
    harmful = _TOL.harmful_lp_spread if for_simplex else _TOL.harmful_spread
    if _spread(np.log2(sizes[sizes > 0])) <= harmful:
        return None
    fitted = CurtisReid(data, of_objective)
    return fitted if fitted.is_far_better else None
