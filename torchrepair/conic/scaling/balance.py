"""The same program in coordinates that suit one point, however far from 1 its entries are.

Scaling rows cannot help with log(x) ≥ 20 or x² ≤ 1e10: the spread lies within one cone. The
cone's own symmetries can, once a first solve has shown where the point is.

The one interface of a change of units, and the changes that a solve is tried in.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats
from ..cones.product import Cones, cones_of
from ..data import ConeData, Solution, Status, Structure
from ..pattern import Pattern
from .curtis_reid import NaturalUnits
from .equilibration import Equilibration

# A block this small beside the others is only noise, and says nothing about where the point is.
_IDLE_SHARE = 1e-8


def _symmetry(cones: Cones, v: Floats, *, dual: bool) -> sp.csr_array:
    """A map of K onto itself that evens out each block of v."""
    rotated = cones.rotate(v)[0]
    parts = []
    for cone, rows in cones.kinds:
        i, j, values = cone.balance(rotated[rows], dual=dual)
        idle = abs(rotated[rows]).max(1, keepdims=True) <= _IDLE_SHARE * (
            abs(v).max() if dual else 1
        )
        parts.append(
            (rows[:, i].ravel(), rows[:, j].ravel(), np.where(idle, i == j, values).ravel())
        )
    i, j, values = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_array((values, (i, j)), shape=(cones.size, cones.size))


class Balanced:
    """One program, with rows mapped by T, and variables and objective in new units."""

    def __init__(self, data: ConeData, hint: Solution) -> None:
        """`hint` is a rough point, or a false ray, which points to where the solutions are."""
        structure = data.structure
        cones = cones_of(data.structure.dims)
        scaling = Equilibration(data)
        self.unit = (scaling.col * scaling.b_floor)[0]
        if hint.status[0] == Status.INFEASIBLE:
            stretch = _symmetry(cones, hint.y / scaling.row, dual=True)
        else:
            is_ray = hint.status[0] == Status.UNBOUNDED
            s = data.b * (not is_ray) - structure.A.dot(data.A, hint.x)
            stretch = _symmetry(cones, s * scaling.row / scaling.b_floor, dual=False)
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
        """In the new units."""
        return x / self.unit / self.scaling.x_unit

    def undo(self, solution: Solution) -> Solution:
        solution = self.scaling.undo(solution)
        return Solution(
            solution.x * self.unit, self.price * (self.T.T @ solution.y[0])[None], solution.status
        )


_LARGE_OBJECTIVE = 1e4  # solvers even out this much by themselves


class ChangeOfUnits(Protocol):
    """It is applied as it is made."""

    @property
    def data(self) -> ConeData:
        """The programs in the new units."""

    def undo(self, solution: Solution) -> Solution:
        """Their solutions or rays, in the old units."""


class BigMUnits:
    """Small units for the variables that a big-M cost holds at zero."""

    def __init__(self, data: ConeData) -> None:
        self._unit = Equilibration(data).big_m_shrinkage
        self.is_needed = bool((self._unit < 1).any())
        factors = data.structure.factors(np.ones_like(data.b), self._unit)
        self._scaling = Equilibration(ConeData(data.structure, data.values * factors))
        self.data = self._scaling.data

    def undo(self, solution: Solution) -> Solution:
        solution = self._scaling.undo(solution)
        return replace(solution, x=solution.x * self._unit)


class SmallObjective:
    """Scaled units, in which no term of the objective is over 1. Beside far larger ones, a solver
    takes the constraints for infeasible."""

    def __init__(self, data: ConeData) -> None:
        self._scaling = Equilibration(data)
        self.data = ConeData(data.structure, self._scaling.data.values.copy())
        terms = np.concatenate([self.data.P, self.data.c], axis=1)
        self._unit = abs(terms).max(1, keepdims=True, initial=1)
        self.is_needed = bool((self._unit > _LARGE_OBJECTIVE).any())
        self.data.P /= self._unit
        self.data.c /= self._unit

    def undo(self, solution: Solution) -> Solution:
        return self._scaling.undo(replace(solution, y=solution.y * self._unit))


class Change(NamedTuple):
    name: str
    # Of the programs, and the best answer so far. None where it would change nothing.
    make: Callable[[ConeData, Solution], ChangeOfUnits | None]
    takes_batch: bool
    rounds: int = 1  # each is made on top of the last, from the answer that the last one gave


def _balanced(data: ConeData, hint: Solution) -> Balanced | None:
    return Balanced(data, hint) if hint.x.any() or hint.y.any() else None


def _if_needed(units: BigMUnits | SmallObjective) -> ChangeOfUnits | None:
    return units if units.is_needed else None


SCALED = Change("scaled", lambda data, _: Equilibration(data), takes_batch=True)
BIG_M = Change("big-M", lambda data, _: _if_needed(BigMUnits(data)), takes_batch=True)
SMALL = Change("small", lambda data, _: _if_needed(SmallObjective(data)), takes_batch=True)
# Each round evens out up to twelve more orders of magnitude.
BALANCED = Change("balanced", _balanced, takes_batch=False, rounds=3)
NATURAL = Change("natural", lambda data, _: NaturalUnits(data), takes_batch=False)
