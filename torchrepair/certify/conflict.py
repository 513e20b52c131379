"""A small irreducible infeasible subsystem (IIS): members that cannot all hold, though fewer can.

The cheapest evidence comes first. A ray gives a conflict, a bounded search looks for a smaller one,
and if its rows are linear, their rank shows that each is needed. What that leaves open goes to the
deletion filter of Chinneck and Dravnieks, "Locating minimal infeasible constraint sets in linear
programs", 1991, with each new ray as their sensitivity filter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.arrays import Indices, no_indices
from .circuits import needed_members
from .shrinking import Shrinking
from .subsystems import Subsystems

# The share of the time that is left for which a smaller conflict is sought.
_SEARCH_SHARE = 0.4


class Conflict(NamedTuple):
    members: Indices
    irreducible: bool  # whether each was proved to be needed


def small_conflict(subsystems: Subsystems, allowed: Indices) -> Conflict | None:
    """A conflict among the allowed members, if they are proved infeasible."""
    if not (core := subsystems.proved_core(allowed)):
        return None
    subsystems = subsystems.linear_part(core)
    allowed = subsystems.usable(allowed)
    core = Shrinking(subsystems.hurried(_SEARCH_SHARE), allowed, core).run()
    needed = no_indices()
    if subsystems.has_sparse_rays and subsystems.settings.seconds_left:
        arguments = subsystems.data, subsystems.members, *core, subsystems.settings
        needed = core.members[needed_members(*arguments)]
    return deletion_filter(subsystems, core.members, needed)


def deletion_filter(
    subsystems: Subsystems, conflict: Indices, needed: Indices | None = None
) -> Conflict:
    """A simplex ray is nearly irreducible already, so there members are dropped one by one. An
    interior-point ray blames every row that it can, so elsewhere they are dropped by halves."""
    conflict = np.sort(conflict)
    if not len(doubted := conflict if needed is None else np.setdiff1d(conflict, needed)):
        return Conflict(conflict, irreducible=True)
    subsystems = subsystems.within(conflict)
    proved = True
    pending = list(doubted[:, None]) if subsystems.has_sparse_rays else np.array_split(doubted, 2)
    while pending and subsystems.settings.seconds_left:
        if not len(dropped := np.intersect1d(pending.pop(), conflict)):
            continue
        feasible, core, _ = subsystems.test(np.setdiff1d(conflict, dropped))
        subsystems.tick()
        if core is not None:
            conflict = core
        elif len(dropped) > 1:
            pending += np.array_split(dropped, 2)
        else:
            proved &= feasible
    return Conflict(conflict, irreducible=proved and not pending)
