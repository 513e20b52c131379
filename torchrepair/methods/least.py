"""The least repair where θ reaches only b and c, certified."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..log import log
from .convex.exact import Least, least_repair, with_small_points
from .convex.ties import for_first_solve, plainest, with_best_objective
from .inside.deep_point import requested_margins
from .inside.incumbent import Incumbent
from .inside.noise import Noise, denoised
from .problem.problem import RepairProblem
from .problem.proposal import Proposal

# Prices on the squared norm of diverging points, from one that barely shows to one as large as r.
_SIZE_PRICES = (1e-9, 1e-6, 1e-3, 1.0)
# Under a price on the points' norm, an entry of θ that must be zero only gets near it.
_PRICED_NOISE = Noise(zero_rtol=1e-2)


def convex_search(problem: RepairProblem) -> Incumbent:
    """A least repair of each element."""
    found, least = _least_with_bound(problem)
    _certify(problem, found, least.proposal)
    return found


def plainest_search(problem: RepairProblem) -> Incumbent:
    """For one repair that a person will read: among the least, one that changes few entries."""
    found, least = _least_with_bound(for_first_solve(problem))
    if plainer := plainest(problem, least, found.margins):
        found.offer(problem, plainer)
    if not (found.optimal[0] or (found.margins and found.best.ok[0])):
        _certify(problem, found, least.proposal)
    return found


def best_objective_search(problem: RepairProblem) -> Incumbent:
    """Among the least repairs, one with the best optimal value."""
    found, least = _least_with_bound(problem)
    if least.proposal.found.all():
        found.offer(problem, with_best_objective(problem, least.proposal, found.margins))
    return found


def _least_with_bound(problem: RepairProblem) -> tuple[Incumbent, Least]:
    """An incumbent that has only its lower bound, and the least repair with the user's margin."""
    found = Incumbent(problem)
    least = least_repair(problem, problem.systems, prove=True)
    found.bound = least.bound
    if margins := requested_margins(problem, least.proposal):
        least = least_repair(problem, problem.systems, margins, prove=True)
        found.margins = margins
    found.solved = least.proposal.solved
    return found, least


def _certify(problem: RepairProblem, found: Incumbent, proposal: Proposal) -> None:
    """On nonlinear cones the least repair may not be attained, as its points diverge. If it fails
    the certificate, put ever higher prices on their norm."""
    hopeless = found.offer(problem, proposal).other_system_fails
    for price in () if problem.structure.dims.polyhedral else _SIZE_PRICES:
        todo = np.flatnonzero(~found.best.ok & ~hopeless)
        if not (len(todo) and problem.settings.seconds_left):
            return
        log.debug("retry: with a price of %g on the points' norm, as they may diverge", price)
        part = problem.take(todo)
        priced = with_small_points(part, price)
        hopeless[todo] = ~priced.found
        found.offer(part, replace(priced, theta=denoised(part, priced.theta, _PRICED_NOISE)), todo)
