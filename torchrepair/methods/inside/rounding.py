"""Repairs that stay solvable in a dtype coarser than float64."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...certify.backward_error import POLISHED, is_feasible_but_for_noise
from ...certify.optimality.attainment import is_attained
from ...conic.arrays import Floats, Mask
from ...conic.data import Solution
from ...frontend.program import ConeProgram
from ...log import log
from ...metrics.cost import Cost
from ...metrics.norms import L1
from ..convex.exact import least_repair
from ..problem.options import Options
from ..problem.problem import RepairProblem
from ..problem.proposal import Proposal
from .certified import Certified, certified_at
from .step import StepInside

# In `repair_on_grid`, an entry's weight is its size, to which the grid's spacing is proportional.
_WEIGHT_RTOL = 1e-3  # of the largest size; added, so that an entry near zero is not free
_WEIGHT_ATOL = 1e-30  # added, in case all entries are zero


def repair_on_grid(problem: RepairProblem, theta: Floats) -> Certified:
    """For equations that leave no margin, such as supply = demand: round, then let the smallest
    entries, which have the finest spacing, take up the rounding error exactly."""
    log.debug("margin: none survives rounding, so the smallest entries take up its error")
    grid = problem.options.grid
    cost = problem.cost
    start = grid.round(theta)
    may_move = (theta != problem.theta0) & np.isfinite(problem.limits.weight) & ~problem.in_matrix
    size = np.where(may_move, abs(start), 0)
    offset = _WEIGHT_RTOL * size.max(1, keepdims=True) + _WEIGHT_ATOL
    weight = np.where(may_move, size + offset, np.inf)
    again = RepairProblem.of(
        problem.program,
        Cost(L1(), cost.layouts, cost.repairable),
        start,
        problem.options,
        replace(problem.limits, true_weight=weight, weight=weight),
    )
    if not again.systems:
        return Certified.none(problem)
    return certified_at(
        problem, grid.round(least_repair(again, again.systems).proposal.theta), theta
    )


def rounded_onward(
    program: ConeProgram, theta0: Floats, theta: Floats, solution: Solution, options: Options
) -> tuple[Floats, Mask]:
    """For a repair of the constraints' constants alone: θ rounded away from θ0, and where that is
    solvable too. The dual is as it was, so it is enough that x stays feasible, and finite."""
    onward = options.grid.round(theta, np.where(theta > theta0, np.inf, -np.inf))
    data = program.data(onward)
    holds = is_feasible_but_for_noise(data, solution.x, POLISHED)
    if not program.structure.dims.polyhedral and len(at := holds.nonzero()[0]):
        holds[at] = is_attained(data.take(at), solution.take(at), options.settings)
    return onward, holds


def rounded_repair(problem: RepairProblem, theta: Floats, solution: Solution) -> Floats:
    """A certified repair on the dtype's grid: certified there too, if any point near it is."""
    program = problem.program
    out = problem.options.grid.round(theta)
    todo = np.arange(len(problem))
    if problem.is_convex and problem.systems == (program.systems.primal,):
        options = problem.options
        onward, holds = rounded_onward(program, problem.theta0, theta, solution, options)
        holds &= problem.allows(onward)
        out[holds] = onward[holds]
        todo = todo[~holds]
    if len(todo):
        part = problem.take(todo)
        scaled = part.units.scale(solution.take(todo))
        points = {system: system.point(scaled) for system in problem.systems}
        found = StepInside(part, Proposal(theta[todo], np.ones(len(todo), bool), points)).best
        if len(rest := np.flatnonzero(~found.ok)):
            found.improve(rest, repair_on_grid(part.take(rest), theta[todo[rest]]))
        out[todo[found.ok]] = found.theta[found.ok]
    return out
