"""Some repairs work only if a coefficient such as θ - 1 is exactly zero, which no solver hits.

Refine the starts of each element, wave after wave, and certify the best of them.
"""

from __future__ import annotations

from collections.abc import Iterator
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
from ..problem.problem import RepairProblem
from ..problem.proposal import Proposal
from ..problem.violation import TAU_MIN, diverges, points_at
from .newton import polished
from .refine import Refined, refine
from .starts import Starts, column_seeds, seed_at, several_starts

# A coefficient that this share of a change would take to zero was meant to be zero.
_SHORT_OF_ZERO = 1e-7


def with_exact_zeros(problem: RepairProblem, theta: Floats) -> Floats:
    """θ, moved so that the coefficients that its change has all but cancelled are zero."""
    change = problem.change(theta)
    moved = theta.copy()
    for system in problem.systems:
        slopes = problem.slopes(system, theta)
        places = system.pattern.rows * system.width + system.pattern.cols
        entry = np.searchsorted(places, slopes.row * system.width + slopes.col)
        left = problem.matrix(system, theta)[:, entry]
        is_near = abs(left) < _SHORT_OF_ZERO * abs(slopes.value * change[:, slopes.k])
        element, at = np.nonzero(is_near)
        coordinate = problem.free.index[slopes.k[at]]
        rest = left[element, at] / slopes.value[element, at]
        moved[element, coordinate] = theta[element, coordinate] - rest
    return np.where(moved == theta, theta, moved.clip(problem.limits.lower, problem.limits.upper))


@dataclass(frozen=True)
class _Tolerances:
    """Violations are in scaled units, with τ = 1."""

    # A system with a smaller violation at θ0 is not at fault: that is a solver's error.
    at_fault: float = 1e-8
    # An end point with a larger one would not pass the certificate as it is,
    feasible: float = 1e-7
    # but up to this one, the step inside can still make up for it.
    nearly_feasible: float = 1e-3
    # Of the ends that are still infeasible, so many of a wave are offered.
    stranded_offers: int = 2
    # The shares of the time that is left, for the seeds and for a wave. The rest is for certifying.
    seed_time: float = 0.4
    wave_time: float = 0.8
    # Starts in a wave, where they are batched: more would only take more memory.
    wave: int = 16
    # A search that is left to use its time ends after so many starts, whatever they gain.
    most_starts: int = 256
    # Where only the floor on τ has stopped a repair, the floor is lowered by this factor, so often.
    floor_factor: float = 0.1
    floor_lowerings: int = 3
    # On the way there, a step that gains a smaller share is the last, as later ones gain less yet.
    least_gain_at_floor: float = OPTIMALITY_GAP / 4


_TOL = _Tolerances()


def systems_at_fault(problem: RepairProblem) -> tuple[System, ...]:
    """Most often one system is at fault, and the other survives its repair."""
    if len(systems := problem.systems) < 2:
        return systems
    violated = points_at(problem, problem.theta0, systems).violation > _TOL.at_fault
    return tuple(compress(systems, np.any(violated, axis=0))) or systems


def refine_from(problem: RepairProblem, convex: Proposal, found: Incumbent) -> None:
    """`convex` is the best repair known with the matrix held, or else an allowed θ."""
    systems = systems_at_fault(problem)
    everyone = Contest(problem, np.arange(len(problem)), systems, found)
    everyone.run(convex)
    if (
        len(again := np.flatnonzero(everyone.disappointed | ~found.best.ok))
        and systems != problem.systems
    ):
        log.debug("retry: on both systems, as the repair of one did not certify")
        Contest(problem.take(again), again, problem.systems, found).run(convex.take(again))


class Contest:
    """Starts that compete to improve `found`. `problem` holds its elements `index`."""

    def __init__(
        self, problem: RepairProblem, index: Indices, systems: tuple[System, ...], found: Incumbent
    ) -> None:
        self.problem = problem
        self.index = index
        self.systems = systems
        self.found = found
        self.disappointed = np.zeros(len(index), bool)  # a cheaper end did not certify
        self._evaluated = np.zeros(0)  # the θ that `_objective` is for
        self._objective = np.full(len(index), np.inf)

    def run(self, convex: Proposal) -> None:
        problem = self.problem
        policy = self.problem.policy
        if not self.systems:
            return
        objective = np.where(convex.found, problem.objective(convex.theta), np.inf)
        seeds = seed_at(convex.theta[None], objective[None], self.systems)
        for more in column_seeds(problem.with_time_fraction(_TOL.seed_time), self.systems):
            seeds = seeds.joined(more)

        done = 0
        wanted = max(policy.starts, policy.patience)
        while done < wanted and problem.settings.seconds_left and not self.found.cut_short:
            places = range(done, min(done + (_TOL.wave if policy.batched else 1), wanted))
            before = self._to_beat()
            done = places.stop
            self.enter(several_starts(problem, seeds, convex.theta, places))
            if policy.patience and (self._to_beat() * (1 + OPTIMALITY_GAP) < before).any():
                wanted = max(wanted, min(done + policy.patience, _TOL.most_starts))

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
        hurried = self.problem.with_time_fraction(_TOL.wave_time)
        rivals = np.full(len(problem), np.inf) if problem.options.margin else self._to_beat()
        ends = refine(hurried.take(starts.group), starts, self.systems, rivals=rivals)
        self.found.cut_short |= not hurried.settings.seconds_left
        count = len(starts.group) // len(problem)
        stranded = ends.violation > _TOL.nearly_feasible
        ranking = np.lexsort((ends.merit.reshape(-1, count), stranded.reshape(-1, count)))
        tried = np.full(len(problem), -np.inf)
        long_shots = np.zeros(len(problem), int)
        follows = problem.policy.thorough and not problem.options.margin
        for rank in range(count):
            pick = np.arange(len(problem)) * count + ranking[:, rank]
            merit = ends.merit[pick]
            before = self._to_beat()
            long_shots += stranded[pick]
            least_gain = OPTIMALITY_GAP * abs(merit) if rank else 0  # a merit can be infinite
            wanted = (merit + least_gain < before) & (long_shots <= _TOL.stranded_offers)
            # With a margin, every end costs more than its merit, and the first that passes will do.
            wanted &= ~(np.isfinite(before) & bool(problem.options.margin and rank))
            is_new = merit - tried > problem.policy.least_gain * abs(merit)
            wanted &= stranded[pick] | is_new
            if wanted.any():
                tried[wanted] = merit[wanted]
                offer = self._offer_with_limit if follows else self._offer
                self.disappointed |= wanted & ~offer(ends.take(pick), wanted)
            elif not (stranded[pick].any() or problem.options.margin):
                self.found.keep_in_reserve(ends.proposal.take(pick))

    def _offer(self, ends: Refined, wanted: Mask) -> Mask:
        """Gives the elements whose ends were certified, or were no gain."""
        problem = self.problem
        found = self.found
        index = self.index
        proposal = ends.proposal.take(np.arange(len(index)))  # a copy, as it is changed
        before = found.best.cost[index]
        proposal.found &= wanted
        if margins := requested_margins(problem, proposal):
            hurried = problem.with_time_fraction(_TOL.wave_time)
            proposal = refine(
                hurried, Starts.single(proposal.theta), tuple(margins), margins
            ).proposal
            proposal.found &= wanted
        else:
            _remove_violation(problem, proposal, ends.violation)
        if problem.policy.differentiable:
            if not margins and not problem.structure.dims.polyhedral and proposal.found.any():
                margins = constant_margins(problem, proposal)
            proposal = replace(polished(problem, proposal, margins), exact=True)
        passed = found.offer(problem, proposal, index).best.ok
        if (failed := proposal.found & ~passed).any():
            theta = with_exact_zeros(problem, proposal.theta)
            if (failed := failed & (theta != proposal.theta).any(1)).any():
                log.debug("retry: with the coefficients that all but cancel at exactly zero")
                cancelled = Proposal(theta, failed, proposal.points, exact=True)
                passed = passed | found.offer(problem, cancelled, index).best.ok
        improved = found.best.cost[index] < before
        found.keep_margins(margins, index, improved)
        if improved[0]:
            found.path = ends.paths[0]
            found.is_approached = any(diverges(point)[0] for point in proposal.points.values())
        return passed | (ends.merit * (1 + OPTIMALITY_GAP) >= self._to_beat())

    def _offer_with_limit(self, end: Refined, wanted: Mask) -> Mask:
        """`_offer` for a batch of one, and then the ends that lie further toward infinity."""
        problem = self.problem
        further = self._toward_infinity(end)
        is_sure = problem.structure.dims.polyhedral and end.violation[0] <= _TOL.feasible
        if is_sure and problem.policy.batched and np.isinf(problem.settings.deadline):
            # The last is all but sure to be certified, and then the others need not be.
            passed = np.zeros(1, bool)
            for each in reversed([end, *further]):
                if each.merit[0] < self._to_beat()[0]:
                    passed |= self._offer(each, wanted)
                else:
                    self.found.keep_in_reserve(each.proposal)
            return passed
        before = self._to_beat()[0]
        passed = self._offer(end, wanted)
        goes_on = self._to_beat()[0] < before
        while goes_on and (deeper := next(further, None)):
            before = self._to_beat()[0]
            self._offer(deeper, wanted)
            goes_on = _has_more_to_gain(before, self._to_beat()[0])
        return passed

    def _toward_infinity(self, end: Refined) -> Iterator[Refined]:
        """The ends under ever lower floors on τ, for as long as the floor is what stops them."""
        policy = self.problem.policy
        least_gain = max(policy.least_gain, _TOL.least_gain_at_floor)
        rough = self.problem.with_options(policy=replace(policy, least_gain=least_gain))
        floor = TAU_MIN
        for _ in range(_TOL.floor_lowerings):
            if not any(diverges(point, floor)[0] for point in end.proposal.points.values()):
                return
            floor = floor * _TOL.floor_factor
            log.debug("retry: with τ down to %g, as the least cost is only approached", floor)
            last = end
            hurried = rough.with_time_fraction(_TOL.wave_time)
            starts = Starts.single(last.proposal.theta, last.proposal.points)
            end = refine(hurried, starts, self.systems, floor=floor)
            end.paths[0] = last.paths[0] + end.paths[0][1:]
            yield end
            if not _has_more_to_gain(last.merit[0], end.merit[0]):
                return


def _has_more_to_gain(before: float, after: float) -> bool:
    """From a lower floor on τ, which gains about `floor_factor` times what the last one did."""
    return bool((before - after) * _TOL.floor_factor > OPTIMALITY_GAP / 2 * abs(before))


def _remove_violation(problem: RepairProblem, proposal: Proposal, violation: Floats) -> None:
    if len(rough := np.flatnonzero(proposal.found & (violation > _TOL.feasible))):
        exact = repair_at(problem.take(rough), proposal.take(rough).points, proposal.theta[rough])
        proposal.theta[rough[exact.found]] = exact.theta[exact.found]
        proposal.found[rough] = exact.found | (violation[rough] <= _TOL.nearly_feasible)
