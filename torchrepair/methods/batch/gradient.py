"""The derivatives of a least repair in θ0, from the optimality conditions of its subproblem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...certify.checked_solve import solve_checked
from ...conic.arrays import Floats, Indices
from ...conic.data import ConeData, Solution
from ...conic.kkt import adjoint, polish
from ...conic.pattern import Groups
from ...conic.systems import Margins, Points, take_margins
from ..nonconvex.newton import local_optimum
from ..problem.problem import RepairProblem
from ..problem.proposal import SolvedSubproblem
from ..problem.subproblem import SUBPROBLEM_TOL, Subproblem
from ..problem.violation import points_at


@dataclass(frozen=True)
class Repairs:
    """What the gradient needs to know of some elements' repairs."""

    problem: RepairProblem
    boundary: Floats  # (B, k)
    margins: Margins | None
    solved: SolvedSubproblem | None  # spares a solve, if the search has it

    def take(self, index: Indices) -> Repairs:
        margins = take_margins(self.margins, index)
        solved = self.solved and self.solved.take(index)
        return Repairs(self.problem.take(index), self.boundary[index], margins, solved)


class _Optimum(NamedTuple):
    sub: Subproblem
    solution: Solution
    model: Callable[[], ConeData]  # whose optimality conditions are the repair's


def repair_gradient(repairs: Repairs, d_theta: Floats, d_cost: Floats) -> Floats:
    """Given a loss's gradient in the repaired θ (B, k) and in the cost (B,), its gradient in θ0."""
    problem = repairs.problem
    boundary = repairs.boundary
    if problem.cost.counted.any():  # a count is flat, and so is the choice of entries
        problem = problem.only(problem.cost.pairs.whole(boundary != problem.theta0))
        d_cost = d_cost * (not problem.cost.counted[problem.free.index].all())
    objective = abs(problem.objective(boundary))
    free = problem.free
    objective = np.where(objective > 0, objective, 1)
    find = _convex_optimum if problem.is_convex else _local_optimum
    sub, solution, model = find(replace(repairs, problem=problem), objective)
    y = solution.y[:, sub.builder.position]
    points = sub.points(solution)

    # The cost is an optimal value, so the envelope theorem gives its gradient.
    envelope = _through_rows(sub, -y, points)
    power = problem.cost.power
    d_objective = d_cost * sub.size[:, 0] * objective ** (1 / power - 1) / power
    gradient = envelope * d_objective[:, None] + d_theta
    extra = np.zeros(free.movable.shape)
    if d_theta[:, free.index].any():
        dx = np.zeros_like(solution.x)
        d_up = d_theta[:, free.index] * sub.unit * free.movable
        dx[:, sub.up] = d_up
        dx[:, sub.down[sub.down >= 0]] = -d_up[:, sub.down >= 0]
        dc, db = adjoint(model(), solution, dx, np.zeros_like(solution.y))
        moves = sub.points(replace(solution, x=dc), tau=0.0)
        gradient += _through_rows(sub, db[:, sub.builder.position], points)
        gradient += _through_rows(sub, -y, moves, limits=False)
        extra = sub.change(dc) * envelope[:, free.index]

    # A relative metric is a fixed one on (θ - θ0) / |θ0|, so θ0 also stretches the change.
    relative = problem.cost.relative[free.index] & free.movable
    stretch = problem.change(boundary) * gradient[:, free.index] + extra
    if relative.any():  # by the derivative of log|θ0|, which both parts of a complex entry share
        pairs = problem.cost.pairs
        total = np.zeros(gradient.shape)
        total[:, free.index] = np.where(relative, stretch, 0)
        total[:, pairs.real] = total[:, pairs.imag] = total[:, pairs.real] + total[:, pairs.imag]
        at = total != 0
        modulus = pairs.moduli(problem.theta0)
        gradient[at] += total[at] / modulus[at] * (problem.theta0[at] / modulus[at])
    return gradient


def _convex_optimum(repairs: Repairs, objective: Floats) -> _Optimum:
    problem = repairs.problem
    known = repairs.solved
    size = known.size if known else objective
    sub = Subproblem(problem, size, true_weights=known.true_weights if known else False)
    for system in problem.systems:
        rows = sub.add_system(system)
        if repairs.margins and system in repairs.margins:
            sub.builder.add_constant(rows, -repairs.margins[system])
    data = sub.builder.build()
    settings = replace(problem.settings, quickest=False)
    start = known.solution if known and known.solution.y.shape == data.b.shape else None
    solution = polish(data, solve_checked(data, settings, SUBPROBLEM_TOL, known=start).solution)
    return _Optimum(sub, solution, lambda: data)


def _local_optimum(repairs: Repairs, objective: Floats) -> _Optimum:
    problem = repairs.problem
    theta = repairs.boundary
    margins = repairs.margins
    points = points_at(problem, theta, problem.systems, margins).points
    model, solution, _ = local_optimum(problem, objective, theta, points, margins)
    return _Optimum(model.sub, solution, lambda: model.with_curvature(solution))


def _through_rows(
    sub: Subproblem, weight: Floats, points: Points, *, limits: bool = True
) -> Floats:
    """The gradient in θ of the weighted sum of the subproblem's rows, at these points."""
    problem = sub.problem
    free = sub.problem.free
    values = np.zeros(problem.units.factors.shape)
    for system, (_, rows) in sub.systems.items():
        values += system.pullback(weight[:, rows], points[system], problem.structure.size)
    gradient = problem.program.pullback(problem.theta0, values * problem.units.factors)
    for rows, k, slope in sub.limits if limits else []:
        gradient[:, free.index] += Groups(k, len(free)).sum(weight[:, rows] * slope)
    return gradient
