"""The derivatives of a least repair in θ0, from the optimality conditions of its subproblem."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..conic.certificate import solve_checked
from ..conic.kkt import adjoint, polish
from ..solvers import Array, Groups, Solution
from .refine import tau_floor
from .subproblem import Chart, Subproblem
from .task import Task
from .violation import points_at


def repair_gradient(
    task: Task, edge: Array, d_theta: Array, d_cost: Array, known: tuple[Array, Solution] | None
) -> Array:
    """Given a loss's gradient in the repaired θ and in the cost, its gradient in θ0.

    `known` is the size and solution of the subproblem, if the search has them.
    """
    if task.cost.counted.any():  # a count is flat, and so is the choice of entries
        task = task.only(edge != task.theta0)
        d_cost = d_cost * (not task.cost.counted[task.free].all())
    objective = abs(task.objective(edge))
    objective = np.where(objective > 0, objective, 1)
    sub = Subproblem(task, known[0] if known else objective)
    pull = _linearize(sub, edge)
    data = sub.builder.build()
    start = known[1] if known and known[1].y.shape == data.b.shape else None
    settings = replace(task.settings, active_set=False)
    solution = polish(data, solve_checked(data, settings, 1e-6, known=start)[0])
    y = solution.y[:, sub.builder.position]
    points = sub.points(solution)

    # The cost is an optimal value, so the envelope theorem gives its gradient.
    envelope = _through_rows(sub, -y, points)
    power = task.cost.power
    gradient = (
        envelope * (d_cost * sub.size[:, 0] * objective ** (1 / power - 1) / power)[:, None]
        + d_theta
    )
    change = task.change(edge)
    extra = np.zeros(change.shape)
    if d_theta[:, task.free].any():
        if not task.is_convex:
            sub.builder.minimize_quadratic(pull[0], pull[0], -pull[1])
            _add_curvature(sub, y)
            data = sub.builder.build()
        dx, d_up = np.zeros_like(solution.x), d_theta[:, task.free] * sub.unit * task.movable
        dx[:, sub.up], dx[:, sub.down[sub.down >= 0]] = d_up, -d_up[:, sub.down >= 0]
        dc, db = adjoint(data, solution, dx, np.zeros_like(solution.y))
        moves = sub.points(replace(solution, x=dc), tau=0.0)
        gradient += _through_rows(sub, db[:, sub.builder.position], points)
        gradient += _through_rows(sub, -y, moves, limits=False)
        extra = sub.change(dc) * envelope[:, task.free]

    # A relative metric is a fixed one on (θ - θ0) / |θ0|, so θ0 also stretches the change.
    relative = task.cost.relative[task.free] & task.movable
    stretch = change * gradient[:, task.free] + extra
    gradient[:, task.free] += np.divide(
        stretch, task.theta0[:, task.free], out=0 * stretch, where=relative
    )
    return gradient


def _linearize(sub: Subproblem, edge: Array) -> tuple[Array, Array]:
    """Add the sides at the edge. Gives the variables that are pulled toward it, and how hard.

    A linearization has no curvature, so without that pull its solution could slide far away.
    """
    task, cols, targets, weights = sub.task, [], [], []
    if task.is_convex:
        for side in task.sides:
            sub.add_side(side)
        return np.zeros(0, int), np.zeros(0)
    for side, point in points_at(task, edge, task.sides)[0].items():
        point = point / np.linalg.norm(point, axis=1, keepdims=True)
        sub.add_side(side, edge, point, chart=Chart(point, tau_floor(point)))
        cols.append(sub.sides[side][0])
        targets.append(point)
        weights.append(np.full(side.width, 1e-2))
    z, split = task.change(edge) / sub.unit, sub.down >= 0
    cols += [sub.up, sub.down[split]]
    targets += [np.where(split, np.maximum(z, 0), z), np.maximum(-z[:, split], 0)]
    weights.append(np.ones(len(sub.up) + split.sum()))
    pulled, weight = np.concatenate(cols), np.concatenate(weights)
    sub.builder.minimize_quadratic(pulled, pulled, weight)
    sub.builder.minimize(pulled, -weight * np.concatenate(targets, axis=1))
    return pulled, weight


def _add_curvature(sub: Subproblem, y: Array) -> None:
    """The Lagrangian's second derivative in (θ, p), which the linearization left out."""
    for side, (p, rows) in sub.sides.items():
        slopes = sub.task.slopes[side]
        value = -y[:, rows[slopes.row]] * slopes.value * (sub.unit * sub.task.movable)[:, slopes.k]
        for sign, z in ((1, sub.up[slopes.k]), (-1, sub.down[slopes.k])):
            i, j, part = z[z >= 0], p[slopes.col[z >= 0]], sign * value[:, z >= 0]
            sub.builder.minimize_quadratic(i, j, part)
            sub.builder.minimize_quadratic(j, i, part)


def _through_rows(sub: Subproblem, weight: Array, points: dict, limits: bool = True) -> Array:
    """The gradient in θ of the weighted sum of the subproblem's rows, at these points."""
    task = sub.task
    values = np.zeros(task.factors.shape)
    for side, (_, rows) in sub.sides.items():
        of_H = side.pattern.outer(weight[:, rows], points[side]) * side.weight
        values += Groups(side.source, task.factors.shape[1] + 1).sum(of_H)[:, :-1]
    gradient = task.program.pullback(task.theta0, values * task.factors)
    for rows, k, slope in sub.limits if limits else []:
        gradient[:, task.free] += Groups(k, len(task.free)).sum(weight[:, rows] * slope)
    return gradient
