"""Among the least repairs under L1: one that changes few entries, each by a small share of itself.

The weights are tilted a little in favour of large entries. That only picks the entries; their
changes are those of the true weights, and must cost no more than before.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..conic.systems import Margins
from ..core.arrays import Floats, Mask, divisor
from ..core.cone_data import Solution
from ..core.log import log
from ..instances.batch import Instances
from ..instances.proposal import Proposal
from ..instances.subproblem import Subproblem
from .convex import Least, least_repair


@dataclass(frozen=True)
class _Tolerances:
    """Each pair is for a vertex, and for an interior point."""

    # The weights rise by up to this share: enough for the solver to tell all ranks apart.
    tilt: tuple[float, float] = (1e-4, 3e-3)
    # Costs within this share are equal,
    equal: tuple[float, float] = (1e-9, 1e-6)
    # and a change that is a smaller share of the cost is the solver's noise.
    noise: tuple[float, float] = (0.0, 1e-5)
    # The tilt of a first solve: a hundred times the solver's tolerance on a large LP. The cost and
    # its bound can be off by this share.
    first_tilt: float = 1e-5
    # Relative changes must fall by this share, or the first repair stays.
    least_gain: float = 1e-3
    # A reduced cost under this share of the price is zero.
    tied_share: float = 1e-6


_TOL = _Tolerances()


def for_first_solve(instances: Instances) -> Instances:
    """A large LP is not solved twice. Its weights are lowered at once, so its bound still holds."""
    if not (_is_l1(instances) and _is_tilted_at_once(instances)):
        return instances
    size = _sizes(instances)
    rank = np.ones(len(size))
    rank[size > 0] = _ranks(size[size > 0])
    return _with_weights_times(instances, 1 - _TOL.first_tilt * (1 - rank))


def plainest(instances: Instances, least: Least, margins: Margins | None) -> Proposal | None:
    """For one element. None, unless it is plainer than `least`."""
    has_choice = least.proposal.found[0] and len(instances.free) > 1
    if not (_is_l1(instances) and has_choice) or _is_tilted_at_once(instances):
        return None
    kind = int(not instances.uses_simplex)
    theta = least.proposal.theta
    changed = _changed(instances, theta, _TOL.noise[kind])
    size = _sizes(instances)
    tied = np.ones(len(size), bool)
    if instances.uses_simplex and least.source:
        tied = _tied(*least.source) | changed
        # A vertex changes few entries already.
        if not size[tied & ~changed].max(initial=0) > size[changed].min(initial=np.inf):
            return None
    elif not changed.any() or (changed.sum() == 1 and size[changed][0] == size.max()):
        return None

    log.debug("retry: with tilted weights, as other entries may repair it at the same cost")
    tilt = np.full(len(size), np.inf)
    tilt[tied] = 1 + _TOL.tilt[kind] * _ranks(size[tied])
    other = _least_under(instances, tilt, margins)
    kept = _changed(instances, other.theta, _TOL.noise[kind])
    if not (other.found[0] and kept.any() and _is_plainer(instances, other.theta, theta, kind)):
        return None
    most = instances.objective(theta)[0] * (1 + _TOL.equal[kind])
    if not instances.uses_simplex or instances.objective(other.theta)[0] > most:
        other = _least_under(instances, np.where(kept, 1, np.inf), margins)
    is_least = other.found[0] and instances.objective(other.theta)[0] <= most
    return other if is_least and _is_plainer(instances, other.theta, theta, kind) else None


def _tied(sub: Subproblem, solution: Solution) -> Mask:
    """The free coordinates whose change is worth its price. No least repair changes another."""
    up, down = np.split(solution.y[0, sub.builder.position[sub.signs]], 2)
    return np.minimum(up, down) <= _TOL.tied_share * (up + down)


def _least_under(instances: Instances, factor: Floats, margins: Margins | None) -> Proposal:
    """With the weights of the free coordinates times `factor`; an infinite one holds its entry."""
    is_allowed = np.isfinite(factor)
    allowed = np.isin(np.arange(instances.theta0.shape[1]), instances.free.index[is_allowed])
    part = _with_weights_times(instances, np.where(is_allowed, factor, 1)).only(allowed)
    return least_repair(part, instances.systems, margins).proposal


def _with_weights_times(instances: Instances, factor: Floats) -> Instances:
    weight = instances.limits.weight.copy()
    weight[:, instances.free.index] *= factor
    return replace(instances, limits=replace(instances.limits, weight=weight))


def _ranks(size: Floats) -> Floats:
    """From 0 for the largest to nearly 1."""
    return np.argsort(np.argsort(-size, kind="stable")) / len(size)


def _is_l1(instances: Instances) -> bool:
    cost = instances.cost
    return all(term.metric.order == 1 for term in cost.norms) and not cost.functions


def _is_tilted_at_once(instances: Instances) -> bool:
    return instances.policy.is_large_lp and instances.uses_simplex


def _sizes(instances: Instances) -> Floats:
    """What it costs to change each free coordinate by its own size."""
    moduli = instances.cost.pairs.moduli(instances.theta0)[0, instances.free.index]
    return instances.free_weight[0] * moduli


def _changed(instances: Instances, theta: Floats, noise: float) -> Mask:
    """One that is free of charge counts as changed, so it stays allowed."""
    weight = instances.free_weight[0]
    paid = weight * abs(instances.change(theta)[0])
    pairs = instances.cost.pairs.among(instances.free.index)
    return pairs.whole((paid > noise * paid.sum()) | (weight == 0))


def _is_plainer(instances: Instances, theta: Floats, rival: Floats, kind: int) -> bool:
    """Fewer entries; or else fewer that were zero; or else smaller changes for their sizes."""
    size = _sizes(instances)

    def score(values: Floats, factor: float) -> tuple[int, int, float]:
        changed = _changed(instances, values, _TOL.noise[kind])
        paid = instances.free_weight[0] * abs(instances.change(values)[0])
        relative = (paid / divisor(size))[changed & (size > 0)].sum()
        return changed.sum(), (changed & (size == 0)).sum(), factor * relative

    return score(theta, 1 + _TOL.least_gain) < score(rival, 1)
