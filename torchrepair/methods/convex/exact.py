"""The exact method of the paper's appendix, for when θ reaches only b and c:

    minimize  r(θ)  over θ and p,  subject to  H(θ) p ∈ K for each system,  τ = 1.

That is one convex program, whose multipliers prove a lower bound. Where θ also reaches A, the same
program without the blocks that it reaches there is a relaxation: it gives a lower bound, or a ray
that shows that there is no repair.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ...certify.backward_error import dual_value, is_exact_vertex
from ...certify.checked_solve import Test, solve_checked
from ...certify.evidence import LowerBound
from ...certify.verdict import OPTIMALITY_GAP
from ...conic.arrays import Floats, Indices, Mask
from ...conic.data import ConeData, Solution
from ...conic.kkt import polish
from ...conic.systems import Margins, Points, System
from ...log import log
from ...solvers import gives_vertices
from ..problem.options import Purpose
from ..problem.problem import RepairProblem
from ..problem.proposal import Proposal, SolvedSubproblem
from ..problem.subproblem import SUBPROBLEM_TOL, Subproblem


@dataclass(frozen=True)
class _Rescaling:
    """A solver's tolerances are absolute near zero, so a repair that turns out far cheaper than
    was guessed is solved again, with the objective scaled by its cost."""

    # The ratio of the cost to the guess under which it is. A vertex keeps two more digits than an
    # interior point does.
    vertex_ratio: float = 1e-5
    interior_ratio: float = 1e-3
    # Each pass gains at least three orders of magnitude.
    passes: int = 4
    # The relative gap between cost and bound past which the true weights are tried, in place of
    # those that `Subproblem` has raised.
    gap: float = OPTIMALITY_GAP / 2
    # The repair under the true weights is taken if it is cheaper by `rtol`, relatively.
    rtol: float = 1e-5


_RESCALING = _Rescaling()
_POLISH_SIZE = 1000  # variables and rows, past which Newton's method costs more than the solve


class Least(NamedTuple):
    proposal: Proposal
    bound: LowerBound  # on r
    # For one element: the program that gave the proposal, with its solution.
    source: tuple[Subproblem, Solution] | None = None


_Constrain: TypeAlias = Callable[[Subproblem, Indices], None]


def minimize(problem: RepairProblem, constrain: _Constrain, *, prove: bool) -> Least:
    """The least r under the constraints that `constrain(subproblem, elements)` adds."""
    count = len(problem)
    exact = problem.structure.dims.polyhedral
    proposal = Proposal(problem.theta0.copy(), np.zeros(count, bool), {}, exact)
    bound = LowerBound.none(count)
    # The first guess at the cost: the median price for a simplex method, whose digits reach both
    # ways, and otherwise the dearest.
    size = problem.typical_objective(0.5 if problem.uses_simplex else 1.0)
    dearest = problem.typical_objective(1.0)
    todo = np.arange(count)
    has_passed = np.zeros(count, bool)
    source = None
    for _ in range(_RESCALING.passes):
        part = problem.take(todo)
        sub = Subproblem(part, size[todo])
        constrain(sub, todo)
        data, solution, passed = _solve(sub)
        good = solution.has_point & (passed | ~has_passed[todo])
        has_passed[todo[good]] = passed[good]
        theta = _keep(proposal, sub, solution, todo, good)
        if count == 1 and good[0]:
            source = sub, solution
        found = abs(part.objective(theta))
        ratio = (
            _RESCALING.vertex_ratio
            if gives_vertices(data.structure, sub.problem.settings.solver)
            else _RESCALING.interior_ratio
        )
        again = good & part.has_moved(theta) & (found > 0) & (found < ratio * size[todo])
        if prove:
            bound = bound.joined(sub.lower_bound(data, solution).only(passed & ~again), todo)
        # Under a guess that is far too small, the dearest entries look as if they could not change.
        too_small = ~proposal.found[todo] & (size[todo] < ratio * dearest[todo])
        again |= too_small
        size[todo[again]] = np.where(too_small, dearest[todo], found)[again]
        if not len(todo := todo[again]):
            break
        log.debug("retry: scaled by the repair's cost, which is far from the guess")
    if not problem.cost.functions:
        bound = bound.joined(LowerBound.of_norms(count))
    if prove:
        bound = _with_true_weights(problem, constrain, proposal, bound)
    return Least(proposal, bound.converted(1.0, power=problem.cost.power), source)


def _with_true_weights(
    problem: RepairProblem, constrain: _Constrain, proposal: Proposal, bound: LowerBound
) -> LowerBound:
    """Where the bound falls short, an entry that is all but free may be worth moving very far."""
    cost = problem.objective(proposal.theta)
    is_short = cost - bound.values > _RESCALING.gap * abs(cost)
    todo = np.flatnonzero(proposal.found & is_short & problem.has_moved(proposal.theta))
    for _ in range(_RESCALING.passes):
        if not len(todo := todo[cost[todo] != 0]) or not problem.settings.seconds_left:
            break
        log.debug("retry: with the true weights, as the multipliers prove no bound under them")
        sub = Subproblem(problem.take(todo), abs(cost[todo]), true_weights=True)
        constrain(sub, todo)
        data, solution, passed = _solve(sub, prefer=lambda *point: np.isfinite(dual_value(*point)))
        new = sub.problem.objective(sub.theta(solution))
        cheaper = passed & (new < cost[todo] - _RESCALING.rtol * abs(cost[todo]))
        _keep(proposal, sub, solution, todo, cheaper)
        again = cheaper & (abs(new) < _RESCALING.interior_ratio * abs(cost[todo]))
        bound = bound.joined(sub.lower_bound(data, solution).only(passed & ~again), todo)
        cost[todo] = new
        todo = todo[again]
    return bound


def _solve(sub: Subproblem, prefer: Test | None = None) -> tuple[ConeData, Solution, Mask]:
    """The program, its solution, and where that passed its checks."""
    data = sub.builder.build()
    settings = sub.problem.settings
    is_vertex = gives_vertices(data.structure, settings.solver)
    solution, passed = solve_checked(
        data,
        settings,
        SUBPROBLEM_TOL,
        verify_infeasible=not sub.problem.policy.is_large_lp,
        prefer=prefer or (is_exact_vertex if is_vertex else None),
    )
    is_small = data.structure.m + data.structure.n <= _POLISH_SIZE
    # A layer gives linear constraints no margin, and has no plain solve to ask for one.
    must_be_exact = (
        sub.problem.policy.purpose is Purpose.GRADIENT and data.structure.dims.polyhedral
    )
    if (is_small or must_be_exact) and not prefer and not is_vertex:
        solution = polish(data, solution, deadline=settings.deadline)
    return data, solution, passed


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
    problem: RepairProblem,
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

    return minimize(problem, constrain, prove=prove)


def with_small_points(problem: RepairProblem, price: float) -> Proposal:
    """The least repair under r(θ) + price ‖p‖² / 2, with r scaled to near 1."""

    def constrain(sub: Subproblem, _: Indices) -> None:
        for system in problem.systems:
            sub.add_system(system)
            p = sub.systems[system].p
            sub.builder.minimize_quadratic(p, p, price)

    return minimize(problem, constrain, prove=False).proposal


def repair_at(problem: RepairProblem, points: Points, near: Floats) -> Proposal:
    """The least repair that makes these very points feasible.

    That is convex in any θ of a DPP problem. Any other is linearized at `near`.
    """

    def constrain(sub: Subproblem, elements: Indices) -> None:
        for system, point in points.items():
            touched = problem.free.touched(system)
            sub.add_system(system, near[elements], point[elements], fixed_point=True, kept=touched)

    return replace(minimize(problem, constrain, prove=False).proposal, points=points)


def _relax(sub: Subproblem, systems: tuple[System, ...]) -> None:
    """Leave out the blocks whose matrix entries may change. What remains is convex."""
    for system in systems:
        kept = ~sub.problem.free.touched(system, matrix_only=True)
        sub.add_system(system, kept=None if kept.all() else kept)


def lower_bound(problem: RepairProblem) -> LowerBound:
    return minimize(problem, lambda sub, _: _relax(sub, problem.systems), prove=True).bound


def impossibility(problem: RepairProblem) -> LowerBound:
    """Infinite where a checked ray shows that no allowed θ makes both systems feasible."""
    data = problem.program.data(problem.theta0)
    bound = LowerBound.none(len(problem))
    for system in problem.program.systems:
        if system not in problem.systems and (not system.is_dual or problem.program.has_objective):
            bound = bound.joined(LowerBound.by_ray(data, problem.settings, of_dual=system.is_dual))
    if problem.systems and not bound.is_infinite.all():
        sub = Subproblem(problem, problem.typical_objective(1.0))
        _relax(sub, problem.systems)
        bound = bound.joined(LowerBound.by_ray(sub.builder.build(), problem.settings))
    return bound
