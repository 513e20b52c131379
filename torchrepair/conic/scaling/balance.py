"""The same program in coordinates that suit one point, however far from 1 its entries are.

Scaling rows cannot help with log(x) ≥ 20 or x² ≤ 1e10: the spread lies within one cone. The
cone's own symmetries can, once a first solve has shown where the point is.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats
from ..cones.product import Cones, cones_of
from ..data import ConeData, Solution, Status, Structure
from ..pattern import Pattern
from .equilibration import Equilibration

# A block under this fraction of the largest is noise, and says nothing about where the point is.
_NEGLIGIBLE = 1e-8


def _symmetry(cones: Cones, v: Floats, *, dual: bool) -> sp.csr_array:
    """An automorphism of K that brings the entries of each block of v to like sizes."""
    rotated = cones.rotate(v)[0]
    negligible = _NEGLIGIBLE * (abs(v).max() if dual else 1)
    parts = []
    for cone, rows in cones.kinds:
        i, j, values = cone.balance(rotated[rows], dual=dual)
        idle = abs(rotated[rows]).max(1, keepdims=True) <= negligible
        parts.append(
            (rows[:, i].ravel(), rows[:, j].ravel(), np.where(idle, i == j, values).ravel())
        )
    i, j, values = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_array((values, (i, j)), shape=(cones.size, cones.size))


class Balanced:
    """One program, with rows mapped by an automorphism T of K, and x and the objective scaled."""

    def __init__(self, data: ConeData, hint: Solution) -> None:
        """`hint` is a rough point, or a false ray, which points to where the solutions are."""
        structure = data.structure
        cones = cones_of(data.structure.dims)
        scaling = Equilibration(data)
        self.unit = (scaling.col * scaling.b_scale)[0]
        if hint.status[0] == Status.INFEASIBLE:
            stretch = _symmetry(cones, hint.y / scaling.row, dual=True)
        else:
            is_ray = hint.status[0] == Status.UNBOUNDED
            s = data.b * (not is_ray) - structure.A.dot(data.A, hint.x)
            stretch = _symmetry(cones, s * scaling.row / scaling.b_scale, dual=False)
            self.unit = self.unit if is_ray else np.maximum(self.unit, abs(hint.x[0]))
        every = np.arange(structure.m)
        pattern, values = cones.rotate_rows(
            Pattern(every, every, (structure.m, structure.m)), np.ones((1, structure.m))
        )
        rotation = pattern.csc(values[0])
        self.T = rotation @ stretch @ rotation
        # Rotate first, so that t + 1 and t - 1 cancel exactly.
        pattern, values = cones.rotate_rows(structure.A, data.A)
        A = (rotation @ (stretch @ pattern.csc(values[0]))).tocoo()
        b = rotation @ (stretch @ cones.rotate(data.b)[0])
        pattern, place = Pattern.covering(A.row, A.col, structure.A.shape)
        unit = self.unit[None]
        P = data.P * structure.P.outer(unit, unit)
        c = data.c * unit
        self.price = max(abs(P).max(initial=0), abs(c).max()) or 1.0
        A_values = (A.data * self.unit[A.col])[place.argsort()]
        values = np.concatenate([P / self.price, A_values[None], b[None], c / self.price], axis=1)
        self.scaling = Equilibration(
            ConeData(Structure(structure.P, pattern, structure.dims), values)
        )
        self.data = self.scaling.data

    def variables(self, x: Floats) -> Floats:
        """The given x, in the balanced program's coordinates."""
        return x / self.unit / self.scaling.x_unit

    def undo(self, solution: Solution) -> Solution:
        solution = self.scaling.undo(solution)
        return Solution(
            solution.x * self.unit, self.price * (self.T.T @ solution.y[0])[None], solution.status
        )
