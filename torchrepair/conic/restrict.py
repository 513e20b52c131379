"""A part of a program's constraints, as a program of its own."""

import numpy as np

from ..core.arrays import Indices, Mask
from ..core.cone_data import ConeData, Structure
from ..core.pattern import Pattern
from .cones.product import cones_of


def restrict(data: ConeData, rows: Mask) -> ConeData:
    """The feasibility problem of some whole blocks, on the variables that they hold."""
    structure = data.structure
    dims = cones_of(structure.dims).select(rows)
    entries = rows[structure.A.rows]
    used = used_columns(data, rows)
    cols = np.searchsorted(used, structure.A.cols[entries])
    n = max(len(used), 1)
    A = Pattern((rows.cumsum() - 1)[structure.A.rows[entries]], cols, (int(rows.sum()), n))
    values = np.concatenate([data.A[:, entries], data.b[:, rows], np.zeros((len(data), n))], axis=1)
    return ConeData(Structure(Pattern.empty((n, n)), A, dims), values)


def used_columns(data: ConeData, rows: Mask) -> Indices:
    return np.unique(data.structure.A.cols[rows[data.structure.A.rows]])


def with_rows_cleared(data: ConeData, rows: Mask) -> ConeData:
    """The same structure, in which these linear rows say only 0 ≤ 0."""
    cleared = ConeData(data.structure, data.values.copy())
    cleared.A[:, rows[data.structure.A.rows]] = cleared.b[:, rows] = 0
    return cleared
