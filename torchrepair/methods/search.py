"""The choice among the methods."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..solvers import Array
from . import convex, fewest
from .incumbent import Incumbent
from .margin import requested_room, tidy
from .multistart import refine_from
from .task import Proposal, Task

_REWEIGHTINGS = 3
_SIZE_PRICES = (1e-9, 1e-6, 1e-3, 1.0)


def search(task: Task, best_objective: bool = False) -> Incumbent:
    """The best certified repair of each element, by the method that suits the task."""
    if not len(task.free):
        return Incumbent(task)
    return _fewest(task) if task.cost.counted.any() else _least(task, best_objective)


def unrepairable(task: Task, found: Incumbent) -> Array:
    """Marks the elements without a repair for which there is proof that none exists."""
    proved, todo = np.zeros(len(task), bool), np.flatnonzero(~found.best.ok)
    if len(todo):
        proved[todo] = convex.is_unrepairable(task.take(todo))
    return proved


def _least(task: Task, best_objective: bool = False) -> Incumbent:
    return _exact(task, best_objective) if task.is_convex else _nonconvex(task)


def _exact(task: Task, best_objective: bool = False) -> Incumbent:
    found = Incumbent(task)
    proposal, proved = convex.least_repair(task, task.sides)
    found.bound = np.where(proved, task.cost_of(proposal.theta), -np.inf)
    found.solved = proposal.solved
    if room := requested_room(task, proposal):
        proposal, _ = convex.least_repair(task, task.sides, room)
    if best_objective and proposal.found.all():
        proposal = convex.with_best_objective(task, proposal, room)
    hopeless = found.offer(task, proposal).other_side_fails
    if best_objective or task.program.structure.dims.polyhedral:
        return found

    # On curved cones, the least repair may only be approached as the points run away.
    for price in _SIZE_PRICES:
        if len(todo := np.flatnonzero(~found.best.ok & ~hopeless)):
            part = task.take(todo)
            proposal = convex.with_small_points(part, price)
            theta = tidy(part, proposal.theta, to_zero=1e-2)
            hopeless[todo] = ~proposal.found
            found.offer(part, replace(proposal, theta=theta), todo)
    return found


def _nonconvex(task: Task) -> Incumbent:
    found, options, everyone = Incumbent(task), task.options, np.arange(len(task))
    allowed = task.theta0
    if not task.allows(allowed).all():
        nearest, _ = convex.least_repair(task, ())
        found.offer(task, nearest)  # perhaps that is all that is wrong
        allowed = nearest.theta

    # With the matrix entries held, the repair is convex: a ceiling on the cost, and a start.
    easy = task.only(~np.isin(np.arange(task.theta0.shape[1]), task.free[task.in_matrix]))
    seed = Proposal(task.theta0, np.zeros(len(task), bool), {})
    if len(easy.free) and easy.is_convex:
        seed, _ = convex.least_repair(easy, easy.sides)
    start, seed_pending = np.where(seed.found[:, None], seed.theta, allowed), bool(seed.found.any())
    if (
        seed_pending
        and not options.margin
        and (task.is_large or np.isfinite(task.settings.deadline))
    ):
        # Refinement may be cut short, so first certify what is cheap to find.
        found.offer(easy, seed)
        at_seed = convex.repair_at(task, seed.points)
        at_seed.found &= seed.found
        found.offer(task, at_seed)
        start, seed_pending = np.where(at_seed.found[:, None], at_seed.theta, start), False

    refine_from(task, start, found)
    if seed_pending and options.margin:
        found.best.improve(everyone, _exact(easy).best)
    elif seed_pending:
        found.offer(easy, seed)
    if options.plain_solve and found.best.ok.any() and not task.is_large:
        found.bound = convex.lower_bound(task)
    return found


def _fewest(task: Task) -> Incumbent:
    """Reweighted L1, in which a small change grows dear; then the exact search, if it is small."""
    found, everyone = _least(task), np.arange(len(task))
    found.bound[:], found.solved = -np.inf, None  # those were L1's
    edge = found.best.edge.copy()
    for _ in range(_REWEIGHTINGS if found.best.ok.any() else 0):
        best = _least(fewest.reweighted(task, edge)).best
        found.best.improve(everyone, best)
        edge[best.ok] = best.edge[best.ok]
    if fewest.is_small_lp(task) and found.best.ok.all():
        support, found.bound[0] = fewest.fewest_entries(task, found.best.cost[0])
        if support is not None:
            found.best.improve(everyone, _exact(task.only(support)).best)
    return found
