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

from dataclasses import dataclass

import numpy as np

from ..conic.sides import Side
from ..solvers import Array, Solution, Status
from .starts import Starts
from .subproblem import Chart, Subproblem
from .task import Points, Proposal, Step, Task
from .violation import least_violation, make_elastic, solve_roughly, upright

_TAU_FLOOR = 1e-4  # an unattained infimum is missed by about this share of the data
_STEPS, _REJECTIONS = 60, 6
_OUTLOOK = 5  # steps, in which a start must be able to catch up with its rivals


def tau_floor(point: Array) -> Array:
    return np.minimum(point[:, -1:], _TAU_FLOOR)


@dataclass
class Refined:
    """Where each start ended."""

    proposal: Proposal
    merit: Array
    violation: Array  # with τ = 1
    paths: list[list[Step]]


@dataclass
class _Trial:
    """One step of the starts `at`."""

    at: Array
    size: Array  # of the merit
    solution: Solution
    theta: Array
    length: Array
    objective: Array
    points: Points
    violation: Array  # of each side
    left: Array  # the violation that the linearization predicts
    multiplier: Array  # the largest; 0 if nothing binds


def _length(task: Task, theta: Array, other: Array) -> Array:
    move = abs(task.change(theta) - task.change(other)) / task.unit
    return move[:, task.in_matrix].max(1, initial=0)


class _Search:
    """The state of every start. Those of one `group` compete for the same repair."""

    def __init__(
        self, task: Task, starts: Starts, sides: tuple[Side, ...], room: Points | None
    ) -> None:
        self.task, self.theta, self.group, self.room = task, starts.theta.copy(), starts.group, room
        # A violation this small is the solver's own error, summed over the rows.
        self.noise = 1e-9 * max(10, sum(side.cones.size for side in sides))
        charts = {side: upright(side, len(task)) for side in sides}
        self.points, violation = least_violation(task, self.theta, charts, room, starts.bias)
        self.violation = self._normalize(np.arange(len(task)), self.points, violation)
        # Points that are large from the outset are so by nature, and must stay within reach.
        self.floors = {side: tau_floor(point / 10) for side, point in self.points.items()}
        self.objective = np.where(task.allows(self.theta), task.objective(self.theta), np.inf)
        self.guess = task.typical_objective(0.5)
        self.careful = starts.careful | task.is_large
        self.held = (self.careful & (self.violation > self.noise)) | task.is_large
        self.rho = 10 * self.guess / np.where(self.careful, self.tau, 1)
        self.radius = np.maximum(0.2, _length(task, self.theta, task.theta0))
        self.active = np.isfinite(self.violation)
        self.steps, self.rejections = 0, np.zeros(len(task), int)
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

    def _record(self, index: Array) -> None:
        for i in index:
            cost = self.objective[i] ** (1 / self.task.cost.power)
            self.paths[i].append(
                Step("refine", float(self.violation[i]), float(cost), float(1 / self.rho[i]))
            )

    def _chart(self, side: Side, at: Array) -> Chart:
        point, floor, held = self.points[side][at], self.floors[side][at], self.held[at, None]
        tau = np.maximum(point[:, -1:], 1e-12)
        # Normalizing can leave τ a little under its floor, which must not shut out the point.
        floor = np.maximum(np.clip(tau, floor / 4, floor), self.careful[at, None] * tau / 4)
        return Chart(np.where(held, upright(side, len(at)).normal / tau, point), floor * ~held)

    def _propose(self, at: Array) -> _Trial:
        task, theta, guess = self.task.take(at), self.theta[at], self.guess[at]
        room = {side: margin[at] for side, margin in self.room.items()} if self.room else None
        merit = self.objective[at] + self.rho[at] * self.violation[at]
        size = np.where(np.isfinite(merit), np.maximum(abs(merit), 1e-10 * guess), guess)
        sub, slacks = Subproblem(task, size), []
        charts = {side: self._chart(side, at) for side in self.points}
        for side, chart in charts.items():
            point = self.points[side][at]
            rows = sub.add_side(side, theta, point, chart=chart)
            p = sub.sides[side][0]
            if task.is_large:  # a vertex may be far away, where the linearization means nothing
                reach, cap = np.maximum(abs(point), 1), np.maximum(abs(point), 1 / _TAU_FLOOR)
                sub.builder.at_most(p, np.minimum(point + reach, cap))
                sub.builder.at_least(p, np.maximum(point - reach, -cap))
            slacks.append(make_elastic(sub.builder, task, side, p, rows, room))
        slack = np.concatenate(slacks)
        sub.builder.minimize(slack, (self.rho[at] / size)[:, None])
        sub.trust(theta, self.radius[at])
        found = solve_roughly(task, sub.builder)

        new = np.where(found.has_point[:, None], sub.theta(found), theta)
        points, violation = least_violation(task, new, charts, room)
        elastic = np.concatenate([rows[task.touched(s)] for s, (_, rows) in sub.sides.items()])
        multiplier = size * abs(found.y[:, sub.builder.position[elastic]]).max(1, initial=0)
        multiplier *= multiplier > 1e-4 * self.rho[at]
        left = np.maximum(found.x[:, slack].sum(1), 0)
        length, objective = _length(task, new, theta), task.objective(new)
        return _Trial(at, size, found, new, length, objective, points, violation, left, multiplier)

    def _gain(self, trial: _Trial, price: Array) -> tuple[Array, Array]:
        """The predicted fall of r + price v, and the share of it that came about."""
        before = self.violation[trial.at]
        with np.errstate(invalid="ignore", divide="ignore"):
            saved = self.objective[trial.at] - trial.objective
            predicted = saved + price * (before - trial.left)
            ratio = (saved + price * (before - trial.violation.sum(1))) / predicted
        return predicted, np.where(
            trial.solution.has_point & (predicted > 0), np.nan_to_num(ratio, nan=1), 0
        )

    def step(self) -> None:
        at = np.flatnonzero(self.active)
        trial, rho, before = self._propose(at), self.rho[at], self.violation[at]
        solved, short = trial.solution.has_point, trial.left > self.noise

        # Also judge a violation by what it would cost to remove. The full ρ punishes the
        # second-order violation of a good step, and so keeps steps along a curved edge short.
        price = np.where(trial.multiplier > 0, np.clip(1.1 * trial.multiplier, rho / 20, rho), rho)
        predicted, ratio = self._gain(trial, rho)
        ratio = np.maximum(ratio, self._gain(trial, price)[1])
        flat = solved & (
            predicted <= self.task.options.precision * trial.size + rho * self.noise / 10
        )
        retreats = self.careful[at] & ~self.held[at] & (trial.left > before + self.noise)
        accept = (ratio >= 0.05) & ~retreats
        self._move(trial, accept)
        infeasible = self.violation[at] > self.noise

        # ρ must exceed the multipliers, and steps shorten if it exceeds them by much.
        stays_short = short & ((trial.length < 0.9 * self.radius[at]) | (trial.left > 0.9 * before))
        lowered = np.where(trial.multiplier > 0, np.clip(10 * trial.multiplier, rho / 4, rho), rho)
        self.rho[at] = np.where(stays_short | (flat & infeasible), 5 * rho, lowered)
        self._resize(trial, ratio, keep=flat | retreats)
        holds_on = (short & ~retreats) | (self.held[at] & ~accept)
        self.held[at] = (self.careful[at] & infeasible & holds_on) | self.task.is_large

        self._record(at[accept])
        self.steps += 1
        self.rejections[at] = np.where(
            accept | stays_short | (short & flat), 0, self.rejections[at] + 1
        )
        stuck = (self.rho[at] * self.tau[at] > 1e7 * self.guess[at]) | (
            self.rejections[at] >= _REJECTIONS
        )
        self.active[at] = ~((flat & ~infeasible) | stuck)
        if self.steps > 1:
            with np.errstate(invalid="ignore"):
                outlook = self.objective[at] + price * self.violation[at] - _OUTLOOK * predicted
            self._prune(at[solved], outlook[solved])

    def _move(self, trial: _Trial, accept: Array) -> None:
        won = trial.at[accept]
        self.theta[won], self.objective[won] = trial.theta[accept], trial.objective[accept]
        points = {side: point[accept] for side, point in trial.points.items()}
        self.violation[won] = self._normalize(won, points, trial.violation[accept])

    def _resize(self, trial: _Trial, ratio: Array, keep: Array) -> None:
        radius = self.radius[trial.at]
        length = np.maximum(trial.length, radius / 100)
        rules = [
            (trial.solution.status == Status.INFEASIBLE, 10 * radius),  # far from what is allowed
            (~trial.solution.has_point, radius / 4),
            (keep, radius),
            (ratio > 0.6, np.maximum(radius, 3 * length)),
            (ratio > 0.25, radius),
            (ratio >= 0.05, length / 2),
        ]
        self.radius[trial.at] = np.select(
            [when for when, _ in rules], [to for _, to in rules], length / 4
        )

    def _prune(self, at: Array, outlook: Array) -> None:
        """Stop the starts that cannot catch up with a feasible rival."""
        feasible = self.violation <= self.noise + 1e-4 * self.tau
        best = np.full(self.group.max() + 1, np.inf)
        np.minimum.at(best, self.group, np.where(feasible, self.objective, np.inf))
        rival = best[self.group[at]]
        leading = feasible[at] & (self.objective[at] <= rival)
        with np.errstate(invalid="ignore"):
            self.active[at[(outlook > rival - 1e-3 * abs(rival)) & ~leading]] = False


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
    violation = np.maximum(search.violation - search.noise, 0)
    merit = np.where(usable, search.objective + search.rho * violation, np.inf)
    # A violation is small only against τ, which is what the user's constants are multiplied by.
    return Refined(
        Proposal(search.theta, usable, points), merit, violation / search.tau, search.paths
    )
