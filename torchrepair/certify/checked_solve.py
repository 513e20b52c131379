"""Solve until the residuals are small, by one named retry after another."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..conic.balance import Balanced
from ..conic.kkt import polish
from ..conic.natural_units import NaturalUnits
from ..conic.scaling import Scaling
from ..core.arrays import Indices, Mask
from ..core.cone_data import ConeData, Solution
from ..core.log import log
from ..solvers import Algorithm, BackEnd, Settings, back_ends, is_worth_trying, solve_with
from .rays import claim_is_proved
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
    # Each round of balancing evens out up to twelve more orders of magnitude.
    balancing_rounds: int = 3


_TOL = _Tolerances()


class Checked(NamedTuple):
    solution: Solution  # the best that was found
    passed: Mask


def solve_checked(
    data: ConeData,
    settings: Settings,
    tol: float = TOLERANCE,
    *,
    verify_rays: bool = False,
    known: Solution | None = None,
) -> Checked:
    """Solve, and retry the elements whose residuals are not within `tol`.

    A claim that an element is infeasible or unbounded ends its retries; with `verify_rays`, only
    if a checked ray bears it out. `known` stands in for the first solve.
    """
    order = back_ends(data.structure, settings.solver)
    best = _Best(data, known or solve_with(order[0], data, settings), tol, settings.deadline)
    if best.passed.all() or not settings.seconds_left:
        return Checked(best.solution, best.passed)
    if order[0].algorithm is Algorithm.SIMPLEX:
        best.allowed[best.solution.claims_unsolvable] = _TOL.overruling_error

    tight = replace(settings, accuracy=_TOL.retry_accuracy, active_set=False)
    _retry_by_newton(best)
    for back_end in order:
        todo = best.undecided(verify_rays=verify_rays)
        todo = todo[is_worth_trying(back_end, order, best.solution)[todo]]
        if len(todo) and settings.seconds_left:
            _retry_scaled(best, todo, back_end, tight)
            # A simplex method gives no ray to verify, and has now said the same thing twice.
            is_simplex = back_end.algorithm is Algorithm.SIMPLEX
            verify_rays &= not (is_simplex and best.solution.claims_unsolvable[todo].all())
    accurate = next(each for each in order if each.algorithm is not Algorithm.FIRST_ORDER)
    _retry_without_big_m(best, best.undecided(verify_rays=verify_rays), accurate, tight)
    for retry in (_retry_balanced, _retry_in_natural_units):
        if not len(todo := best.undecided(verify_rays=verify_rays)):
            break
        for one in todo[:, None]:
            retry(best, one, accurate, tight)
    return Checked(best.solution, best.passed)


class _Best:
    """The best answer so far for each element, its error, and the error that is allowed."""

    def __init__(self, data: ConeData, first: Solution, tol: float, deadline: float) -> None:
        self.data = data
        self.solution = first
        self.tol = tol
        self.deadline = deadline
        self.error = residual_error(data, first, tol)
        self.allowed = np.ones(len(data))

    @property
    def passed(self) -> Mask:
        return self.error <= self.allowed

    def offer(self, index: Indices, found: Solution) -> None:
        """Keep what is better, after sharpening the points that do not pass as they are."""
        part = self.data.take(index)
        error = residual_error(part, found, self.tol)
        rough = np.flatnonzero((error > self.allowed[index]) & found.has_point)
        if len(rough):
            sharper = polish(part.take(rough), found.take(rough), deadline=self.deadline)
            sharper_error = residual_error(part.take(rough), sharper, self.tol)
            helped = np.flatnonzero(sharper_error < error[rough])
            found.put(rough[helped], sharper.take(helped))
            error[rough[helped]] = sharper_error[helped]
        believed = found.claims_unsolvable & (self.error[index] > _TOL.credible_error)
        better = np.flatnonzero((error < self.error[index]) | believed)
        self.solution.put(index[better], found.take(better))
        self.error[index[better]] = error[better]

    def undecided(self, *, verify_rays: bool) -> Indices:
        """The elements that have neither passed nor been given up as unsolvable."""
        given_up = self.solution.claims_unsolvable
        if verify_rays and given_up.any():
            given_up = claim_is_proved(self.data, self.solution)
        return np.flatnonzero(~given_up & ~self.passed)


def _retry_by_newton(best: _Best) -> None:
    if len(rough := np.flatnonzero(~best.passed & best.solution.has_point)):
        log.debug("retry: Newton steps, as %d points have too large a residual", len(rough))
        best.offer(rough, best.solution.take(rough))


def _retry_scaled(best: _Best, todo: Indices, back_end: BackEnd, settings: Settings) -> None:
    log.debug("retry: scaled, on %s, to confirm %d unchecked answers", back_end.name, len(todo))
    scaling = Scaling(best.data.take(todo))
    best.offer(todo, scaling.unscale(solve_with(back_end, scaling.scaled, settings)))


def _retry_without_big_m(best: _Best, todo: Indices, back_end: BackEnd, settings: Settings) -> None:
    if not len(todo):
        return
    data = best.data.take(todo)
    if ((unit := Scaling(data).big_m_shrinkage) < 1).any():
        log.debug("retry: in small units for the variables that have a big-M cost")
        factors = data.structure.factors(np.ones_like(data.b), unit)
        scaling = Scaling(ConeData(data.structure, data.values * factors))
        found = scaling.unscale(solve_with(back_end, scaling.scaled, settings))
        best.offer(todo, replace(found, x=found.x * unit))


def _retry_balanced(best: _Best, one: Indices, back_end: BackEnd, settings: Settings) -> None:
    """Each round shows better where the point is, and the next is balanced around that."""
    data = best.data.take(one)
    hint = best.solution.take(one)
    rounds: list[Balanced] = []
    while len(rounds) < _TOL.balancing_rounds and not best.passed[one].all():
        if not settings.seconds_left or not (hint.x.any() or hint.y.any()):
            return
        log.debug("retry: balanced around the last point, as scaling did not help")
        rounds.append(Balanced(data, hint))
        data = rounds[-1].data
        hint = solve_with(back_end, data, settings)
        found = hint.take(np.arange(1))
        for balanced in reversed(rounds):
            found = balanced.undo(found)
        best.offer(one, found)


def _retry_in_natural_units(
    best: _Best, one: Indices, back_end: BackEnd, settings: Settings
) -> None:
    if settings.seconds_left and back_end.algorithm is not Algorithm.SIMPLEX:  # it finds its own
        log.debug("retry: in natural units, as balancing did not help")
        units = NaturalUnits(best.data.take(one))
        found = solve_with(back_end, units.scaled, settings)
        found = polish(units.scaled, found, deadline=settings.deadline)
        # A rough point could pass in the usual units, whose floor hides what these show.
        if found.claims_unsolvable[0] or residual_error(units.scaled, found, best.tol)[0] <= 1:
            best.offer(one, units.undo(found))
