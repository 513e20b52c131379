"""An irreducible conflict: rows that cannot all hold, though any smaller choice of them can."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ..solvers import Array, ConeData, Settings
from .canonical import Canonical, Role
from .certificate import certify
from .cones import cones_of
from .proofs import infeasibility_proof
from .restrict import restrict
from .scaling import Scaling

_FEW = 50


def _incidence(rows: Array, cols: Array, shape: tuple[int, int]) -> sp.csr_array:
    return sp.csr_array((np.ones(len(rows)), (rows, cols)), shape=shape)


class Members:
    """What a conflict is made of: single entries of constraints, and of variables' attributes.

    A member brings its own rows, and those that define the functions in it. Leaving it out thus
    also lifts the domain of those functions, as deleting the constraint would.
    """

    def __init__(self, canonical: Canonical, user_columns: Array) -> None:
        shape, cones = canonical.structure, cones_of(canonical.structure.dims)
        m, n, block = shape.m, shape.n, cones.block
        hidden = ~np.isin(shape.A.cols, user_columns)
        uses = _incidence(block[shape.A.rows[hidden]], shape.A.cols[hidden], (cones.block_count, n))
        on_hidden = (uses.sum(axis=1) > 0)[block]
        stated = canonical.role == Role.CONSTRAINT
        own = np.flatnonzero(stated | ((canonical.role == Role.ATTRIBUTE) & ~on_hidden))
        keys = np.where(stated, canonical.owner * (m + 1) + canonical.entry, -1 - block)[own]
        _, first, member = np.unique(keys, return_index=True, return_inverse=True)
        self.first_row = own[first]
        own_rows = _incidence(member, own, (len(first), m))

        # Definitions hang together through the variables that CVXPY added for them.
        defining = np.setdiff1d(np.arange(m), own)
        in_blocks = _incidence(defining, block[defining], (m, cones.block_count))
        links = (in_blocks.T @ in_blocks) @ uses
        count, part = connected_components(links.T @ links, directed=False)
        of_part = _incidence(np.arange(n), part, (n, count))
        needs = own_rows @ _incidence(np.arange(m), block, (m, cones.block_count)) @ uses @ of_part
        # A definition with no such variable is a bare domain condition of its constraint.
        bare, owners = defining[~on_hidden[defining]], canonical.owner.max() + 2
        speaks = np.flatnonzero(stated[self.first_row])
        by_owner = _incidence(
            speaks, canonical.owner[self.first_row[speaks]] + 1, (len(first), owners)
        )
        domains = by_owner @ _incidence(canonical.owner[bare] + 1, bare, (owners, m))
        self.rows = (own_rows + needs @ (in_blocks @ uses @ of_part).T + domains).tocsr()

    def rows_of(self, members: Array) -> Array:
        return np.bincount(self.rows[members].indices, minlength=self.rows.shape[1]) > 0

    def behind(self, members: Array, ray: Array) -> Array:
        """Those of the members that the ray makes use of."""
        return members[self.rows[members] @ abs(ray) > 0]


def _is_circuit(data: ConeData, members: Members, conflict: Array) -> bool:
    """Linear rows that a ray combines are irreducible if all but one are independent.

    One factorization shows that, in place of a solve for each row.
    """
    rows = members.rows_of(conflict)
    if not data.structure.dims.polyhedral or rows.sum() != len(conflict) or len(conflict) < _FEW:
        return False
    part = Scaling(restrict(data, rows)).scaled
    A = part.structure.A.csc(part.A[0])[1:]
    try:
        return bool(abs(splu((A @ A.T).tocsc()).U.diagonal()).min() > 1e-6)
    except RuntimeError:  # exactly singular
        return False


def irreducible_conflict(
    data: ConeData, members: Members, ray: Array, settings: Settings
) -> tuple[Array, bool]:
    """Shrink the members behind a checked ray. Also tells whether each was proved to be needed.

    A simplex ray is nearly irreducible already. An interior-point ray blames every row that it
    can, so there members are dropped by halves.
    """
    conflict = members.behind(np.arange(len(members.first_row)), ray)
    if _is_circuit(data, members, conflict):
        return conflict, True
    pending = (
        [conflict[k : k + 1] for k in range(len(conflict))]
        if data.structure.dims.polyhedral
        else [conflict]
    )
    proved = True
    while pending and settings.seconds_left:
        dropped = np.intersect1d(pending.pop(), conflict)
        if not len(dropped):
            continue
        rest, feasible = np.setdiff1d(conflict, dropped), True
        if len(rest):
            rows = members.rows_of(rest)
            part = restrict(data, rows)
            feasible = bool(certify(part, settings)[1][0])
            if not feasible and (proof := infeasibility_proof(part, settings)[0]).any():
                ray = np.zeros(len(rows))
                ray[rows] = proof
                conflict = members.behind(rest, ray)
                continue
        if len(dropped) > 1:
            pending += np.array_split(dropped, 2)
        else:
            proved &= feasible
    return conflict, proved and not pending
