"""A network's repair for one margin, under either measure, and the record of how it went."""

from __future__ import annotations

import functools
from enum import Enum, auto
from typing import NamedTuple

from torch import Tensor

from .alternation import Attempt, Ending, alternate
from .cuts.passes import Judged, Passes, Survey
from .data.weights import Values
from .drift.search import LeastDrift
from .lower_bound import PointwiseBound, pointwise_bound
from .subspaces.spaces import WeightMetric


class Obstacle(Enum):
    """Why a region is not proved."""

    COUNTEREXAMPLES = auto()
    HOPELESS = auto()  # a counterexample that no weights can mend
    NO_BOUNDS = auto()  # for an operation of the model
    NO_INTERIOR = auto()  # in a system that the outputs do not reach
    NO_SLACK = auto()  # some cells fail, however small they are
    TOO_MANY_CELLS = auto()
    OUT_OF_TIME = auto()


class RegionCoverage(NamedTuple):
    obstacle: Obstacle | None  # None only if every cell has passed
    fraction: float = 0.0  # of the volume that is proved
    cells: int = 0  # of a whole proof, or that were tried
    operation: str = ""  # that has no bounds
    unsolvable: Tensor | None = None  # an input of the region that is known to be unsolvable
    is_broken: bool = False  # whether the outputs there are not numbers


class NetworkOutcome(NamedTuple):
    first: Survey  # at the first weights
    pointwise: PointwiseBound
    attempt: Attempt
    margin: float
    margin_is_reduced: bool
    coverage: RegionCoverage | None = None  # of the region, if there is one

    @property
    def is_certified(self) -> bool:
        is_refuted = self.coverage and self.coverage.unsolvable is not None
        return self.attempt.is_certified and not is_refuted


class NetworkRepairer:
    """`space` has the metric of the weights. If it is None, the outputs are measured."""

    def __init__(self, passes: Passes, space: WeightMetric | None) -> None:
        self.passes = passes
        self.space = space
        self.look = passes.first_look()

    def at(self, margin: float) -> NetworkOutcome:
        """The result does not depend on which margins were tried before."""
        outcome, judged = self.survey_first(margin)
        if outcome.attempt.ending is not Ending.STALLED:
            return outcome
        attempt = self.repair(self.passes, outcome.first, outcome.pointwise, judged)
        return outcome._replace(attempt=attempt)

    def survey_first(self, margin: float) -> tuple[NetworkOutcome, list[Judged]]:
        """At the first weights. The attempt has stalled if a repair is needed and may exist."""
        passes = self.passes
        look = self.look
        separator = passes.separator
        scales = look.scales._replace(noise=look.noise)
        repairable = passes.ranks.gather(lambda: separator.calibrate(look.sample, scales, margin))
        first, pointwise, judged = self.judge(passes)
        if not first.complete:
            ending = Ending.OUT_OF_TIME
        elif not first.unsolvable and (not margin or first.violation <= 1):
            ending = Ending.DONE
        elif not repairable[0]:
            ending = Ending.UNREPAIRABLE
        else:
            ending = Ending.HOPELESS_INPUTS if pointwise.hopeless else Ending.STALLED
        attempt = Attempt(ending, first, passes.weights.as_they_are())
        return NetworkOutcome(
            first, pointwise, attempt, margin, separator.margin_is_reduced
        ), judged

    def judge(self, passes: Passes) -> tuple[Survey, PointwiseBound, list[Judged]]:
        separator = passes.separator
        judged: list[Judged] = []
        bounds: list[PointwiseBound] = []

        def watch(part: Judged) -> None:
            bounds.append(pointwise_bound(part, separator))
            judged.extend([] if self.space else [part])

        first = passes.survey(passes.weights.as_they_are(), watch)
        every = [bound for own in passes.ranks.gather(lambda: bounds) for bound in own]
        pointwise = functools.reduce(lambda a, b: a.joined(b, separator), every, PointwiseBound())
        return first, pointwise, judged

    def repair(
        self, passes: Passes, first: Survey, pointwise: PointwiseBound, judged: list[Judged]
    ) -> Attempt:
        if self.space:
            whole = None if passes.separator.margin else self.space
            return alternate(passes, self.space, first, whole)
        return LeastDrift(passes, first, judged).run(pointwise)

    def resume(self, passes: Passes, values: Values, first: Survey) -> Attempt:
        if not self.space:
            return LeastDrift(passes, first, []).resumed(values)
        space = self.space.moved_to(passes.weights.join(values.values()))
        return alternate(passes, space, passes.survey(values))
