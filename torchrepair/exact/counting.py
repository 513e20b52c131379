"""An L0 repair of linear rows, as the searches for the fewest entries see it."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Mask, no_indices
from ..instances.batch import Instances
from ..instances.subproblem import Subproblem
from ..solvers.elastic import ElasticRows


class Counting:
    """For one element. All is over the free coordinates.

    Attributes:
        rows: In which d is the change of each coordinate, in its own unit.
        counts: What each adds to the count. A complex entry is paid for by its real part.
        costless: Marks those whose weight is zero.
    """

    def __init__(self, instances: Instances) -> None:
        self.instances = instances
        self.rows = _rows(instances)
        self.pairs = instances.cost.pairs.among(instances.free.index)
        self.costless = instances.free_weight[0] == 0
        self.counts = instances.cost.copies[instances.free.index] * ~self.costless
        self.counts[self.pairs.imag] = 0

    def count(self, changed: Mask) -> float:
        return float(self.counts @ self.pairs.whole(changed))


def _rows(instances: Instances) -> ElasticRows:
    sub = Subproblem(instances, instances.typical_objective(1.0))
    for system in instances.systems:
        sub.add_system(system)
    data = sub.builder.build()
    A = data.structure.A.csc(data.A[0])
    # The other rows are the stand-in's.
    rows = [each.rows for each in sub.systems.values()] + [each.rows for each in sub.limits]
    kept = np.unique(sub.builder.position[np.concatenate([no_indices(), *rows])])
    equations = int((kept < data.structure.dims.zero).sum())
    points = np.concatenate([no_indices(), *(placed.p for placed in sub.systems.values())])
    A = A[kept]
    return ElasticRows(A[:, points], A[:, sub.up], data.b[0, kept], equations)
