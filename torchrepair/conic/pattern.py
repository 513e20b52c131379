"""Sparse matrices that share a pattern and differ in their values, one row of values each."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .arrays import Floats, Indices, is_all, no_indices


class Groups:
    """Sums and maxima along the last axis, over the entries that share a label."""

    def __init__(self, labels: Indices, count: int) -> None:
        self.count = count
        self._labels = labels
        self.order = None if (labels[1:] >= labels[:-1]).all() else labels.argsort(kind="stable")
        sizes = np.bincount(labels, minlength=count)
        self.present = np.flatnonzero(sizes)
        self.offsets = np.concatenate([[0], sizes.cumsum()])
        self._starts = self.offsets[self.present]

    def _reduce(self, operation: np.ufunc, values: Floats) -> Floats:
        if not len(self.present):
            return np.zeros((len(values), self.count))
        ordered = values if self.order is None else values.take(self.order, axis=1)
        reduced = operation.reduceat(ordered, self._starts, axis=1, dtype=float)
        if len(self.present) == self.count:
            return reduced
        out = np.zeros((len(values), self.count))
        out[:, self.present] = reduced
        return out

    def sum(self, values: Floats) -> Floats:
        if len(values) == 1 and len(self.present):  # the same, in a third of the time
            sums: np.ndarray = np.bincount(self._labels, values[0], self.count)
            return sums[None]
        return self._reduce(np.add, values)

    def max(self, values: Floats) -> Floats:
        """Zero for a label that no entry has."""
        return self._reduce(np.maximum, values)


class Entries(NamedTuple):
    """The entries of a sparse matrix, in any order."""

    rows: Indices
    cols: Indices
    values: Floats


class Pattern:
    """The positions of a sparse matrix's entries, sorted by row and then by column.

    Its methods take the `values` of a batch of such matrices, with shape (B, nnz).
    """

    def __init__(self, rows: Indices, cols: Indices, shape: tuple[int, int]) -> None:
        self.rows = rows
        self.cols = cols
        self.shape = shape
        self.nnz = len(rows)
        self.full = self.nnz == shape[0] * shape[1]

    @classmethod
    def covering(
        cls, rows: Indices, cols: Indices, shape: tuple[int, int]
    ) -> tuple[Pattern, Indices]:
        """The pattern of entries in any order, repeats allowed, and the place of each in it."""
        width = max(shape[1], 1)
        keys = rows.astype(np.int64) * width + cols
        order = keys.argsort(kind="stable")  # far quicker than `unique` on runs that are in order
        keys = keys[order]
        is_first = np.ones(len(keys), bool)
        is_first[1:] = keys[1:] != keys[:-1]
        place = np.empty(len(keys), np.intp)
        place[order] = is_first.cumsum() - 1
        keys = keys[is_first]
        return cls(keys // width, keys % width, shape), place

    @classmethod
    def empty(cls, shape: tuple[int, int]) -> Pattern:
        return cls(no_indices(), no_indices(), shape)

    @cached_property
    def by_row(self) -> Groups:
        return Groups(self.rows, self.shape[0])

    @cached_property
    def by_col(self) -> Groups:
        return Groups(self.cols, self.shape[1])

    def dot(self, values: Floats, x: Floats) -> Floats:
        if self.full:
            return (self.dense(values) @ x[:, :, None])[:, :, 0]
        return self.by_row.sum(values * x.take(self.cols, 1))

    def transposed_dot(self, values: Floats, y: Floats) -> Floats:
        if self.full:
            return (y[:, None] @ self.dense(values))[:, 0]
        return self.by_col.sum(values * y.take(self.rows, axis=1))

    def col_max(self, sizes: Floats, row_weight: Floats) -> Floats:
        if self.full:
            return (self.dense(sizes) * row_weight[:, :, None]).max(1, initial=0)
        return self.by_col.max(sizes * row_weight.take(self.rows, axis=1))

    def outer(self, left: Floats, right: Floats) -> Floats:
        """The entries of left rightᵀ that lie in the pattern."""
        if self.full:
            return (left[:, :, None] * right[:, None]).reshape(len(left), self.nnz)
        return left.take(self.rows, axis=1) * right.take(self.cols, axis=1)

    def dense(self, values: Floats) -> Floats:
        if self.full:
            return values.reshape(len(values), *self.shape)
        out = np.zeros((len(values), self.shape[0] * self.shape[1]))
        out[:, self._places] = values
        return out.reshape(len(values), *self.shape)

    def dense_one(self, values: Floats) -> Floats:
        """One matrix."""
        out = np.zeros(self.shape)
        out.put(self._places, values)
        return out

    @cached_property
    def _places(self) -> Indices:
        return self.rows * np.intp(self.shape[1]) + self.cols

    def csr(self, values: Floats) -> sp.csr_array:
        return sp.csr_array((values, self.cols, self.by_row.offsets), shape=self.shape)

    def csc(self, values: Floats, *, upper: bool = False, zeros: bool = False) -> sp.csc_array:
        """One matrix (or its upper triangle), with or without its explicit zeros. Its indices may
        be shared, and must not be changed."""
        kept, pattern = self._upper_by_column if upper else self._by_column
        values = values.take(kept)
        if not (zeros or is_all(values)):
            return self._csc(kept[values != 0], values[values != 0])
        matrix = object.__new__(sp.csc_array)  # a shallow copy, without the checks of a new one
        vars(matrix).update(vars(pattern), data=values)
        return matrix

    @cached_property
    def _by_column(self) -> tuple[Indices, sp.csc_array]:
        return self._column_order, self._csc(self._column_order, np.ones(self.nnz))

    @cached_property
    def _upper_by_column(self) -> tuple[Indices, sp.csc_array]:
        order = self._column_order
        kept = order[self.rows[order] <= self.cols[order]]
        return kept, self._csc(kept, np.ones(len(kept)))

    @property
    def _column_order(self) -> Indices:
        return np.arange(self.nnz) if self.by_col.order is None else self.by_col.order

    def _csc(self, kept: Indices, values: Floats) -> sp.csc_array:
        offsets = np.searchsorted(self.cols[kept], np.arange(self.shape[1] + 1))
        matrix = sp.csc_array((values, self.rows[kept], offsets), shape=self.shape)
        matrix.has_canonical_format = True
        return matrix
