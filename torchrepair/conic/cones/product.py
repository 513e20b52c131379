"""The product K of a program's cones, and the list of the kinds of cone."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from ...core.arrays import Floats, Indices, Mask, no_indices
from ...core.cone_dims import CONE_KINDS, ConeDims
from ...core.pattern import Entries, Groups, Pattern
from .base import Cone
from .exponential import Exponential
from .linear import Nonnegative, Zero
from .power import Power
from .second_order import SecondOrder
from .semidefinite import Semidefinite
from .tangent import Tangent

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


# Every check of a point needs one, so it is kept for as long as the old pattern lives.
_rotations: WeakKeyDictionary[Pattern, dict[ConeDims, Rotation]] = WeakKeyDictionary()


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
        self._nonlinear_kinds = [kind for kind in self.kinds if self.nonlinear[kind[1][0, 0]]]
        self.interior = np.zeros(self.size)
        for cone, rows in self.kinds:
            self.interior[rows] = cone.interior
        heads = [rows[:, 0] for cone, rows in self.kinds if isinstance(cone, SecondOrder)]
        self.heads = np.concatenate([np.zeros(0, int), *heads])

    def select(self, rows: Mask) -> ConeDims:
        """The product of the blocks that hold these rows, which are whole blocks."""
        return self.dims.select(rows[self.by_block.offsets[:-1]])

    @cached_property
    def stretches(self) -> sp.csr_array:
        """`Cone.stretches` of all blocks, side by side."""
        parts = [sp.csr_array((self.size, 0))]
        for cone, rows in self._nonlinear_kinds:
            if (own := cone.stretches()).size:
                places = sp.eye_array(self.size, format="csc")[:, rows.ravel()]
                parts.append(places @ sp.kron(sp.eye_array(len(rows)), sp.csr_array(own)))
        return sp.hstack(parts, format="csr")

    def rotate(self, v: Floats) -> Floats:
        """Into the rotated frame, or back out of it."""
        if not len(self.heads):
            return v.copy()
        out = v.copy()
        first = v[:, self.heads]
        second = v[:, self.heads + 1]
        out[:, self.heads] = (first + second) / 2**0.5
        out[:, self.heads + 1] = (first - second) / 2**0.5
        return out

    def rotate_rows(self, pattern: Pattern, values: Floats) -> tuple[Pattern, Floats]:
        """A batch of matrices in the rotated frame."""
        if not len(self.heads):
            return pattern, values
        rotation = self.rotation(pattern)
        return rotation.pattern, (rotation.map @ values.T).T

    def rotation(self, pattern: Pattern) -> Rotation:
        if self.dims not in (known := _rotations.setdefault(pattern, {})):
            known[self.dims] = self._rotation(pattern)
        return known[self.dims]

    def _rotation(self, pattern: Pattern) -> Rotation:
        sign = np.zeros(self.size, int)
        sign[self.heads] = 1
        sign[self.heads + 1] = -1
        rows = pattern.rows
        sign = sign[pattern.rows]
        paired = np.flatnonzero(sign)
        source = np.append(np.arange(pattern.nnz), paired)
        both = np.append(rows, (rows + sign)[paired]), pattern.cols[source]
        rotated, place = Pattern.covering(*both, pattern.shape)
        weight = np.append(np.where(sign, sign / 2**0.5, 1), np.full(len(paired), 1 / 2**0.5))
        return Rotation(
            rotated, sp.csr_array((weight, (place, source)), (rotated.nnz, pattern.nnz))
        )

    def contains(self, v: Floats, slack: Floats) -> Mask:
        """`Cone.contains` for all blocks of each element."""
        return np.all(~self.outside(v, slack), axis=1)

    def outside(self, v: Floats, slack: Floats) -> Mask:
        """Marks the rows of the blocks for which `Cone.contains` is false."""
        out = ~(v + slack >= 0)  # the linear rows need no gathering into blocks
        zero = self.dims.zero
        out[:, :zero] |= v[:, :zero] > slack[:, :zero]
        for cone, rows in self._nonlinear_kinds:
            out[:, rows] = ~cone.contains(v[:, rows], slack[:, rows])[..., None]
        return out

    def block_max(self, v: Floats) -> Floats:
        """Each entry replaced by the largest of its block."""
        return v if self.dims.polyhedral else self.by_block.max(v)[:, self.block]

    def project(self, v: Floats) -> Floats:
        out = np.maximum(v, 0)  # the linear rows need no gathering into blocks
        out[:, : self.dims.zero] = 0
        for cone, rows in self._nonlinear_kinds:
            out[:, rows] = cone.project(v[:, rows])
        return out

    def project_dual(self, v: Floats) -> Floats:
        return v + self.project(-v)

    def tangent(self, v: Floats) -> Tangent:
        count = len(v)
        softness = (v > 0).astype(float)
        softness[:, : self.dims.zero] = 0
        empty = no_indices(), no_indices(), v[:, :0]
        if self.dims.polyhedral:
            return Tangent(softness, self.size, *empty, *empty)
        of_T = []
        of_free = [empty]
        free_count = 0
        for cone, rows in self._nonlinear_kinds:
            i, j, values, softness[:, rows], free = cone.tangent(v[:, rows])
            of_T.append((rows[:, i].ravel(), rows[:, j].ravel(), values.reshape(count, -1)))
            if free is not None:
                cols = free_count + np.arange(len(rows)).repeat(cone.size)
                of_free.append((rows.ravel(), cols, free.reshape(count, -1)))
                free_count += len(rows)
        return Tangent(
            softness,
            self.dims.zero + self.dims.nonneg,
            *(np.concatenate(each, -1) for each in zip(*of_T, strict=True)),
            *(np.concatenate(each, -1) for each in zip(*of_free, strict=True)),
        )

    @property
    def tangent_entries(self) -> int:
        return sum(len(rows) * cone.tangent_entries for cone, rows in self._nonlinear_kinds)

    def map_dual(self, y: Floats) -> Floats:
        """Ty, which is in K exactly if y is in the dual cone."""
        i, j, values = self.dual_map
        return Groups(i, self.size).sum(y[:, j] * values)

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
