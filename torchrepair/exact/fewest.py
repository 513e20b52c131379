"""L0: reweighting, and for small LPs the fewest entries by mixed-integer programming.

A big-M model would need a bound on each change, and a wrong bound would make "optimal" false.
So the integer program only picks entries that meet every known conflict. If the LP stays
infeasible with those free, its ray names a new conflict: entries of which one must change.
This is the set-covering method of Parker and Ryan, "Finding the minimum weight IIS cover of an
infeasible system of linear inequalities", 1996. The reweighting is that of Candès, Wakin and Boyd,
"Enhancing sparsity by reweighted L1 minimization", 2008.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from ..certify.evidence import LowerBound
from ..certify.farkas import infeasibility_proof
from ..core.arrays import Floats, Mask
from ..core.cone_dims import ConeDims
from ..instances.batch import Instances
from ..instances.subproblem import Subproblem
from ..solvers.back_end import IntegerAnswer


@dataclass(frozen=True)
class _Limits:
    # The integer program is tried for this many entries, and given up after this many conflicts.
    # Both keep it to seconds.
    entries: int = 300
    conflicts: int = 400
    # Reweighting adds this share of the largest move to each, so that a zero can come back,
    floor_share: float = 1e-2
    # and this much, in case nothing has moved.
    least_floor: float = 1e-12


_LIMITS = _Limits()


class Fewest(NamedTuple):
    support: Mask | None  # over θ: entries that beat the known count, if any were found
    bound: LowerBound  # on the count


def reweighted(instances: Instances, theta: Floats) -> Instances:
    """The instances under L1 weights that make each change of theta cost about 1."""
    pairs = instances.cost.pairs.among(instances.free.index)
    unit = instances.free.unit.copy()
    unit[:, pairs.real] = unit[:, pairs.imag] = np.minimum(unit[:, pairs.real], unit[:, pairs.imag])
    move = pairs.moduli(instances.change(theta)) / unit
    small = _LIMITS.floor_share * move.max(1, keepdims=True) + _LIMITS.least_floor
    weight = instances.limits.weight.copy()
    old = instances.limits.weight[:, instances.free.index]
    counted = instances.cost.counted[instances.free.index] & instances.free.movable & (old > 0)
    weight[:, instances.free.index] = np.where(
        counted,
        instances.cost.copies[instances.free.index] / (unit * (move + small)),
        old,
    )
    return instances.reweighted(weight)


def is_small_lp(instances: Instances) -> bool:
    cost = instances.cost
    linear = instances.is_convex and instances.structure.dims.polyhedral
    counted = (cost.counted & cost.separable)[instances.free.index].all() and not cost.functions
    return bool(
        linear and counted and len(instances) == 1 and len(instances.free) <= _LIMITS.entries
    )


def _conflict(instances: Instances, chosen: Mask) -> Mask:
    """Entries outside `chosen`, one of which must change too. None, if no ray shows that."""
    sub = Subproblem(instances, instances.typical_objective(1.0))
    others = np.flatnonzero(~chosen)
    for system in instances.systems:
        sub.add_system(system)
    pinned = sub.builder.rows(ConeDims(zero=len(others)))
    sub.add_change(pinned, others, 1 / sub.unit[:, others])
    ray = infeasibility_proof(sub.builder.build(), instances.settings)[0]
    conflict = np.zeros(len(chosen), bool)
    conflict[others] = ray[sub.builder.position[pinned]] != 0
    return conflict


def fewest_entries(instances: Instances, known: float) -> Fewest:
    """Search for a repair of one element that changes fewer than `known` entries."""
    count = instances.cost.copies[instances.free.index] * (
        instances.limits.weight[0, instances.free.index] > 0
    )
    # A complex entry is chosen, and paid for, by its real part.
    pairs = instances.cost.pairs.among(instances.free.index)
    is_entry = ~np.isin(np.arange(len(count)), pairs.imag)
    conflicts: list[Mask] = []
    costless = (count == 0) & is_entry
    chosen = costless
    best = None
    bound = 0.0
    while len(conflicts) < _LIMITS.conflicts and instances.settings.seconds_left:
        # Grow the choice until it is enough, learning a conflict at each step.
        while (conflict := pairs.whole(_conflict(instances, pairs.whole(chosen))) & is_entry).any():
            conflicts.append(conflict)
            chosen = chosen.copy()
            chosen[(np.sum(conflicts, axis=0) * conflict).argmax()] = True
        if count @ chosen < known and instances.settings.seconds_left:
            best = chosen
            known = count @ chosen
        if not conflicts or known <= bound:
            break
        cover = milp(
            count,
            integrality=np.ones(len(count)),
            bounds=Bounds(0, 1),
            constraints=LinearConstraint(np.array(conflicts, float), lb=1),
            options={"time_limit": instances.settings.seconds_left, "mip_rel_gap": 0},
        )
        instances.options.tick()
        if cover.status != 0:
            break
        chosen = ((cover.x > 0.5) & is_entry) | costless
        bound = round(cover.fun)
        if known <= bound:
            break
    proved = LowerBound.on_solvers_word(IntegerAnswer(None, bound, out_of_time=False))
    if best is None:
        return Fewest(None, proved)
    support = instances.free.index[pairs.whole(best)]
    return Fewest(np.isin(np.arange(instances.theta0.shape[1]), support), proved)
