"""The KKT conditions of a batch of cone programs, linearized at v = s - y:

    P dx + Aᵀ dy = f,    A dx + ds = r,    ds = D dv,    dy = (D - I) dv,    D = Π'(v).

In the terms of each cone's `Tangent`, dy = Tᵀt, and the system for (dx, t) is symmetric. So it is
its own adjoint. A constraint that does not bind has T = 0, and is left out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..threads import thread_count
from .arrays import Floats, Indices, Mask
from .cones.product import cones_of
from .data import ConeData
from .factors import Dense, Factors, Sparse


@dataclass(frozen=True)
class _Sizes:
    # Dense factors are faster with at most `dense_unknowns`, or if the matrix has this density.
    dense_unknowns: int = 250
    density: float = 0.05
    # Dense matrices are solved in chunks of this many entries, to bound memory.
    chunk_entries: int = 2**22
    # With fewer unknowns, a factorization is over before a thread has started.
    threaded_unknowns: int = 1000


_SIZES = _Sizes()
# A solution has ties if more than this fraction of a slope lies along moves that cost nothing.
_TIE = 1e-6


class NewtonStep(NamedTuple):
    dx: Floats  # (B, n)
    dy: Floats  # (B, m)


class _Block(NamedTuple):
    """The factors for some elements, whose unknowns are dx, the cones' own, and t on some rows."""

    elements: slice
    places: Indices  # (elements, ·); of those rows, in the flattened batch
    factors: Factors


def chunks(data: ConeData) -> list[slice]:
    """Parts of a batch whose factors fit in memory together."""
    structure = data.structure
    count = max(_SIZES.chunk_entries // (structure.n + structure.m) ** 2, thread_count())
    return [slice(start, start + count) for start in range(0, len(data), count)]


def _signs(width: int, size: int) -> Floats:
    sign = np.empty(size)
    sign[:width] = 1
    sign[width:] = -1
    return sign


class Linearized:
    def __init__(self, data: ConeData, v: Floats, deadline: float = math.inf) -> None:
        """The data must be equilibrated."""
        self._data = data
        structure = data.structure
        self._tangent = cones_of(structure.dims).tangent(v)
        self._width = structure.n + self._tangent.places.free_count
        size = structure.n + structure.m
        filled = structure.P.nnz + 2 * structure.A.nnz + len(self._tangent.places.i)
        if size <= _SIZES.dense_unknowns or filled > _SIZES.density * size**2:
            self._blocks = [self._dense()]
            return
        factor = partial(self._sparse, deadline=deadline)
        if size < _SIZES.threaded_unknowns or min(len(data), thread_count()) == 1:
            self._blocks = list(map(factor, range(len(data))))
        else:
            with ThreadPoolExecutor(thread_count()) as pool:
                self._blocks = list(pool.map(factor, range(len(data))))

    def _dense(self) -> _Block:
        data = self._data
        structure = data.structure
        tangent = self._tangent
        count = len(data)
        n = structure.n
        width = self._width
        binds = tangent.binds
        m = structure.m
        if count == 1:
            places = binds.nonzero()[1][None]
        else:  # padded with idle rows
            places = (~binds).argsort(1, kind="stable")[:, : binds.sum(1).max()]
            places += m * np.arange(count)[:, None]
        M = structure.A.dense(data.A)
        if not structure.dims.polyhedral:
            own = tangent.places
            T = np.zeros((count, m - own.first, m - own.first))
            T[:, own.i - own.first, own.j - own.first] = tangent.values
            curved = T @ M[:, own.first :]
            M = np.concatenate([M, np.zeros((count, m, width - n))], axis=2)
            M[:, own.first :, :n] = curved
            M[:, own.free_rows, n + own.free_cols] = tangent.free
        M = M.reshape(count * m, width).take(places, 0)
        if count > 1:
            M *= binds.take(places)[:, :, None]
        size = width + places.shape[1]
        K = np.zeros((count, size, size))
        K[:, structure.P.rows, structure.P.cols] = data.P
        K[:, width:, :width] = M
        K[:, :width, width:] = M.mT
        K.reshape(count, -1)[:, width * (size + 1) :: size + 1] = -tangent.softness.take(places)
        return _Block(slice(None), places, Dense(K, _signs(width, size)))

    def _sparse(self, k: int, deadline: float) -> _Block:
        data = self._data
        structure = data.structure
        tangent = self._tangent
        A = structure.A
        P = structure.P
        binds = tangent.binds[k]
        rows = np.flatnonzero(binds)
        place = self._width + binds.cumsum() - 1
        is_linear = A.rows < tangent.places.first
        of_M = [(A.rows[is_linear], A.cols[is_linear], data.A[k, is_linear])]
        if not structure.dims.polyhedral:
            T = sp.csr_array(
                (tangent.values[k], (tangent.places.i, tangent.places.j)), (structure.m,) * 2
            )
            curved = (T @ A.csr(data.A[k])).tocoo()
            of_M.append((curved.row, curved.col, curved.data))
            of_M.append(
                (tangent.places.free_rows, structure.n + tangent.places.free_cols, tangent.free[k])
            )
        i, j, values = map(np.concatenate, zip(*of_M, strict=True))
        kept = binds[i] & (values != 0)
        upper = P.rows <= P.cols
        every = np.arange(self._width + len(rows))
        entries = [
            (P.rows[upper], P.cols[upper], data.P[k, upper]),
            (j[kept], place[i[kept]], values[kept]),
            (every, every, np.append(np.zeros(self._width), -tangent.softness[k, rows])),
        ]
        i, j, values = map(np.concatenate, zip(*entries, strict=True))
        K = sp.csc_array((values, (i, j)), (len(every),) * 2)
        factors = Sparse(K, _signs(self._width, len(every)), deadline)
        return _Block(slice(k, k + 1), k * structure.m + rows[None], factors)

    def _apply(
        self, method: Callable[[Factors], Callable], f: Floats, r: Floats | None
    ) -> NewtonStep:
        tangent = self._tangent
        n = f.shape[1]
        width = self._width
        dx = np.empty(f.shape)
        t = np.zeros(tangent.binds.shape)
        turned = None if r is None else tangent.times(r)
        for elements, places, factors in self._blocks:
            rhs = np.zeros((len(places), width + places.shape[1]))
            rhs[:, :n] = f[elements]
            if turned is not None:
                rhs[:, width:] = turned.take(places)
            u = method(factors)(rhs)
            dx[elements] = u[:, :n]
            t.put(places, u[:, width:])
        return NewtonStep(dx, tangent.transposed_times(t))

    def solve(self, f: Floats, r: Floats | None = None) -> NewtonStep:
        """Where the binding constraints contradict each other, dy is huge along their ray."""
        return self._apply(lambda factors: factors.solve, f, r)

    def least_squares(self, f: Floats, r: Floats) -> NewtonStep:
        return self._apply(lambda factors: factors.least_squares, f, r)

    def free_part(self, dx: Floats) -> Floats:
        """The part of dx that leaves the objective and the binding constraints as they are."""
        return self._apply(lambda factors: factors.null_part, dx, None).dx

    def is_tied(self, slope: Floats) -> Mask:
        """Whether some move that costs nothing would lower a function with this slope in x."""
        return abs(self.free_part(slope)).max(1) > _TIE * abs(slope).max(1)

    def idle_part(self, dy: Floats) -> Floats:
        """The part of dy by which redundant constraints only cancel each other."""
        return self._apply(lambda factors: factors.null_part, np.zeros(self._data.c.shape), dy).dy
