"""Repairs that stay solvable in a dtype coarser than float64."""

from __future__ import annotations

import numpy as np

from ..conic.residuals import is_strictly_feasible
from ..metrics import L1
from ..solvers import Array, Solution
from .convex import least_repair
from .cost import Cost
from .margin import Settled, check, settle
from .task import Proposal, Task


def settle_on_grid(task: Task, theta: Array) -> Settled:
    """For equations that leave no margin, such as supply = demand: round, then let the smallest
    entries, which have the finest spacing, take up the rounding error exactly."""
    start, cost = task.options.round(theta), task.cost
    again = Task(task.program, Cost(L1(), cost.layouts, cost.repairable), start, task.options)
    again.lower, again.upper = task.lower, task.upper
    may_move = (theta != task.theta0) & np.isfinite(task.weight)
    may_move[:, task.free[task.in_matrix]] = False
    size = np.where(may_move, abs(start), 0)
    again = again.reweighted(
        np.where(may_move, size + 1e-3 * size.max(1, keepdims=True) + 1e-30, np.inf)
    )
    if not again.sides:
        return Settled.none(task)
    repaired = task.options.round(least_repair(again, again.sides)[0].theta)
    return Settled.of(task, repaired, *check(task, repaired), theta)


def rounded_repair(task: Task, theta: Array, solution: Solution) -> Array:
    """A certified repair on the dtype's grid: certified there too, if any point near it is."""
    round_to, (primal, _) = task.options.round, task.program.sides
    out, todo = round_to(theta), np.arange(len(task))
    if task.is_convex and task.sides == (primal,) and task.program.structure.dims.polyhedral:
        # The dual is as it was, so an LP or QP stays solvable if x stays feasible.
        onward = np.where(theta > task.theta0, round_to(theta, np.inf), round_to(theta, -np.inf))
        holds = is_strictly_feasible(task.program.data(onward), solution.x) & task.allows(onward)
        out[holds], todo = onward[holds], todo[~holds]
    if len(todo):
        part, found = task.take(todo), solution.take(todo)
        scaled = part.scale(found)
        points = {side: side.point(scaled) for side in task.sides}
        settled = settle(part, Proposal(theta[todo], np.ones(len(todo), bool), points))
        if len(rest := np.flatnonzero(~settled.ok)):
            settled.improve(rest, settle_on_grid(part.take(rest), theta[todo[rest]]))
        out[todo[settled.ok]] = settled.theta[settled.ok]
    return out
