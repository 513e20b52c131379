"""Passes over all the inputs, on every rank."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Any

import torch

from ..core.log import log
from .cuts import Rescaling, Scales, Separator
from .drift import Drift
from .first_look import FirstLook, first_look
from .inputs import batches_of, chained
from .loaders import random_state_kept
from .outputs import Network
from .ranks import InputRanks, Result
from .replay import replayable
from .rounding import Shaker
from .survey import Judged, Survey, Watch, groups, solved_together, survey
from .weights import Values


class Passes:
    def __init__(
        self,
        network: Network,
        inputs: Any,
        separator: Separator,
        ranks: InputRanks,
        tick: Callable[[], object],
    ) -> None:
        self.network = network
        self.inputs = self._measured = inputs
        self.separator = separator
        self.ranks = ranks
        self.tick = tick
        self.weights = network.weights
        self._shaker = Shaker(network)
        self._count: int | None = None
        self.is_hurried = False  # whether the time limit has cut a fit short
        self.added = 0  # inputs that the first rank has before its own, and whose drift is free

    def with_added(self, batches: list[Any], count: int) -> Passes:
        other = copy.copy(self)
        other.inputs = chained(batches, self.inputs) if self.ranks.is_first else self.inputs
        other.added = count
        other._count = None
        return other

    def over_inputs(self, work: Callable[[], Result]) -> list[Result]:
        with random_state_kept(self._measured, self.weights.device):
            return self.ranks.gather(work)

    def has_time(self) -> bool:
        """On every rank."""
        return all(self.ranks.gather(lambda: self.separator.options.settings.seconds_left > 0))

    def keep_order(self) -> None:
        """From now on, an input has the same position in every pass."""
        self.inputs = self._measured = replayable(self.inputs, self.weights.device)

    def first_look(self) -> FirstLook:
        same = torch.equal(self.ranks.broadcast(self.weights.first), self.weights.first)
        if not all(self.ranks.gather(lambda: same)):
            raise ValueError(
                "The model's weights differ between the ranks of group. Give every rank the same "
                "weights first, as DistributedDataParallel does."
            )
        shares = self.over_inputs(
            lambda: first_look(self.network, self._shaker, self.inputs, self.separator)
        )
        look = functools.reduce(FirstLook.joined, shares)
        if not len(look.sample):
            raise ValueError(
                "inputs is empty. Pass the inputs for which the problem must be solvable."
            )
        self.network.is_separable = look.is_separable
        self.separator.metric.hold(look.constant)
        return look

    def survey(self, values: Values, watch: Watch | None = None) -> Survey:
        def each(judged: Judged) -> None:
            self.tick()
            if watch:
                watch(judged)

        whole = Survey()
        for share in self.over_inputs(
            lambda: survey(self.network, values, self.inputs, self.separator, each)
        ):
            whole.add(share)
        log.debug("network: a pass finds %d of %d unsolvable", len(whole.unsolvable), whole.count)
        if whole.complete:
            if self._count not in (None, whole.count):
                raise ValueError(
                    f"inputs gave {self._count} inputs in one pass and {whole.count} in the next. "
                    "Pass something that gives the same inputs each time, such as a list."
                )
            self._count = whole.count
        return whole

    def follow_scales(self, values: Values) -> Rescaling | None:
        """Measure the outputs' sizes and rounding errors anew."""
        shaken = self._shaker.shaken(values)

        def measure() -> Scales:
            zero = 0 * self.separator.noise
            scales = Scales(zero, zero)
            for group in groups(self.network, values, self.inputs, solved_together(self.separator)):
                for batch, theta in group:
                    scales = scales.joined(
                        Scales.of(theta, self._shaker.error(shaken, batch, theta))
                    )
            return scales

        return self.separator.follow(functools.reduce(Scales.joined, self.over_inputs(measure)))

    def drift(self, values: Values) -> Drift:
        first = self.weights.as_they_are()
        metric = self.separator.metric

        def measure() -> Drift:
            nothing = self.separator.noise[None][:0]
            drift = Drift.of(metric, nothing, nothing)
            for batch in batches_of(self._measured):
                theta, theta0 = (self.network.theta(each, batch) for each in (values, first))
                drift = drift.joined(Drift.of(metric, theta, theta0))
            return drift

        return functools.reduce(Drift.joined, self.over_inputs(measure))
