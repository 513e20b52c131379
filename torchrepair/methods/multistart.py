"""Refine several starts of each element as one batch, and certify the best of them."""

from __future__ import annotations

import numpy as np

from ..conic.sides import Side
from ..solvers import Array
from .convex import repair_at
from .incumbent import SAME, Incumbent
from .margin import requested_room
from .refine import Refined, refine
from .starts import Starts, several_starts
from .task import Proposal, Task
from .violation import points_at

_TRIED = 3  # starts, in order of merit
_FEASIBLE, _NEARLY_FEASIBLE = 1e-7, 1e-3


def refine_from(task: Task, seed: Array, found: Incumbent) -> None:
    """Most often one side is at fault and the other survives its repair, so try that first."""
    sides = task.sides
    if len(sides) > 1:
        violated = points_at(task, task.theta0, sides)[1] > 1e-8
        sides = tuple(side for k, side in enumerate(sides) if violated[:, k].any()) or sides
    again = _refine_sides(task, np.arange(len(task)), sides, seed, found)
    if len(again) and sides != task.sides:
        _refine_sides(task.take(again), again, task.sides, seed[again], found)


def _refine_sides(
    task: Task, index: Array, sides: tuple[Side, ...], seed: Array, found: Incumbent
) -> Array:
    """`task` holds the elements `index`. Gives those whose best start did not certify."""
    if not sides or not task.settings.seconds_left:
        return index[:0]
    count, starts, sooner = task.options.starts, several_starts(task, seed), task.sooner(0.7)
    ends = refine(sooner.take(starts.group), starts, sides)
    found.cut_short |= not sooner.settings.seconds_left
    stranded = ends.violation > _NEARLY_FEASIBLE
    ranking = np.lexsort((ends.merit.reshape(-1, count), stranded.reshape(-1, count)))
    wanted, disappointed = np.ones(len(task), bool), np.zeros(len(task), bool)
    for rank in range(min(count, _TRIED)):
        pick = np.arange(len(task)) * count + ranking[:, rank]
        before = found.best.cost[index]
        settled = found.offer(task, _finish(sooner, task, ends, pick, wanted), index)
        if found.best.cost[index[0]] < before[0]:
            found.path = ends.paths[pick[0]]
        cheaper = ends.merit[pick] * (1 + SAME) < found.best.cost[index] ** task.cost.power
        wanted &= ~settled.ok & cheaper
        disappointed |= wanted
        if not wanted.any():
            break
    return index[disappointed | ~found.best.ok[index]]


def _finish(sooner: Task, task: Task, ends: Refined, pick: Array, wanted: Array) -> Proposal:
    """Give the picked starts the user's margin, or remove what violation they have left."""
    proposal, violation = ends.proposal.take(pick), ends.violation[pick]
    proposal.found &= wanted
    if room := requested_room(task, proposal):
        return refine(sooner, Starts.single(proposal.theta), tuple(room), room).proposal
    if len(rough := np.flatnonzero(proposal.found & (violation > _FEASIBLE))):
        exact = repair_at(task.take(rough), proposal.take(rough).points)
        proposal.theta[rough[exact.found]] = exact.theta[exact.found]
        proposal.found[rough] = exact.found | (violation[rough] <= _NEARLY_FEASIBLE)
    return proposal
