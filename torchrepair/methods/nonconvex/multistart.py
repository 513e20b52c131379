"""Refine the starts of each element, wave after wave, and certify the best of their ends."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ...certify.verdict import OPTIMALITY_GAP
from ...conic.arrays import Floats, Indices, Mask
from ...conic.systems import System
from ...log import log
from ..convex.exact import repair_at
from ..inside.candidates import constant_margins
from ..inside.deep_point import requested_margins
from ..inside.incumbent import Incumbent
from ..problem.options import Purpose
from ..problem.problem import RepairProblem
from ..problem.proposal import Proposal
from ..problem.violation import TAU_MIN, diverges, points_at
from .newton import polished
from .refine import Refined, refine
from .starts import Starts, column_seeds, seed_at, several_starts


@dataclass(frozen=True)
class _Tolerances:
    """Violations are in scaled units, with τ = 1."""

    # A smaller violation at θ0 is a solver's error, and its system is not at fault.
    at_fault: float = 1e-8
    # The largest violation with which an end passes the certificate as it is.
    feasible: float = 1e-7
    # The largest violation that the step inside can make up for.
    nearly_feasible: float = 1e-3
    # A coefficient that ends within `zero_rtol` times its change of zero was meant to be zero.
    zero_rtol: float = 1e-7
    # The fractions of the time left, for the seeds and for a wave. The rest is for certifying.
    seed_time: float = 0.4
    wave_time: float = 0.8
    # The starts in a wave of a small problem: more would only take more memory.
    wave: int = 16
    # The starts after which a search under a time limit ends, whatever they gain.
    max_starts: int = 256
    # If only τ ≥ tau_min stops a repair, tau_min is multiplied by `tau_factor`, `tau_rounds` times.
    tau_factor: float = 0.1
    tau_rounds: int = 3
    # Refinement's `rtol` in those rounds, whose steps gain ever less.
    diverging_rtol: float = OPTIMALITY_GAP / 4


_TOL = _Tolerances()


def systems_at_fault(problem: RepairProblem) -> tuple[System, ...]:
    """Most often one system is at fault, and the other survives its repair."""
    if len(systems := problem.systems) < 2:
        return systems
    violated = points_at(problem, problem.theta0, systems).violation > _TOL.at_fault
    return tuple(compress(systems, np.any(violated, axis=0))) or systems


def refine_from(problem: RepairProblem, convex: Proposal, found: Incumbent) -> None:
    """`convex` is the best repair known with the matrix fixed, or else an allowed θ."""
    systems = systems_at_fault(problem)
    first = Multistart(problem, np.arange(len(problem)), systems, found)
    first.run(convex)
    if systems != problem.systems and len(again := np.flatnonzero(first.refused | ~found.best.ok)):
        log.debug("retry: on both systems, as the repair of one may have broken the other")
        Multistart(problem.take(again), again, problem.systems, found).run(convex.take(again))


class Multistart:
    """Starts that compete to improve `found`. `problem` holds its elements `index`."""

    def __init__(
        self, problem: RepairProblem, index: Indices, systems: tuple[System, ...], found: Incumbent
    ) -> None:
        self.problem = problem
        self.index = index
        self.systems = systems
        self.found = found
        self.refused = np.zeros(len(index), bool)  # a cheaper end failed the certificate
        self._evaluated = np.zeros(0)  # the θ that `_objective` is for
        self._objective = np.full(len(index), np.inf)

    def run(self, convex: Proposal) -> None:
        problem = self.problem
        policy = problem.policy
        if not self.systems:
            return
        objective = np.where(convex.found, problem.objective(convex.theta), np.inf)
        seeds = seed_at(convex.theta[None], objective[None], self.systems)
        for more in column_seeds(problem.with_time_fraction(_TOL.seed_time), self.systems):
            seeds = seeds.joined(more)

        done = 0
        wanted = max(policy.starts, policy.patience)
        while done < wanted and problem.settings.seconds_left and not self.found.cut_short:
            places = range(done, min(done + (_TOL.wave if problem.is_small else 1), wanted))
            before = self._to_beat()
            done = places.stop
            self.enter(several_starts(problem, seeds, convex.theta, places))
            if policy.patience and (self._to_beat() * (1 + OPTIMALITY_GAP) < before).any():
                wanted = max(wanted, min(done + policy.patience, _TOL.max_starts))

    def _to_beat(self) -> Floats:
        """The objective of the best certified repairs; infinite where there is none."""
        best = self.found.best
        ok = best.ok[self.index]
        theta = best.theta[self.index]
        # A function metric is slow to evaluate.
        if ok.any() and not np.array_equal(theta, self._evaluated):
            self._evaluated = theta
            self._objective = self.problem.objective(theta)
        return np.where(ok, self._objective, np.inf)

    def enter(self, starts: Starts) -> None:
        """Refine a wave, and offer its ends in order of merit for as long as they could win."""
        problem = self.problem
        has_margin = bool(problem.options.margin)
        hurried = problem.with_time_fraction(_TOL.wave_time)
        rivals = np.full(len(problem), np.inf) if has_margin else self._to_beat()
        ends = refine(hurried.take(starts.group), starts, self.systems, rivals=rivals)
        self.found.cut_short |= not hurried.settings.seconds_left
        count = len(starts.group) // len(problem)
        infeasible = ends.violation > _TOL.nearly_feasible
        ranking = np.lexsort((ends.merit.reshape(-1, count), infeasible.reshape(-1, count)))
        offered = np.full(len(problem), -np.inf)  # the merit of the last end that was
        for rank in range(count):
            pick = np.arange(len(problem)) * count + ranking[:, rank]
            merit = ends.merit[pick]
            before = self._to_beat()
            wanted = merit < before
            if rank:
                wanted &= ~infeasible[pick] & (merit + OPTIMALITY_GAP * abs(merit) < before)
                wanted &= merit - offered > problem.policy.rtol * abs(merit)
                # With a margin, an end costs more than its merit, and the first to pass will do.
                wanted &= ~(np.isfinite(before) & has_margin)
            if not wanted.any():
                continue
            offered[wanted] = merit[wanted]
            passed = self._offer(ends.take(pick), wanted)
            self.refused |= wanted & ~passed & (merit * (1 + OPTIMALITY_GAP) < self._to_beat())
            is_result = problem.policy.purpose is Purpose.RESULT
            if is_result and not has_margin and self._to_beat()[0] < before[0]:
                self._lower_tau_min(ends.take(pick))

    def _offer(self, ends: Refined, wanted: Mask) -> Mask:
        """Offer the `wanted` ends, one for each element. Marks those that were certified."""
        problem = self.problem
        found = self.found
        index = self.index
        proposal = ends.proposal.take(np.arange(len(index)))  # a copy, as it is changed
        before = found.best.cost[index]
        proposal.found &= wanted
        if margins := requested_margins(problem, proposal):
            hurried = problem.with_time_fraction(_TOL.wave_time)
            starts = Starts.single(proposal.theta)
            proposal = refine(hurried, starts, tuple(margins), margins).proposal
            proposal.found &= wanted
        else:
            _remove_violation(problem, proposal, ends.violation)
        if problem.policy.purpose is Purpose.GRADIENT:
            if not margins and not problem.structure.dims.polyhedral and proposal.found.any():
                margins = constant_margins(problem, proposal)
            proposal = replace(polished(problem, proposal, margins), exact=True)
        passed = found.offer(problem, proposal, index).best.ok
        if (failed := proposal.found & ~passed).any():
            # Some repairs need a coefficient such as θ - 1 to be exactly 0, which no solver hits.
            theta = _with_exact_zeros(problem, proposal.theta)
            if (failed := failed & (theta != proposal.theta).any(1)).any():
                log.debug("retry: with the coefficients that all but cancel at exactly zero")
                cancelled = Proposal(theta, failed, proposal.points, exact=True)
                passed = passed | found.offer(problem, cancelled, index).best.ok
        improved = found.best.cost[index] < before
        found.keep_margins(margins, index, improved)
        if improved[0]:
            found.path = ends.paths[0]
            found.is_unattained = any(diverges(point)[0] for point in proposal.points.values())
        return passed

    def _lower_tau_min(self, end: Refined) -> None:
        """For a batch of one whose least cost is not attained: follow its points further out."""
        policy = self.problem.policy
        rtol = max(policy.rtol, _TOL.diverging_rtol)
        rough = self.problem.with_options(policy=replace(policy, rtol=rtol))
        tau_min = TAU_MIN
        for _ in range(_TOL.tau_rounds):
            if not any(diverges(point, tau_min)[0] for point in end.proposal.points.values()):
                return
            tau_min *= _TOL.tau_factor
            log.debug("retry: with τ down to %g, as the least cost is not attained", tau_min)
            path = end.paths[0]
            starts = Starts.single(end.proposal.theta, end.proposal.points)
            hurried = rough.with_time_fraction(_TOL.wave_time)
            end = refine(hurried, starts, self.systems, tau_min=tau_min)
            end.paths[0] = path + end.paths[0][1:]
            before = self._to_beat()[0]
            self._offer(end, np.ones(1, bool))
            next_gain = _TOL.tau_factor * (before - self._to_beat()[0])
            if next_gain <= OPTIMALITY_GAP / 2 * abs(before):
                return


def _remove_violation(problem: RepairProblem, proposal: Proposal, violation: Floats) -> None:
    """Where refinement ended short of feasibility, as at a time limit, make its points feasible."""
    if len(rough := np.flatnonzero(proposal.found & (violation > _TOL.feasible))):
        exact = repair_at(problem.take(rough), proposal.take(rough).points, proposal.theta[rough])
        proposal.theta[rough[exact.found]] = exact.theta[exact.found]
        proposal.found[rough] = exact.found | (violation[rough] <= _TOL.nearly_feasible)


def _with_exact_zeros(problem: RepairProblem, theta: Floats) -> Floats:
    """θ, moved so that the coefficients that its change has all but cancelled are zero."""
    change = problem.change(theta)
    moved = theta.copy()
    for system in problem.systems:
        slopes = problem.slopes(system, theta)
        places = system.pattern.rows * system.width + system.pattern.cols
        entry = np.searchsorted(places, slopes.row * system.width + slopes.col)
        left = problem.matrix(system, theta)[:, entry]
        is_near = abs(left) < _TOL.zero_rtol * abs(slopes.value * change[:, slopes.k])
        element, at = np.nonzero(is_near)
        coordinate = problem.free.index[slopes.k[at]]
        rest = left[element, at] / slopes.value[element, at]
        moved[element, coordinate] = theta[element, coordinate] - rest
    return np.where(moved == theta, theta, moved.clip(problem.limits.lower, problem.limits.upper))
