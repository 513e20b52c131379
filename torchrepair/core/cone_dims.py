"""Which cones make up a product K, and how many rows each takes."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from .arrays import Mask


@dataclass(frozen=True)
class ConeDims:
    """A product of cones, with a field for each kind, in row order.

    A kind whose blocks are all alike has their count. Any other has a number for each block.
    """

    zero: int = 0
    nonneg: int = 0
    soc: tuple[int, ...] = ()  # lengths
    psd: tuple[int, ...] = ()  # orders; a block is its scaled upper triangle, by columns
    exp: int = 0
    power: tuple[float, ...] = ()  # exponents

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The number of rows of each kind."""
        psd = sum(k * (k + 1) // 2 for k in self.psd)
        return self.zero, self.nonneg, sum(self.soc), psd, 3 * self.exp, 3 * len(self.power)

    @cached_property
    def kinds(self) -> frozenset[str]:
        """The kinds that are present."""
        return frozenset(compress(CONE_KINDS, self.sizes))

    @cached_property
    def polyhedral(self) -> bool:
        return self.kinds <= LINEAR_KINDS

    @cached_property
    def _hash(self) -> int:
        return hash(tuple(getattr(self, kind) for kind in CONE_KINDS))

    def __hash__(self) -> int:
        return self._hash

    def start(self, kind: str) -> int:
        """The first row of a kind."""
        return sum(self.sizes[: CONE_KINDS.index(kind)])

    def select(self, kept: Mask) -> ConeDims:
        """The product of some of the blocks."""
        chosen: dict[str, Any] = {}
        for kind in CONE_KINDS:
            blocks = getattr(self, kind)
            is_count = not isinstance(blocks, tuple)
            own, kept = np.split(kept, [blocks if is_count else len(blocks)])
            chosen[kind] = int(own.sum()) if is_count else tuple(compress(blocks, own))
        return ConeDims(**chosen)

    def __add__(self, other: ConeDims) -> ConeDims:
        return ConeDims(*(getattr(self, kind) + getattr(other, kind) for kind in CONE_KINDS))


CONE_KINDS = tuple(kind.name for kind in fields(ConeDims))
LINEAR_KINDS = frozenset({"zero", "nonneg"})
