"""The positive semidefinite cone.

The projection is that of Parikh and Boyd, "Proximal algorithms", 2014, section 6.3.
"""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.linalg

from ..arrays import Floats, Indices, Mask, divisor
from ..data import ConeDims
from .base import BlockTangent, Cone, Face, Flat, Remainder, outer


@dataclass(frozen=True)
class _Tolerances:
    # A diagonal entry is at least this, so that the product of two roots does not underflow.
    least_diagonal: float = 1e-100
    # The rounding error of the eigenvalues of a matrix with a unit diagonal.
    eigenvalue: float = 1e-14
    # `stretch` lifts no diagonal entry under this fraction of the largest, since the error of
    # the others would swamp it.
    least_fraction: float = 1e-8


_TOL = _Tolerances()


class _Kernel(Face):
    """The matrices S with SV = 0, which Y = VVᵀ exposes. The entries of V are u."""

    def __init__(self, cone: Semidefinite, V: Floats) -> None:
        super().__init__(V.ravel())
        self.cone = cone
        self.shape = V.shape

    def normal(self, u: Floats) -> Floats:
        V = u.reshape(self.shape)
        return (V @ V.T)[self.cone.i, self.cone.j] * self.cone.scale

    def gap(self, u: Floats, s: Floats) -> Floats:
        S = (s / self.cone.scale)[..., self.cone.place]
        return (S @ u.reshape(self.shape)).reshape(*s.shape[:-1], -1)

    def _pivots(self, u: Floats) -> Indices:
        """Rows of V that are far from dependent."""
        return scipy.linalg.qr(u.reshape(self.shape).T, pivoting=True)[2][: self.shape[1]]

    def equations(self, u: Floats) -> Floats:
        # In echelon form, V is as sparse as its span allows.
        V = u.reshape(self.shape)
        echelon: Floats = V @ np.linalg.inv(V[self._pivots(u)])
        return super().equations(echelon.ravel())

    def remainder(self, u: Floats) -> Remainder:
        # Given SV = 0, S is PSD if it is so without the pivots' rows and columns.
        kept = np.delete(np.arange(self.shape[0]), self._pivots(u))
        rows = np.flatnonzero(np.isin(self.cone.i, kept) & np.isin(self.cone.j, kept))
        dims = ConeDims(psd=(len(kept),)) if len(kept) > 1 else ConeDims(nonneg=1)
        return Remainder(dims, rows, np.ones(len(rows)))


class Semidefinite(Cone):
    """The upper triangle of a PSD matrix by columns, off-diagonal entries times √2."""

    def __init__(self, order: int) -> None:
        self.j, self.i = np.tril_indices(order)
        self.interior = (self.i == self.j).astype(float)
        self.scale = np.where(self.i == self.j, 1, np.sqrt(2))
        self.place = np.zeros((order, order), int)  # where each entry of the matrix is stored
        self.place[self.i, self.j] = self.place[self.j, self.i] = np.arange(len(self.i))

    def _eigen(self, v: Floats) -> tuple[Floats, Floats]:
        return np.linalg.eigh((v / self.scale)[..., self.place])

    def constraints(self, v: cp.Expression, rows: Indices) -> list[cp.Constraint]:
        return [cp.multiply(v[row[self.place]], 1 / self.scale[self.place]) >> 0 for row in rows]

    def contains(self, v: Floats, slack: Floats) -> Mask:
        matrix = ((v + slack * self.interior) / self.scale)[..., self.place]
        diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
        root = np.sqrt(np.maximum(diagonal, _TOL.least_diagonal))
        balanced = np.clip(matrix / outer(root), -2, 2)
        return (diagonal >= 0).all(-1) & (np.linalg.eigvalsh(balanced)[..., 0] >= -_TOL.eigenvalue)

    def stretch(self, v: Floats) -> Floats:
        diagonal = abs(v[..., self.i == self.j])
        root = np.sqrt(
            divisor(np.maximum(diagonal, _TOL.least_fraction * diagonal.max(-1, keepdims=True)))
        )
        root /= root.max(-1, keepdims=True)
        return 1 / (root[..., self.i] * root[..., self.j])

    def stretches(self) -> Floats:
        """Each row of the matrix may have a factor of its own, which its column shares."""
        picks = np.eye(len(self.place))
        return picks[self.i] + picks[self.j]

    def exposed(self, y: Floats, cut: float) -> Face | None:
        values, Q = self._eigen(y)
        if (kept := values > cut).all():
            return Flat.apex(y)
        return _Kernel(self, Q[:, kept] * np.sqrt(values[kept])) if kept.any() else None

    def contacts(self, v: Floats, depth: float) -> Indices:
        return (self._eigen(v)[0] < depth).sum(-1)

    def project(self, v: Floats) -> Floats:
        values, Q = self._eigen(v)
        matrix = (Q * np.maximum(values, 0)[..., None, :]) @ Q.mT
        return matrix[..., self.i, self.j] * self.scale

    def jacobian(self, v: Floats) -> Floats:
        slope, basis = self._slopes(v)
        return (basis * slope[..., None, :]) @ basis.mT

    def tangent(self, v: Floats) -> BlockTangent:
        return BlockTangent.of_eigenpairs(*self._slopes(v))

    def _slopes(self, v: Floats) -> tuple[Floats, Floats]:
        """The eigenvalues and eigenvectors of the projection's derivative."""
        values, Q = self._eigen(v)
        i = self.i
        j = self.j
        a = values[..., i]
        b = values[..., j]
        slope = (np.maximum(a, 0) + np.maximum(b, 0)) / divisor(abs(a) + abs(b))
        Qi = Q[..., i, :]
        Qj = Q[..., j, :]
        basis = (Qi[..., i] * Qj[..., j] + Qi[..., j] * Qj[..., i]) * outer(self.scale) / 2
        return slope, basis
