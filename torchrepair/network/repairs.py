"""A network's repair for one margin, under either measure."""

from __future__ import annotations

import functools
from typing import NamedTuple

from .alternation import Attempt, Ending, alternate
from .floor import Floor, floor_of
from .least_drift import LeastDrift
from .passes import Passes
from .spaces import WeightMetric
from .survey import Judged, Survey


class Outcome(NamedTuple):
    first: Survey  # at the first weights
    floor: Floor
    attempt: Attempt
    margin: float
    margin_is_reduced: bool


class Repairs:
    """`space` has the metric of the weights. If it is None, the outputs are measured."""

    def __init__(self, passes: Passes, space: WeightMetric | None) -> None:
        self.passes = passes
        self.space = space
        self.look = passes.first_look()

    def at(self, margin: float) -> Outcome:
        """The result does not depend on which margins were tried before."""
        passes = self.passes
        look = self.look
        separator = self.passes.separator
        scales = look.scales._replace(noise=look.noise)
        repairable = passes.ranks.gather(lambda: separator.calibrate(look.sample, scales, margin))[
            0
        ]
        judged: list[Judged] = []
        floors: list[Floor] = []

        def watch(part: Judged) -> None:
            floors.append(floor_of(part, separator))
            judged.extend([] if self.space else [part])

        first = passes.survey(values := passes.weights.as_they_are(), watch)
        shares = [floor for share in passes.ranks.gather(lambda: floors) for floor in share]
        floor = functools.reduce(lambda a, b: a.joined(b, separator), shares, Floor())
        if not first.complete:
            attempt = Attempt(Ending.OUT_OF_TIME, first, values)
        elif not first.unsolvable and (not margin or first.shortfall <= 1):
            attempt = Attempt(Ending.DONE, first, values)
        elif not repairable:
            attempt = Attempt(Ending.UNREPAIRABLE, first, values)
        elif floor.hopeless:
            attempt = Attempt(Ending.HOPELESS_INPUTS, first, values)
        elif self.space:
            attempt = alternate(passes, self.space, first, None if margin else self.space)
        else:
            attempt = LeastDrift(passes, first, judged).run(floor)
        return Outcome(first, floor, attempt, margin, separator.margin_is_reduced)
