"""Refinement where θ multiplies variables: a trust-region method on the exact penalty

    minimize  r(θ) + ρ v(θ),

where v(θ) is the least violation of the systems. A step solves the linearized subproblem, and is
judged by the rules of `trust_region`. Its points are solved for again at the new θ, unless none can
be better. The duality gap is left out, as that equation has no interior.

If the least repair is not attained, the points diverge, and such steps would crawl. So the points
are homogeneous (‖p‖ = 1, τ ≥ tau_min), which puts infinity close by. That has a trap of its own:
shrinking τ shrinks any violation without mending it. Some starts avoid it by keeping to a feasible
path: they fix τ while they are infeasible, and once they are feasible they take no step that is
predicted to be less so.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...certify.verdict import OPTIMALITY_GAP
from ...conic.arrays import Floats, Indices, Mask
from ...conic.builder import Builder
from ...conic.data import Solution
from ...conic.systems import Margins, System, take_margins
from ...log import log
from ..problem.problem import RepairProblem
from ..problem.proposal import Proposal, Step
from ..problem.subproblem import Normalization, Subproblem
from ..problem.violation import (
    TAU_MIN,
    ViolatedPoints,
    least_violation,
    make_elastic,
    solve_roughly,
    unit_tau,
    violation_of,
)
from .starts import Starts
from .trust_region import (
    Prediction,
    is_acceptable,
    meetings,
    neglects_violation,
    next_radius,
    next_rho,
)


@dataclass(frozen=True)
class _Homogeneous:
    # A vertex may be far away, where the linearization means nothing. So in one step, p[i] moves by
    # at most max(|p[i]|, τ, `reach` ‖p‖∞).
    reach: float = 0.01
    # Points that are large from the outset are so by nature: tau_min ≤ `first_tau_fraction` τ.
    first_tau_fraction: float = 0.1
    # Normalizing can leave τ under tau_min, which then gives way, down to `kept_fraction` of
    # itself. On a feasible path, τ keeps `kept_fraction` of itself in one step.
    kept_fraction: float = 0.25
    # A smaller τ is zero but for the solver's error.
    tau_atol: float = 1e-12


@dataclass(frozen=True)
class _Tolerances:
    # A violation under `noise_per_row` max(rows, `min_rows`) is the solver's own error.
    noise_per_row: float = 1e-9
    min_rows: int = 10
    # A gain under `noise_fraction` times ρ times that error is no gain.
    noise_fraction: float = 0.1
    # A step that moves θ by fewer scaled units has left it as it was, and its points are exact.
    no_move: float = 1e-7
    # A multiplier under `multiplier_rtol` ρ is an interior-point solver's zero.
    multiplier_rtol: float = 1e-4
    # The subproblem's objective is divided by max(|merit|, `min_size` times a typical objective).
    min_size: float = 1e-10
    # The first radius, in scaled units: a linearization is fair over a fifth of the data.
    first_radius: float = 0.2
    # The first ρ, as a multiple of the cost of a unit change, which the multipliers are near.
    first_rho: float = 10.0


@dataclass(frozen=True)
class _Stopping:
    # The limit on steps, for a start that crawls.
    steps: int = 60
    # The limit on rejections in a row, after which the radius has shrunk 4,000-fold.
    rejections: int = 6
    # Where ρ τ exceeds `max_rho` times a typical objective, r is lost in the solver's error.
    max_rho: float = 1e7
    # A start is dropped if `outlook` steps like its last would not catch up with its rivals.
    outlook: int = 5
    # A start counts as a rival if its violation is under `rival_violation` τ.
    rival_violation: float = 1e-4


_POINTS = _Homogeneous()
_TOL = _Tolerances()
_STOP = _Stopping()


@dataclass
class Refined:
    """Where each start ended."""

    proposal: Proposal
    merit: Floats
    violation: Floats  # with τ = 1
    paths: list[list[Step]]

    def take(self, index: Indices) -> Refined:
        paths = [self.paths[i] for i in index]
        return Refined(self.proposal.take(index), self.merit[index], self.violation[index], paths)


class _Trial(NamedTuple):
    """A step that the starts `at` might take."""

    at: Indices
    size: Floats  # of the merit
    theta: Floats
    objective: Floats
    reached: ViolatedPoints
    step: Prediction


class _Judgement(NamedTuple):
    ratio: Floats
    accepted: Mask
    stationary: Mask  # no gain worth a step is predicted
    retreats: Mask  # it would leave a feasible path


def refine(
    problem: RepairProblem,
    starts: Starts,
    systems: tuple[System, ...],
    margins: Margins | None = None,
    *,
    rivals: Floats | None = None,
    tau_min: float = TAU_MIN,
) -> Refined:
    """Refine one start for each element. `rivals` holds an objective for each group to beat."""
    search = _Search(problem, starts, systems, margins, tau_min)
    if rivals is not None:
        search.rivals = rivals
    while search.steps < _STOP.steps and search.active.any() and problem.settings.seconds_left:
        search.step()
        problem.options.tick()
    log.debug("refinement: %d steps, %d starts unfinished", search.steps, search.active.sum())
    return search.result()


class _Search:
    """The state of every start. Those of one `group` compete for the same repair."""

    def __init__(
        self,
        problem: RepairProblem,
        starts: Starts,
        systems: tuple[System, ...],
        margins: Margins | None,
        tau_min: float,
    ) -> None:
        count = len(problem)
        self.problem = problem
        self.margins = margins
        self.theta = starts.theta.copy()
        self.group = starts.group
        self.rivals = np.full(self.group.max() + 1, np.inf)
        self.noise = _TOL.noise_per_row * max(_TOL.min_rows, sum(s.cones.size for s in systems))
        normalizations = {s: _first_normalization(problem, s, starts) for s in systems}
        first = least_violation(problem, self.theta, normalizations, margins, starts.bias)
        self.points = first.points
        self.violation = self._store(np.arange(count), first)
        self.tau_mins = {}
        for system, point in self.points.items():
            fraction = np.where(normalizations[system].tau_min > 0, 1, _POINTS.first_tau_fraction)
            self.tau_mins[system] = np.minimum(fraction * point[:, -1:], tau_min)
        self.objective = np.where(problem.allows(self.theta), problem.objective(self.theta), np.inf)
        self.guess = problem.typical_objective(0.5)
        self.feasible_path = starts.feasible_path
        self.tau_fixed = self.feasible_path & (self.violation > self.noise)
        self.rho = _TOL.first_rho * self.guess / np.where(self.tau_fixed, self.tau, 1)
        self.radius = np.maximum(
            _TOL.first_radius, _length(problem, _move(problem, self.theta, problem.theta0))
        )
        self.active = np.isfinite(self.violation)
        self.steps = 0
        self._last: tuple[Indices, Solution] | None = None  # a step's starts, and its solution
        self.rejections = np.zeros(count, int)
        self.paths: list[list[Step]] = [[] for _ in range(count)]
        self._record(np.flatnonzero(self.active))

    def step(self) -> None:
        at = np.flatnonzero(self.active)
        rho = self.rho[at]
        radius = self.radius[at]
        trial = self._propose(at)
        step = trial.step
        ratio, accepted, stationary, retreats = self._judge(trial)
        self._move(trial, accepted)

        # Steer ρ and the radius. A step is `short` if even its linearization stays infeasible.
        infeasible = self.violation[at] > self.noise
        short = step.predicted > self.noise
        neglected = neglects_violation(step, radius, self.noise)
        self.rho[at] = next_rho(rho, step, too_small=neglected | (stationary & infeasible))
        self.radius[at] = next_radius(radius, step, ratio, keep=stationary | retreats)
        # τ is let free as soon as a step can reach feasibility.
        stays_fixed = (short & ~retreats) | (self.tau_fixed[at] & ~accepted)
        self.tau_fixed[at] = self.feasible_path[at] & infeasible & stays_fixed

        # Retire the starts that have converged, are stuck, lag behind, or follow another.
        self.steps += 1
        self._record(at[accepted])
        progress = accepted | neglected | (short & stationary)
        self.rejections[at] = np.where(progress, 0, self.rejections[at] + 1)
        self.active[at] = ~(stationary & ~infeasible) & ~self._is_stuck(at)
        if self.steps > 1:
            self._drop_laggards(trial, rho)
        self._drop_followers()

    def _propose(self, at: Indices) -> _Trial:
        """Solve the linearized subproblem, and find the violation at its θ."""
        problem = self.problem.take(at)
        theta = self.theta[at]
        guess = self.guess[at]
        rho = self.rho[at]
        margins = take_margins(self.margins, at)
        merit = self.objective[at] + rho * self.violation[at]
        size = np.where(np.isfinite(merit), np.maximum(abs(merit), _TOL.min_size * guess), guess)
        sub = Subproblem(problem, size)
        elastics = []
        normalizations = {system: self._normalization(system, at) for system in self.points}
        for system, normalization in normalizations.items():
            point = self.points[system][at]
            sub.add_system(system, theta, point, normalization=normalization)
            if problem.refines_by_simplex:
                _keep_near(sub.builder, sub.systems[system].p, point)
            elastics.append(
                make_elastic(sub.builder, problem, system, sub.systems[system], margins)
            )
        elastic = np.concatenate(elastics)
        sub.builder.minimize(elastic, (rho / size)[:, None])
        sub.trust(theta, self.radius[at])
        found = solve_roughly(problem, sub.builder, self._warm_start(at))
        self._last = at, found

        new = np.where(found.has_point[:, None], sub.theta(found), theta)
        reached = violation_of(problem, new, sub.points(found), margins)
        move = _move(problem, new, theta)
        are_best = (move <= _TOL.no_move).all(1) | (reached.violation.sum(1) <= self.noise)
        self._best_points(at, new, reached, normalizations, found.has_point & ~are_best)
        objective = problem.objective(new)
        rows = np.concatenate(
            [rows[problem.free.touched(s)] for s, (_, rows) in sub.systems.items()]
        )
        multiplier = size * abs(found.y[:, sub.builder.position[rows]]).max(1, initial=0)
        with np.errstate(invalid="ignore"):
            saving = self.objective[at] - objective
        step = Prediction(
            status=found.status,
            solved=found.has_point,
            length=_length(problem, move),
            saving=saving,
            before=self.violation[at],
            predicted=np.maximum(found.x[:, elastic].sum(1), 0),
            after=reached.violation.sum(1),
            multiplier=multiplier * (multiplier > _TOL.multiplier_rtol * rho),
        )
        return _Trial(at, size, new, objective, reached, step)

    def _warm_start(self, at: Indices) -> Solution | None:
        """The last step's solution, unless that was the first, which ends too far from the next."""
        if self._last is None or self.steps == 1:
            return None
        earlier, solution = self._last
        start = solution.take(np.searchsorted(earlier, at))
        return start if start.has_point.all() else None

    def _best_points(
        self,
        at: Indices,
        theta: Floats,
        reached: ViolatedPoints,
        normalizations: dict[System, Normalization],
        poor: Mask,
    ) -> None:
        """Solve again for the points at the new θ, where those in `reached` are `poor`."""
        if len(index := np.flatnonzero(poor)):
            own = {
                s: Normalization(n.normal[index], n.tau_min[index])
                for s, n in normalizations.items()
            }
            margins = take_margins(self.margins, at[index])
            best = least_violation(self.problem.take(at[index]), theta[index], own, margins)
            reached.violation[index] = best.violation
            for system, point in best.points.items():
                reached.points[system][index] = point

    def _judge(self, trial: _Trial) -> _Judgement:
        at = trial.at
        step = trial.step
        rho = self.rho[trial.at]
        worthwhile = self.problem.policy.rtol * trial.size + _TOL.noise_fraction * rho * self.noise
        stationary = step.solved & (step.gain(rho) <= worthwhile)
        on_path = self.feasible_path[at] & ~self.tau_fixed[at]
        retreats = on_path & (step.predicted > step.before + self.noise)
        ratio = step.ratio(rho)
        return _Judgement(ratio, is_acceptable(ratio) & ~retreats, stationary, retreats)

    def _move(self, trial: _Trial, accepted: Mask) -> None:
        moved = trial.at[accepted]
        self.theta[moved] = trial.theta[accepted]
        self.objective[moved] = trial.objective[accepted]
        points = {system: point[accepted] for system, point in trial.reached.points.items()}
        self.violation[moved] = self._store(
            moved, ViolatedPoints(points, trial.reached.violation[accepted])
        )

    def _is_stuck(self, at: Indices) -> Mask:
        rho_ran_out = self.rho[at] * self.tau[at] > _STOP.max_rho * self.guess[at]
        return rho_ran_out | (self.rejections[at] >= _STOP.rejections)

    def _drop_laggards(self, trial: _Trial, rho: Floats) -> None:
        """Stop the starts that cannot catch up with a feasible rival.

        Only earlier starts are rivals, so that a start's course does not depend on how many follow.
        """
        at = trial.at
        step = trial.step
        feasible = self.violation <= self.noise + _STOP.rival_violation * self.tau
        objectives = np.where(feasible, self.objective, np.inf).reshape(len(self.rivals), -1)
        rival = np.minimum.accumulate(
            np.column_stack([self.rivals, objectives[:, :-1]]), axis=1
        ).ravel()[at]
        leading = feasible[at] & (self.objective[at] <= rival)
        price = step.removal_price(rho)
        with np.errstate(invalid="ignore"):
            merit = self.objective[at] + price * self.violation[at]
            hope = _STOP.outlook * step.gain(price)
            behind = merit - hope > rival - OPTIMALITY_GAP * abs(rival)
        self.active[at[step.solved & behind & ~leading]] = False

    def _drop_followers(self) -> None:
        """Stop the starts that have met an earlier one, which has ended or keeps the same rules."""
        count = len(self.group) // len(self.rivals)
        active = self.active.reshape(-1, 1, count)
        if not active[..., 1:].any():
            return
        on_path = self.feasible_path.reshape(-1, 1, count)
        has_points = np.isfinite(self.violation).reshape(-1, 1, count)
        leads = has_points & (~active | (on_path == on_path.mT))
        met = (meetings(self.problem, self.theta, self.points, count) & leads).any(2).ravel()
        # One that is stopped short of feasibility has no repair to offer.
        self.violation[met & self.active & (self.violation > self.noise)] = np.inf
        self.active &= ~met

    @property
    def tau(self) -> Floats:
        least = np.min([point[:, -1] for point in self.points.values()], axis=0)
        return np.maximum(least, _POINTS.tau_atol)

    def _store(self, index: Indices, reached: ViolatedPoints) -> Floats:
        """Store the points with length 1. Gives v in the same units."""
        total = np.zeros(len(index))
        for k, (system, point) in enumerate(reached.points.items()):
            length = np.linalg.norm(point, axis=1)
            total += reached.violation[:, k] / length
            self.points[system][index] = point / length[:, None]
        return total

    def _normalization(self, system: System, at: Indices) -> Normalization:
        point = self.points[system][at]
        tau_min = self.tau_mins[system][at]
        fixed = self.tau_fixed[at, None]
        tau = np.maximum(point[:, -1:], _POINTS.tau_atol)
        kept = _POINTS.kept_fraction
        tau_min = np.clip(tau, kept * tau_min, tau_min)  # so that the point itself stays allowed
        tau_min = np.maximum(tau_min, self.feasible_path[at, None] * kept * tau)
        normal = np.where(
            fixed, unit_tau(system, len(at)).normal / tau, self.problem.normal(system, point)
        )
        return Normalization(normal, tau_min * ~fixed)

    def _record(self, index: Indices) -> None:
        for i in index:
            cost = self.objective[i] ** (1 / self.problem.cost.power)
            step = Step("refine", float(self.violation[i]), float(cost), float(1 / self.rho[i]))
            self.paths[i].append(step)

    def result(self) -> Refined:
        usable = np.isfinite(self.violation) & np.isfinite(self.objective)
        points = {s: p / np.maximum(p[:, -1:], _POINTS.tau_atol) for s, p in self.points.items()}
        violation = np.maximum(self.violation - self.noise, 0)
        merit = np.where(usable, self.objective + self.rho * violation, np.inf)
        # A violation is small only against τ, which is what the user's constants are multiplied by.
        return Refined(
            Proposal(self.theta, usable, points), merit, violation / self.tau, self.paths
        )


def _move(problem: RepairProblem, theta: Floats, other: Floats) -> Floats:
    """Of each free coordinate, in scaled units."""
    return abs(problem.change(theta) - problem.change(other)) / problem.free.unit


def _length(problem: RepairProblem, move: Floats) -> Floats:
    """In the norm of the trust region: the largest move of a matrix entry."""
    return move[:, problem.free.in_matrix].max(1, initial=0)


def _first_normalization(problem: RepairProblem, system: System, starts: Starts) -> Normalization:
    """Around a start's guess at its point; τ = 1 if it has none."""
    guess = starts.points.get(system, unit_tau(system, len(problem)).normal)
    guess = guess / np.linalg.norm(guess, axis=1, keepdims=True)
    return Normalization(
        problem.normal(system, guess), guess[:, -1:] * guess[:, :-1].any(1, keepdims=True)
    )


def _keep_near(builder: Builder, p: Indices, point: Floats) -> None:
    least = np.maximum(point[:, -1:], _POINTS.reach * abs(point).max(1, keepdims=True))
    reach = np.maximum(abs(point), least)
    builder.at_most(p, point + reach)
    builder.at_least(p, point - reach)
