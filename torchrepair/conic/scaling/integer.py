"""Second-order cones that stand for products, as x² ≤ t does.

CVXPY writes that with the rows t + 1 and t - 1, in which a large t swamps the 1. Their sum and
their difference, the legs, hold each alone. One leg may grow as the other shrinks.

Units for a program with integer variables, in which a solver's absolute tolerances make sense.

Rows, continuous variables and the objective are rescaled, and integer variables are not. Each
factor is a power of two, which rounds nothing, and keeps the structure that a solver looks for.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from ..arrays import Floats, Indices, Mask, no_indices
from ..data import ConeData, ConeDims, Solution
from ..pattern import Groups


class Legs:
    """Of one program.

    Attributes:
        heads: The first row of each such cone.
        data: The program, with legs in place of the first two rows of each.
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

    def even_out(self, values: Any) -> Any:
        """The same cones, with legs of like size. `values` has a row for each of the program's."""
        factors: Floats = self._halves.copy()
        for pairs in self._pairs.values():
            first, second = abs(self.data.values[0, pairs]).max(1)
            stretch = np.exp2((np.log2(second / first) / 2).round())
            factors[pairs[0]] *= stretch
            factors[pairs[1]] /= stretch
        # Rotate first, so that t + 1 and t - 1 cancel exactly.
        return self._rotation @ (sp.diags_array(factors) @ (self._rotation @ values))


def _pairs(data: ConeData, head: int) -> Indices:
    """(2, count): where the values of a cone's first two rows lie. None, if it has no legs."""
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

    # A program whose numbers are all this near 1 stays as its author wrote it.
    even: float = 7.0
    # So do the variables of a linear program, if they would change by no more than this. Its rows
    # are only divided by their largest entry, as HiGHS's presolve can be far slower otherwise.
    mild: float = 10.0
    # An entry this much further from 1 than is usual, such as a loose bound, loses half its say.
    outlier: float = 3.0
    # Rounds of least squares. Each takes more of that say away.
    rounds: int = 4
    # Of the least squares. Only orders of magnitude matter.
    accuracy: float = 1e-5
    # A term that never reaches this share of the largest in its row is that one's rounding error.
    noise: float = -48.0


_TOL = _Tolerances()


class EvenUnits(NamedTuple):
    """Of one program. It is a `ChangeOfUnits`."""

    given: ConeData
    row: Floats  # (m,); what each row is multiplied by
    col: Floats  # (n,); the old variable is this times the new one
    objective: float  # the old objective is this times the new one

    @property
    def factors(self) -> Floats:
        """What each of the program's values is multiplied by; (1, size)."""
        structure = self.given.structure
        factors = structure.factors(self.row[None], self.col[None])
        factors[:, structure.parts.P] /= self.objective
        factors[:, structure.parts.c] /= self.objective
        return factors

    @property
    def data(self) -> ConeData:
        return ConeData(self.given.structure, self.given.values * self.factors)

    def undo(self, solution: Solution) -> Solution:
        return Solution(
            solution.x * self.col, solution.y * self.row * self.objective, solution.status
        )


def even_units(data: ConeData, integer: Mask, *, are_pinned: bool = False) -> EvenUnits:
    """The constraints alone set the variables' units, so the objective cannot hide a conflict.

    Integers that are pinned may be rescaled too, so that a big-M on them hides nothing.
    """
    structure = data.structure
    sizes = abs(data.values[data.values != 0])
    if (abs(np.log2(sizes)) <= _TOL.even).all():
        return EvenUnits(data, np.ones(structure.m), np.ones(structure.n), 1.0)

    legs = Legs(data)
    heads = legs.heads
    entries = sp.hstack([structure.A.csc(legs.data.A[0]), sp.csc_array(legs.data.b.T)]).tocoo()
    kept = ~_is_noise(entries, integer, reach(data))
    i = entries.row[kept]
    j = entries.col[kept]
    logs = np.log2(abs(entries.data[kept]))

    # The unknown logarithms are each block's factor, each cone's stretch of its legs, and each
    # continuous variable's factor. The last column, b, has none.
    block = _blocks(structure.dims)
    each_row = sp.eye_array(structure.m, format="csr")
    of_block = each_row[block]
    of_stretch = (each_row[heads] - each_row[heads + 1]).T.tocsr()
    of_col = sp.diags_array(np.append(~integer | are_pinned, False).astype(float)).tocsr()
    fitted = _fit(sp.hstack([of_block[i], of_stretch[i], of_col[j]], format="csr"), logs)
    row = fitted[block]
    col = fitted[structure.m + len(heads) : -1]

    # A linear row is centred on its coefficients, since a solver drops those and not its constant.
    linear = (i < structure.dims.zero + structure.dims.nonneg) & (j < structure.n)
    by_row = Groups(i[linear], structure.m)
    if structure.dims.polyhedral and not are_pinned and abs(col).max() <= _TOL.mild:
        largest = by_row.max(logs[linear][None])[0].round()
        if (largest[i] - logs)[linear].max(initial=0) <= 2 * _TOL.mild:
            same = np.ones(structure.n)
            return EvenUnits(data, np.exp2(-largest), same, _objective_unit(data, same))
    scaled = (logs[linear] + col[j[linear]])[None]
    middle = (by_row.max(scaled) - by_row.max(-scaled))[0] / 2
    row[by_row.present] = -middle[by_row.present].round()
    return EvenUnits(data, np.exp2(row), np.exp2(col), _objective_unit(data, np.exp2(col)))


def _blocks(dims: ConeDims) -> Indices:
    """The cone that each row lies in."""
    psd = [k * (k + 1) // 2 for k in dims.psd]
    sizes = [1] * (dims.zero + dims.nonneg) + [*dims.soc, *psd] + [3] * (dims.exp + len(dims.power))
    return np.repeat(np.arange(len(sizes)), sizes)


def _fit(sums: sp.csr_array, logs: Floats) -> Floats:
    """Whole numbers whose `sums`, added to `logs`, bring most of them near 0."""
    found = np.zeros(sums.shape[1])
    weight = np.ones(len(logs))
    for _ in range(_TOL.rounds if len(logs) else 0):
        weighted = sp.diags_array(weight) @ sums
        left = weight * (logs + sums @ found)
        found -= lsqr(weighted, left, atol=_TOL.accuracy, btol=_TOL.accuracy)[0]
        weight = 1 / np.hypot(1, (logs + sums @ found) / _TOL.outlier)
    return found.round()


def _objective_unit(data: ConeData, col: Floats) -> float:
    """Its median coefficient."""
    curvature = data.P * data.structure.P.outer(col[None], col[None])
    sizes = abs(np.append(curvature, data.c * col))
    return float(np.exp2(np.median(np.log2(sizes[sizes > 0])).round())) if sizes.any() else 1.0


def _is_noise(entries: sp.coo_array, integer: Mask, most: Floats) -> Mask:
    """Marks the entries of A and b that are lost beside an integer variable's, in any units."""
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
