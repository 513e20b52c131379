"""The one place that decides whether a program is solvable. No solver is taken at its word."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..solvers import (
    Array,
    ConeData,
    Settings,
    Solution,
    Status,
    back_ends,
    is_worth_trying,
    solve_with,
)
from .attainment import is_attained
from .balance import Balanced
from .kkt import polish
from .residuals import checked_direction, checked_ray, residual_error
from .scaling import Scaling

TOLERANCE = 1e-7


class _Attempts:
    """The best answer so far for each element, and its error as a multiple of the tolerance."""

    def __init__(self, data: ConeData, first: Solution, tol: float) -> None:
        self.data, self.solution, self.tol = data, first, tol
        self.error = residual_error(data, first, tol)
        self.limit = np.ones(len(data))

    @property
    def passed(self) -> Array:
        return self.error <= self.limit

    def offer(self, index: Array, found: Solution) -> None:
        """Keep what is better, after sharpening the points that do not pass as they are."""
        part = self.data.take(index)
        error = residual_error(part, found, self.tol)
        rough = np.flatnonzero((error > self.limit[index]) & found.has_point)
        if len(rough):
            sharper = polish(part.take(rough), found.take(rough))
            sharper_error = residual_error(part.take(rough), sharper, self.tol)
            helped = np.flatnonzero(sharper_error < error[rough])
            found.put(rough[helped], sharper.take(helped))
            error[rough[helped]] = sharper_error[helped]
        unsolvable = (found.status >= Status.INFEASIBLE) & (self.error[index] > 1e3)
        better = np.flatnonzero((error < self.error[index]) | unsolvable)
        self.solution.put(index[better], found.take(better))
        self.error[index[better]] = error[better]

    def open(self, patient: bool) -> Array:
        """The elements that are worth another try."""
        doubted = self.solution.status < Status.INFEASIBLE
        if patient and not doubted.all():
            x, y, status = self.solution.x, self.solution.y, self.solution.status[:, None]
            proved = checked_ray(self.data, y * (status == Status.INFEASIBLE)).any(1)
            proved |= checked_direction(self.data, x * (status == Status.UNBOUNDED)).any(1)
            doubted |= ~proved
        return np.flatnonzero(doubted & ~self.passed)


def solve_checked(
    data: ConeData,
    settings: Settings,
    tol: float = TOLERANCE,
    patient: bool = False,
    known: Solution | None = None,
) -> tuple[Solution, Array]:
    """Solve until the residuals are within `tol`: the best points found, and which passed.

    The tries are the data as they are, then scaled, then balanced around the point. A claim that
    an element is infeasible or unbounded ends them, unless `patient`. `known` is the first try.
    """
    names = back_ends(data.structure, settings.solver)
    attempts = _Attempts(data, known or solve_with(names[0], data, settings), tol)
    solution, careful = attempts.solution, replace(settings, accuracy=1e-12, active_set=False)
    if attempts.passed.all():
        return solution, attempts.passed
    if names[0] == "highs":  # its word is overruled only by a point with no error to speak of
        attempts.limit[solution.status >= Status.INFEASIBLE] = 1e-4
    if len(rough := np.flatnonzero(~attempts.passed & solution.has_point)):
        attempts.offer(rough, solution.take(rough))
    for name in names:
        todo = attempts.open(patient)
        todo = todo[is_worth_trying(name, names, solution)[todo]]
        if len(todo) and settings.seconds_left:
            scaling = Scaling(data.take(todo))
            attempts.offer(todo, scaling.unscale(solve_with(name, scaling.scaled, careful)))
            patient &= name != "highs"
    interior_point = next(name for name in names if name != "scs")
    for i in attempts.open(patient)[:, None]:
        for found in _balanced_tries(data.take(i), solution.take(i), interior_point, careful):
            attempts.offer(i, found)
            if attempts.passed[i]:
                break
    return solution, attempts.passed


def _balanced_tries(
    data: ConeData, hint: Solution, name: str, settings: Settings, rounds: int = 3
) -> Iterator[Solution]:
    """Each try shows better where the point is, and the next is balanced around that."""
    if rounds and settings.seconds_left and (hint.x.any() or hint.y.any()):
        balanced = Balanced(data, hint)
        found = solve_with(name, balanced.data, settings)
        yield balanced.undo(found.take(np.arange(1)))
        yield from map(
            balanced.undo, _balanced_tries(balanced.data, found, name, settings, rounds - 1)
        )


def certify(
    data: ConeData,
    settings: Settings,
    tol: float = TOLERANCE,
    patient: bool = False,
    known: Solution | None = None,
) -> tuple[Solution, Array]:
    """Solve, and say which elements are solvable: residuals, cones, gap and size all check."""
    solution, solvable = solve_checked(data, settings, tol, patient, known)
    if not data.structure.dims.polyhedral:
        passed = np.flatnonzero(solvable)
        solvable[passed] = is_attained(data.take(passed), solution.take(passed), settings)
    return solution, solvable
