"""Alternate between a pass over all the inputs and a repair for the worst of them."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from .cuts.cuts import Rescaling
from .cuts.passes import Passes, Survey
from .data.weights import Values
from .subspaces.spaces import Space
from .working_set import WorkingSet


@dataclass(frozen=True)
class _Rules:
    # A backstop. Each pass adds hundreds of inputs, and seldom do more than that bind.
    passes: int = 50
    # After so many passes in which the worst inputs could not be mended, no more will be.
    failures: int = 2
    # While a pass still raises the cost by this share, the binding inputs are not all known, and
    # the next repair starts afresh. After that it keeps its damping, so the others stay solvable.
    growth: float = 2e-3


_RULES = _Rules()


class Ending(Enum):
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
    """`now` is the survey at the space's origin. A bound is sought if `whole` is given."""
    best = Attempt(Ending.DONE, now, space.at(None))
    if not now.complete:
        return best._replace(ending=Ending.OUT_OF_TIME)
    if now.is_done:
        return best
    ranks = passes.ranks
    working = WorkingSet(passes.network, passes.separator, space, passes.tick)
    failures = 0
    for _ in range(_RULES.passes):
        failures += not ranks.from_first(functools.partial(_mend, passes, working, now))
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
        if failures >= _RULES.failures:
            break
    has_gradient = ranks.from_first(lambda: working.has_gradient)
    return best._replace(ending=Ending.STALLED if has_gradient else Ending.NO_GRADIENT)


def _badness(survey: Survey) -> tuple[int, float]:
    return len(survey.unsolvable), survey.violation


def _mend(passes: Passes, working: WorkingSet, found: Survey) -> bool:
    before = working.space.cost(working.u)
    done = working.meet([passes.ranks.localized(suspect.example) for suspect in found.suspects])
    if working.space.cost(working.u) > (1 + _RULES.growth) * before:
        working.damping = 0.0
    return done
