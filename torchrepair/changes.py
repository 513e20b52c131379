"""What a repair changed, entry by entry, with each entry's share of the cost."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .methods.cost import NormTerm
from .methods.task import Task
from .report import ROWS
from .solvers import Array


@dataclass(frozen=True)
class Change:
    name: str
    index: tuple[int, ...]
    old: float
    new: float
    share: float


@dataclass(frozen=True)
class Changes:
    """The dearest changes, and how many there are in all."""

    largest: list[Change]
    count: int


def _shares(task: Task, theta: Array) -> Array:
    """Each term's part of the cost, spread over its coordinates by what they add to it."""
    cost, parts = task.cost, np.zeros(theta.shape[1])
    moved = np.flatnonzero(theta[0] != task.theta0[0])
    if not len(moved):
        return parts
    totals = cost.term_values(theta, task.theta0, task.weight)
    for term, total in zip(cost.terms, totals, strict=True):
        at = moved[term.covers[moved]]
        part = abs(theta[0, at] - task.theta0[0, at])  # all there is to go by, for a function
        if isinstance(term, NormTerm):
            part, order = part * task.weight[0, at], term.metric.order
            part = part ** (1 if math.isinf(order) else order) * (part > 0)
        parts[at] = part * abs(total[0]) / (part.sum() or 1)
    return parts / (parts.sum() or 1)


def changes_of(task: Task, theta: Array) -> Changes:
    shares, old, new = _shares(task, theta), task.theta0[0], theta[0]
    moved = np.flatnonzero(old != new)
    largest = []
    for k in moved[np.argsort(-shares[moved], kind="stable")][:ROWS]:
        layout = next(lay for lay in task.cost.repairable if lay.slice.start <= k < lay.slice.stop)
        entry = layout.entries[(layout.owner == k - layout.slice.start).argmax()]
        index = tuple(map(int, np.unravel_index(entry, layout.shape)))
        largest.append(Change(layout.name, index, float(old[k]), float(new[k]), float(shares[k])))
    return Changes(largest, len(moved))
