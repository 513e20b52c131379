"""Constraint generation over a box of inputs.

`separate` searches the box for counterexamples, and tries a proof if it finds none. `solve` repairs
the model for the user's inputs together with all the counterexamples so far.

A least repair leaves outputs on the boundary, where no bounds could prove them. So each output is
kept a cushion away from it, as it is kept away by its rounding error without a region.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...conic.arrays import Floats, divisor, finite_part
from ...frontend.arguments import Box
from ...log import log
from ..alternation import Attempt, Ending
from ..bounds.pointwise import NoBounds
from ..cuts.passes import Passes
from ..data.weights import Values
from ..repairs import NetworkOutcome, NetworkRepairer, Obstacle, RegionCoverage
from ..subspaces.spaces import WeightMetric
from .counterexamples import CounterexampleSearch, Found
from .domain import Domain, form_of_batches
from .proof import Enclosure, Prover, RegionProof


@dataclass(frozen=True)
class _Rules:
    """Cushions are in standard deviations of each output over the box."""

    # A search starts from at most `samples` points, which hold at most `sampled_numbers` numbers.
    samples: int = 1024
    sampled_numbers: int = 2**21
    # A round adds its peaks, and `added` points of each other kind, which forestall new peaks.
    added: int = 128
    # The first cushion is `move_fraction` of the median move that the unsolvable outputs need,
    # clipped to `first_cushion`. A larger repair lays more of the box on the boundary, where a thin
    # cushion takes many cells.
    move_fraction: float = 0.1
    first_cushion: tuple[float, float] = (0.005, 0.05)
    # Where outputs multiply variables, a cell also loses the product of two changes.
    bilinear_move_fraction: float = 0.4
    # A cushion is at least `roundings` times the bounds' allowance for rounding at `probes` points.
    roundings: float = 4.0
    probes: int = 16
    # If a proof gives up with `promising_fraction` of the box proved, the cushion is multiplied by
    # `growth`. That is done at most `widenings` times.
    promising_fraction: float = 0.3
    growth: float = 3.0
    widenings: int = 2
    # If a repair cannot give the cushion, the cushion is divided by `growth`, `failures` times.
    failures: int = 2
    # Each round after `early_rounds` multiplies the cushion by `late_growth`, so the rounds end.
    late_growth: float = 1.15
    early_rounds: int = 8
    rounds: int = 40
    # If no input is known to be unsolvable, the outputs may move by at most `idle_cushions`
    # cushions. More would ruin a model whose last function ends on the boundary, as a ReLU can.
    idle_cushions: float = 5.0
    # The first `fresh_rounds` repairs start from the first weights, as does one for a wider
    # cushion. Later ones start from the last repair, and so make fewer new counterexamples.
    fresh_rounds: int = 3
    # A proof gives up after bounds on `work` numbers, which take some 30 s. With the widest
    # cushion it gets `last_work` times as much, or all of a time limit.
    work: float = 1.2e10
    last_work: float = 6.0


_RULES = _Rules()

# The obstacles that a wider cushion may remove.
_TOO_THIN = (Obstacle.TOO_MANY_CELLS, Obstacle.NO_SLACK)


class RegionRepairer(NetworkRepairer):
    def __init__(
        self,
        passes: Passes,
        space: WeightMetric | None,
        region: Box,
        report: Callable[[str], object],
    ) -> None:
        forms = passes.over_inputs(lambda: form_of_batches(passes.inputs))
        if form := next(filter(None, forms), None):  # if there is none, the first look says so
            self.domain = Domain(region, passes.network, form)
        super().__init__(passes, space)
        self.report = report
        self.worst_input: Tensor | None = None  # at the first weights

    def at(self, margin: float) -> NetworkOutcome:
        self.passes.separator.cushion = np.zeros(len(self.passes.separator.cushion))
        outcome, _ = self.survey_first(margin)
        if outcome.attempt.ending is Ending.OUT_OF_TIME:
            return outcome._replace(coverage=RegionCoverage(Obstacle.OUT_OF_TIME))
        if outcome.attempt.ending not in (Ending.DONE, Ending.STALLED):
            return outcome._replace(coverage=RegionCoverage(Obstacle.COUNTEREXAMPLES))
        with np.errstate(over="ignore", invalid="ignore"):  # an output may be NaN in the region
            attempt, proof = _Rounds(self, outcome).run()
            return outcome._replace(attempt=attempt, coverage=self._coverage(attempt, proof))

    def _coverage(self, attempt: Attempt, proof: RegionProof) -> RegionCoverage:
        coverage = proof.coverage
        if proof.found and (worst := proof.found.worst(1)).is_unsolvable[0]:
            point = torch.from_numpy(worst.points[0]).view(self.domain.shape)
            theta = self.domain.theta(attempt.values, point.view(1, -1))
            is_broken = bool(self.passes.separator.is_broken(theta)[0])
            return coverage._replace(unsolvable=point, is_broken=is_broken)
        if coverage.obstacle is Obstacle.COUNTEREXAMPLES:  # they only lack the cushion
            why = Obstacle.NO_SLACK if self.passes.has_time() else Obstacle.OUT_OF_TIME
            return coverage._replace(obstacle=why)
        return coverage


class _Rounds:
    """The loop for one margin. The first rank searches and proves, and holds the added points."""

    def __init__(self, repairer: RegionRepairer, before: NetworkOutcome) -> None:
        self._repairer = repairer
        self._before = before
        self._domain = repairer.domain
        self._passes = repairer.passes
        self._separator = repairer.passes.separator
        self._from_first = repairer.passes.ranks.from_first
        self._generator = torch.Generator().manual_seed(0)
        self._added = self._domain.low[None][:0]
        self._round = 0
        self._widenings = 0
        self._failures = 0
        self._needs_repair = before.attempt.ending is not Ending.DONE  # of the last attempt
        self._is_faulty = self._needs_repair  # whether any input has called for a repair
        self._cushion = _RULES.first_cushion[0] * self._needs_repair
        self._hopeless: Tensor | None = None  # an added point that no weights can mend

    def run(self) -> tuple[Attempt, RegionProof]:
        """The proof is for the attempt's weights."""
        attempt = self._before.attempt
        narrowest = None
        while True:
            self._round += 1
            self._set_cushion(attempt.values)
            proof = self._from_first(partial(self.separate, attempt.values))
            if not self._goes_on(proof.coverage):
                break
            is_too_thin = proof.coverage.obstacle in _TOO_THIN
            if is_too_thin:
                narrowest = narrowest or (attempt, proof)
                self._widenings += 1
                self._cushion *= _RULES.growth
            self._prepare(attempt.values, proof.found)
            is_fresh = self._round <= _RULES.fresh_rounds or is_too_thin
            new = self.solve(None if is_fresh else attempt.values)
            if self._hopeless is not None:
                coverage = RegionCoverage(Obstacle.HOPELESS, unsolvable=self._hopeless)
                return attempt, RegionProof(coverage)
            if new.ending is Ending.OUT_OF_TIME and not new.is_certified:
                return attempt._replace(ending=new.ending), proof
            if not self._is_faulty and (not new.is_certified or self._moves_far(new.values)):
                return attempt, proof
            attempt = self._accepted(new, attempt.bound)
        # A wider cushion that has bought no proof is not worth its cost.
        if narrowest and proof.coverage.obstacle in _TOO_THIN and self._serves(narrowest[0].values):
            return narrowest
        return attempt, proof

    def separate(self, values: Values) -> RegionProof:
        """Search for counterexamples, and try a proof only if there are none."""
        self._tell("searching")
        search = CounterexampleSearch(self._domain, self._separator, values)
        sampled = search.judged(self._sample())
        # The added points have just their cushion, and would crowd out the new starts.
        peaks = search.peaks(sampled).joined(search.peaks(search.judged(self._added)))
        others = sampled.faulty()
        order = torch.randperm(len(others), generator=self._generator, device="cpu").numpy()
        found = peaks.faulty().joined(others.take(order[: _RULES.added]))
        log.debug(
            "region: %d counterexamples, %d unsolvable", len(found), found.is_unsolvable.sum()
        )
        coverage = RegionCoverage(Obstacle.COUNTEREXAMPLES)
        if not found and not self._needs_repair:
            coverage, by_proof = self._prove(search)
            if by_proof:
                found = by_proof.joined(search.peaks(by_proof).faulty(0.0))
        if self._round == 1 and (seen := peaks.joined(found)):
            self._repairer.worst_input = torch.from_numpy(seen.worst(1).points[0])
        if found or self._needs_repair:
            # Peaks that lack any of their cushion go along, since the repair might tip them over.
            found = found.joined(peaks.faulty(0.0).worst(_RULES.added))
        return RegionProof(coverage, found)

    def solve(self, start: Values | None) -> Attempt:
        """Repair for the inputs and the added points, from `start` or from the first weights."""
        self._tell(f"repairing for {len(self._added):,} more points")
        before = self._before
        passes = self._passes.with_added(self._domain.batches(self._added), len(self._added))
        if start is not None:
            return self._repairer.resume(passes, start, before.first)
        passes.follow_scales(passes.weights.as_they_are())
        first, pointwise, judged = self._repairer.judge(passes)
        if not first.complete:
            return before.attempt._replace(ending=Ending.OUT_OF_TIME, survey=first)
        if pointwise.hopeless:
            self._hopeless = self._added[pointwise.hopeless[0]].view(self._domain.shape)
            return before.attempt
        attempt = self._repairer.repair(passes, first, before.pointwise, judged)
        self._passes.is_hurried |= passes.is_hurried
        return attempt

    def _prove(self, search: CounterexampleSearch) -> RegionProof:
        def report(fraction: float) -> None:
            self._tell(f"{math.floor(1000 * fraction) / 10}% of the region proved")

        work = _RULES.work
        if self._widenings == _RULES.widenings:
            is_timed = math.isfinite(self._separator.options.settings.deadline)
            work *= math.inf if is_timed else _RULES.last_work
        try:
            return Prover(search, Enclosure(self._domain, search.values), report).run(work)
        except NoBounds as error:
            return RegionProof(RegionCoverage(Obstacle.NO_BOUNDS, operation=str(error)))

    def _goes_on(self, coverage: RegionCoverage) -> bool:
        """Whether another repair may lead to a proof."""
        may_widen = (
            coverage.obstacle in _TOO_THIN
            and coverage.fraction > _RULES.promising_fraction
            and self._widenings < _RULES.widenings
        )
        has_rounds = self._round < _RULES.rounds and self._failures <= _RULES.failures
        may_help = may_widen or coverage.obstacle is Obstacle.COUNTEREXAMPLES
        return may_help and has_rounds and self._passes.has_time()

    def _prepare(self, values: Values, found: Found | None) -> None:
        """Add the counterexamples, and set the cushion of the next repair."""
        if self._round == 1:
            self._cushion = max(self._cushion, self._from_first(self._first_cushion))
        if self._round > _RULES.early_rounds:
            self._cushion *= _RULES.late_growth
        if found:
            self._is_faulty |= bool(found.is_unsolvable.any())
            points = self._from_first(partial(self._with_neighbours, found))
            self._added = torch.cat([self._added, points]).unique(dim=0)
        self._set_cushion(values)

    def _accepted(self, attempt: Attempt, bound: float) -> Attempt:
        """The attempt, as one for the user's inputs. An earlier round's `bound` still holds."""
        if attempt.ending is not Ending.DONE:  # the cushion may not fit
            self._failures += 1
            self._cushion /= _RULES.growth
        self._needs_repair = not attempt.is_certified
        added = len(self._added)  # they come first in the survey
        survey = attempt.survey
        unsolvable = [position - added for position in survey.unsolvable if position >= added]
        survey = replace(survey, count=survey.count - added, unsolvable=unsolvable)
        return attempt._replace(survey=survey, bound=max(bound, attempt.bound))

    def _with_neighbours(self, found: Found) -> Tensor:
        """Add points around the worst, so that the repair cannot just push a fault aside."""
        worst = torch.from_numpy(found.faulty().worst(_RULES.added).points)
        near = self._domain.around(worst, _RULES.added, self._generator) if len(worst) else worst
        return torch.cat([torch.from_numpy(found.points), near])

    def _serves(self, values: Values) -> bool:
        """Whether every added point is certified at these weights."""
        search = CounterexampleSearch(self._domain, self._separator, values)
        found = self._from_first(lambda: search.judged(self._added))
        return len(found) == len(self._added) and not found.is_unsolvable.any()

    def _first_cushion(self) -> float:
        values = self._passes.weights.as_they_are()
        points = self._sample()
        spread = finite_part(self._domain.theta(values, points)).std(0)
        found = CounterexampleSearch(self._domain, self._separator, values).estimated(points)
        found = found.take(found.is_unsolvable)
        moves = (found.violation - 1) / divisor(abs(found.normal) @ spread)
        typical = np.median(moves) if len(moves) >= _RULES.probes else 0.0
        is_convex = self._separator.is_convex
        fraction = _RULES.move_fraction if is_convex else _RULES.bilinear_move_fraction
        return float(np.clip(fraction * typical, *_RULES.first_cushion))

    def _set_cushion(self, values: Values) -> None:
        """Give the separator the cushion of each output, in the user's units."""

        def measure() -> Floats:
            kinds = self._sample(), self._added  # samples alone would miss a narrow peak
            theta = finite_part(self._domain.theta(values, torch.cat(kinds)))
            try:
                probes = torch.cat([each[:: max(len(each) // _RULES.probes, 1)] for each in kinds])
                rounding = Enclosure(self._domain, values).rounding(probes)
            except NoBounds:
                rounding = np.zeros(theta.shape[1])
            wanted = self._cushion * theta.std(0) * ~self._separator.metric.constant
            return np.maximum(wanted, _RULES.roundings * rounding)

        self._separator.cushion = self._from_first(measure)

    def _moves_far(self, values: Values) -> bool:
        def moves_far() -> bool:
            points = self._sample()
            first = self._passes.weights.as_they_are()
            old, new = (finite_part(self._domain.theta(each, points)) for each in (first, values))
            reach = _RULES.idle_cushions * np.linalg.norm(self._separator.noise)
            return bool(np.linalg.norm(new - old) > reach * math.sqrt(len(points)))

        return self._from_first(moves_far)

    def _sample(self) -> Tensor:
        size = len(self._domain.low) + self._separator.program.structure.size
        count = np.clip(_RULES.sampled_numbers // size, _RULES.probes, _RULES.samples)
        return self._domain.sample(int(count), self._generator)

    def _tell(self, doing: str) -> None:
        self._repairer.report(f"round {self._round}: {doing}")
