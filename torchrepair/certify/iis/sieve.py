"""Remove the rows and columns of semidefinite variables that one equation forces to zero.

If ⟨M, X⟩ = 0 and M is definite on the rows that it touches, X is zero on those. No solve is needed,
so nothing is rounded, and a program that was weakly infeasible may have a Farkas ray afterwards.
"""

from dataclasses import replace

import numpy as np

from ...conic.arrays import Indices, Mask
from ...conic.cones.semidefinite import Semidefinite
from ...conic.data import ConeData, Structure
from ...conic.pattern import Pattern

# The least eigenvalue at which a matrix with a unit diagonal is definite beyond any rounding.
_DEFINITE = 1e-8
_LEAST_ORDER = 2  # the least order of the matrix that is left, for the solvers' sake


def sieved(data: ConeData) -> ConeData:
    """One program with no objective, as one that is feasible just if that is."""
    for block in range(len(data.structure.dims.psd)):
        while (smaller := _reduced(data, block)) is not None:
            data = smaller
    return data


def _reduced(data: ConeData, block: int) -> ConeData | None:
    dims = data.structure.dims
    order = dims.psd[block]
    cone = Semidefinite(order)
    start = dims.start("psd") + sum(k * (k + 1) // 2 for k in dims.psd[:block])
    rows = start + np.arange(cone.size)
    A = data.structure.A.csc(data.A[0]).tocsr()
    own = A[rows]
    is_variable = (np.diff(own.indptr) == 1).all() and len(set(own.indices)) == cone.size
    if not is_variable or data.b[0, rows].any():
        return None
    for row in np.flatnonzero(data.b[0, : dims.zero] == 0):
        equation = A[[row]].toarray()[0]
        on_block = equation[own.indices]
        if np.count_nonzero(on_block) < np.count_nonzero(equation):
            continue
        M = (on_block / own.data / cone.scale)[cone.place]
        touched = M.any(0)
        if 0 < touched.sum() <= order - _LEAST_ORDER and _is_definite(M[touched][:, touched]):
            gone = touched[cone.i] | touched[cone.j]
            psd = (*dims.psd[:block], order - int(touched.sum()), *dims.psd[block + 1 :])
            return _without(data, rows[gone], own.indices[gone], psd)
    return None


def _is_definite(M: np.ndarray) -> bool:
    diagonal = M.diagonal() * np.sign(M[0, 0])
    if not (diagonal > 0).all():
        return False
    balanced = np.sign(M[0, 0]) * M / np.sqrt(np.outer(diagonal, diagonal))
    return bool(np.linalg.eigvalsh(balanced)[0] > _DEFINITE)


def _without(data: ConeData, rows: Indices, zeros: Indices, psd: tuple[int, ...]) -> ConeData:
    old = data.structure
    kept: Mask = ~np.isin(np.arange(old.m), rows)
    stays = ~np.isin(np.arange(old.n), zeros)
    entries = kept[old.A.rows] & stays[old.A.cols]
    n = int(stays.sum())
    at = (kept.cumsum() - 1)[old.A.rows[entries]], (stays.cumsum() - 1)[old.A.cols[entries]]
    structure = Structure(
        Pattern.empty((n, n)), Pattern(*at, (int(kept.sum()), n)), replace(old.dims, psd=psd)
    )
    return ConeData(
        structure, np.concatenate([data.A[:, entries], data.b[:, kept], np.zeros((1, n))], axis=1)
    )
