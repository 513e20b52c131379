"""A small irreducible infeasible subsystem (IIS): members that cannot all hold, though fewer can.

The stages are:

1. A Farkas ray gives a conflict.
2. `Shrinking` looks for a smaller one, within a few times the effort of the first.
3. If its rows are linear, their rank shows that each member is needed.
4. Any other member goes to the deletion filter of Chinneck and Dravnieks, "Locating minimal
   infeasible constraint sets in linear programs", 1991, with each new ray as their sensitivity
   filter.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle
from typing import NamedTuple

import numpy as np

from ...conic.arrays import Floats, Indices, no_indices
from .circuits import needed_members
from .subsystems import Core, Subsystems


@dataclass(frozen=True)
class _Effort:
    """Effort is counted in the entries of the programs solved, to be the same on any machine."""

    # The search stops at a conflict with this number of members, which is as plain as any.
    small: int = 3
    # The search's budget, as a multiple of the first solve's effort.
    multiple: float = 5.0
    # The budget if the first conflict has over `huge` members, as no gain would make it readable.
    multiple_if_huge: float = 1.0
    huge: int = 300
    # A huge conflict with this fraction of all members leaves too few for another: no search.
    nearly_all: float = 0.95
    # The budget with nonlinear cones, where each member costs the deletion filter a solve.
    multiple_if_curved: float = 15.0
    # The effort of setting up one solve.
    setup: int = 400
    # A try that cuts the conflict to this fraction is free, so a search that gains goes on.
    clear_gain: float = 0.8
    # The standard deviation of the logarithms of random prices: enough to move to a far vertex.
    spread: float = 2.0
    # The price of the last member in an order, where the first has 1.
    last_price: float = 1e5
    # The fraction of the time left that the search may take.
    time_fraction: float = 0.4


_EFFORT = _Effort()


class Shrinking:
    """`best` is the smallest conflict so far among the allowed members."""

    def __init__(self, subsystems: Subsystems, allowed: Indices, first: Core) -> None:
        self.best = first
        self._subsystems = subsystems
        self._members = subsystems.members
        self._allowed = allowed
        self._random = np.random.default_rng(0)
        is_vertex = len(first.members) <= subsystems.data.structure.n + 1
        is_huge = is_vertex and len(first.members) > _EFFORT.huge
        multiple = _EFFORT.multiple_if_huge if is_huge else _EFFORT.multiple
        if is_huge and len(first.members) > _EFFORT.nearly_all * len(allowed):
            multiple = 0.0
        if not subsystems.has_sparse_rays:
            multiple = _EFFORT.multiple_if_curved
        self._left = multiple * self._effort(allowed)

    def run(self) -> Core:
        """The searches take turns, one solve each."""
        is_linear = self._subsystems.has_sparse_rays
        earliest = self._earliest_by_price if is_linear else self._earliest_by_bisection
        searches = [
            earliest(order[np.isin(order, self._allowed)]) for order in self._members.orders()
        ]
        if is_linear:
            nearby = self._nearby()
            elsewhere = self._elsewhere()
            searches = [nearby, *searches[:2], nearby, elsewhere, nearby, searches[2], elsewhere]
        idle = 0
        for search in cycle(searches):
            if len(self.best.members) <= _EFFORT.small or self._left <= 0 or idle > len(searches):
                break
            idle = 0 if self._subsystems.settings.seconds_left and next(search, False) else idle + 1
        return self.best

    def _effort(self, chosen: Indices) -> float:
        return _EFFORT.setup + self._members.sizes[chosen].sum()

    def _try(
        self, chosen: Indices, prices: Floats | None = None, *, local: bool = False
    ) -> Core | None:
        found = self._subsystems.quick_core(chosen, prices, soft_bounds=local)
        size = len(found.members) if found else np.inf
        if size > _EFFORT.clear_gain * len(self.best.members):
            self._left -= self._effort(chosen)
        if found and size <= len(self.best.members):
            self.best = found
        return found

    def _earliest_by_price(self, order: Indices) -> Iterator[bool]:
        """Try the members on the same variables, at prices that rise along `order`."""
        size = np.inf
        while size > (size := len(self.best.members)):
            near = order[np.isin(order, self._members.on_variables_of(self.best.members))]
            rows = self._members.rows[near].tocoo()
            prices = np.ones(len(self.best.ray))
            prices[rows.col] = _EFFORT.last_price ** (rows.row / len(near))
            self._try(near, prices, local=True)
            yield True

    def _earliest_by_bisection(self, order: Indices) -> Iterator[bool]:
        """Find the first member in `order` to complete a conflict, and the nearest it needs."""
        for is_last in (False, True):
            low = 0
            core = self.best
            while (
                high := np.flatnonzero(np.isin(order, core.members)).max(initial=0) + 1
            ) > low + 1:
                middle = (low + high) // 2
                if found := self._try(order[:middle]):
                    core = found
                else:
                    low = middle
                yield True
            if not is_last:
                order = self._members.by_distance(order[:high], order[high - 1])

    def _nearby(self) -> Iterator[bool]:
        """Try the conflict's neighbours, if they are few.

        Then try the members on its variables, each time without one that has a small multiplier.
        """
        members = self._members
        around = members.on_variables_of(members.sharing_variables(self.best.members))
        around = np.intersect1d(around, self._allowed)
        if self._effort(around) < self._effort(self._allowed) / 2:
            self._try(around, local=True)
        tried = np.zeros(len(self._members), bool)
        while len(untried := self.best.members[~tried[self.best.members]]):
            near = np.intersect1d(self._members.on_variables_of(self.best.members), self._allowed)
            if len(near) == len(self.best.members):
                return
            weakest = untried[(self._members.rows[untried] @ abs(self.best.ray)).argmin()]
            tried[weakest] = True
            self._try(near[near != weakest], local=True)
            yield True

    def _elsewhere(self) -> Iterator[bool]:
        """Try all members at random prices, which lead to other vertices."""
        while True:
            prices = np.exp(_EFFORT.spread * self._random.normal(size=len(self.best.ray)))
            self._try(self._allowed, prices)
            yield True


class Conflict(NamedTuple):
    members: Indices
    irreducible: bool  # whether each was proved to be needed


def small_conflict(subsystems: Subsystems, allowed: Indices) -> Conflict | None:
    """A conflict among the allowed members, if they are proved infeasible."""
    if not (core := subsystems.proved_core(allowed)):
        return None
    subsystems = subsystems.linear_part(core)
    allowed = subsystems.usable(allowed)
    core = Shrinking(subsystems.with_time_fraction(_EFFORT.time_fraction), allowed, core).run()
    needed = no_indices()
    if subsystems.has_sparse_rays and subsystems.settings.seconds_left:
        arguments = subsystems.data, subsystems.members, *core, subsystems.settings
        needed = core.members[needed_members(*arguments)]
    return deletion_filter(subsystems, core.members, needed)


def deletion_filter(
    subsystems: Subsystems, conflict: Indices, needed: Indices | None = None
) -> Conflict:
    """Drop each member, but for those known to be `needed`, if the rest stays infeasible.

    A simplex ray is nearly irreducible already, so there members are dropped one by one. An
    interior-point ray blames every row that it can, so elsewhere they are dropped by halves.
    """
    conflict = np.sort(conflict)
    if not len(unproved := conflict if needed is None else np.setdiff1d(conflict, needed)):
        return Conflict(conflict, irreducible=True)
    subsystems = subsystems.within(conflict)
    proved = True
    pending = list(unproved[:, None]) if subsystems.has_sparse_rays else np.array_split(unproved, 2)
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
