"""An irreducible infeasible subsystem (IIS): members that cannot all hold, though any fewer can.

It is found by the deletion filter of Chinneck and Dravnieks, "Locating minimal infeasible
constraint sets in linear programs", 1991, with each new ray as their sensitivity filter.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import splu

from ..conic.restrict import restrict
from ..conic.scaling import Scaling
from ..core.arrays import Floats, Indices
from ..core.cone_data import ConeData
from ..solvers import Settings
from .certificate import certify
from .farkas import infeasibility_proof
from .members import Members


@dataclass(frozen=True)
class _Circuit:
    # With fewer members, a solve for each is cheap, and surer than a pivot's size.
    least_members: int = 50
    # A smaller pivot of AAᵀ, with rows of size 1, may be a zero that was rounded.
    least_pivot: float = 1e-6


_CIRCUIT = _Circuit()


class Conflict(NamedTuple):
    members: Indices
    irreducible: bool  # whether each was proved to be needed


def _is_circuit(data: ConeData, members: Members, conflict: Indices) -> bool:
    """Linear rows that a ray combines are irreducible if all but one are independent.

    One factorization shows that, in place of a solve for each row.
    """
    rows = members.rows_of(conflict)
    if (
        not data.structure.dims.polyhedral
        or rows.sum() != len(conflict)
        or len(conflict) < _CIRCUIT.least_members
    ):
        return False
    part = Scaling(restrict(data, rows)).scaled
    A = part.structure.A.csc(part.A[0])[1:]
    try:
        return bool(abs(splu((A @ A.T).tocsc()).U.diagonal()).min() > _CIRCUIT.least_pivot)
    except RuntimeError:  # exactly singular
        return False


def irreducible_conflict(
    data: ConeData, members: Members, ray: Floats, settings: Settings
) -> Conflict:
    """Shrink the members behind a checked ray (m,).

    A simplex ray is nearly irreducible already. An interior-point ray blames every row that it
    can, so there members are dropped by halves.
    """
    conflict = members.behind(np.arange(len(members.first_row)), ray)
    if _is_circuit(data, members, conflict):
        return Conflict(conflict, irreducible=True)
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
            feasible = bool(certify(part, settings).passed[0])
            if not feasible and (proof := infeasibility_proof(part, settings)[0]).any():
                ray = np.zeros(len(rows))
                ray[rows] = proof
                conflict = members.behind(rest, ray)
                continue
        if len(dropped) > 1:
            pending += np.array_split(dropped, 2)
        else:
            proved &= feasible
    return Conflict(conflict, irreducible=proved and not pending)
