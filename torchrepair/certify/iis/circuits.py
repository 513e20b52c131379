"""Show that the members of a linear conflict are needed, with one factorization for all of them.

The rows that a vertex ray combines are a circuit: all but any one are independent, and so can hold
as equations whatever their constants are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...conic.arrays import Floats, Indices, Mask
from ...conic.builder import restrict, used_columns
from ...conic.data import ConeData
from ...conic.kkt_system import Linearized
from ...conic.scaling.equilibration import Equilibration
from ...solvers import Settings
from ...solvers.simplex import linear_program
from ..backward_error import violated_rows
from ..residuals import TOLERANCE
from .members import Members


@dataclass(frozen=True)
class _Tolerances:
    """All apply after equilibration."""

    # Rows count as independent if they meet random constants of size 1 to within this residual.
    # Dependent rows do so about once in 1e5 tries.
    residual: float = 1e-7
    # The number of random tries that must all pass.
    tries: int = 2
    # Solves for each point. Without a row of little weight, the point is far out and needs two.
    rounds: int = 2
    # An entry under this fraction of a point's largest is the rounding error of a zero.
    noise: float = 1e-15
    # A row is constant if a random move of size 1 changes it by less than this rounding error.
    unmoved: float = 1e-11


_TOL = _Tolerances()


def needed_members(
    data: ConeData, members: Members, conflict: Indices, ray: Floats, settings: Settings
) -> Mask:
    """Marks the members of a linear conflict without which the others are shown feasible."""
    support = ray != 0
    if support.sum() > len(used_columns(data, support)) + 1:  # too many to be independent
        return np.zeros(len(conflict), bool)
    circuit = _Circuit(data, ray, settings.deadline)
    brought = members.rows[conflict]
    rows = members.rows_of(conflict)
    is_shared = np.bincount(brought.indices, minlength=len(rows)) + members.always > 1
    can_leave = brought @ (support & ~is_shared) > 0  # it takes a row of the circuit with it
    if np.array_equal(rows, support):
        return can_leave & circuit.has_full_rank()
    # A member with a function in it brings rows that the ray does not use, so points are checked.
    # If those rows are the same at all points, two are enough: each shows them for the other.
    points_are_alike = (
        not (members.always & ~support).any()
        and _unused_rows_are_fixed(data, brought, support, settings.deadline)
        and circuit.has_full_rank()
    )
    part = restrict(data, rows)
    columns = used_columns(data, rows)
    needed = np.zeros(len(conflict), bool)
    # The heaviest come first, as their points are the nearest, and so the most exact.
    for k in np.argsort(-(brought @ abs(ray)), kind="stable"):
        if points_are_alike and needed.sum() > 1:
            return can_leave
        if can_leave[k] and settings.seconds_left:
            gone = np.zeros(len(rows), bool)
            gone[brought.indices[brought.indptr[k] : brought.indptr[k + 1]]] = True
            gone &= ~is_shared
            x = circuit.point_without(int(abs(ray * gone).argmax()))[columns]
            needed[k] = not (violated_rows(part, x[None], TOLERANCE)[0] & ~gone[rows]).any()
    return needed


def _unused_rows_are_fixed(
    data: ConeData, brought: sp.csr_array, support: Mask, deadline: float
) -> bool:
    """Whether each member's rows outside the circuit are combinations of its rows within it.

    In `abs(x) <= 1`, the equations x = t and t = 1 settle the row -x ≤ t. To test all members at
    once, each gets its own copy of the variables.
    """
    member, row = brought[np.flatnonzero(brought @ ~support)].tocoo().coords
    entries = data.structure.A.csr(data.A[0])[row].tocoo()
    keys = member[entries.row].astype(np.int64) * data.structure.n + entries.col
    copies, column = np.unique(keys, return_inverse=True)
    A = sp.csr_array((entries.data, (entries.row, column)), shape=(len(row), max(len(copies), 1)))
    apart = Equilibration(linear_program(A, np.zeros(len(row)), 0, np.zeros(A.shape[1]))).data
    equations = Linearized(apart, np.where(support[row], -1.0, 1.0)[None], deadline)
    random = np.random.default_rng(0)
    for _ in range(_TOL.tries):
        move = random.normal(size=apart.c.shape)
        for _ in range(_TOL.rounds):  # onto the moves that the circuit's rows allow
            change = apart.structure.A.dot(apart.A, move)
            move -= equations.solve(np.zeros(move.shape), change).dx
        if abs(apart.structure.A.dot(apart.A, move)).max() > _TOL.unmoved:
            return False
    return True


class _Circuit:
    def __init__(self, data: ConeData, ray: Floats, deadline: float) -> None:
        self._support = support = ray != 0
        self._columns = used_columns(data, support)
        self._width = data.structure.n
        self._scaling = Equilibration(restrict(data, support))
        self._data = self._scaling.data
        self._ray = ray[support] / self._scaling.y_unit[0]
        self._equations = Linearized(self._data, -np.ones(self._data.b.shape), deadline)

    def _meeting(self, constants: Floats, but: int) -> tuple[Floats, float]:
        """The point that meets these constants in all rows but one, and by how much it misses."""
        data = self._data
        x = np.zeros(data.c.shape)
        missed = constants.copy()
        for _ in range(_TOL.rounds):
            missed[but] = 0
            missed[but] = -self._ray @ missed / self._ray[but]  # which leaves the rows consistent
            x += self._equations.solve(np.zeros(x.shape), missed[None]).dx
            missed = constants - data.structure.A.dot(data.A, x)[0]
        return x[0], np.delete(abs(missed), but).max(initial=0)

    def has_full_rank(self) -> bool:
        random = np.random.default_rng(0)
        largest = int(abs(self._ray).argmax())
        tries = (random.normal(size=len(self._ray)) for _ in range(_TOL.tries))
        return all(self._meeting(each, largest)[1] <= _TOL.residual for each in tries)

    def point_without(self, row: int) -> Floats:
        """(n,), at which the circuit's other rows hold as equations."""
        scaled, _ = self._meeting(self._data.b[0], int(self._support[:row].sum()))
        scaled[abs(scaled) < _TOL.noise * abs(scaled).max()] = 0
        x = np.zeros(self._width)
        x[self._columns] = (scaled * self._scaling.x_unit[0])[: len(self._columns)]
        return x
