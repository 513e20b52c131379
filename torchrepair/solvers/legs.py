"""Second-order cones that stand for products, as x² ≤ t does.

CVXPY writes that with the rows t + 1 and t - 1, in which a large t swamps the 1. Their sum and
their difference, the legs, hold each alone. One leg may grow as the other shrinks.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core.arrays import Floats, Indices, no_indices
from ..core.cone_data import ConeData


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
