"""A lower bound where θ reaches the constants through functions φ(θ), as in xᵀSx ≤ σ².

Every cheaper repair lies in a box about θ0, over which each function keeps to an interval. If the
constraints cannot hold even with all of those free in their intervals, then no repair is cheaper.
That is tight where one number is repaired.
"""

from __future__ import annotations

import numpy as np

from ...certify.evidence import LowerBound
from ...certify.verdict import OPTIMALITY_GAP
from ...conic.arrays import Floats, Indices
from ...conic.builder import Builder
from ...conic.pattern import Groups
from ..problem.problem import RepairProblem

# The box is for (1 - _SAVING) times the known cost, so that a ray has a conflict to show. The rest
# of the optimality gap is for the margin.
_SAVING = 0.3 * OPTIMALITY_GAP


def bound_by_box(problem: RepairProblem, theta: Floats) -> LowerBound:
    """For one element, and a repair θ of it on the boundary."""
    lift = problem.program.lift
    cost = problem.cost
    if not lift or cost.functions or cost.counted.any():
        return LowerBound.none(1)
    most = (1 - _SAVING) * problem.cost_of(theta)[0]
    low, high = _box(problem, most)
    phi = lift(problem.theta0)[0]
    least, greatest = lift.ranges(low, high)

    builder = Builder(1)
    system = problem.program.systems.primal
    slopes = problem.free.slopes[system]
    block = system.cones.block
    kept = ~np.isin(block, block[slopes.row[slopes.col < system.width - 1]])
    H = problem.matrix(system, problem.theta0)
    rows = system.add_to(builder, H * kept[system.pattern.rows]).rows
    builder.add_constant(rows, system.cones.interior * ~kept)
    # Each slope is that of a coordinate of θ or of φ. One of φ is listed once for each of its θ.
    source = np.where(
        slopes.inner < 0,
        problem.free.index[slopes.k],
        len(low) + np.append(lift.pattern.rows, 0)[slopes.inner],
    )
    at = np.unique([slopes.row, source], axis=1, return_index=True)[1]
    at = at[kept[slopes.row[at]] & (slopes.outer[0, at] != 0)]
    used, column = np.unique(source[at], return_inverse=True)
    start = np.append(problem.theta0[0], phi)[used]
    unit = 1 / Groups(column, len(used)).max(abs(slopes.outer[:, at]))[0]
    change = _between(
        builder,
        (np.append(low, least)[used] - start) / unit,
        (np.append(high, greatest)[used] - start) / unit,
    )
    builder.add(rows[slopes.row[at]], change[column], slopes.outer[:, at] * unit[column])
    return LowerBound.by_ray(builder.build(), problem.settings).at_most(most)


def _box(problem: RepairProblem, most: float) -> tuple[Floats, Floats]:
    """A box that holds every allowed θ with r(θ) ≤ `most`."""
    theta0 = problem.theta0[0]
    limits = problem.limits
    reach = np.zeros(len(theta0))
    for term in problem.cost.norms:
        reach[term.covers] = most ** (1 / term.metric.power)
    weight = limits.true_weight[0]
    reach = np.divide(reach, weight, out=np.full(len(reach), np.inf), where=weight > 0)
    return np.maximum(theta0 - reach, limits.lower[0]), np.minimum(theta0 + reach, limits.upper[0])


def _between(builder: Builder, low: Floats, high: Floats) -> Indices:
    v = builder.variables(len(low))
    builder.at_least(v[np.isfinite(low)], low[np.isfinite(low)])
    builder.at_most(v[np.isfinite(high)], high[np.isfinite(high)])
    return v
