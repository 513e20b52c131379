"""v(θ): how far the sides are from feasible, as the least sum of their blocks' violations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..conic.builder import Builder
from ..conic.sides import Side
from ..solvers import Array, Solution, cone_solver, solve
from .subproblem import Chart, add_chart
from .task import Points, Task


def make_elastic(
    builder: Builder, task: Task, side: Side, p: Array, rows: Array, room: Points | None
) -> Array:
    """Let the blocks that θ reaches be violated; give the variables that say how far."""
    cones, touched = side.cones, task.touched(side)
    if room:
        builder.add(rows, p[-1:], -room[side])
    equal = np.flatnonzero(touched[: cones.dims.zero])
    inward = np.flatnonzero(touched & (cones.interior != 0))
    blocks, block = np.unique(cones.block[inward], return_inverse=True)
    slack = builder.nonnegative(2 * len(equal) + len(blocks))
    builder.add(
        rows[np.tile(equal, 2)], slack[: 2 * len(equal)], np.repeat([1.0, -1.0], len(equal))
    )
    builder.add(rows[inward], slack[2 * len(equal) + block], cones.interior[inward])
    return slack


def solve_roughly(task: Task, builder: Builder) -> Solution:
    """With no certificate. Small programs go as one batch; large LPs do better with HiGHS."""
    solver = task.settings.solver or (None if task.is_large else cone_solver())
    accuracy = 1e-8 if task.is_large else 1e-9
    return solve(
        builder.build(), replace(task.settings, solver=solver, active_set=False, accuracy=accuracy)
    )


def upright(side: Side, count: int) -> Chart:
    """The chart on which τ = 1."""
    normal = np.zeros((count, side.width))
    normal[:, -1] = 1
    return Chart(normal, np.zeros((count, 1)))


def least_violation(
    task: Task,
    theta: Array,
    charts: dict[Side, Chart],
    room: Points | None = None,
    bias: Callable[[int], Array] | None = None,
) -> tuple[Points, Array]:
    """The points that violate the sides least at θ, and the violation of each side."""
    builder, parts = Builder(len(task)), {}
    for side, chart in charts.items():
        p, rows = side.add_to(builder, task.matrix(side, theta), free_tau=True)
        add_chart(builder, p, chart)
        slack = make_elastic(builder, task, side, p, rows, room)
        builder.minimize(slack, bias(len(slack)) if bias else 1.0)
        if bias and not task.is_large:
            # Or a first point may drift far along a direction that is free, and drown out the rest.
            builder.minimize_quadratic(p, p, 1e-4)
        parts[side] = p, slack
    found = solve_roughly(task, builder)
    solved = found.has_point[:, None]
    violation = np.stack([found.x[:, slack].sum(1) for _, slack in parts.values()], axis=1)
    points = {
        side: np.where(solved, found.x[:, p], charts[side].normal) for side, (p, _) in parts.items()
    }
    return points, np.where(solved, np.maximum(violation, 0), np.inf)


def points_at(task: Task, theta: Array, sides: tuple[Side, ...]) -> tuple[Points, Array]:
    """`least_violation`, with τ = 1."""
    return least_violation(task, theta, {side: upright(side, len(task)) for side in sides})
