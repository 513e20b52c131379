"""The product K of a program's cones, and the list of the kinds of cone."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Indices, Mask, no_indices
from ..data import CONE_KINDS, ConeDims
from ..pattern import Entries, Groups, Pattern
from .base import Cone, Places, Tangent
from .exponential import Exponential
from .linear import Nonnegative, Zero
from .power import Power
from .second_order import SecondOrder
from .semidefinite import Semidefinite

# For each field of `ConeDims`: its cone, given the number that the field holds for the block.
_CONE_OF: dict[str, Callable[[Any], Cone]] = {
    "zero": lambda _: Zero(),
    "nonneg": lambda _: Nonnegative(),
    "soc": SecondOrder,
    "psd": Semidefinite,
    "exp": lambda _: Exponential(),
    "power": Power,
}


class Rotation(NamedTuple):
    """Of a sparse matrix's rows: the new pattern, and the map from the old values to the new."""

    pattern: Pattern
    map: sp.csr_array
    by_entry: Groups  # of the map's own entries


# Every check of a point needs a rotation, so each is kept for as long as the old pattern lives.
_rotations: WeakKeyDictionary[Pattern, dict[ConeDims, Rotation]] = WeakKeyDictionary()


class _Kind(NamedTuple):
    """The blocks of one cone."""

    cone: Cone
    rows: Indices  # one line a block
    place: Indices | slice  # the same rows in a line; a slice copies nothing

    @classmethod
    def of(cls, cone: Cone, rows: Indices) -> _Kind:
        first = int(rows[0, 0])
        is_run = rows[-1, -1] + 1 == first + rows.size
        return cls(cone, rows, slice(first, first + rows.size) if is_run else rows.ravel())

    def blocks(self, v: Floats) -> Floats:
        return v[:, self.place].reshape(len(v), *self.rows.shape)

    def put(self, v: Floats, blocks: Floats) -> None:
        v[:, self.place] = blocks.reshape(len(v), self.rows.size)


class Cones:
    """The product K. A block is one cone of it; a linear row is a block of its own."""

    def __init__(self, dims: ConeDims) -> None:
        self.dims = dims
        self.size = sum(dims.sizes)
        # Blocks of one kind and size are handled together: (cone, rows), rows one line a block.
        self.kinds: list[tuple[Cone, Indices]] = []
        block_sizes = []
        start = 0
        for kind in CONE_KINDS:
            blocks = getattr(dims, kind)
            arguments = np.array(blocks) if isinstance(blocks, tuple) else np.zeros(blocks)
            distinct, which = np.unique(arguments, return_inverse=True)
            cones = [_CONE_OF[kind](argument) for argument in distinct.tolist()]
            sizes = np.array([cone.size for cone in cones], int)[which]
            starts = start + sizes.cumsum() - sizes
            for k, cone in enumerate(cones):
                self.kinds.append((cone, starts[which == k, None] + np.arange(cone.size)))
            block_sizes.append(sizes)
            start += sizes.sum()
        sizes = np.concatenate(block_sizes)
        self.block_count = len(sizes)
        self.block = np.repeat(np.arange(self.block_count), sizes)
        self.by_block = Groups(self.block, self.block_count)
        self.nonlinear = np.arange(self.size) >= dims.zero + dims.nonneg
        self._nonlinear_kinds = [
            _Kind.of(cone, rows) for cone, rows in self.kinds if self.nonlinear[rows[0, 0]]
        ]
        self.interior = np.zeros(self.size)
        for cone, rows in self.kinds:
            self.interior[rows] = cone.interior
        heads = [rows[:, 0] for cone, rows in self.kinds if isinstance(cone, SecondOrder)]
        self.heads = np.concatenate([np.zeros(0, int), *heads])
        self._leg = np.zeros(self.size, int)  # 1 in a second-order cone's first row, -1 in the next
        self._leg[self.heads] = 1
        self._leg[self.heads + 1] = -1
        self._partner = np.arange(self.size) + self._leg
        self._own_sign = np.where(self._leg < 0, -1.0, 1.0)
        self._length = np.where(self._leg, 2**0.5, 2)

    def select(self, rows: Mask) -> ConeDims:
        """The product of the blocks that hold these rows, which are whole blocks."""
        return self.dims.select(rows[self.by_block.offsets[:-1]])

    @cached_property
    def stretches(self) -> sp.csr_array:
        """`Cone.stretches` of all blocks, side by side."""
        parts = [sp.csr_array((self.size, 0))]
        for cone, rows, _ in self._nonlinear_kinds:
            if (own := cone.stretches()).size:
                places = sp.eye_array(self.size, format="csc")[:, rows.ravel()]
                parts.append(places @ sp.kron(sp.eye_array(len(rows)), sp.csr_array(own)))
        return sp.hstack(parts, format="csr")

    def rotate(self, v: Floats) -> Floats:
        """Into the rotated frame, or back out of it."""
        if not len(self.heads):
            return v.copy()
        return (v * self._own_sign + v.take(self._partner, 1)) / self._length

    def rotate_rows(self, pattern: Pattern, values: Floats) -> tuple[Pattern, Floats]:
        """A batch of matrices in the rotated frame."""
        if not len(self.heads):
            return pattern, values
        rotation = self.rotation(pattern)
        terms = rotation.map.data * values.take(rotation.map.indices, 1)
        return rotation.pattern, rotation.by_entry.sum(terms)

    def rotation(self, pattern: Pattern) -> Rotation:
        if self.dims not in (known := _rotations.setdefault(pattern, {})):
            known[self.dims] = self._rotation(pattern)
        return known[self.dims]

    def _rotation(self, pattern: Pattern) -> Rotation:
        rows = pattern.rows
        sign = self._leg[rows]
        paired = np.flatnonzero(sign)
        source = np.append(np.arange(pattern.nnz), paired)
        both = np.append(rows, (rows + sign)[paired]), pattern.cols[source]
        rotated, place = Pattern.covering(*both, pattern.shape)
        weight = np.append(np.where(sign, sign / 2**0.5, 1), np.full(len(paired), 1 / 2**0.5))
        matrix = sp.csr_array((weight, (place, source)), (rotated.nnz, pattern.nnz))
        return Rotation(rotated, matrix, Groups(np.sort(place), rotated.nnz))

    def contains(self, v: Floats, slack: Floats) -> Mask:
        """`Cone.contains` for all blocks of each element."""
        return np.logical_not(self.outside(v, slack).any(1))

    def nonlinear_contain(self, v: Floats, slack: Floats) -> Mask:
        """`contains`, for the nonlinear blocks alone."""
        inside = np.ones(len(v), bool)
        for kind in self._nonlinear_kinds:
            inside &= kind.cone.contains(kind.blocks(v), kind.blocks(slack)).all(1)
        return inside

    def outside(self, v: Floats, slack: Floats) -> Mask:
        """Marks the rows of the blocks for which `Cone.contains` is false."""
        out = ~(v + slack >= 0)  # the linear rows need no gathering into blocks
        if zero := self.dims.zero:
            out[:, :zero] |= v[:, :zero] > slack[:, :zero]
        for kind in self._nonlinear_kinds:
            inside = kind.cone.contains(kind.blocks(v), kind.blocks(slack))
            out[:, kind.place] = ~inside.repeat(kind.rows.shape[1], 1)
        return out

    def block_max(self, v: Floats) -> Floats:
        """Each entry replaced by the largest of its block."""
        return v if self.dims.polyhedral else self.by_block.max(v).take(self.block, axis=1)

    def project(self, v: Floats) -> Floats:
        out = np.maximum(v, 0)  # the linear rows need no gathering into blocks
        out[:, : self.dims.zero] = 0
        for kind in self._nonlinear_kinds:
            kind.put(out, kind.cone.project(kind.blocks(v)))
        return out

    def project_dual(self, v: Floats) -> Floats:
        return v + self.project(-v)

    def tangent(self, v: Floats) -> Tangent:
        softness = (v > 0).astype(float)
        softness[:, : self.dims.zero] = 0
        of_T = [v[:, :0]]
        of_free = [v[:, :0]]
        for kind in self._nonlinear_kinds:
            _, _, values, own_softness, free = kind.cone.tangent(kind.blocks(v))
            kind.put(softness, own_softness)
            of_T.append(values.reshape(len(v), -1))
            if free is not None:
                of_free.append(free.reshape(len(v), -1))
        return Tangent(self._places, softness, np.concatenate(of_T, 1), np.concatenate(of_free, 1))

    @cached_property
    def _places(self) -> Places:
        of_T = [(no_indices(), no_indices())]
        of_free = [(no_indices(), no_indices())]
        free_count = 0
        for cone, rows, _ in self._nonlinear_kinds:
            i, j, _, _, free = cone.tangent(self.interior[None, rows[:1]])
            of_T.append((rows[:, i].ravel(), rows[:, j].ravel()))
            if free is not None:
                of_free.append((rows.ravel(), free_count + np.arange(len(rows)).repeat(cone.size)))
                free_count += len(rows)
        sides = (*zip(*of_T, strict=True), *zip(*of_free, strict=True))
        return Places(self.dims.zero + self.dims.nonneg, self.size, *map(np.concatenate, sides))

    @property
    def tangent_entries(self) -> int:
        return sum(len(rows) * cone.tangent_entries for cone, rows, _ in self._nonlinear_kinds)

    def map_dual(self, y: Floats) -> Floats:
        """Ty, which is in K exactly if y is in the dual cone."""
        _, j, values = self.dual_map
        return self._by_dual_row.sum(y.take(j, axis=1) * values)

    @cached_property
    def _by_dual_row(self) -> Groups:
        return Groups(self.dual_map.rows, self.size)

    @cached_property
    def dual_map(self) -> Entries:
        """The entries of T over all rows but those of the zero cone, whose dual is free."""
        parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for cone, rows in self.kinds:
            if not isinstance(cone, Zero):
                i, j, values = cone.dual_map()
                parts.append((rows[:, i].ravel(), rows[:, j].ravel(), np.tile(values, len(rows))))
        i, j, values = map(np.concatenate, zip(*parts, strict=True))
        return Entries(i, j, values)


@lru_cache(maxsize=32)
def cones_of(dims: ConeDims) -> Cones:
    return Cones(dims)
