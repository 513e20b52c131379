"""Units for a program with integer variables, in which a solver's absolute tolerances make sense.

Rows, continuous variables and the objective are rescaled, and integer variables are not. Each
factor is a power of two, which rounds nothing, and keeps the structure that a solver looks for.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from ..core.arrays import Floats, Indices, Mask
from ..core.cone_data import ConeData
from ..core.cone_dims import ConeDims
from ..core.pattern import Groups


@dataclass(frozen=True)
class _Tolerances:
    """Sizes are logarithms, to base 2."""

    # A program whose numbers are all this near 1 stays as its author wrote it.
    even: float = 7.0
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
    """Of one program."""

    row: Floats  # (m,); what each row is multiplied by
    col: Floats  # (n,); the old variable is this times the new one
    objective: float  # the old objective is this times the new one

    def factors(self, data: ConeData) -> Floats:
        """What each of the program's values is multiplied by; (1, size)."""
        parts = data.structure.parts
        factors = data.structure.factors(self.row[None], self.col[None])
        factors[:, parts.P] /= self.objective
        factors[:, parts.c] /= self.objective
        return factors

    def apply(self, data: ConeData) -> ConeData:
        return ConeData(data.structure, data.values * self.factors(data))


def even_units(data: ConeData, integer: Mask) -> EvenUnits:
    """The constraints alone set the variables' units, so the objective cannot hide a conflict."""
    structure = data.structure
    sizes = abs(data.values[data.values != 0])
    if (abs(np.log2(sizes)) <= _TOL.even).all():
        return EvenUnits(np.ones(structure.m), np.ones(structure.n), 1.0)

    block = _blocks(structure.dims)
    count = block.max(initial=-1) + 1
    counts = (data.A[0] != 0) & ~_is_noise(data, integer)
    blocks = block[structure.A.rows[counts]]
    cols = structure.A.cols[counts]
    of_A = np.log2(abs(data.A[0, counts]))
    has_b = data.b[0] != 0
    of_b = np.log2(abs(data.b[0, has_b]))

    # b is one more column that cannot be rescaled.
    row, col = _fit(
        np.append(blocks, block[has_b]),
        np.append(np.where(integer[cols], structure.n, cols), np.full(len(of_b), structure.n)),
        np.append(of_A, of_b),
        (count, structure.n),
    )
    # A linear row is centred on its coefficients, since a solver drops those and not its constant.
    by_block = Groups(blocks, count)
    scaled = (of_A + col[cols])[None]
    middle = (by_block.max(scaled) - by_block.max(-scaled))[0] / 2
    linear = by_block.present[by_block.present < structure.dims.zero + structure.dims.nonneg]
    row[linear] = -middle[linear].round()
    return EvenUnits(np.exp2(row[block]), np.exp2(col), _objective_unit(data, np.exp2(col)))


def _blocks(dims: ConeDims) -> Indices:
    """The cone that each row lies in."""
    psd = [k * (k + 1) // 2 for k in dims.psd]
    sizes = [1] * (dims.zero + dims.nonneg) + [*dims.soc, *psd] + [3] * (dims.exp + len(dims.power))
    return np.repeat(np.arange(len(sizes)), sizes)


def _fit(
    rows: Indices, cols: Indices, logs: Floats, shape: tuple[int, int]
) -> tuple[Floats, Floats]:
    """Whole numbers for the rows and the columns that bring most `logs` near 0, when added to them.

    The column after the last gets none.
    """
    m, n = shape
    sums = sp.hstack(
        [sp.eye_array(m, format="csr")[rows], sp.eye_array(n + 1, n, format="csr")[cols]]
    ).tocsr()
    found = np.zeros(m + n)
    weight = np.ones(len(logs))
    for _ in range(_TOL.rounds if len(logs) else 0):
        weighted = sp.diags_array(weight) @ sums
        left = weight * (logs + sums @ found)
        found -= lsqr(weighted, left, atol=_TOL.accuracy, btol=_TOL.accuracy)[0]
        weight = 1 / np.hypot(1, (logs + sums @ found) / _TOL.outlier)
    return found[:m].round(), found[m:].round()


def _objective_unit(data: ConeData, col: Floats) -> float:
    """Its median coefficient."""
    curvature = data.P * data.structure.P.outer(col[None], col[None])
    sizes = abs(np.append(curvature, data.c * col))
    return float(np.exp2(np.median(np.log2(sizes[sizes > 0])).round())) if sizes.any() else 1.0


def _is_noise(data: ConeData, integer: Mask) -> Mask:
    """Marks the entries of A that are lost beside an integer variable's, in any units."""
    A = data.structure.A
    sizes = abs(data.A[0])
    largest = A.by_row.max((sizes * integer[A.cols])[None])[0]
    with np.errstate(invalid="ignore"):
        return sizes * reach(data)[A.cols] < np.exp2(_TOL.noise) * largest[A.rows]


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
