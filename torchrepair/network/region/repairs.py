"""Alternate between a search for counterexamples, a repair for them, and a proof.

A least repair leaves outputs on the boundary, where no bounds could prove them. So each output is
kept a cushion away from it, as it is kept away by its rounding error without a region.

A slice of the region in two dimensions, for a picture of the repair.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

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
from ..repairs import Obstacle, Outcome, RegionCoverage, Repairs
from ..subspaces.spaces import WeightMetric
from .counterexamples import Found, Search
from .domain import Domain, form_of_batches
from .proof import Enclosure, Partition, Proof, Prover


@dataclass(frozen=True)
class _Rules:
    # A search starts from so many points of the box, or from as many as hold so many numbers.
    samples: int = 1024
    sampled_numbers: int = 2**21
    # A round adds its peaks, and so many other points. They keep the repair from making new peaks.
    added: int = 128
    # The cushion starts at this share of each output's standard deviation over the box,
    cushion: float = 0.005
    # or at this share of how far its unsolvable outputs must move, up to so many deviations. A
    # larger repair lays more of the box on the boundary, where a thin cushion takes many cells.
    share_of_move: float = 0.1
    largest_start: float = 0.05
    # Where outputs multiply variables, a cell also loses the product of two changes.
    bilinear_share_of_move: float = 0.4
    # It is no less than so many times what its bounds allow for rounding.
    roundings: float = 4.0
    probes: int = 16  # points at which that is found
    # If a proof takes too many cells, but has under this share of the box left, the cushion grows
    # by this, so many times.
    promising_share: float = 0.7
    growth: float = 3.0
    widenings: int = 2
    # It also grows by this after each round past so many, so that the rounds come to an end.
    late_growth: float = 1.15
    early_rounds: int = 8
    rounds: int = 40
    # If no input is known to be unsolvable, outputs may move by only so many cushions to get one.
    # More would ruin a model whose last function ends on the boundary, as a ReLU can.
    idle_cushions: float = 5.0
    # So many repairs may fall short of the cushion, which shrinks each time.
    failures: int = 2
    # The first repairs start from the first weights, as do those for a wider cushion. Others mend
    # the last, and move far less.
    fresh_rounds: int = 3
    # A proof gives up after so many numbers, which take some 30 s. The last gets this many times
    # as much, or all of a time limit.
    work: float = 1.2e10
    last_work: float = 6.0


_RULES = _Rules()


class RegionRepairs(Repairs):
    """The first rank searches and proves, and holds the points that are added to the inputs."""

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
        self._report = report
        self._separator = passes.separator
        self.worst_input: Tensor | None = None  # that was found at the first weights

    def at(self, margin: float) -> Outcome:
        self._generator = torch.Generator().manual_seed(0)
        self._separator.cushion = np.zeros(len(self._separator.cushion))
        outcome, _ = self._before(margin)
        attempt = outcome.attempt
        if attempt.ending is Ending.OUT_OF_TIME:
            return outcome._replace(coverage=RegionCoverage(Obstacle.OUT_OF_TIME))
        if attempt.ending not in (Ending.DONE, Ending.STALLED):
            return outcome._replace(coverage=RegionCoverage(Obstacle.COUNTEREXAMPLES))
        with np.errstate(over="ignore", invalid="ignore"):  # an output may be NaN in the region
            attempt, proof = self._rounds(outcome)
            return outcome._replace(attempt=attempt, coverage=self._coverage(attempt, proof))

    def _rounds(self, before: Outcome) -> tuple[Attempt, Proof]:
        """The proof is for the attempt's weights."""
        attempt = before.attempt
        added = self.domain.low[None][:0]
        is_faulty = needs_repair = attempt.ending is not Ending.DONE
        share = _RULES.cushion * needs_repair
        self._partition: Partition | None = None
        narrowest: tuple[Attempt, Proof] | None = None
        widenings = 0
        failures = 0
        for done in range(1, _RULES.rounds + 1):
            self._round = done
            self._set_cushion(attempt.values, share, added)
            is_last = widenings == _RULES.widenings
            proof = self.passes.ranks.from_first(
                partial(
                    self._examine, attempt.values, added, proves=not needs_repair, is_last=is_last
                )
            )
            obstacle = proof.coverage.obstacle
            is_stuck = obstacle in (Obstacle.TOO_MANY_CELLS, Obstacle.NO_ROOM)
            if is_stuck and not is_last and proof.open_share < _RULES.promising_share:
                narrowest = narrowest or (attempt, proof)
                widenings += 1
                share *= _RULES.growth
                self._partition = None  # it would be finer than is needed
            elif obstacle is not Obstacle.COUNTEREXAMPLES:
                break
            if done == _RULES.rounds or failures > _RULES.failures or not self.passes.has_time():
                break
            if done == 1:
                share = max(share, self.passes.ranks.from_first(self._first_share))
            share *= _RULES.late_growth ** (done > _RULES.early_rounds)
            if proof.found:
                is_faulty |= bool(proof.found.is_unsolvable.any())
                added = torch.cat([added, self._points_for(proof.found)]).unique(dim=0)
            self._set_cushion(attempt.values, share, added)
            is_fresh = done <= _RULES.fresh_rounds or is_stuck
            new, hopeless = self._repair(before, added, None if is_fresh else attempt.values)
            if hopeless is not None:
                return attempt, Proof(RegionCoverage(Obstacle.HOPELESS, unsolvable=hopeless))
            if new.ending is Ending.OUT_OF_TIME and not new.is_certified:
                return attempt._replace(ending=new.ending), proof
            if not is_faulty and (not new.is_certified or self._moves_far(new.values)):
                return attempt, proof
            if new.ending is not Ending.DONE:  # the cushion may not fit
                failures += 1
                share /= _RULES.growth
            needs_repair = not new.is_certified
            attempt = self._without_added(new, len(added), attempt.bound)
        # A wider cushion that has bought no proof is not worth its cost.
        is_in_vain = proof.coverage.obstacle in (Obstacle.TOO_MANY_CELLS, Obstacle.NO_ROOM)
        if narrowest and is_in_vain and self._serves(narrowest[0].values, added):
            return narrowest
        return attempt, proof

    def _serves(self, values: Values, points: Tensor) -> bool:
        found = self.passes.ranks.from_first(
            lambda: Search(self.domain, self._separator, values).judged(points)
        )
        return len(found) == len(points) and not found.is_unsolvable.any()

    def _first_share(self) -> float:
        """The cushion, in standard deviations of the outputs at the first weights."""
        values = self.passes.weights.as_they_are()
        points = self._sample()
        spread = finite_part(self.domain.theta(values, points)).std(0)
        found = Search(self.domain, self._separator, values).judged(points, roughly=True)
        found = found.take(found.is_unsolvable)
        moves = (found.violation - 1) / divisor(abs(found.normal) @ spread)
        typical = np.median(moves) if len(moves) >= _RULES.probes else 0.0
        share = _RULES.share_of_move if self._separator.is_convex else _RULES.bilinear_share_of_move
        return float(np.clip(share * typical, _RULES.cushion, _RULES.largest_start))

    def _moves_far(self, values: Values) -> bool:
        def moves_far() -> bool:
            points = self._sample()
            first = self.passes.weights.as_they_are()
            old, new = (finite_part(self.domain.theta(each, points)) for each in (first, values))
            reach = _RULES.idle_cushions * np.linalg.norm(self._separator.noise)
            return bool(np.linalg.norm(new - old) > reach * math.sqrt(len(points)))

        return self.passes.ranks.from_first(moves_far)

    def _points_for(self, found: Found) -> Tensor:
        """With some around the worst, lest the repair only push a fault aside."""
        worst = torch.from_numpy(found.faulty().worst(_RULES.added).points)
        near = self.domain.around(worst, _RULES.added, self._generator) if len(worst) else worst
        return self.passes.ranks.from_first(
            lambda: torch.cat([torch.from_numpy(found.points), near])
        )

    def _repair(
        self, before: Outcome, added: Tensor, start: Values | None
    ) -> tuple[Attempt, Tensor | None]:
        """For the inputs and the added points; and a point that no weights can mend."""
        self._tell(f"repairing for {len(added):,} more points")
        passes = self.passes.with_added(self.domain.batches(added), len(added))
        if start is not None:
            return self._resumed(passes, start, before.first), None
        passes.follow_scales(passes.weights.as_they_are())
        first, floor, judged = self._judged(passes)
        if not first.complete:
            return before.attempt._replace(ending=Ending.OUT_OF_TIME, survey=first), None
        if floor.hopeless:
            return before.attempt, added[floor.hopeless[0]].view(self.domain.shape)
        attempt = self._repaired(passes, first, before.floor, judged)
        self.passes.is_hurried |= passes.is_hurried
        return attempt, None

    def _without_added(self, attempt: Attempt, added: int, bound: float) -> Attempt:
        """They come first. The bound of an earlier round holds for the region too."""
        survey = attempt.survey
        unsolvable = [position - added for position in survey.unsolvable if position >= added]
        survey = replace(survey, count=survey.count - added, unsolvable=unsolvable)
        return attempt._replace(survey=survey, bound=max(bound, attempt.bound))

    def _coverage(self, attempt: Attempt, proof: Proof) -> RegionCoverage:
        coverage = proof.coverage
        if proof.found and (worst := proof.found.worst(1)).is_unsolvable[0]:
            point = torch.from_numpy(worst.points[0]).view(self.domain.shape)
            theta = self.domain.theta(attempt.values, point.view(1, -1))
            is_broken = bool(self._separator.is_broken(theta)[0])
            return coverage._replace(unsolvable=point, is_broken=is_broken)
        if coverage.obstacle is Obstacle.COUNTEREXAMPLES:  # they only lack the cushion
            has_time = self.passes.has_time()
            return coverage._replace(
                obstacle=Obstacle.NO_ROOM if has_time else Obstacle.OUT_OF_TIME
            )
        return coverage

    def _tell(self, doing: str) -> None:
        self._report(f"round {self._round}: {doing}")

    def _sample(self) -> Tensor:
        size = len(self.domain.low) + self._separator.program.structure.size
        count = np.clip(_RULES.sampled_numbers // size, _RULES.probes, _RULES.samples)
        return self.domain.sample(int(count), self._generator)

    def _set_cushion(self, values: Values, share: float, added: Tensor) -> None:
        """The added points count too, since samples miss a narrow peak."""

        def measure() -> Floats:
            kinds = self._sample(), added
            theta = finite_part(self.domain.theta(values, torch.cat(kinds)))
            try:
                probes = torch.cat([each[:: max(len(each) // _RULES.probes, 1)] for each in kinds])
                rounding = Enclosure(self.domain, values).rounding(probes)
            except NoBounds:
                rounding = np.zeros(theta.shape[1])
            wanted = share * theta.std(0) * ~self._separator.metric.constant
            return np.maximum(wanted, _RULES.roundings * rounding)

        self._separator.cushion = self.passes.ranks.from_first(measure)

    def _examine(self, values: Values, added: Tensor, *, proves: bool, is_last: bool) -> Proof:
        """Search, and prove only if that finds nothing."""
        self._tell("searching")
        search = Search(self.domain, self._separator, values)
        sampled = search.judged(self._sample())
        # The added points have just their cushion, and would crowd out the new starts.
        peaks = search.peaks(sampled).joined(search.peaks(search.judged(added)))
        if self._round == 1 and len(peaks):
            self.worst_input = torch.from_numpy(peaks.worst(1).points[0])
        found = peaks.faulty()
        others = sampled.faulty()
        order = torch.randperm(len(others), generator=self._generator, device="cpu").numpy()
        found = found.joined(others.take(order[: _RULES.added]))
        log.debug(
            "region: the search finds %d faults, %d unsolvable, the worst short by %.3g",
            len(found),
            found.is_unsolvable.sum(),
            found.violation.max(initial=-math.inf),
        )
        # Peaks that are nearly at fault go along with any repair, which might tip them over.
        near = peaks.faulty(0.0).worst(_RULES.added)
        if len(found) or not proves:
            return Proof(RegionCoverage(Obstacle.COUNTEREXAMPLES), found.joined(near))

        def report(share: float) -> None:
            self._tell(f"{math.floor(1000 * share) / 10}% of the region proved")

        is_timed = math.isfinite(self._separator.options.settings.deadline)
        try:
            prover = Prover(search, Enclosure(self.domain, values), report)
            work = _RULES.work * ((math.inf if is_timed else _RULES.last_work) if is_last else 1)
            proof = prover.run(work, self._partition)
        except NoBounds as error:
            return Proof(RegionCoverage(Obstacle.NO_BOUNDS, operation=str(error)))
        self._partition = proof.partition
        proof = proof._replace(partition=None)  # the other ranks have no use for it
        if proof.found:
            found = proof.found.joined(search.peaks(proof.found).faulty(0.0), near)
            if self._round == 1:
                self.worst_input = torch.from_numpy(found.worst(1).points[0])
            return proof._replace(found=found)
        return proof


# The points along each side. Each takes two solves, so a large problem or input gets fewer: as
# many as hold so many numbers.
_SIDES = (8, 32)
_NUMBERS = 2**19


class Section(NamedTuple):
    names: list[str]  # of the entries of the input that vary: one or two
    ticks: list[Floats]  # their values
    # For each point, with the first entry along the rows: about how far θ is inside the solvable
    # set, in standard deviations of the outputs. It is negative exactly if θ is not certified.
    before: Floats
    after: Floats


def section_of(repairs: RegionRepairs, values: Values) -> Section | None:
    """Through the worst input, along the entries that move the outputs most. None if time is up."""
    return repairs.passes.ranks.from_first(lambda: _section(repairs, values))


def _section(repairs: RegionRepairs, values: Values) -> Section | None:
    domain = repairs.domain
    separator = repairs.passes.separator
    first = repairs.passes.weights.as_they_are()
    point = repairs.worst_input
    if point is None or not len(varying := domain.width.nonzero()[:, 0]):
        return None
    varying = varying[domain.width[varying].argsort(descending=True, stable=True)[: _SIDES[1] ** 2]]
    is_far = point - domain.low < domain.high - point
    across = point.repeat(len(varying), 1)
    across[range(len(varying)), varying] = domain.high.where(is_far, domain.low)[varying]
    search = Search(domain, separator, first)
    if len(found := search.judged(across)) < len(across):
        return None
    entries = sorted(varying[np.argsort(found.violation, kind="stable")[:2]].tolist())

    size = separator.program.structure.size + len(point)
    side = int(np.clip((_NUMBERS / size) ** 0.5, *_SIDES))
    ticks = [np.linspace(float(domain.low[k]), float(domain.high[k]), side) for k in entries]
    grid = np.stack(np.meshgrid(*ticks), -1)
    points = point.repeat(grid[..., 0].size, 1)
    points[:, entries] = domain.rounded(torch.from_numpy(grid).reshape(len(points), -1))
    spread = finite_part(domain.theta(first, points)).std(0)
    rooms = []
    for weights in (first, values):
        if len(found := Search(domain, separator, weights).judged(points)) < len(points):
            return None
        with np.errstate(all="ignore"):
            distance = abs(1 - found.violation) / np.linalg.norm(found.normal * spread, axis=1)
        # A point with no cut is deep inside, or else hopeless.
        distance = divisor(np.fmin(distance, finite_part(distance).max() or 1.0))
        rooms.append(np.where(found.is_unsolvable, -distance, distance).reshape(grid.shape[:-1]))
    places = (np.unravel_index(k, domain.shape) for k in entries)
    return Section([f"input{list(map(int, at)) or ''}" for at in places], ticks, *rooms)
