"""A part of a program's constraints, as a program of its own."""

from itertools import compress

import numpy as np

from ..solvers import Array, ConeData, ConeDims, Pattern, Structure
from .cones import cones_of


def restrict(data: ConeData, rows: Array) -> ConeData:
    """The feasibility problem of some blocks, on the variables that they hold."""
    shape, dims, cones = data.structure, data.structure.dims, cones_of(data.structure.dims)
    kept = rows[cones.by_block.offsets[:-1]]
    ends = np.cumsum([dims.zero, dims.nonneg, len(dims.soc), len(dims.psd), dims.exp])
    zero, nonneg, soc, psd, exp, power = np.split(kept, ends)
    dims = ConeDims(
        int(zero.sum()),
        int(nonneg.sum()),
        tuple(compress(dims.soc, soc)),
        tuple(compress(dims.psd, psd)),
        int(exp.sum()),
        tuple(compress(dims.power, power)),
    )
    entries = rows[shape.A.rows]
    used, cols = np.unique(shape.A.cols[entries], return_inverse=True)
    n, none = max(len(used), 1), np.zeros(0, int)
    A = Pattern((rows.cumsum() - 1)[shape.A.rows[entries]], cols, (int(rows.sum()), n))
    values = np.concatenate([data.A[:, entries], data.b[:, rows], np.zeros((len(data), n))], axis=1)
    return ConeData(Structure(Pattern(none, none, (n, n)), A, dims), values)
