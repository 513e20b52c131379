"""The values that every claim is computed from. Only this package makes them.

Other code can combine them, convert their units, or give them up, but cannot strengthen them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..conic.arrays import Floats, Indices, Mask
from ..conic.data import ConeData, Solution, Structure
from ..solvers import Settings
from ..solvers.back_end import IntegerAnswer
from .backward_error import dual_value
from .infeasibility.farkas import infeasibility_proof, unboundedness_proof


def _read_only(array: np.ndarray) -> Any:
    view = array.view()
    view.setflags(write=False)
    return view


class Certificate:
    """A checked solution for each element that has `passed`. `certify()` gives it."""

    def __init__(self, solution: Solution, passed: Mask) -> None:
        self.solution = solution  # elsewhere, the best that was found
        self._passed = passed

    @classmethod
    def none(cls, structure: Structure, count: int) -> Certificate:
        return cls(Solution.failed(structure, count), np.zeros(count, bool))

    @property
    def passed(self) -> Mask:
        return _read_only(self._passed)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.solution, self.passed))

    def take(self, index: Indices) -> Certificate:
        return Certificate(self.solution.take(index), self._passed[index])

    def put(self, index: Indices, other: Certificate) -> None:
        self.solution.put(index, other.solution)
        self._passed[index] = other._passed

    def withdraw(self, index: Indices | Mask) -> None:
        self._passed[index] = False


@dataclass(frozen=True)
class LowerBound:
    """For each element, no feasible point has a lower objective.

    It is -inf where nothing is known, and inf where there is no feasible point.
    """

    _values: Floats

    @classmethod
    def none(cls, count: int) -> LowerBound:
        return cls(np.full(count, -np.inf))

    @classmethod
    def of_norms(cls, count: int) -> LowerBound:
        return cls(np.zeros(count))

    @classmethod
    def by_duality(cls, data: ConeData, solution: Solution) -> LowerBound:
        return cls(dual_value(data, solution))

    @classmethod
    def by_ray(cls, data: ConeData, settings: Settings, *, of_dual: bool = False) -> LowerBound:
        """Infinite where a checked ray shows that the constraints, or the dual's, cannot hold."""
        rays = (unboundedness_proof if of_dual else infeasibility_proof)(data, settings)
        return cls(np.where(rays.any(1), np.inf, -np.inf))

    @classmethod
    def on_solvers_word(cls, answer: IntegerAnswer) -> LowerBound:
        """Branch and bound leaves nothing that could be checked. The result's message says so."""
        return cls(np.array([answer.bound]))

    @property
    def values(self) -> Floats:
        return _read_only(self._values)

    @property
    def is_infinite(self) -> Mask:
        return self._values == np.inf

    def take(self, index: Indices) -> LowerBound:
        return LowerBound(self._values[index])

    def joined(self, other: LowerBound, index: Indices | slice = slice(None)) -> LowerBound:
        """The better of the two, where `other` is for the elements `index`."""
        values = self._values.copy()
        values[index] = np.maximum(values[index], other._values)
        return LowerBound(values)

    def only(self, kept: Mask) -> LowerBound:
        return LowerBound(np.where(kept, self._values, -np.inf))

    def at_most(self, most: Floats | float) -> LowerBound:
        return LowerBound(np.minimum(self._values, most))

    def converted(self, unit: Floats | float, offset: float = 0.0, power: int = 1) -> LowerBound:
        """As a bound on r, where r to this power is `unit` times the objective, plus `offset`."""
        values = unit * self._values + offset
        if power == 1:
            return LowerBound(values)
        return LowerBound(np.where(values > 0, abs(values) ** (1 / power), np.minimum(values, 0)))
