"""The members that a conflict can have, and the rows of the cone program behind each."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ...conic.arrays import Floats, Indices, Mask
from ...conic.cones.product import cones_of
from ...conic.pattern import Groups
from ...frontend.canonical import Canonical, Role


def _incidence(rows: Indices, cols: Indices, shape: tuple[int, int]) -> sp.csr_array:
    """A relation as a matrix. The product of two relations is their composition."""
    return sp.csr_array((np.ones(len(rows)), (rows, cols)), shape=shape)


class Members:
    """What a conflict is made of: single entries of constraints, and of variables' attributes.

    A member brings its own rows, and those that define the functions in it. Leaving it out thus
    also lifts the domain of those functions, as deleting the constraint would.

    In `abs(x) <= 1`, CVXPY adds a variable t. The row t[i] ≤ 1 is member i's own, and the rows
    -t[i] ≤ x[i] ≤ t[i] are its definition.

    Attributes:
        first_row: The first of each member's own rows, which names it.
        rows: Members × rows, nonzero where the member brings the row.
    """

    def __init__(self, canonical: Canonical, user_columns: Indices) -> None:
        self._canonical = canonical
        self._user_columns = user_columns
        self._cones = cones_of(canonical.structure.dims)
        uses = self._auxiliary_uses(user_columns)
        has_auxiliary = (uses.sum(axis=1) > 0)[self._cones.block]
        is_attribute = (canonical.role == Role.ATTRIBUTE) & ~has_auxiliary
        is_own = (canonical.role == Role.CONSTRAINT) | is_attribute
        # A boolean variable's bounds are part of what it is, and cannot be blamed or dropped.
        self.always = canonical.role == Role.BOOLEAN
        self.first_row, own = self._own_rows(np.flatnonzero(is_own))
        definitions = self._definitions(own, np.flatnonzero(~is_own & ~self.always), uses)
        domains = self._domains(np.flatnonzero(~is_own & ~self.always & ~has_auxiliary))
        self.rows = (own + definitions + domains).tocsr()

    def _auxiliary_uses(self, user_columns: Indices) -> sp.csr_array:
        """Blocks × variables: the auxiliary variables, added by CVXPY, that each block holds."""
        A = self._canonical.structure.A
        cones = self._cones
        auxiliary = ~np.isin(A.cols, user_columns)
        shape = cones.block_count, A.shape[1]
        return _incidence(cones.block[A.rows[auxiliary]], A.cols[auxiliary], shape)

    def _own_rows(self, rows: Indices) -> tuple[Indices, sp.csr_array]:
        """Group rows into members: by constraint and entry, or for an attribute by block."""
        canonical = self._canonical
        m = self._cones.size
        # One number for each (constraint, entry), and a negative one for each attribute's block.
        by_entry = canonical.owner * (m + 1) + canonical.entry
        keys = np.where(canonical.role == Role.CONSTRAINT, by_entry, -1 - self._cones.block)
        _, first, member = np.unique(keys[rows], return_index=True, return_inverse=True)
        return rows[first], _incidence(member, rows, (len(first), m))

    def _definitions(
        self, own: sp.csr_array, defining: Indices, uses: sp.csr_array
    ) -> sp.csr_array:
        """Members × rows: the defining rows that a member reaches through auxiliary variables."""
        cones = self._cones
        n = uses.shape[1]

        def variables_of(rows: Indices) -> sp.csr_array:
            return _incidence(rows, cones.block[rows], (cones.size, cones.block_count)) @ uses

        # Auxiliary variables that share a defining row belong to one definition.
        defined = variables_of(defining)
        count, definition = connected_components(defined.T @ defined, directed=False)
        belongs = _incidence(np.arange(n), definition, (n, count))
        needs = own @ variables_of(np.arange(cones.size)) @ belongs
        return needs @ (defined @ belongs).T

    def _domains(self, bare: Indices) -> sp.csr_array:
        """Members × rows: a defining row with no auxiliary variable is a bare domain condition,
        which every entry of its constraint brings."""
        owner = self._canonical.owner + 1  # rows of the objective have owner -1
        stated = np.flatnonzero(self._canonical.role[self.first_row] == Role.CONSTRAINT)
        count = owner.max() + 1
        by_owner = _incidence(stated, owner[self.first_row[stated]], (len(self.first_row), count))
        return by_owner @ _incidence(owner[bare], bare, (count, self._cones.size))

    def rows_of(self, members: Indices) -> Mask:
        return self.always | (
            np.bincount(self.rows[members].indices, minlength=len(self.always)) > 0
        )

    def __len__(self) -> int:
        return len(self.first_row)

    @cached_property
    def linear(self) -> Indices:
        """The members whose rows are all linear."""
        return np.flatnonzero(self.rows @ self._cones.nonlinear == 0)

    @cached_property
    def _variables(self) -> sp.csr_array:
        """Members × variables, of which only the user's count."""
        A = self._canonical.structure.A
        own = np.isin(A.cols, self._user_columns)
        return self.rows @ _incidence(A.rows[own], A.cols[own], A.shape)

    @cached_property
    def sizes(self) -> Floats:
        """The number of entries in each member's rows."""
        return self.rows @ np.diff(self._canonical.structure.A.by_row.offsets)

    def sharing_variables(self, members: Indices) -> Indices:
        return np.flatnonzero(self._variables @ self._variables[members].sum(axis=0))

    def on_variables_of(self, members: Indices) -> Indices:
        """The members that hold no variable but those of `members`."""
        is_other = self._variables[members].sum(axis=0) == 0
        return np.flatnonzero(self._variables @ is_other == 0)

    def orders(self) -> list[Indices]:
        """Likely orders of time: by the entry within a constraint, as a horizon is written with
        arrays, and by the constraint, as it is in a loop. Attributes come first in both."""
        canonical = self._canonical
        rows = self.first_row
        stated = canonical.role[rows] == Role.CONSTRAINT
        owner = np.where(stated, canonical.owner[rows], -1)
        entry = canonical.entry[rows] * stated
        count = Groups(owner + 1, owner.max() + 2).max(entry[None] + 1.0)[0, owner + 1]
        by_entry = np.lexsort((owner, entry / count))
        by_constraint = np.lexsort((entry, owner))
        return [by_entry, by_constraint, np.lexsort((-entry, -owner, stated))]

    def by_distance(self, among: Indices, anchor: int) -> Indices:
        """The members `among`, the nearest to `anchor` first. Neighbours share a variable."""
        holds = self._variables[among]
        graph = sp.block_array([[None, holds], [holds.T, None]], format="csr")
        reached = breadth_first_order(
            graph, int((among == anchor).argmax()), return_predecessors=False
        )
        return among[reached[reached < len(among)]]

    def behind(self, members: Indices, ray: Floats) -> Indices:
        """The `members` in the ray's support."""
        return members[self.rows[members] @ abs(ray) > 0]
