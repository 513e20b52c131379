"""What is known of a region of inputs, at some weights.

A network's repair for one margin, under either measure.
"""

from __future__ import annotations

import functools
from enum import Enum, auto
from typing import NamedTuple

from torch import Tensor

from .alternation import Attempt, Ending, alternate
from .cuts.passes import Judged, Passes, Survey
from .data.weights import Values
from .drift.search import LeastDrift
from .lower_bound import Floor, floor_of
from .subspaces.spaces import WeightMetric


class Obstacle(Enum):
    COUNTEREXAMPLES = auto()
    HOPELESS = auto()  # a counterexample that no weights can mend
    NO_BOUNDS = auto()  # for an operation of the model
    NO_INTERIOR = auto()  # in a system that the outputs do not reach
    NO_ROOM = auto()  # some cells fail, however small they are
    TOO_MANY_CELLS = auto()
    OUT_OF_TIME = auto()


class RegionCoverage(NamedTuple):
    obstacle: Obstacle | None  # None only if every cell has passed
    share: float = 0.0  # of the volume that is proved
    cells: int = 0  # of a whole proof, or that were tried
    operation: str = ""  # that has no bounds
    unsolvable: Tensor | None = None  # an input of the region that is known to be
    is_broken: bool = False  # whether the outputs there are not numbers


class Outcome(NamedTuple):
    first: Survey  # at the first weights
    floor: Floor
    attempt: Attempt
    margin: float
    margin_is_reduced: bool
    coverage: RegionCoverage | None = None  # of the region, if there is one

    @property
    def is_certified(self) -> bool:
        is_refuted = self.coverage and self.coverage.unsolvable is not None
        return self.attempt.is_certified and not is_refuted


class Repairs:
    """`space` has the metric of the weights. If it is None, the outputs are measured."""

    def __init__(self, passes: Passes, space: WeightMetric | None) -> None:
        self.passes = passes
        self.space = space
        self.look = passes.first_look()

    def at(self, margin: float) -> Outcome:
        """The result does not depend on which margins were tried before."""
        outcome, judged = self._before(margin)
        if outcome.attempt.ending is not Ending.STALLED:
            return outcome
        attempt = self._repaired(self.passes, outcome.first, outcome.floor, judged)
        return outcome._replace(attempt=attempt)

    def _before(self, margin: float) -> tuple[Outcome, list[Judged]]:
        """At the first weights. The attempt has stalled if a repair is needed and may exist."""
        passes = self.passes
        look = self.look
        separator = passes.separator
        scales = look.scales._replace(noise=look.noise)
        repairable = passes.ranks.gather(lambda: separator.calibrate(look.sample, scales, margin))
        first, floor, judged = self._judged(passes)
        if not first.complete:
            ending = Ending.OUT_OF_TIME
        elif not first.unsolvable and (not margin or first.violation <= 1):
            ending = Ending.DONE
        elif not repairable[0]:
            ending = Ending.UNREPAIRABLE
        else:
            ending = Ending.HOPELESS_INPUTS if floor.hopeless else Ending.STALLED
        attempt = Attempt(ending, first, passes.weights.as_they_are())
        return Outcome(first, floor, attempt, margin, separator.margin_is_reduced), judged

    def _judged(self, passes: Passes) -> tuple[Survey, Floor, list[Judged]]:
        separator = passes.separator
        judged: list[Judged] = []
        floors: list[Floor] = []

        def watch(part: Judged) -> None:
            floors.append(floor_of(part, separator))
            judged.extend([] if self.space else [part])

        first = passes.survey(passes.weights.as_they_are(), watch)
        shares = [floor for share in passes.ranks.gather(lambda: floors) for floor in share]
        floor = functools.reduce(lambda a, b: a.joined(b, separator), shares, Floor())
        return first, floor, judged

    def _repaired(
        self, passes: Passes, first: Survey, floor: Floor, judged: list[Judged]
    ) -> Attempt:
        if self.space:
            whole = None if passes.separator.margin else self.space
            return alternate(passes, self.space, first, whole)
        return LeastDrift(passes, first, judged).run(floor)

    def _resumed(self, passes: Passes, values: Values, first: Survey) -> Attempt:
        if not self.space:
            return LeastDrift(passes, first, []).resumed(values)
        space = self.space.moved_to(passes.weights.join(values.values()))
        return alternate(passes, space, passes.survey(values))
