"""The mixed-integer programs that choose the integers, and the continuous program that is left.

They work on a `RepairProblem` of one element, under a scaling that leaves integers as they are.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...certify.evidence import LowerBound
from ...certify.verdict import OPTIMALITY_GAP
from ...conic.arrays import Floats, Indices, Mask, divisor
from ...conic.builder import Builder
from ...conic.data import ConeData, ConeDims
from ...conic.pattern import Groups
from ...conic.scaling.equilibration import Scaling
from ...conic.scaling.integer import RotatedCones, fixed_integer_scaling, reach
from ...frontend.program import ConeProgram
from ...solvers.back_end import IntegerAnswer
from ...solvers.integer import branch_and_bound
from ..problem.problem import RepairProblem
from ..problem.subproblem import Subproblem
from ..problem.violation import make_elastic


class FixedIntegers(NamedTuple):
    program: ConeProgram
    scaling: Scaling  # without the balancing of rotated cones, which only multipliers show


def fix_integers(
    program: ConeProgram, x: Floats, theta: Floats, *, rows_too: bool = True
) -> FixedIntegers:
    """With the integers at x (n,), and scaled to suit θ (1, k)."""
    fixed = program.pinned(x)
    _fold(fixed, program, x, theta)
    data = fixed.data(theta)
    scaling = fixed_integer_scaling(data, program.integer)
    # An infinite bound is told by its size, so its row stays as it is.
    rescaled = rows_too & ~fixed.absent(theta)[0, data.structure.parts.b]
    objective = scaling.objective.item()
    row = np.where(rescaled, scaling.y_unit / objective, 1.0)
    scaling = Scaling.of(data.structure, row, scaling.x_unit, objective)
    factors = scaling.factors[0]
    fixed.linear = sp.diags_array(factors) @ fixed.linear
    fixed.offset = factors * fixed.offset
    if rows_too:
        legs = RotatedCones(scaling.apply(data))
        fixed.linear = sp.csr_array(legs.balance(fixed.linear))
        fixed.offset = legs.balance(fixed.offset)
    slopes, constant = fixed.constant_term
    fixed.constant_term = (slopes / objective, constant / objective)
    return FixedIntegers(fixed, scaling)


def _fold(fixed: ConeProgram, program: ConeProgram, x: Floats, theta: Floats) -> None:
    """A parameter times a fixed integer, such as a big-M, is a constant. Moved to b, it leaves the
    repair convex."""
    structure = fixed.structure
    A = structure.A
    of_A = np.arange(structure.parts.A.start, structure.parts.A.stop)
    varies = np.diff(sp.csr_array(fixed.linear).indptr)[of_A] > 0
    # Where an integer can diverge, its coefficients bear on whether the objective is bounded.
    steady = ConeData(structure, fixed.data(theta).values.copy())
    steady.A[:, (A.rows < program.integer.sum()) | np.isin(A.rows, A.rows[varies])] = 0
    is_bounded = program.integer & (np.isfinite(reach(steady)) | (not program.has_objective))
    # The sum in b hides the size of its terms, so the row must be one that a margin can keep met.
    can_give = np.isin(A.rows, A.rows[~program.integer[A.cols]]) & (A.rows >= structure.dims.zero)
    if not len(at := np.flatnonzero(varies & is_bounded[A.cols] & can_give)):
        return
    size = len(fixed.offset)
    into_b = structure.parts.b.start + A.rows[at], of_A[at]
    move = sp.csr_array((-x[A.cols[at]].round(), into_b), shape=(size, size))
    move += sp.diags_array(1.0 * ~np.isin(np.arange(size), of_A[at]))
    fixed.linear = sp.csr_array(move @ fixed.linear)
    fixed.linear.eliminate_zeros()
    fixed.offset = move @ fixed.offset


INTEGER_GAP = OPTIMALITY_GAP / 10  # at which a solver may stop, well inside what `optimal` allows


@dataclass(frozen=True)
class _Limits:
    """With the objective scaled so that the least cost is thought to be 1.

    A weight that a solver could not see is lowered, which can only lower the bound.
    """

    # An entry whose change by one unit costs less is free. A square must cost `cheapest_square`.
    cheapest: float = 1e-4
    cheapest_square: float = 1e-6
    # The cap on a weight: any change that a capped entry could afford is within the tolerances.
    dearest: float = 1e6
    # A smaller bound may be made of a solver's absolute tolerances.
    least_bound: float = 1e-3


_LIMITS = _Limits()


class IntegerChoice(NamedTuple):
    x: Floats | None  # (n,)
    support: Mask | None  # over θ: under L0, the coordinates that it changes
    bound: LowerBound  # on the objective of `RepairProblem`; infinite if there is no repair
    out_of_time: bool


def integer_mask(problem: RepairProblem, builder: Builder, x: Indices) -> Mask:
    return np.isin(np.arange(builder.n), x[: problem.structure.n][problem.program.integer])


def least_change(
    problem: RepairProblem, size: float, *, best_objective: bool = False
) -> IntegerChoice:
    """The elastic program, with the metric as its objective. Its bound holds for a convex repair,
    and is tight if the least objective is near `size`."""
    problem = _with_visible_weights(problem, size)
    cost = problem.cost
    free = problem.free
    primal = problem.program.systems.primal
    sub = Subproblem(problem, np.array([size]), break_ties=False)
    for system in dict.fromkeys([primal, *problem.systems]):
        sub.add_system(system)
    counted = np.flatnonzero(cost.counted[free.index] & (problem.free_weight[0] > 0))
    used, switches = _add_counts(sub, counted)
    x = sub.systems[primal].p
    data = sub.builder.build()
    data.c[:, sub.up[counted]] = data.c[:, sub.down[counted]] = 0  # those were the surrogate's
    _clear_raised_weights(sub, data)
    integer = integer_mask(problem, sub.builder, x)
    integer[used] = True
    found = branch_and_bound(data, integer, problem.settings, INTEGER_GAP, switches)
    if best_objective and found.x is not None:
        found = _with_best_objective(problem, data, integer, x, found)

    bound = LowerBound.on_solvers_word(found)
    bound = bound.at_most(0.0 if found.bound < _LIMITS.least_bound else math.inf)
    bound = bound.converted(size, sum(term.compiled.constant for term in cost.functions))
    if found.x is None:
        return IntegerChoice(None, None, bound, found.out_of_time)
    support = np.ones(problem.theta0.shape[1], bool)
    support[free.index[counted]] = found.x[used] > 0.5
    return IntegerChoice(found.x[x], support if len(counted) else None, bound, found.out_of_time)


def _with_visible_weights(problem: RepairProblem, size: float) -> RepairProblem:
    free = problem.free
    squared = problem.cost.squared[free.index]
    old = problem.free_weight
    even = size ** (1 / (1 + squared)) / free.unit  # the weight at which one unit costs `size`
    cheapest = np.where(squared, math.sqrt(_LIMITS.cheapest_square), _LIMITS.cheapest)
    new = np.where(old < cheapest * even, 0, np.minimum(old, _LIMITS.dearest * even))
    new = np.where(problem.cost.counted[free.index] & (old > 0), even, new)
    weight = problem.limits.weight.copy()
    weight[:, free.index] = np.where(free.movable, new, weight[:, free.index])
    return replace(problem, limits=replace(problem.limits, weight=weight))


def _clear_raised_weights(sub: Subproblem, data: ConeData) -> None:
    """A smooth metric gives a free entry a small weight, which would raise the bound."""
    structure = data.structure
    unpriced = sub.up[sub.problem.free_weight[0] == 0]
    data.P[:, np.isin(structure.P.rows, unpriced)] = 0
    of_metric = np.arange(structure.m) >= structure.dims.start("soc")
    of_metric[structure.dims.start("psd") :] = False
    for placed in sub.systems.values():
        of_metric[sub.builder.position[placed.rows]] = False
    data.A[:, of_metric[structure.A.rows] & np.isin(structure.A.cols, unpriced)] = 0


def _add_counts(sub: Subproblem, counted: Indices) -> tuple[Indices, list[tuple[int, Indices]]]:
    """A 0-1 variable for each counted coordinate; and the switches for those with no big-M."""
    builder = sub.builder
    problem = sub.problem
    used = builder.nonnegative(len(counted))
    if not len(counted):
        return used, []
    builder.at_most(used, 1.0)
    builder.minimize(used, problem.cost.copies[problem.free.index[counted]] / sub.size[0, 0])
    most = (largest_useful_change(problem) / sub.unit[0])[counted]
    known = np.isfinite(most)
    rows = builder.rows(ConeDims(nonneg=known.sum()))
    builder.add(rows, used[known], most[known])
    for part in (sub.up, sub.down):
        builder.add(rows, part[counted[known]], -1.0)
    return used, [
        (u, np.array([sub.up[k], sub.down[k]]))
        for u, k in zip(used[~known], counted[~known], strict=True)
    ]


def largest_useful_change(problem: RepairProblem) -> Floats:
    """For each free coordinate, a change that no repair need exceed; infinite if none is proved.

    A coordinate that has its rows to itself need not move them further than the variables can.
    """
    free = problem.free
    limits = problem.limits
    structure = problem.structure
    start = problem.theta0[0, free.index]
    primal = problem.program.systems.primal
    lower = limits.lower[0, free.index]
    upper = limits.upper[0, free.index]
    within = np.maximum(upper - start, start - lower)
    if (
        problem.systems != (primal,)
        or not structure.dims.polyhedral
        or not problem.cost.separable.all()
    ):
        return within
    data = problem.scaled(problem.theta0)
    slopes = free.slopes[primal]
    A = structure.A
    shared = np.bincount(slopes.row, minlength=structure.m)
    steady = ConeData(structure, data.values.copy())
    steady.A[:, (shared > 0)[A.rows]] = 0  # a bound that may change bounds nothing
    size = reach(steady)
    terms = np.where(data.A != 0, abs(data.A) * np.where(data.A != 0, size[A.cols], 0), 0)
    span = np.where(shared > 1, np.inf, abs(data.b[0]) + A.by_row.sum(terms)[0])
    needed = Groups(slopes.k, len(free)).max(span[slopes.row] / divisor(abs(slopes.value)))[0]
    return np.minimum(within, np.maximum(needed, np.maximum(lower - start, start - upper)))


def _with_best_objective(
    problem: RepairProblem, data: ConeData, integer: Mask, x: Indices, least: IntegerAnswer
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
    builder.minimize_objective(problem.scaled(problem.theta0), x)
    best = branch_and_bound(builder.build(), integer, problem.settings, INTEGER_GAP)
    return least if best.x is None else least._replace(x=best.x)


def least_violating(problem: RepairProblem, theta: Floats) -> Floats | None:
    """The integer point that least violates the rows that θ reaches."""
    builder = Builder(1)
    primal = problem.program.systems.primal
    placed = primal.add_to(builder, problem.matrix(primal, theta))
    elastic = make_elastic(builder, problem, primal, placed, None)
    builder.minimize(elastic, 1.0)
    found = branch_and_bound(
        builder.build(), integer_mask(problem, builder, placed.p), problem.settings, INTEGER_GAP
    )
    return None if found.x is None else found.x[placed.p]
