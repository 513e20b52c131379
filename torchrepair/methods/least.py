"""The least repair where θ reaches only b and c, certified."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..certify.verdict import OPTIMALITY_GAP
from ..log import log
from .convex.exact import least_repair, with_small_points
from .convex.ties import for_first_solve, plainest, with_best_objective
from .inside.candidates import Noise, denoised
from .inside.deep_point import requested_margins
from .inside.incumbent import Incumbent
from .problem.problem import RepairProblem
from .problem.proposal import Proposal

# Of the equally cheap repairs, so many others are kept in reserve.
_TIES = 3
# Prices on the size of runaway points, from one that barely shows to one as large as r.
_SIZE_PRICES = (1e-9, 1e-6, 1e-3, 1.0)
# Under such a price, an entry that must be zero only gets near it.
_SHORT_OF_ZERO = Noise(short_of_zero=1e-2)


def convex_search(
    problem: RepairProblem, *, best_objective: bool = False, alone: bool = False
) -> Incumbent:
    """`alone` is for one repair that a person will read: it is the plainest of the least."""
    found = Incumbent(problem)
    has_choice = alone and not best_objective
    tilted = for_first_solve(problem) if has_choice else problem
    least = least_repair(tilted, problem.systems, prove=True)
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
