"""Assemble cone programs from index arrays, or from another program's rows, without CVXPY."""

from __future__ import annotations

import copy
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Indices, Mask
from .cones.product import cones_of
from .data import CONE_KINDS, ConeData, ConeDims, Structure
from .pattern import Groups, Pattern

Broadcast = Floats | float  # broadcast to (batch, entries)

# Steps and calls build the same patterns again and again. On small programs, sorting them and all
# that is derived from them takes as long as the solve, so the last ones are kept.
_KEPT_PATTERNS = 64
_KEPT_ENTRIES = 5000


class _Order(NamedTuple):
    dims: ConeDims
    position: Indices  # of each row
    row_at: Indices  # each position


class Builder:
    """A constraint is "constant + terms ∈ cone". Rows and variables are named by their indices."""

    def __init__(self, batch: int) -> None:
        self.batch = batch
        self.n = self.m = 0
        self._cones: dict[int, ConeDims] = {}  # by their first row
        self._constants: list[tuple[Indices, Broadcast]] = []
        self._terms: list[tuple[Indices, Indices, Broadcast]] = []
        self._linear: list[tuple[Indices, Broadcast]] = []
        self._quadratic: list[tuple[Indices, Indices, Broadcast]] = []

    def copy(self) -> Builder:
        """A builder that can be added to without changing this one."""
        other = Builder(self.batch)
        vars(other).update({name: copy.copy(value) for name, value in vars(self).items()})
        return other

    def variables(self, count: int) -> Indices:
        self.n += count
        return np.arange(self.n - count, self.n)

    def rows(self, dims: ConeDims, constant: Broadcast = 0.0) -> Indices:
        """Add constraints, which `add` then fills with terms; give their rows."""
        rows = np.arange(self.m, self.m + sum(dims.sizes))
        self._cones[self.m] = dims
        self.m += len(rows)
        self.add_constant(rows, constant)
        return rows

    def add(self, rows: Indices, cols: Indices, values: Broadcast) -> None:
        """Add values[k] times variable cols[k] to row rows[k]. One row or column may serve all."""
        if len(rows) == 1:
            rows = rows.repeat(len(cols))
        elif len(cols) == 1:
            cols = cols.repeat(len(rows))
        if len(rows) != len(cols):
            raise ValueError(f"There are {len(rows)} rows for {len(cols)} variables.")
        if len(rows):
            self._terms.append((rows, cols, values))

    def add_constant(self, rows: Indices, values: Broadcast) -> None:
        if len(rows) and not (isinstance(values, float) and values == 0):
            self._constants.append((rows, values))

    def at_least(self, cols: Indices, bound: Broadcast) -> None:
        self.add(self.rows(_inequalities(len(cols)), -bound), cols, 1.0)

    def at_most(self, cols: Indices, bound: Broadcast) -> None:
        self.add(self.rows(_inequalities(len(cols)), bound), cols, -1.0)

    def equal(
        self, pattern: Pattern, values: Floats, cols: Indices, target: Broadcast = 0.0
    ) -> None:
        """Require that a matrix times the variables `cols` is `target`."""
        rows = self.rows(ConeDims(zero=pattern.shape[0]), -target)
        self.add(rows[pattern.rows], cols[pattern.cols], values)

    def nonnegative(self, count: int) -> Indices:
        cols = self.variables(count)
        self.at_least(cols, 0.0)
        return cols

    def elastic(self, rows: Indices, price: float = 0.0, where: Mask | bool = True) -> Indices:
        """Let constraints be violated: s ∈ K becomes s + t e ∈ K, with t ≥ 0 and e inside K.

        An inequality or a cone gets one elastic variable t, and an equation one for each sign.

        Args:
            rows: All that one call of `rows` returned.
            price: The cost of each unit of t.
            where: Marks the rows of the blocks that may be violated.

        Returns:
            The elastic variables.
        """
        if not len(rows):
            return rows
        cones = cones_of(self._cones[rows[0]])
        equations = rows[where & (np.arange(len(rows)) < cones.dims.zero)]
        inward = np.flatnonzero(where & (cones.interior != 0))
        blocks, block_of = np.unique(cones.block[inward], return_inverse=True)
        t = self.nonnegative(2 * len(equations) + len(blocks))
        up, down, own = np.split(t, [len(equations), 2 * len(equations)])
        self.add(equations, up, 1.0)
        self.add(equations, down, -1.0)
        self.add(rows[inward], own[block_of], cones.interior[inward])
        self.minimize(t, price)
        return t

    def minimize(self, cols: Indices, price: Broadcast) -> None:
        self._linear.append((cols, price))

    def minimize_quadratic(self, rows: Indices, cols: Indices, values: Broadcast) -> None:
        """Add entries to P, which the objective halves."""
        self._quadratic.append((rows, cols, values))

    def minimize_objective(self, data: ConeData, x: Indices, price: Broadcast = 1.0) -> None:
        """Add the objective of other programs, whose variables are x."""
        P = data.structure.P
        self.minimize(x, price * data.c)
        self.minimize_quadratic(x[P.rows], x[P.cols], price * data.P)

    def embed(self, data: ConeData) -> Indices:
        """Add the constraints of other programs; give their variables."""
        structure = data.structure
        x = self.variables(structure.n)
        rows = self.rows(structure.dims, data.b)
        self.add(rows[structure.A.rows], x[structure.A.cols], -data.A)
        return x

    @property
    def position(self) -> Indices:
        """Where each row goes in the programs, whose rows are sorted by the kind of cone."""
        return self._order().position

    def _order(self) -> _Order:
        order = _ordered if self.m <= _KEPT_ENTRIES else _ordered.__wrapped__
        return order(tuple(self._cones.values()))

    def build(self) -> ConeData:
        dims, position, row_at = self._order()
        P, P_values = self._matrix(self._quadratic, np.arange(self.n))
        A, A_values = self._matrix(self._terms, position)
        b = self._vector(self._constants, self.m)
        c = self._vector(self._linear, self.n)
        values = np.concatenate([P_values, -A_values, b.take(row_at, axis=1), c], axis=1)
        structure = _shared_structure if max(P.nnz, A.nnz) <= _KEPT_ENTRIES else Structure
        return ConeData(structure(P, A, dims), values)

    def _stack(self, parts: list) -> tuple[Indices, Floats]:
        """The leading indices of some parts, and their values, each joined."""
        index = np.concatenate([np.zeros(0, int), *(part[0] for part in parts)])
        values = np.empty((self.batch, len(index)))
        start = 0
        for part in parts:
            stop = start + len(part[0])
            values[:, start:stop] = part[-1]
            start = stop
        return index, values

    def _vector(self, parts: list[tuple[Indices, Broadcast]], size: int) -> Floats:
        index, values = self._stack(parts)
        places = (index + size * np.arange(self.batch)[:, None]).ravel()
        sums = np.bincount(places, values.ravel(), self.batch * size)
        return sums.astype(float, copy=False).reshape(self.batch, size)

    def _matrix(self, parts: list, position: Indices) -> tuple[Pattern, Floats]:
        if not parts:
            return _arranged(b"", (len(position), self.n))[0], np.zeros((self.batch, 0))
        rows, values = self._stack(parts)
        cols = np.concatenate([part[1] for part in parts])
        used = np.flatnonzero(values.any(0))
        entries = np.array([position[rows[used]], cols[used]], np.int64).tobytes()
        arrange = _arranged if len(used) <= _KEPT_ENTRIES else _arranged.__wrapped__
        pattern, by_place = arrange(entries, (len(position), self.n))
        return pattern, by_place.sum(values.take(used, axis=1))


@lru_cache(_KEPT_PATTERNS)
def _inequalities(count: int) -> ConeDims:
    return ConeDims(nonneg=count)


@lru_cache(_KEPT_PATTERNS)
def _ordered(cones: tuple[ConeDims, ...]) -> _Order:
    sizes = np.array([dims.sizes for dims in cones], int).reshape(-1, len(CONE_KINDS))
    kind = np.repeat(np.tile(np.arange(len(CONE_KINDS)), len(sizes)), sizes.ravel())
    row_at = kind.argsort(kind="stable")
    position = row_at.argsort()
    position.flags.writeable = False  # it is shared
    return _Order(sum(cones, ConeDims()), position, row_at)


@lru_cache(_KEPT_PATTERNS)
def _arranged(entries: bytes, shape: tuple[int, int]) -> tuple[Pattern, Groups]:
    rows, cols = np.frombuffer(entries, np.int64).reshape(2, -1)
    pattern, place = Pattern.covering(rows, cols, shape)
    return pattern, Groups(place, pattern.nnz)


_shared_structure = lru_cache(_KEPT_PATTERNS)(Structure)


def restrict(data: ConeData, rows: Mask) -> ConeData:
    """The feasibility problem of some whole blocks, on the variables that they hold."""
    structure = data.structure
    dims = cones_of(structure.dims).select(rows)
    entries = rows[structure.A.rows]
    used = used_columns(data, rows)
    cols = np.searchsorted(used, structure.A.cols[entries])
    n = max(len(used), 1)
    A = Pattern((rows.cumsum() - 1)[structure.A.rows[entries]], cols, (int(rows.sum()), n))
    values = np.concatenate([data.A[:, entries], data.b[:, rows], np.zeros((len(data), n))], axis=1)
    return ConeData(Structure(Pattern.empty((n, n)), A, dims), values)


def used_columns(data: ConeData, rows: Mask) -> Indices:
    return np.unique(data.structure.A.cols[rows[data.structure.A.rows]])


def with_rows_cleared(data: ConeData, rows: Mask) -> ConeData:
    """The same structure, in which these linear rows say only 0 ≤ 0."""
    cleared = ConeData(data.structure, data.values.copy())
    cleared.A[:, rows[data.structure.A.rows]] = cleared.b[:, rows] = 0
    return cleared
