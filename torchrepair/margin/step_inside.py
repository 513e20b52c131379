"""From the boundary of the solvable set, where solvers fail, to a certified point just inside."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Mask
from ..core.cone_data import Status
from ..core.log import log
from ..instances.batch import Instances
from ..instances.options import Verdict
from ..instances.proposal import Proposal
from .candidates import candidates
from .certified import Certified, certified_at

# The share of the cost that is spent, at most, to suit CVXPY's default solver too. It is half of
# what `optimal` allows for the margin.
_DEFAULT_SOLVER_BUDGET = 5e-4
# A convex repair with a margin is feasible by construction. A solver that calls more candidates
# infeasible than the boundary and the first margin is most likely wrong.
_BELIEVED_REFUSALS = 2


def step_inside(instances: Instances, boundary: Proposal) -> Certified:
    """Try ever wider margins. Each element keeps the first that passes every check."""
    best = Certified.none(instances)
    todo = boundary.found.copy()
    # `candidates` reads `todo` as it goes, and ends once that is clear.
    for tried, (at, theta, description) in enumerate(candidates(instances, boundary, todo)):
        doubt = instances.is_convex and tried >= _BELIEVED_REFUSALS
        found = certified_at(instances.take(at), theta, boundary.theta[at], doubt=doubt)
        log.debug("margin: %s; %d of %d certified", description, found.ok.sum(), len(at))
        instances.options.tick()
        best.was_refused |= found.was_refused
        if instances.options.plain_solve and found.ok.all():  # promised only for a batch of one
            todo[at] = not _offer_to_plain_solve(instances, best, found)
        else:
            best.improve(at, found)
            best.other_system_fails[at] = _fails_elsewhere(instances, boundary, found)
            todo[at] = ~found.ok & ~best.other_system_fails[at]
    return best


def _offer_to_plain_solve(instances: Instances, best: Certified, found: Certified) -> bool:
    """Keep one element's certified repair if the promised solver takes it. True ends the search.

    While CVXPY's default solver does not take it, wider margins are tried, within a budget.
    """
    assert instances.options.plain_solve
    verdict = instances.options.plain_solve(found.theta[0])
    log.debug("margin: a plain solve gives the verdict %s", verdict.name)
    if verdict is Verdict.REFUSED:
        best.was_refused = True
        return False
    affordable = found.cost[0] <= instances.cost_of(found.boundary)[0] * (
        1 + _DEFAULT_SOLVER_BUDGET
    )
    if verdict is Verdict.ACCEPTED and affordable:
        best.cost[0] = np.inf  # it replaces a cheaper one on which the default solver fails
    best.improve(np.arange(1), found)
    return verdict is Verdict.ACCEPTED or not affordable


def _fails_elsewhere(instances: Instances, boundary: Proposal, found: Certified) -> Mask:
    """Whether the solver blames a system that the repair left out."""
    claims = zip(instances.program.systems, (Status.INFEASIBLE, Status.UNBOUNDED), strict=True)
    elsewhere = [claim for system, claim in claims if system not in boundary.points]
    return ~found.ok & np.isin(found.solution.status, elsewhere)
