"""The choice among the methods."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..certify.evidence import LowerBound
from ..certify.verdict import OPTIMALITY_GAP
from ..log import log
from .convex.exact import (
    bound_by_box,
    impossibility,
    least_repair,
    lower_bound,
    repair_at,
    with_small_points,
)
from .convex.fewest import counts_linear_rows, fewest_entries, reweighted
from .convex.ties import for_first_solve, plainest, with_best_objective
from .inside.candidates import Noise, denoised
from .inside.deep_point import requested_margins
from .inside.incumbent import Incumbent
from .inside.shortening import shorten_repair
from .joint.repair import least_in_one_solve
from .nonconvex.multistart import refine_from
from .problem.problem import RepairProblem
from .problem.proposal import Proposal

# L0's reweighting gains little after so many rounds.
_REWEIGHTINGS = 3
# The search for the fewest entries gets this share of the time. The rest is for certifying them.
_FEWEST_TIME_SHARE = 0.7
# Of the equally cheap repairs, so many others are kept in reserve.
_TIES = 3
# Prices on the size of runaway points, from one that barely shows to one as large as r.
_SIZE_PRICES = (1e-9, 1e-6, 1e-3, 1.0)
# Under such a price, an entry that must be zero only gets near it.
_SHORT_OF_ZERO = Noise(short_of_zero=1e-2)


def search(
    problem: RepairProblem, *, best_objective: bool = False, alone: bool = False
) -> Incumbent:
    """The best certified repair of each element, by the method that suits the instances.

    `alone` is for one element whose repair a person will read. If that is convex, it tries the
    joint program first, and takes the plainest of the equally cheap repairs.
    """
    if not len(problem.free):
        log.debug("method: none, as no entry that matters may change")
        return Incumbent(problem)
    if not problem.settings.seconds_left:
        return Incumbent(problem)
    if problem.cost.counted.any():
        return _fewest(problem)
    if problem.is_convex:
        return _exact(problem, best_objective=best_objective, alone=alone)
    found = _nonconvex(problem)
    if alone and found.best.ok[0] and not found.optimal[0]:
        found.bound = found.bound.joined(bound_by_box(problem, found.best.boundary))
    return found


def seek_impossibility(problem: RepairProblem, found: Incumbent) -> None:
    """Raise the bound to infinity for the elements without a repair, where a ray allows that."""
    if len(todo := np.flatnonzero(~found.best.ok)) and problem.settings.seconds_left:
        found.bound = found.bound.joined(impossibility(problem.take(todo)), todo)


def _least(problem: RepairProblem) -> Incumbent:
    return _exact(problem) if problem.is_convex else _nonconvex(problem)


def _exact(
    problem: RepairProblem, *, best_objective: bool = False, alone: bool = False
) -> Incumbent:
    log.debug("method: exact, as nothing that may change multiplies a variable")
    found = Incumbent(problem)
    has_choice = alone and not best_objective
    least = least_in_one_solve(problem) if has_choice else None
    tilted = for_first_solve(problem) if has_choice else problem
    least = least or least_repair(tilted, problem.systems, prove=True)
    found.bound = least.bound
    if margins := requested_margins(problem, least.proposal):
        least = least_repair(tilted, problem.systems, margins, prove=True)
        found.margins = margins
    proposal = least.proposal
    found.solved = proposal.solved
    if best_objective and proposal.found.all():
        proposal = with_best_objective(problem, proposal, margins)
    if has_choice and (plainer := plainest(problem, least, margins)):
        found.offer(problem, plainer)
    if found.optimal.all() or (margins and found.best.ok.all()):
        found.keep_in_reserve(proposal)
        hopeless = np.zeros(len(problem), bool)
    else:
        hopeless = found.offer(problem, proposal).other_system_fails
    if best_objective:
        return found
    if problem.structure.dims.polyhedral:
        if problem.policy.batched and not margins:
            found.reserves.append(_ties(problem))
        elif tilted is not problem and not margins:
            found.reserves.append(_untilted(problem))
        return found
    # On nonlinear cones, the least repair may only be approached as the points run away.
    prices = iter(_SIZE_PRICES)
    while len(todo := np.flatnonzero(~found.best.ok & ~hopeless)) and (price := next(prices, 0)):
        if problem.settings.seconds_left:
            part = problem.take(todo)
            proposal = _with_small_points(part, price)
            hopeless[todo] = ~proposal.found
            found.offer(part, proposal, todo)
    found.reserves.append(_with_small_points(problem, price) for price in prices)
    return found


def _with_small_points(problem: RepairProblem, price: float) -> Proposal:
    log.debug("retry: with a price of %g on the points' size, as they may run away", price)
    proposal = with_small_points(problem, price)
    return replace(proposal, theta=denoised(problem, proposal.theta, _SHORT_OF_ZERO))


def _untilted(problem: RepairProblem) -> Iterator[Proposal]:
    """The least repair under the user's own weights. It is solved only if it is asked for."""
    yield least_repair(problem, problem.systems).proposal


def _ties(problem: RepairProblem) -> Iterator[Proposal]:
    """Repairs of the same cost, at other vertices."""
    random = np.random.default_rng(problem.options.seed)
    limits = problem.limits
    for _ in range(_TIES):
        weight = limits.weight * (1 + OPTIMALITY_GAP * random.random(limits.weight.shape))
        tilted = replace(problem, limits=replace(limits, weight=weight))
        yield least_repair(tilted, tilted.systems).proposal


def _nonconvex(problem: RepairProblem) -> Incumbent:
    policy = problem.policy
    margin = problem.options.margin
    log.debug(
        "method: refinement from %d starts, as %d entries multiply a variable",
        policy.starts,
        problem.free.in_matrix.sum(),
    )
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
        exact = _exact(held)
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


def _fewest(problem: RepairProblem) -> Incumbent:
    """L1 first. Then a search among linear rows, or else L1 in which a small change grows dear."""
    found = _least(problem)
    found.bound = LowerBound.none(len(problem))  # it was L1's
    found.solved = None
    if counts_linear_rows(problem) and found.best.ok.all():
        log.debug("method: dropping rows and set covering, as the metric counts entries of an LP")
        hurried = problem.with_time_fraction(_FEWEST_TIME_SHARE)
        fewest = fewest_entries(hurried, found.best.cost[0])
        found.bound = fewest.bound
        found.cut_short = not hurried.settings.seconds_left
        if fewest.count < found.best.cost[0]:
            found.take_over(_exact(problem.only(fewest.support)))
        if found.best.cost[0] <= fewest.count < np.inf:
            return found
    log.debug("method: reweighted L1, as the metric counts entries")
    boundary = found.best.boundary.copy()
    for _ in range(_REWEIGHTINGS if found.best.ok.any() else 0):
        other = _least(reweighted(problem, boundary))
        found.take_over(other)
        boundary[other.best.ok] = other.best.boundary[other.best.ok]
    return found
