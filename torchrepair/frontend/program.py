"""The parametrized cone program, equation (6): θ → (P, A, b, c), sparse and affine."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..conic.systems import Systems, systems_of
from ..core.arrays import Floats, Mask
from ..core.cone_data import ConeData
from .canonical import Canonical

_INFINITE = 1e20  # a bound this large is no bound, as HiGHS and Clarabel have it


class ConeProgram:
    def __init__(self, canonical: Canonical, fixed: Floats) -> None:
        """`fixed` holds the map's last coordinates, which are not part of θ."""
        self.canonical, self.structure = canonical, canonical.structure
        count = canonical.map.shape[1] - 1 - len(fixed)
        offset = canonical.map[:, count:] @ np.append(fixed, 1)
        linear = canonical.map[:, :count]
        self.linear, self.offset = linear[:-1], offset[:-1]
        self.constant_term = linear[-1:], offset[-1]

    @cached_property
    def systems(self) -> Systems:
        return systems_of(self.structure)

    @cached_property
    def has_objective(self) -> bool:
        of_c = self.structure.parts.c
        return bool(self.structure.P.nnz or self.offset[of_c].any() or self.linear[of_c].nnz)

    @cached_property
    def slopes(self) -> tuple[sp.coo_array, ...]:
        """For each system, the derivative of H's entries in θ."""
        padded = sp.vstack([self.linear, sp.csr_array((1, self.linear.shape[1]))], format="csr")
        slopes = tuple(padded[system.source].tocoo() for system in self.systems)
        for system, slope in zip(self.systems, slopes, strict=True):
            slope.data = slope.data * system.weight[slope.row]
        return slopes

    @cached_property
    def _transposed(self) -> sp.csr_array:
        return self.linear.T.tocsr()

    def _values(self, theta: Floats) -> Floats:
        return np.add((self.linear @ theta.T).T, self.offset, order="C")

    def _absent(self, values: Floats) -> Mask:
        """Marks the values of the inequalities whose bound is infinite."""
        structure = self.structure
        rows = values[:, structure.parts.b] >= _INFINITE
        rows[:, : structure.dims.zero] = rows[:, structure.dims.zero + structure.dims.nonneg :] = (
            False
        )
        absent = np.zeros(values.shape, bool)
        if rows.any():
            absent[:, structure.parts.A], absent[:, structure.parts.b] = (
                rows[:, structure.A.rows],
                rows,
            )
        return absent

    def absent(self, theta: Floats) -> Mask:
        return self._absent(self._values(theta))

    def data(self, theta: Floats, slack: float = 1.0) -> ConeData:
        """The programs of a batch. An inequality with an infinite bound becomes 0 ≤ slack."""
        data = ConeData(self.structure, self._values(theta))
        if (data.b >= _INFINITE).any():
            absent = self._absent(data.values)
            data.values[absent] = 0
            data.b[absent[:, self.structure.parts.b]] = slack
        return data

    def pullback(self, theta: Floats, gradient: Floats) -> Floats:
        """A gradient in the program's values, as a gradient in θ."""
        if (self.offset >= _INFINITE).any() or (abs(theta) >= _INFINITE).any():
            gradient = np.where(self.absent(theta), 0, gradient)
        return (self._transposed @ gradient.T).T

    def objective(self, theta: Floats, x: Floats) -> Floats:
        """The value of the objective, as one to minimize."""
        linear, constant = self.constant_term
        return self.data(theta).objective(x) + (linear @ theta.T)[0] + constant
