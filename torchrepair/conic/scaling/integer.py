"""Scale a program with integer variables, so that a solver's absolute tolerances make sense.

Rows, continuous variables and the objective are scaled, and integer variables are not. Each factor
is a power of two, which rounds nothing, and keeps the structure that a solver looks for. The
factors come from Curtis and Reid's least squares, reweighted so that outliers count for less.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Indices, Mask, no_indices
from ..cones.product import cones_of
from ..data import ConeData
from ..pattern import Groups
from .curtis_reid import fit_logs
from .equilibration import Scaling


class RotatedCones:
    """The second-order cones of one program that stand for products, as x² ≤ t does.

    CVXPY writes that with the rows t + 1 and t - 1, in which a large t swamps the 1. Their sum and
    their difference hold each alone, and one of the two may grow as the other shrinks.

    Attributes:
        heads: The first row of each such cone.
        data: The program, with the half sum and half difference as each cone's first two rows.
    """

    def __init__(self, data: ConeData) -> None:
        structure = data.structure
        dims = structure.dims
        sizes = np.array(dims.soc, int)
        candidates = (dims.start("soc") + sizes.cumsum() - sizes)[sizes > 1]
        pairs = {head: _pairs(data, head) for head in candidates}
        self._pairs = {head: each for head, each in pairs.items() if each.size}
        self.heads = np.array(list(self._pairs), int)

        first, second = np.hstack([no_indices().reshape(2, 0), *self._pairs.values()])
        diagonal = np.ones(structure.size)
        diagonal[second] = -1
        swap = sp.csr_array((np.ones(len(first)), (first, second)), shape=(structure.size,) * 2)
        self._rotation = sp.diags_array(diagonal) + swap + swap.T  # twice over, it doubles them
        self._halves = np.ones(structure.size)
        self._halves[first] = self._halves[second] = 0.5
        self.data = ConeData(structure, (self._halves * (self._rotation @ data.values[0]))[None])

    def balance(self, values: Any) -> Any:
        """Give each sum and difference like sizes. `values` has a row for each stored value."""
        factors: Floats = self._halves.copy()
        for pairs in self._pairs.values():
            first, second = abs(self.data.values[0, pairs]).max(1)
            stretch = np.exp2((np.log2(second / first) / 2).round())
            factors[pairs[0]] *= stretch
            factors[pairs[1]] /= stretch
        # Rotate first, so that t + 1 and t - 1 cancel exactly.
        return self._rotation @ (sp.diags_array(factors) @ (self._rotation @ values))


def _pairs(data: ConeData, head: int) -> Indices:
    """(2, count): where the values of a cone's first two rows lie. Empty, if it is no product."""
    structure = data.structure
    start, middle, stop = structure.A.by_row.offsets[head : head + 3]
    if not np.array_equal(structure.A.cols[start:middle], structure.A.cols[middle:stop]):
        return no_indices()
    of_A = structure.parts.A.start + np.arange(start, stop).reshape(2, -1)
    pairs = np.column_stack([of_A, structure.parts.b.start + head + np.arange(2)])
    first, second = data.values[0, pairs]
    is_product = (abs(first) == abs(second)).any() and (first + second).any()
    return pairs if is_product and (first - second).any() else no_indices()


@dataclass(frozen=True)
class _Tolerances:
    """Sizes are logarithms, to base 2."""

    # A program whose entries are all within this distance of 1 stays as its author wrote it.
    well_scaled: float = 7.0
    # An LP's columns are not scaled if no factor exceeds this size. Its rows are then only divided
    # by their largest entry, as HiGHS's presolve can be far slower otherwise.
    mild: float = 10.0
    # An entry that a fit leaves at this distance from 1, such as a loose bound, loses half its
    # weight in the next fit.
    outlier: float = 3.0
    # The number of fits.
    rounds: int = 4
    # A term that never reaches this size, relative to the largest in its row, is rounding error.
    noise: float = -48.0


_TOL = _Tolerances()


def integer_scaling(data: ConeData, integer: Mask) -> Scaling:
    """For one program. Its objective has no part in the fit, so that it cannot hide a conflict."""
    return _fitted(data, integer, ~integer, mild=_TOL.mild)


def fixed_integer_scaling(data: ConeData, integer: Mask) -> Scaling:
    """Where equations fix the integers, they are scaled too, so that a big-M hides nothing."""
    return _fitted(data, integer, np.ones_like(integer), mild=-np.inf)


def _fitted(data: ConeData, integer: Mask, scalable: Mask, mild: float) -> Scaling:
    structure = data.structure
    sizes = abs(data.values[data.values != 0])
    if (abs(np.log2(sizes)) <= _TOL.well_scaled).all():
        return Scaling.of(structure, np.ones_like(data.b), np.ones_like(data.c))

    rotated = RotatedCones(data)
    heads = rotated.heads
    entries = sp.hstack(
        [structure.A.csc(rotated.data.A[0]), sp.csc_array(rotated.data.b.T)]
    ).tocoo()
    kept = ~_is_noise(entries, integer, reach(data))
    i = entries.row[kept]
    j = entries.col[kept]
    logs = np.log2(abs(entries.data[kept]))

    # The unknown logarithms are each block's factor, each rotated cone's stretch, and each
    # scalable variable's factor. The last column, b, has none.
    block = cones_of(structure.dims).block
    each_row = sp.eye_array(structure.m, format="csr")
    of_block = each_row[block]
    of_stretch = (each_row[heads] - each_row[heads + 1]).T.tocsr()
    of_col = sp.diags_array(np.append(scalable, False).astype(float)).tocsr()
    fitted = _fit(sp.hstack([of_block[i], of_stretch[i], of_col[j]], format="csr"), logs)
    row = fitted[block]
    col = fitted[structure.m + len(heads) : -1]

    # A linear row is centred on its coefficients, since a solver drops those and not its constant.
    linear = (i < structure.dims.zero + structure.dims.nonneg) & (j < structure.n)
    by_row = Groups(i[linear], structure.m)
    if structure.dims.polyhedral and abs(col).max() <= mild:
        largest = by_row.max(logs[linear][None])[0].round()
        if (largest[i] - logs)[linear].max(initial=0) <= 2 * mild:
            return _with_objective(data, -largest, np.zeros(structure.n))
    scaled = (logs[linear] + col[j[linear]])[None]
    middle = (by_row.max(scaled) - by_row.max(-scaled))[0] / 2
    row[by_row.present] = -middle[by_row.present].round()
    return _with_objective(data, row, col)


def _fit(sums: sp.csr_array, logs: Floats) -> Floats:
    """Whole numbers u that bring most entries of logs + sums u near 0."""
    found = np.zeros(sums.shape[1])
    weight = np.ones(len(logs))
    for _ in range(_TOL.rounds if len(logs) else 0):
        found = fit_logs(sums, logs, weight, found)
        weight = 1 / np.hypot(1, (logs + sums @ found) / _TOL.outlier)
    return found.round()


def _with_objective(data: ConeData, log_row: Floats, log_col: Floats) -> Scaling:
    """Scale the rows and the columns, and divide the objective by its median coefficient."""
    col = np.exp2(log_col)[None]
    sizes = abs(np.append(data.P * data.structure.P.outer(col, col), data.c * col))
    median = np.median(np.log2(sizes[sizes > 0])).round() if sizes.any() else 0.0
    return Scaling.of(data.structure, np.exp2(log_row)[None], col, np.exp2(median))


def _is_noise(entries: sp.coo_array, integer: Mask, most: Floats) -> Mask:
    """Marks the entries of A and b that are lost beside an integer variable's, at any scale."""
    sizes = abs(entries.data)
    of_integers = sizes * np.append(integer, False)[entries.col]
    largest = Groups(entries.row, entries.shape[0]).max(of_integers[None])[0]
    return sizes * np.append(most, 1)[entries.col] < np.exp2(_TOL.noise) * largest[entries.row]


def reach(data: ConeData) -> Floats:
    """(n,): the largest size that each variable's own bounds allow; infinite if it lacks one."""
    structure = data.structure
    A = structure.A
    values = data.A[0]
    is_alone = np.bincount(A.rows[values != 0], minlength=structure.m)[A.rows] == 1
    is_bound = is_alone & (values != 0) & (A.rows < structure.dims.zero + structure.dims.nonneg)
    largest = np.zeros(structure.n)
    for sign in (1, -1):
        at = is_bound & ((sign * values > 0) | (A.rows < structure.dims.zero))
        end = np.full(structure.n, np.inf)
        np.minimum.at(end, A.cols[at], sign * data.b[0, A.rows[at]] / values[at])
        largest = np.maximum(largest, end)
    return largest
