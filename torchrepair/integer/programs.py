"""The mixed-integer programs that choose values for the integer variables.

They work on `Instances` of one element, in units that leave the variables as they are.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..conic.builder import Builder
from ..core.arrays import Floats, Indices, Mask, divisor
from ..core.cone_data import ConeData
from ..core.cone_dims import ConeDims
from ..core.pattern import Groups
from ..exact.instances import Instances
from ..exact.subproblem import Subproblem
from ..margin.incumbent import OPTIMALITY_GAP
from ..search.violation import make_elastic
from ..solvers.back_end import IntegerAnswer
from ..solvers.integer import solve_integer

INTEGER_GAP = OPTIMALITY_GAP / 10  # at which a solver may stop, well inside what `optimal` allows


class Choice(NamedTuple):
    x: Floats | None  # (n,)
    support: Mask | None  # over θ: under L0, the coordinates that it changes
    bound: float  # on the objective of `Instances`; infinite if there is no repair
    finished: bool


def integer_mask(instances: Instances, builder: Builder, x: Indices) -> Mask:
    return np.isin(np.arange(builder.n), x[: instances.structure.n][instances.program.integer])


def least_change(instances: Instances, *, best_objective: bool = False) -> Choice:
    """The elastic program, with the metric as its objective. It is exact for a convex repair."""
    counted = instances.cost.counted[instances.free.index]
    choice = _elastic(_in_even_units(instances, counted), best_objective=best_objective)
    if choice.bound == math.inf and not counted.all():
        # An entry that is far dearer than others has tiny coefficients, which a solver drops.
        again = _elastic(_in_even_units(instances, np.ones_like(counted)), best_objective=False)
        return again._replace(bound=again.bound if again.bound == math.inf else -math.inf)
    return choice


def _in_even_units(instances: Instances, chosen: Mask) -> Instances:
    """With weights under which each chosen free coordinate moves the scaled data by 1 for 1."""
    free, weight = instances.free, instances.limits.weight.copy()
    chosen = chosen & (instances.free_weight[0] > 0) & free.movable[0]
    weight[:, free.index[chosen]] = 1 / free.unit[:, chosen]
    return replace(instances, limits=replace(instances.limits, weight=weight))


def _elastic(instances: Instances, *, best_objective: bool) -> Choice:
    cost, free, primal = instances.cost, instances.free, instances.program.systems.primal
    size = np.ones(1) if cost.counted.any() else instances.typical_objective(0.5)
    sub = Subproblem(instances, size, break_ties=False)
    for system in dict.fromkeys([primal, *instances.systems]):
        sub.add_system(system)
    counted = np.flatnonzero(cost.counted[free.index] & (instances.free_weight[0] > 0))
    used, switches = _add_counts(sub, counted)
    x, data = sub.systems[primal].p, sub.builder.build()
    data.c[:, sub.up[counted]] = data.c[:, sub.down[counted]] = 0  # those were the stand-in's
    integer = integer_mask(instances, sub.builder, x)
    integer[used] = True
    found = solve_integer(data, integer, instances.settings, INTEGER_GAP, switches)
    if best_objective and found.x is not None:
        found = _with_best_objective(instances, data, integer, x, found)

    bound = found.bound * size[0] + sum(term.compiled.constant for term in cost.functions)
    if found.x is None:
        return Choice(None, None, bound, found.finished)
    support = np.ones(instances.theta0.shape[1], bool)
    support[free.index[counted]] = found.x[used] > 0.5
    return Choice(found.x[x], support if len(counted) else None, bound, found.finished)


def _add_counts(sub: Subproblem, counted: Indices) -> tuple[Indices, list[tuple[int, Indices]]]:
    """A 0-1 variable for each counted coordinate; and the switches for those with no big-M."""
    builder, instances = sub.builder, sub.instances
    used = builder.nonnegative(len(counted))
    if not len(counted):
        return used, []
    builder.at_most(used, 1.0)
    builder.minimize(used, instances.cost.copies[instances.free.index[counted]].astype(float))
    most = (largest_useful_change(instances) / sub.unit[0])[counted]
    known = np.isfinite(most)
    rows = builder.rows(ConeDims(nonneg=known.sum()))
    builder.add(rows, used[known], most[known])
    for part in (sub.up, sub.down):
        builder.add(rows, part[counted[known]], -1.0)
    return used, [
        (u, np.array([sub.up[k], sub.down[k]]))
        for u, k in zip(used[~known], counted[~known], strict=True)
    ]


def largest_useful_change(instances: Instances) -> Floats:
    """For each free coordinate, a change that no repair need exceed; infinite if none is proved.

    A coordinate that has its rows to itself need not move them further than the variables can.
    """
    free, limits, structure = instances.free, instances.limits, instances.structure
    start, primal = instances.theta0[0, free.index], instances.program.systems.primal
    lower, upper = limits.lower[0, free.index], limits.upper[0, free.index]
    within = np.maximum(upper - start, start - lower)
    if (
        instances.systems != (primal,)
        or not structure.dims.polyhedral
        or not instances.cost.separable.all()
    ):
        return within
    data, slopes, A = instances.scaled(instances.theta0), free.slopes[primal], structure.A
    shared = np.bincount(slopes.row, minlength=structure.m)
    is_bound = ((np.diff(A.by_row.offsets) == 1) & (shared == 0))[A.rows] & (data.A[0] != 0)
    size = np.zeros(structure.n)
    for sign in (1, -1):
        at, end = (
            is_bound & ((sign * data.A[0] > 0) | (A.rows < structure.dims.zero)),
            np.full(structure.n, np.inf),
        )
        np.minimum.at(end, A.cols[at], abs(data.b[0, A.rows[at]] / data.A[0, at]))
        size = np.maximum(size, end)
    terms = np.where(data.A != 0, abs(data.A) * np.where(data.A != 0, size[A.cols], 0), 0)
    reach = np.where(shared > 1, np.inf, abs(data.b[0]) + A.by_row.sum(terms)[0])
    needed = Groups(slopes.k, len(free)).max(reach[slopes.row] / divisor(abs(slopes.value)))[0]
    return np.minimum(within, np.maximum(needed, np.maximum(lower - start, start - upper)))


def _with_best_objective(
    instances: Instances, data: ConeData, integer: Mask, x: Indices, least: IntegerAnswer
) -> IntegerAnswer:
    assert least.x is not None
    if data.P.any():
        raise ValueError(
            "best_objective=True needs a metric that is not quadratic where there are integer "
            "variables. Use L1 or Linf."
        )
    builder, cost = Builder(1), data.c[0] @ least.x
    v = builder.embed(data)
    builder.add(builder.rows(ConeDims(nonneg=1), cost + INTEGER_GAP * abs(cost)), v, -data.c)
    builder.minimize_objective(instances.scaled(instances.theta0), x)
    best = solve_integer(builder.build(), integer, instances.settings, INTEGER_GAP)
    return least if best.x is None else least._replace(x=best.x)


def least_violating(instances: Instances, theta: Floats) -> Floats | None:
    """The integer point that least violates the rows that θ reaches."""
    builder, primal = Builder(1), instances.program.systems.primal
    placed = primal.add_to(builder, instances.matrix(primal, theta))
    elastic = make_elastic(builder, instances, primal, placed, None)
    builder.minimize(elastic, 1.0)
    found = solve_integer(
        builder.build(), integer_mask(instances, builder, placed.p), instances.settings, INTEGER_GAP
    )
    return None if found.x is None else found.x[placed.p]
