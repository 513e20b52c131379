"""What a repair changed, entry by entry, with each entry's share of the cost."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats
from ..instances.batch import Instances
from ..metrics.cost import NormTerm
from .report import ROWS


@dataclass(frozen=True)
class Change:
    name: str
    index: tuple[int, ...]
    old: float | complex
    new: float | complex
    share: float


@dataclass(frozen=True)
class Changes:
    """The dearest changes, and how many there are in all."""

    largest: list[Change]
    count: int


def _shares(instances: Instances, theta: Floats, sizes: Floats) -> Floats:
    """Each term's part of the cost, spread over its coordinates by what they add to it."""
    cost = instances.cost
    parts = np.zeros(theta.shape[1])
    moved = np.flatnonzero(sizes)
    if not len(moved):
        return parts
    totals = cost.term_values(theta, instances.theta0, instances.limits.weight)
    for term, total in zip(cost.terms, totals, strict=True):
        at = moved[term.covers[moved]]
        part = sizes[at]  # all there is to go by, for a function
        if isinstance(term, NormTerm):
            part = term.metric._parts(part * instances.limits.weight[0, at])
        parts[at] = part * abs(total[0]) / (part.sum() or 1)
    return parts / (parts.sum() or 1)


def changes_of(instances: Instances, theta: Floats) -> Changes:
    old = instances.theta0[0]
    new = theta[0]
    change = np.subtract(new, old, out=np.zeros(len(old)), where=old != new)
    sizes = instances.cost.pairs.sizes(change)
    shares = _shares(instances, theta, sizes)
    moved = np.flatnonzero(sizes)
    largest = []
    for k in moved[np.argsort(-shares[moved], kind="stable")][:ROWS]:
        layout = next(
            lay for lay in instances.cost.repairable if lay.slice.start <= k < lay.slice.stop
        )
        entry = layout.entries[(layout.coordinate == k - layout.slice.start).argmax()]
        index = tuple(map(int, np.unravel_index(entry, layout.shape)))
        before, after = (layout.entry(v[layout.slice], entry) for v in (old, new))
        largest.append(Change(layout.name, index, before, after, float(shares[k])))
    return Changes(largest, len(moved))
