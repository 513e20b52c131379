"""Refinement where θ multiplies variables: convex steps within a trust region.

It minimizes r(θ) + ρ v(θ), where v(θ) is the least violation of the sides. A step solves the
linearized subproblem, solves again for the points at the new θ, and is accepted by the ratio of
actual to predicted gain. The duality gap is left out, as that equation has no interior.

A least repair that is not attained sends the points to infinity, where such steps would crawl.
So the points are rays (p of length 1, τ above a floor), among which infinity is close by.
Rays have a trap of their own: shrinking τ shrinks any violation without mending it. A careful
start avoids that by holding τ while it is infeasible, and by never giving up feasibility.
Large problems always hold τ: a simplex method copes badly with the dense row of a chart.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..conic.builder import Builder
from ..conic.sides import Side
from ..solvers import Array, Settings, Solution, Status, cone_solver, solve
from .starts import Starts
from .subproblem import Subproblem, add_chart, add_violation
from .task import Proposal, Step, Task

TAU_FLOOR = 1e-4  # an unattained infimum is missed by about this share of the data
_STEPS = 60
_PACE = 5  # steps

Points = dict[Side, Array]


def _settings(task: Task) -> Settings:
    """Small subproblems are solved as one batch; large LPs are better off with HiGHS."""
    solver = task.settings.solver or (None if task.is_large else cone_solver())
    return replace(
        task.settings, solver=solver, active_set=False, accuracy=1e-8 if task.is_large else 1e-9
    )


def _upright(side: Side, count: int) -> Array:
    """The chart on which τ = 1."""
    return np.tile(np.arange(side.width) == side.width - 1, (count, 1)).astype(float)


def tau_floor(point: Array) -> Array:
    return np.minimum(point[:, -1:], TAU_FLOOR)


def _shift(builder: Builder, p: Array, rows: Array, room: Array | None) -> None:
    if room is not None:
        builder.add(rows, p[-1:], -room)


def least_violation(
    task: Task,
    theta: Array,
    charts: Points,
    room: Points | None = None,
    bias: Callable[[int], Array] | None = None,
    floors: Points | None = None,
) -> tuple[Points, Array]:
    """The points that violate the sides least at θ, and the violation of each side."""
    builder, parts = Builder(len(task)), {}
    for side, chart in charts.items():
        p, rows = side.add_to(builder, task.matrix(side, theta), free_tau=True)
        add_chart(builder, p, chart, floors[side] if floors else np.zeros(1))
        _shift(builder, p, rows, room[side] if room else None)
        parts[side] = p, add_violation(builder, side.cones, rows, task.touched(side))
        builder.minimize(parts[side][1], bias(len(parts[side][1])) if bias else 1.0)
    found = solve(builder.build(), _settings(task))
    violation = np.stack(
        [np.maximum(found.x[:, slack].sum(1), 0) for _, slack in parts.values()], 1
    )
    points = {
        side: np.where(found.has_point[:, None], found.x[:, p], charts[side])
        for side, (p, _) in parts.items()
    }
    return points, np.where(found.has_point[:, None], violation, np.inf)


def points_at(task: Task, theta: Array, sides: tuple[Side, ...]) -> tuple[Points, Array]:
    """`least_violation`, with τ = 1."""
    return least_violation(task, theta, {side: _upright(side, len(task)) for side in sides})


@dataclass
class _Trial:
    theta: Array
    objective: Array
    points: Points
    violation: Array  # of each side
    predicted_violation: Array
    multiplier: Array  # the largest
    solution: Solution


@dataclass
class Refined:
    """Where each start ended."""

    proposal: Proposal
    merit: Array
    violation: Array  # with τ = 1
    paths: list[list[Step]]


class _Search:
    """The state of every start. `group` says which starts compete for the same repair."""

    def __init__(
        self, task: Task, starts: Starts, sides: tuple[Side, ...], room: Points | None
    ) -> None:
        self.task, self.theta, self.group, self.room = task, starts.theta.copy(), starts.group, room
        # A violation this small is the solver's own error, summed over the rows.
        self.noise = 1e-9 * max(10, sum(side.cones.size for side in sides))
        upright = {side: _upright(side, len(task)) for side in sides}
        self.points, violation = least_violation(task, self.theta, upright, room, starts.bias)
        self.violation = self._normalize(np.arange(len(task)), self.points, violation)
        # Points that are large from the outset are so by nature, and must stay within reach.
        self.floors = {side: tau_floor(point / 10) for side, point in self.points.items()}
        self.objective = task.objective(self.theta)
        self.guess = task.typical_objective(0.5)
        self.careful = starts.careful | task.is_large
        self.held = self.careful & (self.violation > self.noise) | task.is_large
        self.rho = 10 * self.guess / np.where(self.careful, self.tau, 1)
        self.rejections = np.zeros(len(task), int)
        self.radius = np.maximum(0.2, self._length(task, self.theta, task.theta0))
        self.active = np.isfinite(self.violation)
        self.steps = 0
        self.paths: list[list[Step]] = [[] for _ in range(len(task))]
        self._record(np.flatnonzero(self.active))

    @property
    def tau(self) -> Array:
        return np.maximum(np.min([point[:, -1] for point in self.points.values()], axis=0), 1e-12)

    def _normalize(self, index: Array, points: Points, violation: Array) -> Array:
        """Store the points with length 1 (if large, with τ = 1); give the violation to match."""
        total = np.zeros(len(index))
        for k, (side, point) in enumerate(points.items()):
            length = point[:, -1] if self.task.is_large else np.linalg.norm(point, axis=1)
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
            self.paths[i].append(
                Step("refine", float(self.violation[i]), float(cost), float(1 / self.rho[i]))
            )

    def _propose(self, task: Task, at: Array, size: Array) -> _Trial:
        theta, room = (
            self.theta[at],
            self.room and {side: self.room[side][at] for side in self.points},
        )
        sub, slacks = Subproblem(task, size), []
        charts, floors = {}, {}
        for side, points in self.points.items():
            tau, floor = np.maximum(points[at, -1:], 1e-12), self.floors[side][at]
            # Normalizing can leave τ a little under its floor, which must not shut out the point.
            floors[side] = np.maximum(
                np.clip(tau, floor / 4, floor), self.careful[at, None] * tau / 4
            )
            charts[side] = np.where(self.held[at, None], _upright(side, len(at)) / tau, points[at])
            floors[side] = np.where(self.held[at, None], 0, floors[side])
            rows = sub.add_side(side, theta, points[at], chart=(charts[side], floors[side]))
            _shift(sub.builder, sub.sides[side][0], rows, room[side] if room else None)
            if task.is_large:  # a vertex may be far away, where the linearization means nothing
                reach, cap = (
                    np.maximum(abs(points[at]), 1),
                    np.maximum(abs(points[at]), 1 / TAU_FLOOR),
                )
                sub.builder.at_most(sub.sides[side][0], np.minimum(points[at] + reach, cap))
                sub.builder.at_least(sub.sides[side][0], np.maximum(points[at] - reach, -cap))
            slacks.append(add_violation(sub.builder, side.cones, rows, task.touched(side)))
        slack = np.concatenate(slacks)
        sub.builder.minimize(slack, (self.rho[at] / size)[:, None])
        sub.trust(theta, self.radius[at])
        found = solve(sub.builder.build(), _settings(task))
        theta = np.where(found.has_point[:, None], sub.theta(found), theta)
        duals = [
            found.y[:, sub.builder.position[rows]] * task.touched(s)
            for s, (_, rows) in sub.sides.items()
        ]
        return _Trial(
            theta,
            task.objective(theta),
            *least_violation(task, theta, charts, room, floors=floors),
            np.maximum(found.x[:, slack].sum(1), 0),
            size * abs(np.concatenate(duals, axis=1)).max(1),
            found,
        )

    def step(self) -> None:
        at = np.flatnonzero(self.active)
        task, rho, radius, violation = (
            self.task.take(at),
            self.rho[at],
            self.radius[at],
            self.violation[at],
        )
        merit = self.objective[at] + rho * violation
        size = np.where(
            np.isfinite(merit), np.maximum(abs(merit), 1e-10 * self.guess[at]), self.guess[at]
        )
        trial = self._propose(task, at, size)
        solved, length = trial.solution.has_point, self._length(task, trial.theta, self.theta[at])

        # Also judge a violation by what it would cost to remove. The full ρ punishes the
        # second-order violation of a good step, and so keeps steps along a curved edge short.
        binding = trial.multiplier > 1e-4 * rho
        prices = np.stack(
            [rho, np.where(binding, np.clip(1.1 * trial.multiplier, rho / 20, rho), rho)]
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            saved = self.objective[at] - trial.objective
            predicted = saved + prices * (violation - trial.predicted_violation)
            ratio = (saved + prices * (violation - trial.violation.sum(1))) / predicted
        ratio = np.where(predicted > 0, np.nan_to_num(ratio, nan=1.0), 0).max(0) * solved
        left = trial.predicted_violation
        retreats = self.careful[at] & ~self.held[at] & (left > violation + self.noise)
        accept, predicted = (ratio >= 0.05) & ~retreats, predicted[0]
        flat = solved & (predicted <= task.options.precision * size + rho * self.noise / 10)
        won = at[accept]
        self.theta[won], self.objective[won] = trial.theta[accept], trial.objective[accept]
        points = {side: point[accept] for side, point in trial.points.items()}
        self.violation[won] = self._normalize(won, points, trial.violation[accept])
        shorter = np.maximum(length, radius / 100)
        self.radius[at] = np.select(
            [
                trial.solution.status == Status.INFEASIBLE,
                ~solved,
                flat | retreats,
                ratio > 0.6,
                ratio > 0.25,
                accept,
            ],
            [10 * radius, radius / 4, radius, np.maximum(radius, 3 * length), radius, shorter / 2],
            shorter / 4,
        )

        # ρ must exceed the multipliers, and steps shorten if it exceeds them by much.
        infeasible = self.violation[at] > self.noise
        self.held[at] = (
            self.careful[at]
            & infeasible
            & ((left > self.noise) & ~retreats | ~accept & self.held[at])
            | task.is_large
        )
        too_low = (left > self.noise) & ((length < 0.9 * radius) | (left > 0.9 * violation)) | (
            flat & infeasible
        )
        self.rho[at] = np.select(
            [too_low, binding], [5 * rho, np.clip(10 * trial.multiplier, rho / 4, rho)], rho
        )
        self._record(won)
        self.steps += 1
        self.rejections[at] = np.where(
            accept | (too_low & (left > self.noise)), 0, self.rejections[at] + 1
        )
        hopeless = (self.rho[at] * self.tau[at] > 1e7 * self.guess[at]) | (self.rejections[at] >= 6)
        self.active[at] = ~((flat & ~infeasible) | hopeless)
        # What each start would reach if it kept its pace for a few more steps.
        outlook = np.where(
            ~solved,
            -np.inf,
            self.objective[at] + prices[1] * self.violation[at] - _PACE * predicted,
        )
        self._prune(at, outlook)

    def _prune(self, at: Array, outlook: Array) -> None:
        """Stop the starts that cannot catch up with a feasible rival."""
        feasible = self.violation <= self.noise + 1e-4 * self.tau
        best = np.full(self.group.max() + 1, np.inf)
        np.minimum.at(best, self.group, np.where(feasible, self.objective, np.inf))
        rival = best[self.group[at]]
        leading = feasible[at] & (self.objective[at] <= rival)
        with np.errstate(invalid="ignore"):
            behind = (outlook > rival - 1e-3 * abs(rival)) & ~leading
        self.active[at[behind]] &= self.steps < 2


def refine(
    task: Task, starts: Starts, sides: tuple[Side, ...], room: Points | None = None
) -> Refined:
    """Refine one start for each element of the task."""
    search = _Search(task, starts, sides, room)
    while search.steps < _STEPS and search.active.any() and task.settings.seconds_left:
        search.step()
        task.options.tick()
    usable = np.isfinite(search.violation) & np.isfinite(search.objective)
    points = {side: p / np.maximum(p[:, -1:], 1e-12) for side, p in search.points.items()}
    # A violation is small only against τ, which is what the user's constants are multiplied by.
    violation = np.maximum(search.violation - search.noise, 0)
    merit = np.where(usable, search.objective + search.rho * violation, np.inf)
    return Refined(
        Proposal(search.theta, usable, points), merit, violation / search.tau, search.paths
    )
