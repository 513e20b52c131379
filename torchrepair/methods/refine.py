"""Refinement where θ multiplies variables: convex steps within a trust region.

It minimizes r(θ) + ρ v(θ), where v(θ) is the least violation of the sides. A step solves the
linearized subproblem, solves again for the points at the new θ, and is accepted by the ratio of
actual to predicted gain. The duality gap is left out, as that equation has no interior.

A least repair that is not attained sends the points to infinity, and such steps then crawl. A
homogeneous start works on rays (p normalized, τ above a floor), where infinity is close by.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..conic.builder import Builder
from ..conic.sides import Side
from ..solvers import Array, Settings, Status, cone_solver, solve
from .subproblem import Subproblem, add_chart, add_violation
from .task import Proposal, Step, Task

TAU_FLOOR = 1e-4  # an unattained infimum is missed by about this share of the data
_FEASIBLE = 1e-8
_STEPS = 60

Points = dict[Side, Array]


def _settings(task: Task) -> Settings:
    """Small subproblems are solved as one batch; large LPs are better off with HiGHS."""
    solver = task.settings.solver or (None if task.is_large else cone_solver())
    return replace(task.settings, solver=solver, active_set=False)


def _upright(side: Side, count: int) -> Array:
    """The chart on which τ = 1."""
    return np.tile(np.arange(side.width) == side.width - 1, (count, 1)).astype(float)


def _floor(point: Array) -> Array:
    return np.clip(point[:, -1:], TAU_FLOOR / 4, TAU_FLOOR)


def _shift(builder: Builder, p: Array, rows: Array, room: Array | None) -> None:
    if room is not None:
        builder.add(rows, p[-1:], -room)


def least_violation(
    task: Task, theta: Array, charts: Points, room: Points | None = None
) -> tuple[Points, Array]:
    """The points that violate the sides least at θ, and the violation of each side."""
    builder, parts = Builder(len(task)), {}
    for side, chart in charts.items():
        p, rows = side.add_to(builder, task.matrix(side, theta), free_tau=True)
        add_chart(builder, p, chart, _floor(chart))
        _shift(builder, p, rows, room and room[side])
        parts[side] = p, add_violation(builder, side.cones, rows, task.touched(side))
        builder.minimize(parts[side][1], 1.0)
    found = solve(builder.build(), _settings(task), tries=2)
    violation = np.stack([np.maximum(found.x[:, slack].sum(1), 0) for _, slack in parts.values()], 1)
    points = {side: np.where(found.has_point[:, None], found.x[:, p], charts[side]) for side, (p, _) in parts.items()}
    return points, np.where(found.has_point[:, None], violation, np.inf)


def points_at(task: Task, theta: Array, sides: tuple[Side, ...]) -> tuple[Points, Array]:
    """`least_violation`, with τ = 1."""
    return least_violation(task, theta, {side: _upright(side, len(task)) for side in sides})


@dataclass
class Refined:
    """Where each start ended."""

    proposal: Proposal
    merit: Array
    feasible: Array
    paths: list[list[Step]]


class _Search:
    """The state of every start. `group` says which starts compete for the same repair."""

    def __init__(
        self, task: Task, theta: Array, sides: tuple[Side, ...], homogeneous: Array, group: Array, room: Points | None
    ) -> None:
        self.task, self.theta, self.homogeneous = task, theta.copy(), homogeneous
        self.group, self.room = group, room
        upright = {side: _upright(side, len(task)) for side in sides}
        self.points, violation = least_violation(task, theta, upright, room)
        self.violation = self._normalize(np.arange(len(task)), self.points, violation)
        self.objective = task.objective(theta)
        self.guess = task.typical_objective(0.5)
        self.rho = 10 * self.guess
        self.radius = np.maximum(0.5, self._length(task, theta, task.theta0))
        self.active = np.isfinite(self.violation)
        self.paths: list[list[Step]] = [[] for _ in range(len(task))]
        self._record(np.flatnonzero(self.active))

    def _normalize(self, index: Array, points: Points, violation: Array) -> Array:
        """Store the points, homogeneous ones with length 1; give the violation to match."""
        total = np.zeros(len(index))
        for k, (side, point) in enumerate(points.items()):
            length = np.where(self.homogeneous[index], np.linalg.norm(point, axis=1), 1)
            self.points[side][index] = point / length[:, None]
            total += violation[:, k] / length
        return total

    @staticmethod
    def _length(task: Task, theta: Array, other: Array) -> Array:
        move = abs(task.change(theta) - task.change(other)) / task.unit
        return move[:, task.in_matrix].max(1, initial=0)

    def _record(self, index: Array) -> None:
        for i in index:
            cost = self.objective[i] ** (1 / self.task.cost.power)
            self.paths[i].append(Step("refine", float(self.violation[i]), float(cost), float(1 / self.rho[i])))

    def step(self) -> None:
        at = np.flatnonzero(self.active)
        task, theta, rho, radius = self.task.take(at), self.theta[at], self.rho[at], self.radius[at]
        violation = self.violation[at]
        merit = self.objective[at] + rho * violation
        size = np.where(np.isfinite(merit), np.maximum(abs(merit), 1e-10 * self.guess[at]), self.guess[at])
        room = self.room and {side: self.room[side][at] for side in self.points}

        sub, charts, slacks = Subproblem(task, size), {}, []
        for side, points in self.points.items():
            chart = charts[side] = np.where(self.homogeneous[at, None], points[at], _upright(side, len(at)))
            rows = sub.add_side(side, theta, points[at], floor=_floor(chart), chart=chart)
            _shift(sub.builder, sub.sides[side][0], rows, room and room[side])
            slacks.append(add_violation(sub.builder, side.cones, rows, task.touched(side)))
        slack = np.concatenate(slacks)
        sub.builder.minimize(slack, (rho / size)[:, None])
        sub.trust(theta, radius)
        data = sub.builder.build()
        found = solve(data, _settings(task), tries=2)
        trial = np.where(found.has_point[:, None], sub.theta(found), theta)
        objective, left = task.objective(trial), np.maximum(found.x[:, slack].sum(1), 0)
        points, violations = least_violation(task, trial, charts, room)

        with np.errstate(invalid="ignore"):
            predicted = merit - objective - rho * left
            gain = merit - objective - rho * violations.sum(1)
        accept = found.has_point & (gain > 0) & (gain >= 0.05 * predicted)
        length = self._length(task, trial, theta)
        at_edge = length > 0.9 * radius
        won = at[accept]
        self.theta[won], self.objective[won] = trial[accept], objective[accept]
        self.violation[won] = self._normalize(won, {s: p[accept] for s, p in points.items()}, violations[accept])
        grown = np.where(gain > 0.6 * predicted, np.maximum(radius, 2 * length), np.where(gain > 0.25 * predicted, radius, length / 2))
        self.radius[at] = np.where(found.has_point, np.where(accept, grown, length / 4), radius / 4)
        self.radius[at[found.status == Status.INFEASIBLE]] *= 40  # the start is far from what is allowed

        # ρ must exceed the multipliers, and steps shorten if it exceeds them by much.
        flat = found.has_point & (predicted <= task.options.precision * size + rho * _FEASIBLE / 10)
        infeasible = self.violation[at] > _FEASIBLE
        too_low = (left > _FEASIBLE) & (~at_edge | (left > 0.9 * violation)) | (flat & infeasible)
        duals = [found.y[:, sub.builder.position[rows]] * task.touched(s) for s, (_, rows) in sub.sides.items()]
        needed = 3 * size * abs(np.concatenate(duals, axis=1)).max(1)
        self.rho[at] = np.where(too_low, 5 * rho, np.where(left > _FEASIBLE, rho, np.clip(needed, rho / 4, rho)))
        self._record(won)

        hopeless = (self.rho[at] > 1e9 * self.guess[at]) | (self.radius[at] < 1e-10)
        best = np.full(self.group.max() + 1, np.inf)
        np.minimum.at(best, self.group, np.where(self.violation <= 100 * _FEASIBLE, self.objective, np.inf))
        outrun = accept & (merit - 10 * predicted / np.minimum(10 * radius, 1) > best[self.group[at]] + 1e-3 * size)
        self.active[at] = ~((flat & ~infeasible) | hopeless | outrun)


def refine(
    task: Task, theta: Array, sides: tuple[Side, ...], homogeneous: Array, group: Array, room: Points | None = None
) -> Refined:
    """Refine one start for each element of the task."""
    search = _Search(task, theta, sides, homogeneous, group, room)
    for _ in range(_STEPS):
        if not search.active.any() or not task.settings.seconds_left:
            break
        search.step()
        task.options.tick()
    usable = np.isfinite(search.violation) & np.isfinite(search.objective)
    points = {side: p / np.maximum(p[:, -1:], TAU_FLOOR / 10) for side, p in search.points.items()}
    tau = np.min([p[:, -1] for p in search.points.values()], axis=0)
    # A violation is small only against τ, which is what the user's constants are multiplied by.
    feasible = search.violation <= np.maximum(1e-6 * tau, _FEASIBLE)
    merit = search.objective + search.rho * np.where(feasible, 0, search.violation)
    return Refined(Proposal(search.theta, usable, points), np.where(usable, merit, np.inf), feasible, search.paths)
