"""The parametrized cone program, equation (6): θ → (P, A, b, c), sparse and affine."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..solvers import Array, ConeData
from .canonical import Canonical
from .sides import Side, sides_of

_INFINITE = 1e20  # as HiGHS and Clarabel have it


class ConeProgram:
    def __init__(self, canonical: Canonical, fixed: Array) -> None:
        """`fixed` holds the map's last coordinates, which are not part of θ."""
        self.canonical, self.structure = canonical, canonical.structure
        count = canonical.map.shape[1] - 1 - len(fixed)
        offset = canonical.map[:, count:] @ np.append(fixed, 1)
        linear = canonical.map[:, :count]
        self.linear, self.offset = linear[:-1], offset[:-1]
        self.constant_term = linear[-1:], offset[-1]

    @cached_property
    def sides(self) -> tuple[Side, Side]:
        return sides_of(self.structure)

    @cached_property
    def has_objective(self) -> bool:
        of_c = self.structure.parts[3]
        return bool(self.structure.P.nnz or self.offset[of_c].any() or self.linear[of_c].nnz)

    @cached_property
    def slopes(self) -> tuple[sp.coo_array, ...]:
        """For each side, the derivative of H's entries in θ."""
        padded = sp.vstack([self.linear, sp.csr_array((1, self.linear.shape[1]))], format="csr")
        slopes = tuple(padded[side.source].tocoo() for side in self.sides)
        for side, slope in zip(self.sides, slopes, strict=True):
            slope.data = slope.data * side.weight[slope.row]
        return slopes

    @cached_property
    def _transposed(self) -> sp.csr_array:
        return self.linear.T.tocsr()

    def _values(self, theta: Array) -> Array:
        return np.add((self.linear @ theta.T).T, self.offset, order="C")

    def _absent(self, values: Array) -> Array:
        """Marks the values of the inequalities whose bound is infinite."""
        shape = self.structure
        rows = values[:, shape.parts[2]] >= _INFINITE
        rows[:, : shape.dims.zero] = rows[:, shape.dims.zero + shape.dims.nonneg :] = False
        absent = np.zeros(values.shape, bool)
        if rows.any():
            absent[:, shape.parts[1]], absent[:, shape.parts[2]] = rows[:, shape.A.rows], rows
        return absent

    def absent(self, theta: Array) -> Array:
        return self._absent(self._values(theta))

    def data(self, theta: Array, slack: float = 1.0) -> ConeData:
        """The programs of a batch. An inequality with an infinite bound becomes 0 ≤ slack."""
        data = ConeData(self.structure, self._values(theta))
        if (data.b >= _INFINITE).any():
            absent = self._absent(data.values)
            data.values[absent] = 0
            data.b[absent[:, self.structure.parts[2]]] = slack
        return data

    def pullback(self, theta: Array, gradient: Array) -> Array:
        """A gradient in the program's values, as a gradient in θ."""
        if (self.offset >= _INFINITE).any() or (abs(theta) >= _INFINITE).any():
            gradient = np.where(self.absent(theta), 0, gradient)
        return (self._transposed @ gradient.T).T

    def objective(self, theta: Array, x: Array) -> Array:
        """The value of the objective, as one to minimize."""
        linear, constant = self.constant_term
        return self.data(theta).objective(x) + (linear @ theta.T)[0] + constant
