"""A locally least repair where θ multiplies a variable, certified."""

from __future__ import annotations

import numpy as np

from ...certify.evidence import LowerBound
from ..convex.exact import least_repair, lower_bound, repair_at
from ..inside.incumbent import Incumbent
from ..inside.shortening import shorten_repair
from ..least import convex_search
from ..problem.problem import RepairProblem
from ..problem.proposal import Proposal
from .multistart import refine_from


def nonconvex_search(problem: RepairProblem) -> Incumbent:
    policy = problem.policy
    margin = problem.options.margin
    found = Incumbent(problem)
    start = problem.theta0
    if not problem.allows(start).all():
        nearest = least_repair(problem, ()).proposal
        found.offer(problem, nearest)  # perhaps that is all that is wrong
        start = nearest.theta

    # With the matrix entries held, the repair is convex: a ceiling on the cost, and a start.
    held = problem.with_matrix_fixed()
    convex = Proposal(problem.theta0, np.zeros(len(problem), bool), {})
    if len(held.free) and held.is_convex:
        convex = least_repair(held, held.systems).proposal
    start = np.where(convex.found[:, None], convex.theta, start)
    held_pending = bool(convex.found.any())
    may_be_cut_short = not policy.batched or np.isfinite(problem.settings.deadline)
    if held_pending and not margin and may_be_cut_short:
        found.offer(held, convex)
        at_points = repair_at(problem, convex.points, problem.theta0)
        at_points.found &= convex.found
        found.offer(problem, at_points)
        start = np.where(at_points.found[:, None], at_points.theta, start)
        held_pending = False

    if policy.thorough:
        found.bound = _convex_bound(problem)
    refine_from(problem, Proposal(start, convex.found, {}), found)
    if held_pending and margin:
        exact = convex_search(held)
        everyone = np.arange(len(problem))
        found.keep_margins(exact.margins, everyone, exact.best.cost < found.best.cost)
        found.take_over(exact)
    elif held_pending:
        found.offer(held, convex)
    if policy.thorough and found.best.ok.any() and not margin:
        shorten_repair(problem, found)
    return found


def _convex_bound(problem: RepairProblem) -> LowerBound:
    """`lower_bound`, without its solve where the convex part cannot ask for any change."""
    free = problem.free
    is_all_nonconvex = all(
        np.array_equal(free.touched(system), free.touched(system, matrix_only=True))
        for system in problem.systems
    )
    within_bounds = problem.changed_by(np.zeros(free.unit.shape))
    is_allowed = problem.allows(problem.theta0) & (within_bounds == problem.theta0).all(1)
    is_free = problem.cost.is_nonneg and not problem.cost_of(problem.theta0).any()
    if is_all_nonconvex and is_allowed.all() and is_free:
        return LowerBound.of_norms(len(problem))
    return lower_bound(problem)
