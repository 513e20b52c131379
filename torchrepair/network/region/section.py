"""A slice of the region in two dimensions, for a picture of the repair."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from ...conic.arrays import Floats, divisor, finite_part
from ..data.weights import Values
from .counterexamples import CounterexampleSearch
from .repairs import RegionRepairer

# The least and the most points along a side. Each point takes two solves, so within that range the
# programs and inputs of all the points hold at most `_NUMBERS` numbers.
_SIDES = (8, 32)
_NUMBERS = 2**19


class Section(NamedTuple):
    names: list[str]  # of the entries of the input that vary: one or two
    ticks: list[Floats]  # their values
    # For each point, with the first entry along the rows: about how far θ is inside the solvable
    # set, in standard deviations of the outputs. It is negative exactly if θ is not certified.
    before: Floats
    after: Floats


def section_of(repairer: RegionRepairer, values: Values) -> Section | None:
    """Through the worst input, along the entries that move the outputs most. None if time is up."""
    return repairer.passes.ranks.from_first(lambda: _section(repairer, values))


def _section(repairer: RegionRepairer, values: Values) -> Section | None:
    domain = repairer.domain
    separator = repairer.passes.separator
    first = repairer.passes.weights.as_they_are()
    point = repairer.worst_input
    if point is None or not len(varying := domain.width.nonzero()[:, 0]):
        return None
    varying = varying[domain.width[varying].argsort(descending=True, stable=True)[: _SIDES[1] ** 2]]
    is_far = point - domain.low < domain.high - point
    across = point.repeat(len(varying), 1)
    across[range(len(varying)), varying] = domain.high.where(is_far, domain.low)[varying]
    search = CounterexampleSearch(domain, separator, first)
    if len(found := search.judged(across)) < len(across):
        return None
    entries = sorted(varying[np.argsort(found.violation, kind="stable")[:2]].tolist())

    size = separator.program.structure.size + len(point)
    side = int(np.clip((_NUMBERS / size) ** 0.5, *_SIDES))
    ticks = [np.linspace(float(domain.low[k]), float(domain.high[k]), side) for k in entries]
    grid = np.stack(np.meshgrid(*ticks), -1)
    points = point.repeat(grid[..., 0].size, 1)
    points[:, entries] = domain.rounded(torch.from_numpy(grid).reshape(len(points), -1))
    spread = finite_part(domain.theta(first, points)).std(0)
    depths = []
    for weights in (first, values):
        found = CounterexampleSearch(domain, separator, weights).judged(points)
        if len(found) < len(points):
            return None
        with np.errstate(all="ignore"):
            distance = abs(1 - found.violation) / np.linalg.norm(found.normal * spread, axis=1)
        # A point with no cut is deep inside, or else hopeless.
        distance = divisor(np.fmin(distance, finite_part(distance).max() or 1.0))
        depths.append(np.where(found.is_unsolvable, -distance, distance).reshape(grid.shape[:-1]))
    places = (np.unravel_index(k, domain.shape) for k in entries)
    return Section([f"input{list(map(int, at)) or ''}" for at in places], ticks, *depths)
