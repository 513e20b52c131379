"""Refine the starts of each element, wave after wave, and certify the best of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ..certify.verdict import OPTIMALITY_GAP
from ..conic.systems import System
from ..core.arrays import Floats, Indices, Mask
from ..core.log import log
from ..exact.convex import repair_at
from ..instances.batch import Instances
from ..instances.proposal import Proposal
from ..margin.candidates import constant_margins
from ..margin.deep_point import requested_margins
from .columns import column_seeds, seed_at
from .homogeneous import TAU_FLOOR, runs_away
from .incumbent import Incumbent
from .newton import sharpened
from .refine import Refined, refine
from .starts import Starts, several_starts
from .violation import points_at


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


_TOL = _Tolerances()


def systems_at_fault(instances: Instances) -> tuple[System, ...]:
    """Most often one system is at fault, and the other survives its repair."""
    if len(systems := instances.systems) < 2:
        return systems
    violated = points_at(instances, instances.theta0, systems).violation > _TOL.at_fault
    return tuple(compress(systems, np.any(violated, axis=0))) or systems


def refine_from(instances: Instances, convex: Proposal, found: Incumbent) -> None:
    """`convex` is the best repair known with the matrix held, or else an allowed θ."""
    systems = systems_at_fault(instances)
    everyone = Contest(instances, np.arange(len(instances)), systems, found)
    everyone.run(convex)
    if (
        len(again := np.flatnonzero(everyone.disappointed | ~found.best.ok))
        and systems != instances.systems
    ):
        log.debug("retry: on both systems, as the repair of one did not certify")
        Contest(instances.take(again), again, instances.systems, found).run(convex.take(again))


class Contest:
    """Starts that compete to improve `found`. `instances` holds its elements `index`."""

    def __init__(
        self, instances: Instances, index: Indices, systems: tuple[System, ...], found: Incumbent
    ) -> None:
        self.instances = instances
        self.index = index
        self.systems = systems
        self.found = found
        self.disappointed = np.zeros(len(index), bool)  # a cheaper end did not certify

    def run(self, convex: Proposal) -> None:
        instances = self.instances
        policy = self.instances.policy
        if not self.systems:
            return
        objective = np.where(convex.found, instances.objective(convex.theta), np.inf)
        seeds = seed_at(convex.theta[None], objective[None], self.systems)
        for more in column_seeds(instances.with_share_of_time(_TOL.seed_time), self.systems):
            seeds = seeds.joined(more)

        done = 0
        wanted = max(policy.starts, policy.patience)
        while done < wanted and instances.settings.seconds_left and not self.found.cut_short:
            places = range(done, min(done + (_TOL.wave if policy.batched else 1), wanted))
            before = self._to_beat()
            done = places.stop
            self.enter(several_starts(instances, seeds, convex.theta, places))
            if policy.patience and (self._to_beat() * (1 + OPTIMALITY_GAP) < before).any():
                wanted = max(wanted, min(done + policy.patience, _TOL.most_starts))

    def _to_beat(self) -> Floats:
        """The objective of the best certified repairs; infinite where there is none."""
        best = self.found.best
        objective = self.instances.objective(best.theta[self.index])
        return np.where(best.ok[self.index], objective, np.inf)

    def enter(self, starts: Starts) -> None:
        """Refine a wave, and offer its ends in order of merit for as long as they could win."""
        instances = self.instances
        hurried = self.instances.with_share_of_time(_TOL.wave_time)
        rivals = np.full(len(instances), np.inf) if instances.options.margin else self._to_beat()
        ends = refine(hurried.take(starts.group), starts, self.systems, rivals=rivals)
        self.found.cut_short |= not hurried.settings.seconds_left
        count = len(starts.group) // len(instances)
        stranded = ends.violation > _TOL.nearly_feasible
        ranking = np.lexsort((ends.merit.reshape(-1, count), stranded.reshape(-1, count)))
        tried = np.full(len(instances), -np.inf)
        long_shots = np.zeros(len(instances), int)
        for rank in range(count):
            pick = np.arange(len(instances)) * count + ranking[:, rank]
            merit = ends.merit[pick]
            before = self._to_beat()
            long_shots += stranded[pick]
            wanted = (merit + OPTIMALITY_GAP * abs(merit) * (rank > 0) < before) & (
                long_shots <= _TOL.stranded_offers
            )
            # With a margin, every end costs more than its merit, and the first that passes will do.
            wanted &= ~(np.isfinite(before) & bool(instances.options.margin and rank))
            wanted &= stranded[pick] | (
                merit > tried + instances.policy.least_gain * abs(merit)
            )  # not the same again
            if wanted.any():
                tried[wanted] = merit[wanted]
                self.disappointed |= wanted & ~self._offer(ends, pick, wanted)
                if instances.policy.thorough and not instances.options.margin:
                    self._follow_to_infinity(ends.proposal.take(pick), self._to_beat() < before)
            elif not (stranded[pick].any() or instances.options.margin):
                self.found.keep_in_reserve(ends.proposal.take(pick))

    def _offer(self, ends: Refined, pick: Indices, wanted: Mask) -> Mask:
        """Gives the elements for which the picked ends were certified, or were no gain."""
        instances = self.instances
        found = self.found
        index = self.index
        proposal = ends.proposal.take(pick)
        before = found.best.cost[index]
        proposal.found &= wanted
        if margins := requested_margins(instances, proposal):
            hurried = instances.with_share_of_time(_TOL.wave_time)
            proposal = refine(
                hurried, Starts.single(proposal.theta), tuple(margins), margins
            ).proposal
            proposal.found &= wanted
        else:
            _remove_violation(instances, proposal, ends.violation[pick])
        if instances.policy.differentiable:
            if not margins and not instances.structure.dims.polyhedral and proposal.found.any():
                margins = constant_margins(instances, proposal)
            proposal = replace(sharpened(instances, proposal, margins), exact=True)
        certified = found.offer(instances, proposal, index).best
        improved = found.best.cost[index] < before
        found.keep_margins(margins, index, improved)
        if improved[0]:
            found.path = ends.paths[pick[0]]
            found.is_approached = any(runs_away(point)[0] for point in proposal.points.values())
        return certified.ok | (ends.merit[pick] * (1 + OPTIMALITY_GAP) >= self._to_beat())

    def _follow_to_infinity(self, proposal: Proposal, going: Mask) -> None:
        """Lower the floor on τ for as long as that gains, and the result is still certified."""
        instances = self.instances
        floor = TAU_FLOOR
        everyone = np.arange(len(self.index))
        for _ in range(_TOL.floor_lowerings):
            going = going & np.any([runs_away(p, floor) for p in proposal.points.values()], axis=0)
            if not going.any():
                return
            floor = floor * _TOL.floor_factor
            before = self._to_beat()
            path = self.found.path
            log.debug("retry: with τ down to %g, as the least cost is only approached", floor)
            starts = Starts.single(proposal.theta, proposal.points)
            ends = refine(
                instances.with_share_of_time(_TOL.wave_time), starts, self.systems, floor=floor
            )
            ends.paths[0] = path + ends.paths[0][1:]
            self._offer(ends, everyone, going)
            # What is left to gain is about that factor of this gain.
            gain = (before - self._to_beat()) * _TOL.floor_factor
            proposal = ends.proposal
            going = going & (gain > OPTIMALITY_GAP / 2 * abs(before))


def _remove_violation(instances: Instances, proposal: Proposal, violation: Floats) -> None:
    if len(rough := np.flatnonzero(proposal.found & (violation > _TOL.feasible))):
        exact = repair_at(instances.take(rough), proposal.take(rough).points, proposal.theta[rough])
        proposal.theta[rough[exact.found]] = exact.theta[exact.found]
        proposal.found[rough] = exact.found | (violation[rough] <= _TOL.nearly_feasible)
