"""A confidence bound on the share of unseen inputs that are unsolvable, and the margin for one.

The bound is Clopper and Pearson's. The margins that may be tried are fixed before the held-out
inputs are looked at, and each gets an equal part of the chance of error. So all their bounds hold
at once, whichever are tried and whichever is kept.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import torch

from ..conic.arrays import Floats, Mask
from ..log import log
from .alternation import Ending
from .cuts.passes import Passes, groups, solved_together
from .data.inputs import check_inputs
from .data.loaders import random_state_kept
from .data.weights import Values
from .repairs import NetworkOutcome, NetworkRepairer

ERROR_CHANCE = 0.01  # that a stated risk is too low


@dataclass(frozen=True)
class _Ladder:
    """The user's own margin, and that plus each of a geometric series."""

    rungs: int = 32
    # The series spans a factor of 1,000, and ends at the whole spread of the inputs' slack.
    ratio: float = 2 ** (1 / 3)


_LADDER = _Ladder()


class Risk(NamedTuple):
    unsolvable: int
    inputs: int
    bound: float


def upper_bound(unsolvable: int, count: int, error_chance: float) -> float:
    if unsolvable == count:
        return 1.0
    return float(scipy.special.betaincinv(unsolvable + 1, count - unsolvable, 1 - error_chance))


def inputs_needed(risk: float) -> int:
    """The fewest held-out inputs that can show `risk`, which they do if none is unsolvable."""
    return math.ceil(math.log(ERROR_CHANCE / _LADDER.rungs) / math.log1p(-risk))


def check_holdout(holdout: Any, risk: Any, inputs: Any) -> None:
    if risk is not None and not (isinstance(risk, numbers.Real) and 0 < float(risk) < 1):
        raise ValueError(f"risk={risk!r} is not allowed. Give a share between 0 and 1, as 0.01 is.")
    if holdout is None:
        return check_holdout_size(None, None if risk is None else float(risk))
    check_inputs(holdout, "holdout")
    if holdout is inputs or _share_rows(holdout, inputs):
        raise ValueError(
            "holdout has rows of inputs in it, so the risk would look lower than it is. Pass "
            "inputs that the repair is not fitted to."
        )


def _share_rows(one: Any, other: Any) -> bool:
    """Whether two tensors are equal, or are overlapping slices of one."""
    if not all(isinstance(t, torch.Tensor) and t.numel() for t in (one, other)):
        return False
    if one.shape == other.shape and torch.equal(one.cpu(), other.cpu()):
        return True
    if (base := one if one._base is None else one._base) is not other and base is not other._base:
        return False
    rows = [t.storage_offset() + t.stride(0) * np.arange(len(t)) for t in (one, other)]
    return bool(np.intersect1d(*rows).size)


def check_holdout_size(count: int | None, risk: float | None) -> None:
    if risk is not None and (count or 0) < (needed := inputs_needed(risk)):
        has = "there is no holdout" if count is None else f"holdout has {count}"
        raise ValueError(
            f"risk={risk:g} takes at least {needed} held-out inputs, and {has}. Pass that many as "
            "holdout=, or better twice as many, or accept a larger risk."
        )
    if count == 0:
        raise ValueError("holdout is empty. Pass inputs that the repair is not fitted to, or None.")


class Holdout:
    """The held-out inputs, which are divided among the ranks."""

    def __init__(self, passes: Passes, inputs: Any) -> None:
        self._passes = passes
        self._inputs = inputs
        self.count = sum(self._passes.ranks.gather(self._count))

    def _thetas(self, values: Values) -> Iterator[Floats]:
        size = solved_together(self._passes.separator)
        with random_state_kept(self._inputs, self._passes.weights.device):
            for group in groups(self._passes.network, values, self._inputs, size):
                theta = np.concatenate([part for _, part in group])
                yield from np.array_split(theta, max(len(theta) // size, 1))

    def _count(self) -> int:
        return sum(map(len, self._thetas(self._passes.weights.as_they_are())))

    def risk(self, values: Values, error_chance: float = ERROR_CHANCE) -> Risk | None:
        """An input that is not certified counts as unsolvable. None if time runs out."""
        separator = self._passes.separator

        def own_inputs() -> Mask | None:
            solvable = [np.zeros(0, bool)]
            for theta in self._thetas(values):
                solvable.append(separator.is_solvable(theta))
                self._passes.tick()
                if not separator.options.settings.seconds_left:
                    return None
            return np.concatenate(solvable)

        per_rank = self._passes.ranks.gather(own_inputs)
        if len(complete := [own for own in per_rank if own is not None]) < len(per_rank):
            return None
        solvable = np.concatenate(complete)
        counts = int((~solvable).sum()), len(solvable)
        return Risk(*counts, upper_bound(*counts, error_chance))

    def least_margin(
        self, repairer: NetworkRepairer, margin: float, target: float
    ) -> tuple[NetworkOutcome, Risk | None]:
        """By bisection on the ladder. If no rung will do, it gives the one of least risk."""
        lowest = repairer.at(margin)
        if not lowest.is_certified:
            return lowest, None
        tried = {0: (lowest, self._risk_of(lowest))}
        step = lowest.pointwise.slack_spread or float(repairer.look.scales.size.max()) or 1.0
        low = 0
        high = 0 if _meets(tried[0][1], target) else _LADDER.rungs
        while high - low > 1 and self._passes.has_time():
            rung = (low + high) // 2
            outcome = repairer.at(margin + step * _LADDER.ratio ** (rung + 1 - _LADDER.rungs))
            tried[rung] = outcome, (risk := self._risk_of(outcome))
            log.debug("network: margin %.3g has the risk %s", outcome.margin, risk)
            # A margin for which no repair was found is too wide.
            low, high = (low, rung) if risk is None or _meets(risk, target) else (rung, high)
        if good := [rung for rung, (_, risk) in tried.items() if _meets(risk, target)]:
            return tried[min(good)]
        outcome, risk = min(tried.values(), key=lambda pair: pair[1].bound if pair[1] else math.inf)
        ending = Ending.RISK_NOT_REACHED if self._passes.has_time() else Ending.OUT_OF_TIME
        return outcome._replace(attempt=outcome.attempt._replace(ending=ending)), risk

    def _risk_of(self, outcome: NetworkOutcome) -> Risk | None:
        if not outcome.is_certified:
            return None
        return self.risk(outcome.attempt.values, ERROR_CHANCE / _LADDER.rungs)


def _meets(risk: Risk | None, target: float) -> bool:
    return risk is not None and risk.bound <= target
