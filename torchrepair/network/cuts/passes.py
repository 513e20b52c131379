"""Passes over all the inputs, on every rank: which are solvable, and which are furthest from it."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch

from ...conic.arrays import Floats, Mask
from ...log import log
from ..data.inputs import Batch, Example, batches_of, chained, replayable
from ..data.loaders import random_state_kept
from ..data.ranks import InputRanks, Result
from ..data.weights import Values
from ..outputs import Network
from .cuts import Cuts, Rescaling, Scales, Separator
from .first_look import FirstLook, RoundingProbe, first_look
from .output_metric import Drift


@dataclass(frozen=True)
class _Sizes:
    # The worst inputs that a pass keeps. They include solvable ones, which a step may make worse.
    kept: int = 256
    # Batches are joined or split for the solver: at most `solved` programs at a time, which hold
    # at most `solved_values` numbers.
    solved: int = 512
    solved_values: int = 2_000_000


_SIZES = _Sizes()


class Suspect(NamedTuple):
    unsolvable: bool
    violation: float
    example: Example


@dataclass
class Survey:
    """What one pass has found."""

    count: int = 0
    unsolvable: list[int] = field(default_factory=list)  # positions in the order of the inputs
    violation: float = -math.inf  # the largest; see `Cuts`
    suspects: list[Suspect] = field(default_factory=list)  # the worst first
    complete: bool = True  # false if time ran out

    @property
    def is_done(self) -> bool:
        return self.complete and not self.unsolvable and self.violation <= 0

    def add(self, other: Survey) -> None:
        """Go on with the inputs that another survey saw."""
        self.unsolvable += [self.count + position for position in other.unsolvable]
        self.count += other.count
        self.violation = max(self.violation, other.violation)
        self.suspects = sorted(self.suspects + other.suspects, key=lambda s: s[:2], reverse=True)
        del self.suspects[_SIZES.kept :]
        self.complete &= other.complete


class Judged(NamedTuple):
    """Consecutive inputs: their outputs, their tangents, and which are certified."""

    theta: Floats
    cuts: Cuts
    solvable: Mask


Watch: TypeAlias = Callable[[Judged], object]


def solved_together(separator: Separator) -> int:
    return int(np.clip(_SIZES.solved_values // separator.program.structure.size, 1, _SIZES.solved))


def survey(
    network: Network, values: Values, inputs: Any, separator: Separator, watch: Watch
) -> Survey:
    whole = Survey()
    size = solved_together(separator)
    for group in groups(network, values, inputs, size):
        theta = np.concatenate([part for _, part in group])
        violation = np.full(len(theta), -np.inf)
        solvable = np.zeros(len(theta), bool)
        for at in np.array_split(np.arange(len(theta)), max(len(theta) // size, 1)):
            cuts = separator.tangent_cuts(theta[at])
            solvable[at] = separator.is_solvable(theta[at])
            violation[at] = cuts.largest(cuts.violation(theta[at]), len(at))
            if not separator.options.settings.seconds_left:
                return replace(whole, complete=False)
            watch(Judged(theta[at], cuts, solvable[at]))
        rows = [(batch, row) for batch, _ in group for row in range(batch.size)]
        full = len(whole.suspects) == _SIZES.kept
        threshold = whole.suspects[-1][:2] if full else (False, -math.inf)
        suspects = [
            Suspect(not solvable[k], float(violation[k]), network.example(*rows[k]))
            for k in np.lexsort((-violation, solvable))[: _SIZES.kept]
            if (not solvable[k], violation[k]) > threshold
        ]
        whole.add(Survey(len(theta), np.flatnonzero(~solvable).tolist(), violation.max(), suspects))
    return whole


def groups(
    network: Network, values: Values, inputs: Any, size: int
) -> Iterator[list[tuple[Batch, Floats]]]:
    """Batches with their θ, gathered until they hold `size` inputs."""
    group = []
    count = 0
    for tensors in batches_of(inputs):
        theta = network.theta(values, tensors)
        group.append((Batch(tensors, len(theta)), theta))
        count += len(theta)
        if count >= size:
            yield group
            group = []
            count = 0
    if count:
        yield group


class Passes:
    """Each method is collective: every rank must call it, and all get the same result."""

    def __init__(
        self,
        network: Network,
        inputs: Any,
        separator: Separator,
        ranks: InputRanks,
        tick: Callable[[], object],
    ) -> None:
        self.network = network
        self.inputs = inputs
        self._measured = inputs  # those whose drift is the cost
        self.separator = separator
        self.ranks = ranks
        self.tick = tick
        self.weights = network.weights
        self._rounding = RoundingProbe(network)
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
        """Whether every rank has time left."""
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
        per_rank = self.over_inputs(
            lambda: first_look(self.network, self._rounding, self.inputs, self.separator)
        )
        look = functools.reduce(FirstLook.joined, per_rank)
        if not len(look.sample):
            raise ValueError(
                "inputs is empty. Pass the inputs for which the problem must be solvable."
            )
        self.network.is_separable = look.is_separable
        self.separator.metric.fix(look.constant)
        return look

    def survey(self, values: Values, watch: Watch | None = None) -> Survey:
        def each(judged: Judged) -> None:
            self.tick()
            if watch:
                watch(judged)

        whole = Survey()
        for own in self.over_inputs(
            lambda: survey(self.network, values, self.inputs, self.separator, each)
        ):
            whole.add(own)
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
        perturbed = self._rounding.perturbed(values)

        def measure() -> Scales:
            zero = 0 * self.separator.noise
            scales = Scales(zero, zero)
            for group in groups(self.network, values, self.inputs, 1):
                for batch, theta in group:
                    error = self._rounding.error(perturbed, batch, theta)
                    scales = scales.joined(Scales.of(theta, error))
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
