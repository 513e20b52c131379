"""Solve until the residuals are small: the one loop that tries other scalings and back ends."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ..conic.arrays import Indices, Mask, is_all, no_indices
from ..conic.data import ConeData, Solution
from ..conic.kkt import polish
from ..conic.scaling.balance import Balanced
from ..conic.scaling.equilibration import Equilibration, Scaling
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
    # Each round of balancing removes up to twelve orders of magnitude from within a cone.
    balancing_rounds: int = 3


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

    The retries are: polishing; each back end on the equilibrated program; an accurate back end
    with big-M costs scaled down; and that back end with the cones balanced around the best point.

    A solver's claim that an element is unsolvable ends its retries, and proves nothing. With
    `verify_infeasible`, it ends them only if a checked ray bears it out, or if a simplex method,
    which gives no ray, makes it twice. `known` replaces the first solve.
    A point that passes, but fails `prefer`, gives way to one that meets both.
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

    def undecided(back_end: BackEnd) -> Indices:
        if not settings.seconds_left:
            return no_indices()
        todo = best.undecided(verify_infeasible=verify_infeasible)
        return todo[is_worth_trying(back_end, order, data.structure, best.solution)[todo]]

    for back_end in order:
        todo = undecided(back_end)
        if back_end.algorithm is Algorithm.SIMPLEX:
            # HiGHS's vertex may be infeasible by its tolerance, at a far lower cost. So a point
            # that passed but is not preferred is solved again, with all digits. A simplex method
            # gives no ray to check, so its second "infeasible" has to do.
            _retry_equilibrated(best, todo, back_end, tight)
            verify_infeasible &= not best.solution.claims_unsolvable[todo].all()
        else:
            _retry_equilibrated(best, todo[~best.passed[todo]], back_end, tight)
    accurate = next(each for each in order if each.algorithm is not Algorithm.FIRST_ORDER)
    for retry in (_retry_big_m, _retry_balanced):
        todo = undecided(accurate)
        retry(best, todo[~best.passed[todo]], accurate, tight)
    return Checked(best.solution, best.passed)


def _solve_equilibrated(back_end: BackEnd, data: ConeData, settings: Settings) -> Solution:
    log.debug("retry: %d equilibrated, on %s", len(data), back_end.name)
    scaling = Equilibration(data)
    return scaling.undo(solve_with(back_end, scaling.data, settings))


def _retry_equilibrated(best: _Best, index: Indices, back_end: BackEnd, settings: Settings) -> None:
    if len(index):
        best.offer(index, _solve_equilibrated(back_end, best.data.take(index), settings), back_end)


def _retry_big_m(best: _Best, index: Indices, back_end: BackEnd, settings: Settings) -> None:
    """Scale down the variables that a big-M cost holds at zero."""
    data = best.data.take(index)
    if len(index) and ((col := Equilibration(data).big_m_shrinkage) < 1).any():
        scaling = Scaling.of(data.structure, np.ones_like(data.b), col)
        found = _solve_equilibrated(back_end, scaling.apply(data), settings)
        best.offer(index, scaling.undo(found), back_end)


def _retry_balanced(best: _Best, index: Indices, back_end: BackEnd, settings: Settings) -> None:
    """Each round balances the last round's program around the last round's answer."""
    for i in index[:, None]:
        data = best.data.take(i)
        hint = best.solution.take(i)
        chain: list[Balanced] = []
        for _ in range(_TOL.balancing_rounds):
            if best.passed[i].all() or not (
                settings.seconds_left and (hint.x.any() or hint.y.any())
            ):
                break
            log.debug("retry: balanced, on %s", back_end.name)
            chain.append(Balanced(data, hint))
            data = chain[-1].data
            hint = solve_with(back_end, data, settings)
            found = hint.take(np.arange(1))
            for balanced in reversed(chain):
                found = balanced.undo(found)
            best.offer(i, found, back_end)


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

    def offer(self, index: Indices, found: Solution, source: BackEnd | None = None) -> None:
        """Keep what is better, after polishing the points that will not do as they are."""
        part = self.data.take(index)
        allowed = self.allowed[index]
        error = residual_error(part, found, self.tol)
        settled = self._settles(part, found, error <= allowed)
        is_vertex = source and source.algorithm is Algorithm.SIMPLEX
        rough = np.flatnonzero((error > allowed if is_vertex else ~settled) & found.has_point)
        if len(rough):
            polished = polish(part.take(rough), found.take(rough), deadline=self.deadline)
            polished_error = residual_error(part.take(rough), polished, self.tol)
            helped = np.flatnonzero(polished_error < error[rough])
            found.put(rough[helped], polished.take(helped))
            error[rough[helped]] = polished_error[helped]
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
