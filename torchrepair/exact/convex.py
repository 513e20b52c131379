"""The exact method of the paper's appendix, for when θ reaches only b and c."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ..certify.checked_solve import Test, solve_checked
from ..certify.evidence import LowerBound
from ..certify.floorless import dual_value, is_exact_vertex
from ..conic.kkt import polish
from ..conic.systems import Margins, Points, System
from ..core.arrays import Floats, Indices, Mask
from ..core.cone_data import ConeData, Solution
from ..core.log import log
from ..instances.batch import Instances
from ..instances.proposal import Proposal, SolvedSubproblem
from ..instances.subproblem import SUBPROBLEM_TOL, Subproblem
from ..solvers import first_back_end, gives_vertices, solve_with


@dataclass(frozen=True)
class _Rescaling:
    """A solver's tolerances are absolute near zero, so a repair that turns out far cheaper than
    was guessed is solved again in its own units."""

    # How much cheaper: a vertex keeps two more digits than an interior point does.
    vertex_share: float = 1e-5
    interior_share: float = 1e-3
    # Each pass gains at least three orders of magnitude.
    passes: int = 4
    # Raised weights have bent the repair if the true ones give one that is cheaper by this share.
    least_gain: float = 1e-5
    # They may have, if the bound is short by this share: half of what `optimal` allows.
    shortfall: float = 5e-4


_RESCALING = _Rescaling()
# In scaled units: ten times the curvature that counts as zero in a pivot, and too little to show in
# the checks.
_RIDGE = 1e-10
_RIDGE_SIZE = 300  # variables and rows, past which dense pivots lose to a sparse method
_POLISH_SIZE = 1000  # variables and rows, past which Newton's method costs more than the solve


class Least(NamedTuple):
    proposal: Proposal
    bound: LowerBound  # on r
    # For one element: the program that gave the proposal, with its solution.
    source: tuple[Subproblem, Solution] | None = None


_Constrain: TypeAlias = Callable[[Subproblem, Indices], None]


def minimize(instances: Instances, constrain: _Constrain, *, prove: bool) -> Least:
    """The least r under the constraints that `constrain(subproblem, elements)` adds."""
    count = len(instances)
    exact = instances.structure.dims.polyhedral
    proposal = Proposal(instances.theta0.copy(), np.zeros(count, bool), {}, exact)
    bound = LowerBound.none(count)
    # The first guess at the cost: the median price for a simplex method, whose digits reach both
    # ways, and otherwise the dearest.
    size = instances.typical_objective(0.5 if instances.uses_simplex else 1.0)
    dearest = instances.typical_objective(1.0)
    todo = np.arange(count)
    has_passed = np.zeros(count, bool)
    source = None
    for _ in range(_RESCALING.passes):
        part = instances.take(todo)
        sub = Subproblem(part, size[todo])
        constrain(sub, todo)
        data, solution, passed = _solve(sub)
        good = solution.has_point & (passed | ~has_passed[todo])
        has_passed[todo[good]] = passed[good]
        theta = _keep(proposal, sub, solution, todo, good)
        if count == 1 and good[0]:
            source = sub, solution
        found = abs(part.objective(theta))
        share = (
            _RESCALING.vertex_share
            if gives_vertices(data.structure, sub.instances.settings.solver)
            else _RESCALING.interior_share
        )
        again = good & part.has_moved(theta) & (found > 0) & (found < share * size[todo])
        if prove:
            bound = bound.joined(sub.lower_bound(data, solution).only(passed & ~again), todo)
        # In units that are far too small, the dearest entries look as if they could not change.
        too_small = ~proposal.found[todo] & (size[todo] < share * dearest[todo])
        again |= too_small
        size[todo[again]] = np.where(too_small, dearest[todo], found)[again]
        if not len(todo := todo[again]):
            break
        log.debug("retry: in the repair's own units, as its cost is far from the guess")
    if not instances.cost.functions:
        bound = bound.joined(LowerBound.of_norms(count))
    if prove:
        bound = _with_true_weights(instances, constrain, proposal, bound)
    return Least(proposal, bound.converted(1.0, power=instances.cost.power), source)


def _with_true_weights(
    instances: Instances, constrain: _Constrain, proposal: Proposal, bound: LowerBound
) -> LowerBound:
    """Where the bound falls short, an entry that is all but free may be worth moving very far."""
    cost = instances.objective(proposal.theta)
    is_short = cost - bound.values > _RESCALING.shortfall * abs(cost)
    todo = np.flatnonzero(proposal.found & is_short & instances.has_moved(proposal.theta))
    for _ in range(_RESCALING.passes):
        if not len(todo := todo[cost[todo] != 0]) or not instances.settings.seconds_left:
            break
        log.debug("retry: with the true weights, as the multipliers prove no bound under them")
        sub = Subproblem(instances.take(todo), abs(cost[todo]), true_weights=True)
        constrain(sub, todo)
        data, solution, passed = _solve(sub, wish=lambda *point: np.isfinite(dual_value(*point)))
        new = sub.instances.objective(sub.theta(solution))
        cheaper = passed & (new < cost[todo] - _RESCALING.least_gain * abs(cost[todo]))
        _keep(proposal, sub, solution, todo, cheaper)
        again = cheaper & (abs(new) < _RESCALING.interior_share * abs(cost[todo]))
        bound = bound.joined(sub.lower_bound(data, solution).only(passed & ~again), todo)
        cost[todo] = new
        todo = todo[again]
    return bound


def _solve(sub: Subproblem, wish: Test | None = None) -> tuple[ConeData, Solution, Mask]:
    """The program, its solution, and where that passed its checks."""
    data = sub.builder.build()
    settings = sub.instances.settings
    is_vertex = gives_vertices(data.structure, settings.solver)
    solution, passed = solve_checked(
        data,
        settings,
        SUBPROBLEM_TOL,
        persist=not sub.instances.policy.is_large_lp,
        known=_by_active_set(sub, data),
        wish=wish or (is_exact_vertex if is_vertex else None),
    )
    is_small = data.structure.m + data.structure.n <= _POLISH_SIZE
    # A layer gives linear constraints no margin, and has no plain solve to ask for one.
    must_be_exact = sub.instances.policy.differentiable and data.structure.dims.polyhedral
    if (is_small or must_be_exact) and not wish and not is_vertex:
        solution = polish(data, solution, deadline=settings.deadline)
    return data, solution, passed


def _by_active_set(sub: Subproblem, data: ConeData) -> Solution | None:
    """A first answer to a small QP. That method is far faster, but needs curvature everywhere."""
    instances = sub.instances
    structure = data.structure
    is_qp = structure.dims.polyhedral and instances.cost.smooth[instances.free.index].all()
    if not (instances.settings.quickest and is_qp and structure.m + structure.n <= _RIDGE_SIZE):
        return None
    builder = sub.builder.copy()
    every = np.arange(structure.n)
    builder.minimize_quadratic(every, every, _RIDGE)
    first = first_back_end(structure, instances.settings.solver)
    return solve_with(first, builder.build(), instances.settings)


def _keep(
    proposal: Proposal, sub: Subproblem, solution: Solution, index: Indices, good: Mask
) -> Floats:
    """Write the `good` solutions, which are for the elements `index`, to the proposal. Gives θ."""
    theta = sub.theta(solution)
    at = index[good]
    proposal.theta[at] = theta[good]
    proposal.found[at] = True
    first = SolvedSubproblem(sub.size[:, 0].copy(), sub.true_weights.copy(), solution)
    solved = proposal.solved = proposal.solved or first
    # A part of the batch can lack some rows, such as bounds. The gradient checks what is kept.
    if solution.y.shape[1] == solved.solution.y.shape[1]:
        solved.size[at] = sub.size[good, 0]
        solved.true_weights[at] = sub.true_weights[good]
        solved.solution.put(at, solution.take(np.flatnonzero(good)))
    for system, point in sub.points(solution).items():
        points = proposal.points.setdefault(system, np.zeros((len(proposal.theta), system.width)))
        points[at] = point[good]
    return theta


def least_repair(
    instances: Instances,
    systems: tuple[System, ...],
    margins: Margins | None = None,
    *,
    prove: bool = False,
) -> Least:
    """The appendix's program, on the closed cones less `margins`."""

    def constrain(sub: Subproblem, elements: Indices) -> None:
        for system in systems:
            rows = sub.add_system(system)
            if margins:
                sub.builder.add_constant(rows, -margins[system][elements])

    return minimize(instances, constrain, prove=prove)


def with_small_points(instances: Instances, price: float) -> Proposal:
    """The least repair when the points' size has a price too."""

    def constrain(sub: Subproblem, _: Indices) -> None:
        for system in instances.systems:
            sub.add_system(system)
            p = sub.systems[system].p
            sub.builder.minimize_quadratic(p, p, price)

    return minimize(instances, constrain, prove=False).proposal


def repair_at(instances: Instances, points: Points, near: Floats) -> Proposal:
    """The least repair that makes these very points feasible.

    That is convex in any θ of a DPP problem. Any other is linearized at `near`.
    """

    def constrain(sub: Subproblem, elements: Indices) -> None:
        for system, point in points.items():
            touched = instances.free.touched(system)
            sub.add_system(system, near[elements], point[elements], hold=True, kept=touched)

    return replace(minimize(instances, constrain, prove=False).proposal, points=points)
