"""Repairs that stay solvable in a dtype coarser than float64."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..certify.attainment import is_attained
from ..certify.floorless import SHARPENED, is_feasible_but_for_noise
from ..core.arrays import Floats, Mask
from ..core.cone_data import Solution
from ..core.log import log
from ..exact.convex import least_repair
from ..frontend.program import ConeProgram
from ..instances.batch import Instances
from ..instances.options import Options
from ..instances.proposal import Proposal
from ..metrics.cost import Cost
from ..metrics.norms import L1
from .certified import Certified, certified_at
from .step_inside import StepInside


@dataclass(frozen=True)
class _Weights:
    """An entry's weight is its size, to which the grid's spacing there is proportional."""

    # Plus this share of the largest, so that an entry near zero is not free.
    floor_share: float = 1e-3
    # Plus this, in case all are zero.
    floor: float = 1e-30


_WEIGHTS = _Weights()


def repair_on_grid(instances: Instances, theta: Floats) -> Certified:
    """For equations that leave no margin, such as supply = demand: round, then let the smallest
    entries, which have the finest spacing, take up the rounding error exactly."""
    log.debug("margin: none survives rounding, so the smallest entries take up its error")
    grid = instances.options.grid
    cost = instances.cost
    start = grid.round(theta)
    may_move = (
        (theta != instances.theta0) & np.isfinite(instances.limits.weight) & ~instances.in_matrix
    )
    size = np.where(may_move, abs(start), 0)
    floor = _WEIGHTS.floor_share * size.max(1, keepdims=True) + _WEIGHTS.floor
    weight = np.where(may_move, size + floor, np.inf)
    again = Instances.of(
        instances.program,
        Cost(L1(), cost.layouts, cost.repairable),
        start,
        instances.options,
        replace(instances.limits, true_weight=weight, weight=weight),
    )
    if not again.systems:
        return Certified.none(instances)
    return certified_at(
        instances, grid.round(least_repair(again, again.systems).proposal.theta), theta
    )


def rounded_onward(
    program: ConeProgram, theta0: Floats, theta: Floats, solution: Solution, options: Options
) -> tuple[Floats, Mask]:
    """For a repair of the constraints' constants alone: θ rounded away from θ0, and where that is
    solvable too. The dual is as it was, so it is enough that x stays feasible, and finite."""
    onward = options.grid.round(theta, np.where(theta > theta0, np.inf, -np.inf))
    data = program.data(onward)
    holds = is_feasible_but_for_noise(data, solution.x, SHARPENED)
    if not program.structure.dims.polyhedral and len(at := holds.nonzero()[0]):
        holds[at] = is_attained(data.take(at), solution.take(at), options.settings)
    return onward, holds


def rounded_repair(instances: Instances, theta: Floats, solution: Solution) -> Floats:
    """A certified repair on the dtype's grid: certified there too, if any point near it is."""
    program = instances.program
    out = instances.options.grid.round(theta)
    todo = np.arange(len(instances))
    if instances.is_convex and instances.systems == (program.systems.primal,):
        options = instances.options
        onward, holds = rounded_onward(program, instances.theta0, theta, solution, options)
        holds &= instances.allows(onward)
        out[holds] = onward[holds]
        todo = todo[~holds]
    if len(todo):
        part = instances.take(todo)
        scaled = part.units.of_solution(program.structure, solution.take(todo))
        points = {system: system.point(scaled) for system in instances.systems}
        found = StepInside(part, Proposal(theta[todo], np.ones(len(todo), bool), points)).best
        if len(rest := np.flatnonzero(~found.ok)):
            found.improve(rest, repair_on_grid(part.take(rest), theta[todo[rest]]))
        out[todo[found.ok]] = found.theta[found.ok]
    return out
