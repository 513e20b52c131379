"""The plain solve's veto. The search knows nothing of it, and hands over what it has certified.

At the boundary, a solver at its default tolerances may fail on a problem that is solvable. Users
call `apply()` and then `solve()`, so a slightly dearer repair that it takes is the better one.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...certify.verdict import OPTIMALITY_GAP, is_least
from ...conic.arrays import Floats
from ...log import log
from ..problem.problem import RepairProblem
from ..problem.proposal import Proposal
from .certified import Certified, certified_at
from .incumbent import Incumbent, Offer
from .plain_solve import Answer, PlainSolve
from .shortening import between, is_strict, strictly_certified
from .step import StepInside

# The share of the cost that is spent, at most, to suit CVXPY's default solver too. It is half of
# what `optimal` allows for the margin.
_DEFAULT_SOLVER_BUDGET = 5e-4
# Where to look between a repair that is refused and one that is taken. Near the boundary a solver
# fails now and then, and not from some point on, so these are tried in turn, the cheapest first.
_SHARES = np.linspace(0, 1, 14)[1:-1] ** 2
# Each scan that finds one is followed by a finer one, up to so many.
_SCANS = 3


class _Choice(NamedTuple):
    certified: Certified
    answer: Answer


def review(problem: RepairProblem, found: Incumbent, plain: PlainSolve) -> str:
    """Make `found.best` the repair to hand out. Gives advice if a plain solve will fail on it."""
    if not found.offers:
        return ""
    offers = sorted(found.offers, key=lambda offer: offer.certified.cost[0])
    chosen = None
    # 1. The cheapest repair that the promised solver takes.
    for offer in offers:
        chosen = _taken(problem, offer, plain, chosen)
    if chosen and not problem.is_convex:
        chosen = _nearest(problem, offers[0].certified, chosen, plain)
    # 2. If there is none, or an equally cheap vertex might do better, the search's reserves.
    has_ties = problem.is_convex and problem.structure.dims.polyhedral and found.optimal[0]
    reserves = chain(*found.reserves)
    while (chosen is None or (has_ties and not _is_least(chosen, found))) and (
        problem.settings.seconds_left and (proposal := next(reserves, None))
    ):
        chosen = _from_reserve(problem, proposal, plain, chosen)
    if chosen and chosen.answer is Answer.ONLY_WITHOUT_PRESOLVE:
        chosen = _with_presolve(problem, found, next(reserves, None), plain) or chosen
    # 3. If that is dear still, the least one, if some other solver takes it, or if what
    # upsets the solvers has no bearing on the repair.
    if chosen is None or (problem.is_convex and found.optimal[0] and not _is_least(chosen, found)):
        log.debug("margin: by the certificate alone, as a plain solve may have refused in error")
        if strict := _strictly_solvable(problem, offers):
            own = _Choice(strict, Answer.REFUSED)
            theta = strict.theta[0]
            if chosen is None or (
                _is_least(own, found)
                and (plain.has_other_cause(theta) or plain.working_solver(theta))
            ):
                chosen = own
    if chosen is None:
        found.best = Certified.none(problem)
        found.uncertified = True
        return ""
    # 4. If a small convex one is dear after all that, the nearest to the least that is taken.
    if problem.is_convex and plain.is_small and chosen.answer is not Answer.REFUSED:
        chosen = _nearest(problem, offers[0].certified, chosen, plain)
    found.best = chosen.certified
    return plain.advice(chosen.certified.theta[0], chosen.answer)


def _from_reserve(
    problem: RepairProblem, proposal: Proposal, plain: PlainSolve, rival: _Choice | None
) -> _Choice | None:
    step = StepInside(problem, proposal)
    return _taken(problem, Offer(step.best, step), plain, rival) if step.best.ok[0] else rival


def _with_presolve(
    problem: RepairProblem, found: Incumbent, proposal: Proposal | None, plain: PlainSolve
) -> _Choice | None:
    """Another least repair, if the solver takes that one at its default settings."""
    other = _from_reserve(problem, proposal, plain, None) if proposal else None
    is_taken = other is not None and other.answer is not Answer.ONLY_WITHOUT_PRESOLVE
    return other if is_taken and _is_least(other, found) else None


def _is_least(choice: _Choice | None, found: Incumbent) -> bool:
    return choice is not None and bool(is_least(choice.certified.cost, found.bound.values)[0])


def _values_of(offer: Offer, *, at_any_cost: bool) -> Iterator[Floats]:
    yield offer.certified.theta
    if offer.step:
        yield from offer.step.further(at_any_cost=at_any_cost)


def _certified(problem: RepairProblem, offer: Offer, theta: Floats) -> Certified:
    first = offer.certified
    return first if theta is first.theta else certified_at(problem, theta, first.boundary)


def _taken(
    problem: RepairProblem, offer: Offer, plain: PlainSolve, rival: _Choice | None
) -> _Choice | None:
    """The narrowest of the offer's margins that the promised solver takes, or else the rival."""
    limit = rival.certified.cost[0] if rival else np.inf
    if offer.certified.cost[0] >= limit:
        return rival
    budget = problem.cost_of(offer.certified.boundary)[0] * (1 + _DEFAULT_SOLVER_BUDGET)
    chosen = None
    for theta in _values_of(offer, at_any_cost=plain.compiled.is_rescaled):
        cost = problem.cost_of(theta)[0]
        if cost >= limit or (chosen and cost > budget):
            break
        answer = plain.answer(theta[0])
        log.debug("margin: a plain solve gives the answer %s", answer.name)
        problem.options.tick()
        if answer is Answer.REFUSED or (chosen and answer is Answer.DEFAULT_SOLVER_FAILS):
            continue
        if (certified := _certified(problem, offer, theta)).ok[0]:
            chosen = _Choice(certified, answer)
            if answer is not Answer.DEFAULT_SOLVER_FAILS or not plain.may_suit_default(theta[0]):
                break
    return chosen or rival


def _nearest(
    problem: RepairProblem, least: Certified, chosen: _Choice, plain: PlainSolve
) -> _Choice:
    for _ in range(_SCANS):
        if not (nearer := _nearer(problem, least, chosen, plain)):
            break
        chosen = nearer
    return chosen


def _nearer(
    problem: RepairProblem, least: Certified, chosen: _Choice, plain: PlainSolve
) -> _Choice | None:
    """The cheapest repair that is taken on the line from the refused `least` to the chosen one."""
    cost = chosen.certified.cost[0]
    is_near = cost - least.cost[0] <= OPTIMALITY_GAP * abs(cost)
    if is_near or problem.options.margin or problem.program.integer.any():
        return None
    for share in _SHARES:
        theta = between(problem, least.theta, chosen.certified.theta, share)
        if not (problem.settings.seconds_left and problem.cost_of(theta)[0] < cost):
            break
        if not problem.allows(theta)[0] or (answer := plain.answer(theta[0])) is Answer.REFUSED:
            continue
        if certified := strictly_certified(problem, theta):
            log.debug("margin: a plain solve takes %.2g of the way to the dearer repair", share)
            return _Choice(certified, answer)
    return None


def _strictly_solvable(problem: RepairProblem, offers: list[Offer]) -> Certified | None:
    """With no solver's word for it, a repair must be solvable by more than the tolerance."""
    if not problem.settings.seconds_left:
        return offers[0].certified
    for offer in offers:
        for theta in _values_of(offer, at_any_cost=False):
            if is_strict(problem, certified := _certified(problem, offer, theta)):
                return certified
    return None if problem.settings.seconds_left else offers[0].certified
