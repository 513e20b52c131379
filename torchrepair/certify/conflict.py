"""A small irreducible infeasible subsystem (IIS): members that cannot all hold, though fewer can.

It is found by the deletion filter of Chinneck and Dravnieks, "Locating minimal infeasible
constraint sets in linear programs", 1991, with each new ray as their sensitivity filter. The filter
ends at whichever IIS lies within its input, so a small input is sought first.
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import splu

from ..conic.restrict import restrict
from ..conic.scaling import Scaling
from ..core.arrays import Indices
from .subsystems import Subsystems


@dataclass(frozen=True)
class _Limits:
    # With fewer members, a solve for each is cheap, and surer than a pivot's size.
    least_circuit: int = 50
    # A smaller pivot of AAᵀ, with rows of size 1, may be a zero that was rounded.
    least_pivot: float = 1e-6
    # A conflict of so few members is as plain as any.
    small: int = 3
    # The share of the time that may go to finding a small input for the filter.
    search_share: float = 0.4


_LIMITS = _Limits()


class Conflict(NamedTuple):
    members: Indices
    irreducible: bool  # whether each was proved to be needed


def small_conflict(subsystems: Subsystems, allowed: Indices) -> Conflict | None:
    """A conflict among the allowed members, if they are proved infeasible."""
    if (core := subsystems.proved_core(allowed)) is None:
        return None
    members = subsystems.members
    settings = subsystems.settings
    deadline = time.monotonic() + _LIMITS.search_share * settings.seconds_left
    for order in members.orders():
        if len(core) > _LIMITS.small and time.monotonic() < deadline:
            found = _earliest(subsystems, order[np.isin(order, allowed)], deadline)
            core = found if found is not None and len(found) < len(core) else core
    return deletion_filter(subsystems, core)


def _earliest(subsystems: Subsystems, order: Indices, deadline: float) -> Indices | None:
    """The first member in this order to complete a conflict, with the nearest that it needs."""
    count, core = _shortest_prefix(subsystems, order, deadline)
    if core is None or len(core) <= _LIMITS.small:
        return core
    by_distance = subsystems.members.by_distance(order[:count], order[count - 1])
    _, nearby = _shortest_prefix(subsystems, by_distance, deadline)
    return nearby if nearby is not None and len(nearby) < len(core) else core


def _shortest_prefix(
    subsystems: Subsystems, order: Indices, deadline: float
) -> tuple[int, Indices | None]:
    """By bisection: its length, and its core, if any prefix is proved infeasible."""
    low = 0
    high = len(order) + 1
    core = None
    place = np.zeros(len(subsystems.members), int)
    place[order] = np.arange(len(order))
    while high - low > 1 and time.monotonic() < deadline:
        middle = (low + high) // 2
        if (found := subsystems.quick_test(order[:middle]).core) is None or not len(found):
            low = middle
        else:
            high = place[found].max() + 1
            core = found
    return high, core


def deletion_filter(subsystems: Subsystems, conflict: Indices) -> Conflict:
    """A simplex ray is nearly irreducible already, so there members are dropped one by one. An
    interior-point ray blames every row that it can, so elsewhere they are dropped by halves."""
    conflict = np.sort(conflict)
    if subsystems.has_sparse_rays and _is_circuit(subsystems, conflict):
        return Conflict(conflict, irreducible=True)
    subsystems = subsystems.within(conflict)
    proved = True
    pending = list(conflict[:, None]) if subsystems.has_sparse_rays else np.array_split(conflict, 2)
    while pending and subsystems.settings.seconds_left:
        if not len(dropped := np.intersect1d(pending.pop(), conflict)):
            continue
        feasible, core, _ = subsystems.test(np.setdiff1d(conflict, dropped))
        if core is not None:
            conflict = core
        elif len(dropped) > 1:
            pending += np.array_split(dropped, 2)
        else:
            proved &= feasible
    return Conflict(conflict, irreducible=proved and not pending)


def _is_circuit(subsystems: Subsystems, conflict: Indices) -> bool:
    """Linear rows that a ray combines are irreducible if all but one are independent.

    One factorization shows that, in place of a solve for each row.
    """
    rows = subsystems.members.rows_of(conflict)
    if rows.sum() != len(conflict) or len(conflict) < _LIMITS.least_circuit:
        return False
    part = Scaling(restrict(subsystems.data, rows)).data
    A = part.structure.A.csc(part.A[0])[1:]
    try:
        return bool(abs(splu((A @ A.T).tocsc()).U.diagonal()).min() > _LIMITS.least_pivot)
    except RuntimeError:  # exactly singular
        return False
