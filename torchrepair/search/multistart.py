"""Refine several starts of each element as one batch, and certify the best of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ..conic.systems import Margins, System
from ..core.arrays import Floats, Indices
from ..core.log import log
from ..exact.convex import repair_at
from ..exact.instances import Instances
from ..exact.proposal import Proposal
from ..margin.candidates import constant_margins
from ..margin.deep_point import requested_margins
from ..margin.incumbent import OPTIMALITY_GAP, Incumbent
from .newton import sharpened
from .refine import refine
from .starts import Starts, several_starts
from .violation import points_at


@dataclass(frozen=True)
class _Tolerances:
    """Violations are in scaled units, with τ = 1."""

    # A system with a smaller violation at θ0 is not at fault: that is a solver's error.
    at_fault: float = 1e-8
    # An end point with a larger one would not pass the certificate as it is,
    feasible: float = 1e-7
    # but up to this one, the step inside can still make up for it.
    nearly_feasible: float = 1e-3
    # How many end points, in order of merit, are offered before giving up.
    offered: int = 3
    # Refinement's share of the time. The rest is for certifying what it found.
    time_share: float = 0.7


_TOL = _Tolerances()


def refine_from(instances: Instances, first: Floats, found: Incumbent) -> None:
    """Most often one system is at fault and the other survives its repair, so try that first."""
    systems = instances.systems
    if len(systems) > 1:
        violated = points_at(instances, instances.theta0, systems).violation > _TOL.at_fault
        systems = tuple(compress(systems, np.any(violated, axis=0))) or systems
    again = _refine_systems(instances, np.arange(len(instances)), systems, first, found)
    if len(again) and systems != instances.systems:
        log.debug("retry: on both systems, as the repair of one did not certify")
        _refine_systems(instances.take(again), again, instances.systems, first[again], found)


def _refine_systems(
    instances: Instances,
    index: Indices,
    systems: tuple[System, ...],
    first: Floats,
    found: Incumbent,
) -> Indices:
    """`instances` holds the elements `index`. Gives those whose best start did not certify."""
    if not systems or not instances.settings.seconds_left:
        return index[:0]
    count, starts = instances.policy.starts, several_starts(instances, first)
    hurried = instances.with_share_of_time(_TOL.time_share)
    ends = refine(hurried.take(starts.group), starts, systems)
    found.cut_short |= not hurried.settings.seconds_left
    stranded = ends.violation > _TOL.nearly_feasible
    ranking = np.lexsort((ends.merit.reshape(-1, count), stranded.reshape(-1, count)))
    wanted, disappointed = np.ones(len(instances), bool), np.zeros(len(instances), bool)
    for rank in range(min(count, _TOL.offered)):
        pick = np.arange(len(instances)) * count + ranking[:, rank]
        before = found.best.cost[index]
        proposal = ends.proposal.take(pick)
        proposal.found &= wanted
        margins = requested_margins(instances, proposal)
        proposal = _finish(hurried, instances, proposal, ends.violation[pick], margins)
        if instances.policy.differentiable:
            if not margins and not instances.structure.dims.polyhedral and proposal.found.any():
                margins = constant_margins(instances, proposal)
            proposal = replace(sharpened(instances, proposal, margins), exact=True)
        certified = found.offer(instances, proposal, index)
        found.keep_margins(margins, index, found.best.cost[index] < before)
        if found.best.cost[index[0]] < before[0]:
            found.path = ends.paths[pick[0]]
        best = found.best.cost[index] ** instances.cost.power
        wanted &= ~certified.ok & (ends.merit[pick] * (1 + OPTIMALITY_GAP) < best)
        disappointed |= wanted
        if not wanted.any():
            break
    return index[disappointed | ~found.best.ok[index]]


def _finish(
    hurried: Instances,
    instances: Instances,
    proposal: Proposal,
    violation: Floats,
    margins: Margins | None,
) -> Proposal:
    """Give the picked starts the user's margin, or remove what violation they have left."""
    if margins:
        wanted = proposal.found
        proposal = refine(hurried, Starts.single(proposal.theta), tuple(margins), margins).proposal
        proposal.found &= wanted
    elif len(rough := np.flatnonzero(proposal.found & (violation > _TOL.feasible))):
        exact = repair_at(instances.take(rough), proposal.take(rough).points)
        proposal.theta[rough[exact.found]] = exact.theta[exact.found]
        proposal.found[rough] = exact.found | (violation[rough] <= _TOL.nearly_feasible)
    return proposal
