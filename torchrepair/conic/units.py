"""The one interface of a change of units, and the changes that a solve is tried in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ..core.cone_data import ConeData, Solution
from .balance import Balanced
from .natural_units import NaturalUnits
from .scaling import Scaling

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
        self._unit = Scaling(data).big_m_shrinkage
        self.is_needed = bool((self._unit < 1).any())
        factors = data.structure.factors(np.ones_like(data.b), self._unit)
        self._scaling = Scaling(ConeData(data.structure, data.values * factors))
        self.data = self._scaling.data

    def undo(self, solution: Solution) -> Solution:
        solution = self._scaling.undo(solution)
        return replace(solution, x=solution.x * self._unit)


class SmallObjective:
    """Scaled units, in which no term of the objective is over 1. Beside far larger ones, a solver
    takes the constraints for infeasible."""

    def __init__(self, data: ConeData) -> None:
        self._scaling = Scaling(data)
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


SCALED = Change("scaled", lambda data, _: Scaling(data), takes_batch=True)
BIG_M = Change("big-M", lambda data, _: _if_needed(BigMUnits(data)), takes_batch=True)
SMALL = Change("small", lambda data, _: _if_needed(SmallObjective(data)), takes_batch=True)
# Each round evens out up to twelve more orders of magnitude.
BALANCED = Change("balanced", _balanced, takes_batch=False, rounds=3)
NATURAL = Change("natural", lambda data, _: NaturalUnits(data), takes_batch=False)
