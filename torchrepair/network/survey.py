"""One pass over the inputs: which are solvable, and which are furthest from it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..core.arrays import Floats, Mask
from .cuts import Cuts, Separator
from .inputs import Batch, Example, batches_of
from .outputs import Network
from .weights import Values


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

    @property
    def is_done(self) -> bool:
        return self.complete and not self.unsolvable and self.shortfall <= 0

    def add(self, other: Survey) -> None:
        """Go on with the inputs that another survey saw."""
        self.unsolvable += [self.count + position for position in other.unsolvable]
        self.count += other.count
        self.shortfall = max(self.shortfall, other.shortfall)
        self.suspects = sorted(self.suspects + other.suspects, key=lambda s: s[:2], reverse=True)
        del self.suspects[_SIZES.kept :]
        self.complete &= other.complete


class Judged(NamedTuple):
    """Some inputs that follow one another."""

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
        shortfall = np.full(len(theta), -np.inf)
        solvable = np.zeros(len(theta), bool)
        for at in np.array_split(np.arange(len(theta)), max(len(theta) // size, 1)):
            cuts = separator.tangent_cuts(theta[at])
            solvable[at] = separator.is_solvable(theta[at])
            np.maximum.at(shortfall, at[cuts.owner], cuts.shortfall(theta[at]))
            if not separator.options.settings.seconds_left:
                return replace(whole, complete=False)
            watch(Judged(theta[at], cuts, solvable[at]))
        rows = [(batch, row) for batch, _ in group for row in range(batch.size)]
        full = len(whole.suspects) == _SIZES.kept
        bar = whole.suspects[-1][:2] if full else (False, -math.inf)
        suspects = [
            Suspect(not solvable[k], float(shortfall[k]), network.example(*rows[k]))
            for k in np.lexsort((-shortfall, solvable))[: _SIZES.kept]
            if (not solvable[k], shortfall[k]) > bar
        ]
        whole.add(Survey(len(theta), np.flatnonzero(~solvable).tolist(), shortfall.max(), suspects))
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
