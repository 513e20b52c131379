"""One pass over the inputs: which are solvable, and which are furthest from it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Floats, finite_part
from .cuts import Separator
from .inputs import Example, batches_of
from .outputs import Network, Values


@dataclass(frozen=True)
class _Sizes:
    # The inputs that a pass keeps. Those nearly at fault are among them, as they may soon be.
    kept: int = 256
    # Small batches are solved together, and large ones in parts: so many elements at a time,
    solved: int = 512
    # or as many as hold so many numbers.
    solved_values: int = 2_000_000


_SIZES = _Sizes()


class Suspect(NamedTuple):
    unsolvable: bool
    shortfall: float
    example: Example


@dataclass
class Survey:
    count: int = 0
    unsolvable: list[int] = field(default_factory=list)  # positions in the order of the inputs
    shortfall: float = -math.inf  # the largest; see `Cuts`
    suspects: list[Suspect] = field(default_factory=list)  # the worst first
    complete: bool = True  # false if time ran out

    def add(self, other: Survey) -> None:
        """Go on with the inputs that another survey saw."""
        self.unsolvable += [self.count + position for position in other.unsolvable]
        self.count += other.count
        self.shortfall = max(self.shortfall, other.shortfall)
        self.suspects = sorted(self.suspects + other.suspects, key=lambda s: s[:2], reverse=True)
        del self.suspects[_SIZES.kept :]
        self.complete &= other.complete


class Scales(NamedTuple):
    """What a first look at the outputs shows; see `Separator.calibrate`."""

    sample: Floats
    size: Floats
    noise: Floats

    def joined(self, other: Scales) -> Scales:
        sample = self.sample if len(self.sample) else other.sample
        return Scales(
            sample, np.maximum(self.size, other.size), np.maximum(self.noise, other.noise)
        )


def measure(network: Network, inputs: Any, separator: Separator) -> Scales:
    """A pass with no solves, at the first weights. It also refuses outputs that are not numbers."""
    size, values, seen = separator.program.linear.shape[1], network.weights.at(None), 0
    scales = Scales(np.zeros((0, size)), np.zeros(size), np.zeros(size))
    for batch in batches_of(inputs):
        theta = network.theta(values, batch)
        broken = np.isnan(theta).any(1) | separator.program.data(theta).broken
        if broken.any():
            fault = separator.compiled.fault(theta[broken.argmax()])
            raise ValueError(f"The model's output for input {seen + broken.argmax()}: {fault}")
        largest = abs(finite_part(theta)).max(0, initial=0)
        scales = scales.joined(Scales(theta[:1], largest, network.rounding_error(batch, theta)))
        seen += len(theta)
        if seen and not separator.options.settings.seconds_left:
            break
    return scales


def survey(
    network: Network, values: Values, inputs: Any, separator: Separator, tick: Callable[[], object]
) -> Survey:
    whole, settings = Survey(), separator.options.settings
    size = int(np.clip(_SIZES.solved_values // separator.program.structure.size, 1, _SIZES.solved))
    for group in _groups(network, values, inputs, size):
        theta = np.concatenate([part for _, part in group])
        shortfall, solvable = np.full(len(theta), -np.inf), np.zeros(len(theta), bool)
        for at in np.array_split(np.arange(len(theta)), max(len(theta) // size, 1)):
            cuts, solvable[at] = separator.tangent_cuts(theta[at]), separator.is_solvable(theta[at])
            np.maximum.at(shortfall, at[cuts.owner], cuts.shortfall(theta[at]))
        if not settings.seconds_left:
            return replace(whole, complete=False)

        rows = [(batch, part, row) for batch, part in group for row in range(len(part))]
        full = len(whole.suspects) == _SIZES.kept
        bar = whole.suspects[-1][:2] if full else (False, -math.inf)
        suspects = [
            Suspect(not solvable[k], float(shortfall[k]), network.example(values, *rows[k]))
            for k in np.lexsort((-shortfall, solvable))[: _SIZES.kept]
            if (not solvable[k], shortfall[k]) > bar
        ]
        whole.add(Survey(len(theta), np.flatnonzero(~solvable).tolist(), shortfall.max(), suspects))
        tick()
    return whole


def _groups(
    network: Network, values: Values, inputs: Any, size: int
) -> Iterator[list[tuple[Any, Floats]]]:
    """Batches with their θ, gathered until they hold `size` inputs."""
    group, count = [], 0
    for batch in batches_of(inputs):
        group.append((batch, network.theta(values, batch)))
        count += len(group[-1][1])
        if count >= size:
            yield group
            group, count = [], 0
    if count:
        yield group
