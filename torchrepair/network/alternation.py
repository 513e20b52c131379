"""Constraint generation over the inputs: solve for a working set, and separate by a full pass."""

from __future__ import annotations

import functools
from enum import Enum, auto
from typing import NamedTuple

from .cuts.cuts import Rescaling
from .cuts.passes import Passes, Survey
from .data.weights import Values
from .subspaces.spaces import Space
from .working_set import InputWorkingSet

# A backstop. Each pass adds hundreds of inputs, and seldom do more than that bind.
_MAX_PASSES = 50
# The loop ends once the working set has failed in `_MAX_FAILURES` passes.
_MAX_FAILURES = 2


class Ending(Enum):
    """Why a search for weights has ended."""

    DONE = auto()
    STALLED = auto()
    NO_GRADIENT = auto()
    OUT_OF_TIME = auto()
    UNREPAIRABLE = auto()  # no output at all would make the problem solvable
    HOPELESS_INPUTS = auto()  # for some inputs, none that the weights can change would
    RISK_NOT_REACHED = auto()


class Attempt(NamedTuple):
    ending: Ending
    survey: Survey
    values: Values  # the weights of that survey
    bound: float = 0.0  # no change that meets the cuts, with their margin, costs less

    @property
    def is_certified(self) -> bool:
        return self.survey.complete and not self.survey.unsolvable


def alternate(passes: Passes, space: Space, now: Survey, whole: Space | None = None) -> Attempt:
    """Repair within `space`. `now` is the survey at its origin.

    If `whole` is given, a lower bound is sought that holds for every change in it.
    """
    best = Attempt(Ending.DONE, now, space.at(None))
    if not now.complete:
        return best._replace(ending=Ending.OUT_OF_TIME)
    if now.is_done:
        return best
    ranks = passes.ranks
    working = InputWorkingSet(passes.network, passes.separator, space, passes.tick)
    failures = 0
    for _ in range(_MAX_PASSES):
        worst = [ranks.localized(suspect.example) for suspect in now.suspects]
        failures += not ranks.from_first(functools.partial(working.solve, worst))
        values = space.at(ranks.broadcast(working.u))
        if change := passes.follow_scales(values):
            working.rescale(change)
            failures *= change is not Rescaling.SHRUNK  # the old scales were to blame
        if not (now := passes.survey(values)).complete:
            return best._replace(ending=Ending.OUT_OF_TIME)
        if now.is_done:
            bound = ranks.from_first(functools.partial(working.lower_bound, whole)) if whole else 0
            return Attempt(Ending.DONE, now, values, bound)
        if _badness(now) < _badness(best.survey):
            best = Attempt(Ending.DONE, now, values)
        if failures >= _MAX_FAILURES:
            break
    has_gradient = ranks.from_first(lambda: working.has_gradient)
    return best._replace(ending=Ending.STALLED if has_gradient else Ending.NO_GRADIENT)


def _badness(survey: Survey) -> tuple[int, float]:
    return len(survey.unsolvable), survey.violation
