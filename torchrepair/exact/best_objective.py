"""Among the least repairs, the one with the best optimal value."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..certify.checked_solve import solve_checked
from ..conic.builder import Builder
from ..conic.systems import Margins
from ..core.cone_dims import ConeDims
from ..instances.batch import Instances
from ..instances.proposal import Proposal
from ..instances.subproblem import SUBPROBLEM_TOL, Subproblem


@dataclass(frozen=True)
class _Tolerances:
    """In units where the least cost is 1."""

    # How much dearer the repair may get: about the error of a vertex, or of an interior point.
    vertex_slack: float = 1e-12
    interior_slack: float = 1e-7
    # A price on every change, too small to matter, so that one that buys nothing is not made.
    tie_price: float = 1e-8


_TOL = _Tolerances()


def check_best_objective(instances: Instances) -> None:
    if instances.cost.counted.any():
        raise ValueError("best_objective=True needs a convex metric. Use L1 in place of L0.")
    if not instances.is_convex or len(instances.free.slopes[instances.program.systems.dual].k):
        raise ValueError(
            "best_objective=True needs a convex search, so the repaired parameters must not "
            "multiply a variable, in a constraint or in the objective. Repair only bounds and "
            "right-hand sides, or drop best_objective."
        )


def with_best_objective(
    instances: Instances, least: Proposal, margins: Margins | None = None
) -> Proposal:
    """Among the least repairs, one under which the problem's own objective is least."""
    primal = instances.program.systems.primal
    size = abs(instances.objective(least.theta))
    sub = Subproblem(instances, np.where(size > 0, size, 1), break_ties=False)
    rows = sub.add_system(primal, kept=np.ones(primal.cones.size, bool))
    if margins:
        sub.builder.add_constant(rows, -margins[primal])
    first = sub.builder.build()
    found, checked = solve_checked(first, instances.settings, SUBPROBLEM_TOL)

    # The solutions of a convex QP are its feasible points that share Pv and cᵀv with one of them.
    builder = Builder(len(instances))
    P = first.structure.P
    v = builder.embed(first)
    builder.equal(P, first.P, v, P.dot(first.P, found.x))
    slack = _TOL.vertex_slack if instances.uses_simplex else _TOL.interior_slack
    budget = builder.rows(ConeDims(nonneg=1), (first.c * found.x).sum(1, keepdims=True) + slack)
    builder.add(budget, v, -first.c)
    builder.minimize_objective(instances.scaled(instances.theta0), sub.systems[primal].p)
    in_constant = (
        instances.program.constant_term[0].toarray()[:, instances.free.index]
        * sub.unit
        / instances.units.objective
    )
    split = sub.down >= 0
    builder.minimize(sub.up, in_constant + _TOL.tie_price * split)
    builder.minimize(sub.down[split], _TOL.tie_price - in_constant[:, split])
    best, _ = solve_checked(builder.build(), instances.settings, SUBPROBLEM_TOL)
    if not (checked & best.has_point).all():
        return replace(least, found=np.zeros(len(instances), bool))
    return Proposal(sub.theta(best), least.found, sub.points(best), least.exact)
