"""Solve until the residuals are small: the one loop that tries other units and other back ends."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ..conic.arrays import Indices, Mask, is_all
from ..conic.data import ConeData, Solution
from ..conic.kkt import polish
from ..conic.scaling.balance import BALANCED, BIG_M, NATURAL, SCALED, SMALL, Change, ChangeOfUnits
from ..log import log
from ..solvers import (
    Algorithm,
    BackEnd,
    Settings,
    back_ends,
    first_back_end,
    is_worth_trying,
    solve_with,
)
from .infeasibility.rays import claim_is_proved
from .residuals import TOLERANCE, residual_error


@dataclass(frozen=True)
class _Tolerances:
    """Errors are multiples of the caller's `tol`."""

    # A retry asks for all the digits that a solver can give.
    retry_accuracy: float = 1e-12
    # A point with a smaller error is near enough to outweigh a retry's claim of "infeasible".
    credible_error: float = 1e3
    # A simplex method's "infeasible" is overruled only by a point with no error to speak of.
    overruling_error: float = 1e-4


_TOL = _Tolerances()

Test: TypeAlias = Callable[[ConeData, Solution], Mask]


class Checked(NamedTuple):
    """Small residuals, which are no certificate by themselves."""

    solution: Solution  # the best that was found
    passed: Mask


def solve_checked(
    data: ConeData,
    settings: Settings,
    tol: float = TOLERANCE,
    *,
    verify_infeasible: bool = False,
    known: Solution | None = None,
    prefer: Test | None = None,
) -> Checked:
    """Solve, and retry the elements whose residuals are not within `tol`.

    A solver's claim that an element is unsolvable ends its retries, and proves nothing. With
    `verify_infeasible`, it ends them only if a checked ray bears it out. `known` stands in for
    the first solve. A point that passes, but fails `prefer`, gives way to one that meets both.
    """
    first = known or solve_with(first_back_end(data.structure, settings.solver), data, settings)
    if not verify_infeasible and is_all(first.claims_unsolvable):
        return Checked(first, np.zeros(len(data), bool))
    best = _Best(data, first, tol, settings.deadline, prefer)
    if is_all(best.is_settled) or not settings.seconds_left:
        return Checked(best.solution, best.passed)
    order = back_ends(data.structure, settings.solver)
    is_vertex = order[0].algorithm is Algorithm.SIMPLEX
    best.allowed[first.claims_unsolvable & is_vertex] = _TOL.overruling_error
    rough = np.flatnonzero(~(best.passed if is_vertex else best.is_settled) & first.has_point)
    if len(rough):
        best.offer(rough, best.solution.take(rough))
    tight = replace(settings, accuracy=_TOL.retry_accuracy, quickest=False)
    for change, back_end in _attempts(order):
        if not settings.seconds_left or not len(
            todo := best.undecided(verify_infeasible=verify_infeasible)
        ):
            break
        todo = todo[is_worth_trying(back_end, order, data.structure, best.solution)[todo]]
        # What the floor hides is shown by a vertex with all its digits, or by natural units.
        is_simplex = back_end.algorithm is Algorithm.SIMPLEX
        if not (change is NATURAL or (change is SCALED and is_simplex)):
            todo = todo[~best.passed[todo]]
        for index in ([todo] if len(todo) else []) if change.takes_batch else todo[:, None]:
            _retry(best, index, change, back_end, tight)
        # A simplex method gives no ray to check, and has now said the same thing twice.
        verify_infeasible &= not (is_simplex and best.solution.claims_unsolvable[todo].all())
    return Checked(best.solution, best.passed)


def _attempts(order: list[BackEnd]) -> Iterator[tuple[Change, BackEnd]]:
    yield from ((SCALED, back_end) for back_end in order)
    accurate = next(each for each in order if each.algorithm is not Algorithm.FIRST_ORDER)
    yield from ((change, accurate) for change in (BIG_M, SMALL, BALANCED, NATURAL))


def _retry(
    best: _Best, index: Indices, change: Change, back_end: BackEnd, settings: Settings
) -> None:
    data = best.data.take(index)
    hint = best.solution.take(index)
    chain: list[ChangeOfUnits] = []
    while len(chain) < change.rounds and (units := change.make(data, hint)):
        log.debug("retry: %d in %s units, on %s", len(index), change.name, back_end.name)
        chain.append(units)
        data = units.data
        hint = solve_with(back_end, data, settings)
        found = hint.take(np.arange(len(index)))
        is_vertex = back_end.algorithm is Algorithm.SIMPLEX
        if change is NATURAL and not is_vertex:  # the old units hide what these show
            found = polish(data, found, deadline=settings.deadline)
        for each in reversed(chain):
            found = each.undo(found)
        best.offer(index, found, is_vertex=is_vertex)
        if best.passed[index].all() or not settings.seconds_left:
            return


class _Best:
    """The best answer so far for each element, its error, and the error that is allowed."""

    def __init__(
        self, data: ConeData, first: Solution, tol: float, deadline: float, prefer: Test | None
    ) -> None:
        self.data = data
        self.solution = first
        self.tol = tol
        self.deadline = deadline
        self._prefer = prefer
        self.error = residual_error(data, first, tol)
        self.allowed = np.ones(len(data))
        self.is_settled = self._settles(data, first, self.passed)

    @property
    def passed(self) -> Mask:
        return self.error <= self.allowed

    def _settles(self, data: ConeData, found: Solution, passed: Mask) -> Mask:
        return passed & self._prefer(data, found) if self._prefer and passed.any() else passed

    def offer(self, index: Indices, found: Solution, *, is_vertex: bool = False) -> None:
        """Keep what is better, after sharpening the points that will not do as they are."""
        part = self.data.take(index)
        allowed = self.allowed[index]
        error = residual_error(part, found, self.tol)
        settled = self._settles(part, found, error <= allowed)
        if len(
            rough := np.flatnonzero((error > allowed if is_vertex else ~settled) & found.has_point)
        ):
            sharper = polish(part.take(rough), found.take(rough), deadline=self.deadline)
            sharper_error = residual_error(part.take(rough), sharper, self.tol)
            helped = np.flatnonzero(sharper_error < error[rough])
            found.put(rough[helped], sharper.take(helped))
            error[rough[helped]] = sharper_error[helped]
            settled = self._settles(part, found, error <= allowed)
        believed = found.claims_unsolvable & (self.error[index] > _TOL.credible_error)
        is_nearer = (error < self.error[index]) & ~self.passed[index]
        better = np.flatnonzero(settled | is_nearer | believed)
        self.solution.put(index[better], found.take(better))
        self.error[index[better]] = error[better]
        self.is_settled[index[better]] = settled[better]

    def undecided(self, *, verify_infeasible: bool) -> Indices:
        """The elements that are neither settled nor given up as unsolvable."""
        given_up = self.solution.claims_unsolvable
        if verify_infeasible and given_up.any():
            given_up = claim_is_proved(self.data, self.solution)
        return np.flatnonzero(~given_up & ~self.is_settled)
