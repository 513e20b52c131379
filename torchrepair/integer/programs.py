"""The mixed-integer programs that choose values for the integer variables.

They work on `Instances` of one element, in even units, which leave integers as they are.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..certify.evidence import LowerBound
from ..certify.verdict import OPTIMALITY_GAP
from ..conic.builder import Builder
from ..core.arrays import Floats, Indices, Mask, divisor
from ..core.cone_data import ConeData
from ..core.cone_dims import ConeDims
from ..core.pattern import Groups
from ..instances.batch import Instances
from ..instances.subproblem import Subproblem
from ..search.violation import make_elastic
from ..solvers.back_end import IntegerAnswer
from ..solvers.even_units import reach
from ..solvers.integer import branch_and_bound

INTEGER_GAP = OPTIMALITY_GAP / 10  # at which a solver may stop, well inside what `optimal` allows


@dataclass(frozen=True)
class _Limits:
    """In units where the least cost is thought to be 1.

    A weight that a solver could not see is lowered, which can only lower the bound.
    """

    # An entry whose change by one unit costs less is free. A square must cost `cheapest_square`.
    cheapest: float = 1e-4
    cheapest_square: float = 1e-6
    # No entry's weight counts for more. A change that it could afford is within the tolerances.
    dearest: float = 1e6
    # A smaller bound may be made of a solver's absolute tolerances.
    least_bound: float = 1e-3


_LIMITS = _Limits()


class Choice(NamedTuple):
    x: Floats | None  # (n,)
    support: Mask | None  # over θ: under L0, the coordinates that it changes
    bound: LowerBound  # on the objective of `Instances`; infinite if there is no repair
    out_of_time: bool


def integer_mask(instances: Instances, builder: Builder, x: Indices) -> Mask:
    return np.isin(np.arange(builder.n), x[: instances.structure.n][instances.program.integer])


def least_change(instances: Instances, size: float, *, best_objective: bool = False) -> Choice:
    """The elastic program, with the metric as its objective. Its bound holds for a convex repair,
    and is tight if the least objective is near `size`."""
    instances = _with_visible_weights(instances, size)
    cost = instances.cost
    free = instances.free
    primal = instances.program.systems.primal
    sub = Subproblem(instances, np.array([size]), break_ties=False)
    for system in dict.fromkeys([primal, *instances.systems]):
        sub.add_system(system)
    counted = np.flatnonzero(cost.counted[free.index] & (instances.free_weight[0] > 0))
    used, switches = _add_counts(sub, counted)
    x = sub.systems[primal].p
    data = sub.builder.build()
    data.c[:, sub.up[counted]] = data.c[:, sub.down[counted]] = 0  # those were the stand-in's
    _clear_raised_weights(sub, data)
    integer = integer_mask(instances, sub.builder, x)
    integer[used] = True
    found = branch_and_bound(data, integer, instances.settings, INTEGER_GAP, switches)
    if best_objective and found.x is not None:
        found = _with_best_objective(instances, data, integer, x, found)

    bound = LowerBound.on_solvers_word(found)
    bound = bound.at_most(0.0 if found.bound < _LIMITS.least_bound else math.inf)
    bound = bound.converted(size, sum(term.compiled.constant for term in cost.functions))
    if found.x is None:
        return Choice(None, None, bound, found.out_of_time)
    support = np.ones(instances.theta0.shape[1], bool)
    support[free.index[counted]] = found.x[used] > 0.5
    return Choice(found.x[x], support if len(counted) else None, bound, found.out_of_time)


def _with_visible_weights(instances: Instances, size: float) -> Instances:
    free = instances.free
    squared = instances.cost.squared[free.index]
    old = instances.free_weight
    even = size ** (1 / (1 + squared)) / free.unit  # the weight at which one unit costs `size`
    cheapest = np.where(squared, math.sqrt(_LIMITS.cheapest_square), _LIMITS.cheapest)
    new = np.where(old < cheapest * even, 0, np.minimum(old, _LIMITS.dearest * even))
    new = np.where(instances.cost.counted[free.index] & (old > 0), even, new)
    weight = instances.limits.weight.copy()
    weight[:, free.index] = np.where(free.movable, new, weight[:, free.index])
    return replace(instances, limits=replace(instances.limits, weight=weight))


def _clear_raised_weights(sub: Subproblem, data: ConeData) -> None:
    """A smooth metric gives a free entry a small weight, which would raise the bound."""
    structure = data.structure
    unpriced = sub.up[sub.instances.free_weight[0] == 0]
    data.P[:, np.isin(structure.P.rows, unpriced)] = 0
    of_metric = np.arange(structure.m) >= structure.dims.start("soc")
    of_metric[structure.dims.start("psd") :] = False
    for placed in sub.systems.values():
        of_metric[sub.builder.position[placed.rows]] = False
    data.A[:, of_metric[structure.A.rows] & np.isin(structure.A.cols, unpriced)] = 0


def _add_counts(sub: Subproblem, counted: Indices) -> tuple[Indices, list[tuple[int, Indices]]]:
    """A 0-1 variable for each counted coordinate; and the switches for those with no big-M."""
    builder = sub.builder
    instances = sub.instances
    used = builder.nonnegative(len(counted))
    if not len(counted):
        return used, []
    builder.at_most(used, 1.0)
    builder.minimize(used, instances.cost.copies[instances.free.index[counted]] / sub.size[0, 0])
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
    free = instances.free
    limits = instances.limits
    structure = instances.structure
    start = instances.theta0[0, free.index]
    primal = instances.program.systems.primal
    lower = limits.lower[0, free.index]
    upper = limits.upper[0, free.index]
    within = np.maximum(upper - start, start - lower)
    if (
        instances.systems != (primal,)
        or not structure.dims.polyhedral
        or not instances.cost.separable.all()
    ):
        return within
    data = instances.scaled(instances.theta0)
    slopes = free.slopes[primal]
    A = structure.A
    shared = np.bincount(slopes.row, minlength=structure.m)
    fixed = ConeData(structure, data.values.copy())
    fixed.A[:, (shared > 0)[A.rows]] = 0  # a bound that may change bounds nothing
    size = reach(fixed)
    terms = np.where(data.A != 0, abs(data.A) * np.where(data.A != 0, size[A.cols], 0), 0)
    span = np.where(shared > 1, np.inf, abs(data.b[0]) + A.by_row.sum(terms)[0])
    needed = Groups(slopes.k, len(free)).max(span[slopes.row] / divisor(abs(slopes.value)))[0]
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
    builder = Builder(1)
    cost = data.c[0] @ least.x
    v = builder.embed(data)
    builder.add(builder.rows(ConeDims(nonneg=1), cost + INTEGER_GAP * abs(cost)), v, -data.c)
    builder.minimize_objective(instances.scaled(instances.theta0), x)
    best = branch_and_bound(builder.build(), integer, instances.settings, INTEGER_GAP)
    return least if best.x is None else least._replace(x=best.x)


def least_violating(instances: Instances, theta: Floats) -> Floats | None:
    """The integer point that least violates the rows that θ reaches."""
    builder = Builder(1)
    primal = instances.program.systems.primal
    placed = primal.add_to(builder, instances.matrix(primal, theta))
    elastic = make_elastic(builder, instances, primal, placed, None)
    builder.minimize(elastic, 1.0)
    found = branch_and_bound(
        builder.build(), integer_mask(instances, builder, placed.p), instances.settings, INTEGER_GAP
    )
    return None if found.x is None else found.x[placed.p]
