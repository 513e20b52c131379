"""L0: reweighting, and for small LPs the fewest entries by mixed-integer programming.

A big-M model would need a bound on each change, and a wrong bound would make "optimal" false.
So the integer program only picks entries that meet every known conflict. If the LP stays
infeasible with those free, its ray names a new conflict: entries of which one must change.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from ..conic.proofs import infeasibility_proof
from ..solvers import Array, ConeDims
from .subproblem import Subproblem
from .task import Task

_MAX_ENTRIES, _MAX_CONFLICTS = 300, 400


def reweighted(task: Task, theta: Array) -> Task:
    """The task under L1 weights that make each change of theta cost about 1."""
    move = abs(task.change(theta)) / task.unit
    small = 1e-2 * move.max(1, keepdims=True) + 1e-12
    weight, old = task.weight.copy(), task.weight[:, task.free]
    counted = task.cost.counted[task.free] & task.movable & (old > 0)
    weight[:, task.free] = np.where(
        counted, task.cost.copies[task.free] / (task.unit * (move + small)), old
    )
    return task.reweighted(weight)


def is_small_lp(task: Task) -> bool:
    cost = task.cost
    linear = task.is_convex and task.program.structure.dims.polyhedral
    counted = (cost.counted & cost.separable)[task.free].all() and not cost.functions
    return bool(linear and counted and len(task) == 1 and len(task.free) <= _MAX_ENTRIES)


def _conflict(task: Task, chosen: Array) -> Array:
    """Entries outside `chosen`, one of which must change too. None, if no ray shows that."""
    sub, others = Subproblem(task, task.typical_objective(1.0)), np.flatnonzero(~chosen)
    for side in task.sides:
        sub.add_side(side)
    pinned = sub.builder.rows(ConeDims(zero=len(others)))
    sub.add_change(pinned, others, 1 / sub.unit[:, others])
    ray = infeasibility_proof(sub.builder.build(), task.settings)[0]
    conflict = np.zeros(len(chosen), bool)
    conflict[others] = ray[sub.builder.position[pinned]] != 0
    return conflict


def fewest_entries(task: Task, known: float) -> tuple[Array | None, float]:
    """A mask over θ of entries that beat the `known` count, if any, and a bound on the count."""
    count = task.cost.copies[task.free] * (task.weight[0, task.free] > 0)
    conflicts: list[Array] = []
    chosen, best, bound = count == 0, None, 0.0
    while len(conflicts) < _MAX_CONFLICTS and task.settings.seconds_left:
        # Grow the choice until it is enough, learning a conflict at each step.
        while (conflict := _conflict(task, chosen)).any():
            conflicts.append(conflict)
            chosen = chosen.copy()
            chosen[(np.sum(conflicts, axis=0) * conflict).argmax()] = True
        if count @ chosen < known and task.settings.seconds_left:
            best, known = chosen, count @ chosen
        if not conflicts or known <= bound:
            break
        cover = milp(
            count,
            integrality=np.ones(len(count)),
            bounds=Bounds(0, 1),
            constraints=LinearConstraint(np.array(conflicts, float), lb=1),
            options={"time_limit": task.settings.seconds_left, "mip_rel_gap": 0},
        )
        task.options.tick()
        if cover.status != 0:
            break
        chosen, bound = (cover.x > 0.5) | (count == 0), round(cover.fun)
        if known <= bound:
            break
    if best is None:
        return None, bound
    return np.isin(np.arange(task.theta0.shape[1]), task.free[best]), bound
