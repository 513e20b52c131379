"""Solve with a batch of symmetric matrices [[P, Mᵀ], [M, -W]], where P and W are semidefinite.

Such a matrix is singular wherever x or y is not unique. A shift of its diagonal, up in the first
block and down in the second, makes it quasidefinite: it then has an LDLᵀ in any order of pivots.
QDLDL needs that, as it does not pivot, and a sparse LU fills in several times as much.
"""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from .arrays import Floats, Mask


@dataclass(frozen=True)
class _Tolerances:
    """For equilibrated matrices. Residuals are relative to the right-hand side."""

    # The shift for an LU. With pivoting, one near the rounding error is enough to pick a solution.
    dense_shift: float = 1e-12
    # The shift for an LDLᵀ. Without pivoting, its square must exceed the rounding error.
    sparse_shift: float = 3e-8
    # A system has no solution if the LU's shift accounts for more than this relative residual.
    inconsistent: float = 1e-3
    # The damping of least squares on a dense system: about the root of the rounding error.
    damping: float = 1e-7
    # Iterative refinement, which removes the LDLᵀ's shift, stops at this residual.
    refined: float = 1e-10
    # Refinement has stalled if a step leaves more than this fraction of the residual.
    stalled: float = 0.25
    # After refinement stalls, only an LU tells eigenvalues under the shift from the null space.
    # `solve` computes one if the LDLᵀ has fewer entries than this.
    cheap_fill: int = 100_000
    # With no more unknowns than this, an LU is affordable whatever its fill.
    small: int = 3000
    # The minimum degree order calls a row dense past this many times the root of the size.
    dense_row: float = 10.0
    # Projections off the null space. Each removes about eight digits of it from a vector.
    filter_passes: int = 2
    # A row is a hub past this many times the median length. Minimum degree leaves hubs for last.
    hub_row: float = 10.0
    # A low guess at a sparse factorization's operations a second, as an envelope counts them. It
    # cannot be stopped, so none is begun that might pass a deadline.
    operations: float = 1e9
    # Pivoting spreads hubs over the whole LU. Even with no deadline, an LU is begun only if it
    # takes at most `few_operations`, or `lu_over_ldl` times the operations of the LDLᵀ.
    few_operations: float = 5e9
    lu_over_ldl: float = 100.0


_TOL = _Tolerances()


class Factors(ABC):
    """Vectors have the shape (B, N). An element that could not be factored gives zeros."""

    @abstractmethod
    def solve(self, rhs: Floats) -> Floats:
        """Where there is no solution, this is huge along the null space."""

    @abstractmethod
    def least_squares(self, rhs: Floats) -> Floats:
        """A solution or, where there is none, the shortest of the nearest."""

    @abstractmethod
    def null_part(self, u: Floats) -> Floats:
        """The projection onto the null space, to a few digits."""


class Dense(Factors):
    """LAPACK's LU. `sign` (N,) is 1 in the first block and -1 in the second."""

    def __init__(self, matrices: Floats, sign: Floats) -> None:
        self._shift = _TOL.dense_shift * sign
        self._matrices = matrices
        matrices.reshape(len(matrices), -1)[:, :: len(sign) + 1] += self._shift
        self._factors = [dgetrf(matrix.T) for matrix in matrices]

    def solve(self, rhs: Floats) -> Floats:
        out = np.zeros(rhs.shape)
        for i, (factor, pivots, is_singular) in enumerate(self._factors):
            if not is_singular:
                out[i] = dgetrs(factor, pivots, rhs[i])[0]
        return out

    def least_squares(self, rhs: Floats) -> Floats:
        u = self.solve(rhs)
        bad = ~_is_consistent(u, rhs)
        if bad.any():
            K = self._matrices[bad]
            eye = np.broadcast_to(_TOL.damping * np.eye(K.shape[1]), K.shape)
            padded = np.concatenate([rhs[bad], 0 * rhs[bad]], axis=1)[..., None]
            u[bad] = np.linalg.solve(np.block([[eye, K], [K, -eye]]), padded)[:, K.shape[1] :, 0]
        return u

    def null_part(self, u: Floats) -> Floats:
        return self.solve(self._shift * u)


class Sparse(Factors):
    """QDLDL's LDLᵀ of one matrix, whose whole diagonal is stored. Its order of pivots is by
    minimum degree, which leaves dense rows for last."""

    def __init__(self, upper: sp.csc_array, sign: Floats, deadline: float = math.inf) -> None:
        self._shift = _TOL.sparse_shift * sign
        diagonal = upper.indptr[1:] - 1
        self._diagonal = upper.data[diagonal] + 2 * self._shift
        upper.data[diagonal] += self._shift
        self._upper = upper
        self._lower = upper.T
        self._solver = None
        self._deadline = deadline
        if not self._has_time_for(lambda: _ldl_operations(upper)):
            return
        try:
            self._solver = qdldl.Solver(upper, upper=True)
        except RuntimeError:  # a pivot was lost to rounding
            return

    def _has_time_for(self, operations: Callable[[], float]) -> bool:
        """The operations are counted only if a dense matrix's would be too many."""
        affordable = (self._deadline - time.monotonic()) * _TOL.operations
        return len(self._shift) ** 3 <= affordable or operations() <= affordable

    def _shifted(self, rhs: Floats) -> Floats:
        return self._solver.solve(rhs) if self._solver else np.zeros(len(rhs))

    def _times(self, u: Floats) -> Floats:
        return self._upper @ u + self._lower @ u - self._diagonal * u

    def _refined(self, rhs: Floats) -> tuple[Floats, bool]:
        """The solution, and whether it has converged."""
        u = self._shifted(rhs)
        enough = _TOL.refined * abs(rhs).max()
        last = math.inf
        while enough < (error := abs(residual := rhs - self._times(u)).max()) < last:
            u += self._shifted(residual)
            last = _TOL.stalled * error
        return (u, error <= enough) if math.isfinite(error) else (np.zeros(len(rhs)), False)

    @cached_property
    def _pivoted(self) -> Callable[[Floats], Floats] | None:
        """An LU, for eigenvalues under the sparse shift. A dense row could fill all of it."""
        matrix = self._upper + self._lower - sp.diags_array(self._diagonal)
        operations = cache(lambda: _envelope_operations(_pattern(self._upper)))
        if len(self._shift) > _TOL.small:
            if _dense_rows(matrix).any():
                return None
            assert self._solver
            of_ldl = np.square(np.diff(self._solver.factors()[0].tocsc().indptr), dtype=float).sum()
            if operations() > max(_TOL.few_operations, _TOL.lu_over_ldl * of_ldl):
                return None
        if not self._has_time_for(operations):
            return None
        shift = sp.diags_array(_TOL.dense_shift * np.sign(self._shift))
        try:
            return splu((matrix + shift).tocsc()).solve
        except RuntimeError:  # exactly singular
            return None

    def solve(self, rhs: Floats) -> Floats:
        u, has_converged = self._refined(rhs[0])
        is_cheap = (
            self._solver and not has_converged and self._solver.factors()[0].nnz < _TOL.cheap_fill
        )
        return (self._pivoted(rhs[0]) if is_cheap and self._pivoted else u)[None]

    def least_squares(self, rhs: Floats) -> Floats:
        u, has_converged = self._refined(rhs[0])
        if has_converged or not self._solver:
            return u[None]
        if self._pivoted and _is_consistent(u := self._pivoted(rhs[0])[None], rhs)[0]:
            return u
        for _ in range(_TOL.filter_passes):
            rhs = rhs - self.null_part(rhs)
        u = self._refined(rhs[0])[0][None]
        return u - self.null_part(u)

    def null_part(self, u: Floats) -> Floats:
        # Twice, as once leaves the shift over each other eigenvalue.
        return self._shifted(self._shift * self._shifted(self._shift * u[0]))[None]


def _is_consistent(u: Floats, rhs: Floats) -> Mask:
    carried = _TOL.dense_shift * abs(u).max(1)
    return (carried <= _TOL.inconsistent * abs(rhs).max(1)) & (u.any(1) | ~rhs.any(1))


def _dense_rows(matrix: sp.csr_array | sp.csc_array) -> Mask:
    return np.diff(matrix.indptr) > _TOL.dense_row * matrix.shape[0] ** 0.5


def _pattern(upper: sp.csc_array) -> sp.csr_array:
    return (abs(upper) + abs(upper.T)).tocsr()


def _envelope_operations(pattern: sp.csr_array) -> float:
    """Those of a factorization that fills the envelope, in the reverse Cuthill-McKee order."""
    if not pattern.shape[0]:
        return 0.0
    place = reverse_cuthill_mckee(pattern, symmetric_mode=True).argsort()
    widths = place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    return float(np.square(widths, dtype=float).sum())


def _ldl_operations(upper: sp.csc_array) -> float:
    """A high guess: by the envelope, with either the dense rows or all hubs left for last."""
    pattern = _pattern(upper)
    lengths = np.diff(pattern.indptr)

    def with_last(is_last: Mask) -> float:
        rest = np.flatnonzero(~is_last)
        border = float(is_last.sum()) ** 2 * len(lengths)
        return border + _envelope_operations(pattern[rest][:, rest])

    is_hub = lengths > _TOL.hub_row * np.median(lengths)
    return min(with_last(_dense_rows(pattern)), with_last(is_hub) if is_hub.any() else math.inf)
