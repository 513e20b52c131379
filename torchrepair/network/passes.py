"""Alternate between a pass over all the inputs and a repair for the worst of them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import torch

from ..core.log import log
from .cuts import Separator
from .isolation import random_state_kept
from .outputs import Network, Values
from .ranks import InputRanks, Result
from .survey import Scales, Survey, measure, survey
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


class Outcome(NamedTuple):
    ending: Ending
    first: Survey  # at the first weights
    best: Survey
    values: Values | None  # the weights of `best`; None if they are the first
    lower_bound: float = 0.0


class Passes:
    def __init__(
        self,
        network: Network,
        inputs: Any,
        separator: Separator,
        ranks: InputRanks,
        tick: Callable[[], object],
    ) -> None:
        self.network, self.inputs, self.separator = network, inputs, separator
        self.weights, self.ranks, self.tick = network.weights, ranks, tick

    def run(self) -> Outcome:
        repairable = self._calibrate()
        first = now = self._survey(self.weights.at(None))
        best = Outcome(Ending.DONE, first, first, None)
        if not first.complete:
            return best._replace(ending=Ending.OUT_OF_TIME)
        if not first.unsolvable and (not self.separator.margin or first.shortfall <= 1):
            return best
        if not repairable:
            return best._replace(ending=Ending.UNREPAIRABLE)

        working, failures = WorkingSet(self.network, self.separator, self.tick), 0
        for _ in range(_RULES.passes):
            failures += not self.ranks.from_first(functools.partial(self._mend, working, now))
            values = self.weights.at(self.ranks.broadcast(working.u))
            if not (now := self._survey(values)).complete:
                return best._replace(ending=Ending.OUT_OF_TIME)
            if now.count != first.count:
                raise ValueError(
                    f"inputs gave {first.count} inputs in one pass and {now.count} in the next. "
                    "Pass something that gives the same inputs each time, such as a list."
                )
            if (len(now.unsolvable), now.shortfall) < (
                len(best.best.unsolvable),
                best.best.shortfall,
            ):
                best = Outcome(Ending.DONE, first, now, values)
            if not now.unsolvable and now.shortfall <= 0:
                return best._replace(lower_bound=self.ranks.from_first(working.lower_bound))
            if failures >= _RULES.failures:
                break
        has_gradient = self.ranks.from_first(lambda: working.has_gradient)
        return best._replace(ending=Ending.STALLED if has_gradient else Ending.NO_GRADIENT)

    def _mend(self, working: WorkingSet, found: Survey) -> bool:
        before = self.weights.cost(working.u)
        done = working.meet([self.ranks.localized(suspect.example) for suspect in found.suspects])
        if self.weights.cost(working.u) > (1 + _RULES.growth) * before:
            working.damping = 0.0
        return done

    def _calibrate(self) -> bool:
        same = torch.equal(self.ranks.broadcast(self.weights.first), self.weights.first)
        if not all(self.ranks.gather(lambda: same)):
            raise ValueError(
                "The model's weights differ between the ranks of group. Give every rank the same "
                "weights first, as DistributedDataParallel does."
            )
        shares = self._over_inputs(lambda: measure(self.network, self.inputs, self.separator))
        scales = functools.reduce(Scales.joined, shares)
        if not len(scales.sample):
            raise ValueError(
                "inputs is empty. Pass the inputs for which the problem must be solvable."
            )
        return self.ranks.gather(lambda: self.separator.calibrate(*scales))[0]

    def _survey(self, values: Values) -> Survey:
        whole = Survey()
        for share in self._over_inputs(
            lambda: survey(self.network, values, self.inputs, self.separator, self.tick)
        ):
            whole.add(share)
        log.debug("network: a pass finds %d of %d unsolvable", len(whole.unsolvable), whole.count)
        return whole

    def _over_inputs(self, work: Callable[[], Result]) -> list[Result]:
        with random_state_kept(self.inputs, self.weights.device):
            return self.ranks.gather(work)
