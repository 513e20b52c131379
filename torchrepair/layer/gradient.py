"""The derivatives of a least repair in θ0, from the optimality conditions of its subproblem."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..certify.checked_solve import solve_checked
from ..conic.kkt import adjoint, polish
from ..conic.systems import Points
from ..core.arrays import Floats, Indices, no_indices
from ..core.pattern import Groups
from ..exact.instances import Instances
from ..exact.proposal import SolvedSubproblem
from ..exact.subproblem import SUBPROBLEM_TOL, Normalization, Subproblem
from ..search.refine import tau_floor
from ..search.violation import points_at

# How hard the points are pulled toward the repair's, against 1 for θ: just enough to pin them.
_POINT_PULL = 1e-2


class _Pull(NamedTuple):
    """Quadratic terms that keep a linearization's solution at the point where it was made."""

    cols: Indices
    weight: Floats


def repair_gradient(
    instances: Instances,
    boundary: Floats,
    d_theta: Floats,
    d_cost: Floats,
    known: SolvedSubproblem | None,
) -> Floats:
    """Given a loss's gradient in the repaired θ and in the cost, its gradient in θ0.

    The shapes are (B, k) and (B,). `known` spares a solve, if the search has it.
    """
    if instances.cost.counted.any():  # a count is flat, and so is the choice of entries
        instances = instances.only(boundary != instances.theta0)
        d_cost = d_cost * (not instances.cost.counted[instances.free.index].all())
    objective = abs(instances.objective(boundary))
    objective = np.where(objective > 0, objective, 1)
    sub = Subproblem(instances, known.size if known else objective)
    pull = _linearize(sub, boundary)
    data = sub.builder.build()
    start = known.solution if known and known.solution.y.shape == data.b.shape else None
    settings = replace(instances.settings, active_set=False)
    solution = polish(data, solve_checked(data, settings, SUBPROBLEM_TOL, known=start).solution)
    y = solution.y[:, sub.builder.position]
    points = sub.points(solution)

    # The cost is an optimal value, so the envelope theorem gives its gradient.
    envelope = _through_rows(sub, -y, points)
    power = instances.cost.power
    gradient = (
        envelope * (d_cost * sub.size[:, 0] * objective ** (1 / power - 1) / power)[:, None]
        + d_theta
    )
    change = instances.change(boundary)
    extra = np.zeros(change.shape)
    if d_theta[:, instances.free.index].any():
        if not instances.is_convex:
            sub.builder.minimize_quadratic(pull.cols, pull.cols, -pull.weight)
            _add_curvature(sub, y)
            data = sub.builder.build()
        dx, d_up = (
            np.zeros_like(solution.x),
            d_theta[:, instances.free.index] * sub.unit * instances.free.movable,
        )
        dx[:, sub.up], dx[:, sub.down[sub.down >= 0]] = d_up, -d_up[:, sub.down >= 0]
        dc, db = adjoint(data, solution, dx, np.zeros_like(solution.y))
        moves = sub.points(replace(solution, x=dc), tau=0.0)
        gradient += _through_rows(sub, db[:, sub.builder.position], points)
        gradient += _through_rows(sub, -y, moves, limits=False)
        extra = sub.change(dc) * envelope[:, instances.free.index]

    # A relative metric is a fixed one on (θ - θ0) / |θ0|, so θ0 also stretches the change.
    relative = instances.cost.relative[instances.free.index] & instances.free.movable
    stretch = change * gradient[:, instances.free.index] + extra
    gradient[:, instances.free.index] += np.divide(
        stretch, instances.theta0[:, instances.free.index], out=0 * stretch, where=relative
    )
    return gradient


def _linearize(sub: Subproblem, boundary: Floats) -> _Pull:
    """Add the systems at the boundary, with a pull toward it.

    A linearization has no curvature, so without that pull its solution could slide far away.
    """
    instances, cols, targets, weights = sub.instances, [], [], []
    if instances.is_convex:
        for system in instances.systems:
            sub.add_system(system)
        return _Pull(no_indices(), np.zeros(0))
    for system, point in points_at(instances, boundary, instances.systems).points.items():
        point = point / np.linalg.norm(point, axis=1, keepdims=True)
        sub.add_system(
            system, boundary, point, normalization=Normalization(point, tau_floor(point))
        )
        cols.append(sub.systems[system].p)
        targets.append(point)
        weights.append(np.full(system.width, _POINT_PULL))
    z, split = instances.change(boundary) / sub.unit, sub.down >= 0
    cols += [sub.up, sub.down[split]]
    targets += [np.where(split, np.maximum(z, 0), z), np.maximum(-z[:, split], 0)]
    weights.append(np.ones(len(sub.up) + split.sum()))
    pulled, weight = np.concatenate(cols), np.concatenate(weights)
    sub.builder.minimize_quadratic(pulled, pulled, weight)
    sub.builder.minimize(pulled, -weight * np.concatenate(targets, axis=1))
    return _Pull(pulled, weight)


def _add_curvature(sub: Subproblem, y: Floats) -> None:
    """The Lagrangian's second derivative in (θ, p), which the linearization left out."""
    for system, (p, rows) in sub.systems.items():
        slopes = sub.instances.free.slopes[system]
        value = (
            -y[:, rows[slopes.row]]
            * slopes.value
            * (sub.unit * sub.instances.free.movable)[:, slopes.k]
        )
        for sign, z in ((1, sub.up[slopes.k]), (-1, sub.down[slopes.k])):
            i, j, part = z[z >= 0], p[slopes.col[z >= 0]], sign * value[:, z >= 0]
            sub.builder.minimize_quadratic(i, j, part)
            sub.builder.minimize_quadratic(j, i, part)


def _through_rows(
    sub: Subproblem, weight: Floats, points: Points, *, limits: bool = True
) -> Floats:
    """The gradient in θ of the weighted sum of the subproblem's rows, at these points."""
    instances = sub.instances
    values = np.zeros(instances.units.factors.shape)
    for system, (_, rows) in sub.systems.items():
        values += system.pullback(weight[:, rows], points[system], instances.structure.size)
    gradient = instances.program.pullback(instances.theta0, values * instances.units.factors)
    for rows, k, slope in sub.limits if limits else []:
        gradient[:, instances.free.index] += Groups(k, len(instances.free)).sum(
            weight[:, rows] * slope
        )
    return gradient
