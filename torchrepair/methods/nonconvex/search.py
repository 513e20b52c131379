"""A locally least repair where θ multiplies a variable, certified."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...certify.verdict import OPTIMALITY_GAP
from ..convex.exact import least_repair, lower_bound, repair_at
from ..inside.certified import strictly_certified
from ..inside.incumbent import Incumbent
from ..inside.segment import backtrack, between, first_accepted
from ..least import convex_search
from ..problem.options import Purpose
from ..problem.problem import RepairProblem
from ..problem.proposal import Proposal
from .multistart import refine_from


def nonconvex_search(problem: RepairProblem) -> Incumbent:
    margin = problem.options.margin
    is_result = problem.policy.purpose is Purpose.RESULT
    found = Incumbent(problem)
    start = problem.theta0
    if not problem.allows(start).all():
        nearest = least_repair(problem, ()).proposal
        found.offer(problem, nearest)  # perhaps only the Parameters' attributes are violated
        start = nearest.theta

    # With the matrix fixed, the repair is convex: an upper bound on the cost, and a start.
    fixed = problem.with_matrix_fixed()
    convex = Proposal(problem.theta0, np.zeros(len(problem), bool), {})
    if len(fixed.free) and fixed.is_convex:
        convex = least_repair(fixed, fixed.systems).proposal
    start = np.where(convex.found[:, None], convex.theta, start)
    # Refinement mostly beats that repair, so it is certified first only if time may run out.
    may_run_out = not problem.is_small or np.isfinite(problem.settings.deadline)
    if convex.found.any() and not margin and may_run_out:
        found.offer(fixed, convex)
        # With its points fixed instead, the repair is convex too.
        at_points = repair_at(problem, convex.points, problem.theta0)
        at_points.found &= convex.found
        found.offer(problem, at_points)
        start = np.where(at_points.found[:, None], at_points.theta, start)

    if is_result:
        found.bound = lower_bound(problem)
    refine_from(problem, Proposal(start, convex.found, {}), found)
    if convex.found.any() and margin:
        exact = convex_search(fixed)
        everyone = np.arange(len(problem))
        found.keep_margins(exact.margins, everyone, exact.best.cost < found.best.cost)
        found.take_over(exact)
    elif convex.found.any() and not may_run_out:
        found.offer(fixed, convex)
    if is_result and found.best.ok.any() and not margin:
        shorten_repair(problem, found)
    return found


def shorten_repair(problem: RepairProblem, found: Incumbent) -> None:
    """For a batch of one: go back toward θ0 for as long as that is certified.

    Refinement can stop short where its points grow ill-conditioned; the certificate reaches on.
    """
    accept = partial(strictly_certified, problem)
    # One short step fails if the repair is locally least, and spares the search.
    probe = between(problem, problem.theta0, found.best.theta, 1 - 2 * OPTIMALITY_GAP)
    if first := first_accepted(problem, [probe], accept, found.best.cost[0]):
        for repair in first, *backtrack(problem, problem.theta0, first, accept):
            found.accept(np.arange(1), repair)
