"""The solver check: among the certified repairs, choose one that the user's own solver accepts.

At the boundary, a solver at its default tolerances may fail on a problem that is solvable. Users
call `apply()` and then `solve()`, so a slightly dearer repair that it accepts is the better one.
"""

from __future__ import annotations

from functools import partial
from itertools import chain

import numpy as np

from ...certify.verdict import OPTIMALITY_GAP, is_least
from ...conic.arrays import Floats
from ...log import log
from ..problem.problem import RepairProblem
from .certified import Certified, is_strict, strictly_certified
from .incumbent import Incumbent, Offer
from .plain_solve import Acceptance, PlainSolve
from .segment import Accept, backtrack, first_accepted

# The most that the cost rises, relatively, to suit CVXPY's default solver too.
_DEFAULT_SOLVER_BUDGET = OPTIMALITY_GAP / 2
# The number of wide margins that are tried on a badly scaled problem.
_WIDE = 7
# A solver may succeed at only one margin in twenty, so more are tried where solves are quick.
_WIDE_IF_SMALL = 63


def review(problem: RepairProblem, found: Incumbent, plain: PlainSolve) -> str:
    """Make `found.best` the repair to hand out. Gives advice if a plain solve will fail on it."""
    if not found.offers:
        return ""
    offers = sorted(found.offers, key=lambda offer: offer.certified.cost[0])
    check = _SolverCheck(problem, plain)
    chosen = None
    for offer in offers:
        chosen = check.narrowest(offer, chosen.cost[0] if chosen else np.inf) or chosen
    if chosen is None:
        chosen = _strictly_solvable(problem, offers)
    else:
        least = _least_despite_refusal(problem, found, offers, chosen, plain)
        chosen = least or check.nearest(offers[0].certified, chosen)
    if chosen is None:
        found.best = Certified.none(problem)
        found.uncertified = True
        return ""
    found.best = chosen
    return plain.advice(chosen.theta[0], check.acceptance(chosen.theta))


class _SolverCheck:
    """The searches along a segment, with the user's solver as a test before the certificate."""

    def __init__(self, problem: RepairProblem, plain: PlainSolve) -> None:
        self._problem = problem
        self._plain = plain
        self._known: dict[bytes, Acceptance] = {}

    def acceptance(self, theta: Floats) -> Acceptance:
        if (key := theta.tobytes()) not in self._known:
            self._known[key] = self._plain.answer(theta[0])
            log.debug("solver check: %s", self._known[key].name)
            self._problem.options.tick()
        return self._known[key]

    def nearest(self, refused: Certified, accepted: Certified) -> Certified:
        """The cheapest accepted repair that is found between the two."""
        problem = self._problem
        is_worth_solves = self._plain.is_small or not problem.is_convex
        if not is_worth_solves or problem.options.margin or problem.program.integer.any():
            return accepted
        accept = self._test(partial(strictly_certified, problem), Acceptance.REFUSED)
        return [accepted, *backtrack(problem, refused.theta, accepted, accept)][-1]

    def narrowest(self, offer: Offer, max_cost: float) -> Certified | None:
        """The narrowest of an offer's margins that the promised solver accepts; or a slightly wider
        one, if CVXPY's default solver needs it."""
        problem = self._problem
        plain = self._plain
        thetas = offer.thetas()
        if offer.step and plain.compiled.is_rescaled:
            thetas = chain(thetas, offer.step.wide(_WIDE_IF_SMALL if plain.is_small else _WIDE))
        certify = partial(offer.at, problem)
        chosen = first_accepted(problem, thetas, self._test(certify, Acceptance.REFUSED), max_cost)
        if (
            chosen
            and self.acceptance(chosen.theta) is Acceptance.DEFAULT_SOLVER_FAILS
            and plain.may_suit_default(chosen.theta[0])
        ):
            budget = problem.cost_of(chosen.boundary)[0] * (1 + _DEFAULT_SOLVER_BUDGET)
            by_both = self._test(certify, Acceptance.REFUSED, Acceptance.DEFAULT_SOLVER_FAILS)
            return first_accepted(problem, thetas, by_both, min(max_cost, budget)) or chosen
        return chosen

    def _test(self, certify: Accept, *refusals: Acceptance) -> Accept:
        def accept(theta: Floats) -> Certified | None:
            is_allowed = self._problem.allows(theta)[0]
            return certify(theta) if is_allowed and self.acceptance(theta) not in refusals else None

        return accept


def _least_despite_refusal(
    problem: RepairProblem,
    found: Incumbent,
    offers: list[Offer],
    accepted: Certified,
    plain: PlainSolve,
) -> Certified | None:
    """If `accepted` is too dear to be proved least: the least repair, provided that another solver
    accepts it, or that bad scaling elsewhere explains its refusal."""
    bound = found.bound.values
    if not (problem.is_convex and found.optimal[0]) or is_least(accepted.cost, bound)[0]:
        return None
    if not ((least := _strictly_solvable(problem, offers)) and is_least(least.cost, bound)[0]):
        return None
    theta = least.theta[0]
    return least if plain.has_other_cause(theta) or plain.working_solver(theta) else None


def _strictly_solvable(problem: RepairProblem, offers: list[Offer]) -> Certified | None:
    """With no solver's word for it, a repair must be solvable by more than the tolerance."""
    log.debug("solver check: by the certificate alone, as the solver may have refused in error")

    def accept(offer: Offer, theta: Floats) -> Certified | None:
        repair = offer.at(problem, theta)
        return repair if repair and is_strict(problem, repair) else None

    for offer in offers if problem.settings.seconds_left else ():
        if repair := first_accepted(problem, offer.thetas(), partial(accept, offer)):
            return repair
    return None if problem.settings.seconds_left else offers[0].certified
