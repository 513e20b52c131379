"""The store of cuts, with a multiplier and an age for each."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...conic.arrays import Floats, Indices, Mask, divisor
from .cuts import Cuts


@dataclass(frozen=True)
class _Rules:
    # A cut binds if its multiplier exceeds `binding_rtol` times the largest multiplier.
    binding_rtol: float = 1e-6
    # A cut is dropped after `max_idle` rounds in which it did not bind. If it went at once, a
    # curved boundary would soon need it again.
    max_idle: int = 2
    # A local cut, which is true only near its own θ, is dropped at the age `max_local_age`.
    max_local_age: int = 3
    # Two cuts are parallel if their cosine is within `parallel_atol` of 1, or for local cuts within
    # `local_parallel_atol`.
    parallel_atol: float = 1e-9
    local_parallel_atol: float = 2e-2


_RULES = _Rules()


@dataclass(frozen=True)
class CutPool(Cuts):
    multiplier: Floats
    age: Indices  # the rounds since the cut was made
    idle: Indices  # the rounds since it last bound, or was made

    @classmethod
    def of(cls, cuts: Cuts) -> CutPool:
        age, idle = np.zeros((2, len(cuts)), int)
        return cls(**vars(cuts), multiplier=np.zeros(len(cuts)), age=age, idle=idle)

    @property
    def binds(self) -> Mask:
        return self.multiplier > _RULES.binding_rtol * self.multiplier.max(initial=0)

    def aged(self, rounds: Mask | int = 1) -> CutPool:
        """After a round with the present multipliers. A mask picks the cuts for which it counts."""
        idle = np.where(self.binds, 0, self.idle + rounds)
        return replace(self, age=self.age + rounds, idle=idle)

    def updated(self, new: Cuts, scale: Floats, *, is_convex: bool) -> CutPool:
        """Drop the cuts that have expired, and append the new ones.

        A new cut replaces the parallel old cuts of its input, and inherits their multipliers.

        Args:
            new: The cuts to append.
            scale: (inputs, k); multiplies the normals before their cosine is taken.
            is_convex: Whether the solvable set is convex. If not, the cuts are local.
        """
        atol = _RULES.parallel_atol if is_convex else _RULES.local_parallel_atol
        old_at, new_at = _equal_pairs(self.owner, new.owner)
        cosine = (_directions(self, scale)[old_at] * _directions(new, scale)[new_at]).sum(1)
        old_at, new_at = (at[cosine > 1 - atol] for at in (old_at, new_at))
        added = CutPool.of(new)
        heirs = np.bincount(old_at)[old_at]
        np.add.at(added.multiplier, new_at, self.multiplier[old_at] / heirs)
        kept = (self.idle < _RULES.max_idle) & (is_convex | (self.age < _RULES.max_local_age))
        kept[old_at] = False
        return self.take(kept).joined(added)


def _directions(cuts: Cuts, scale: Floats) -> Floats:
    normal = cuts.normal * scale[cuts.owner]
    return normal / divisor(np.linalg.norm(normal, axis=1, keepdims=True))


def _equal_pairs(left: Indices, right: Indices) -> tuple[Indices, Indices]:
    """All (i, j) with left[i] = right[j]."""
    order = right.argsort(kind="stable")
    start, stop = (right[order].searchsorted(left, side) for side in ("left", "right"))
    i = np.arange(len(left)).repeat(stop - start)
    place_among_equals = np.arange(len(i)) - i.searchsorted(i)
    return i, order[start[i] + place_among_equals]
