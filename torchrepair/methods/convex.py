"""The exact method of the paper's appendix, for when θ reaches only b and c."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..conic.builder import Builder
from ..conic.certificate import solve_checked
from ..conic.kkt import polish
from ..conic.proofs import infeasibility_proof, unboundedness_proof
from ..conic.sides import Side
from ..solvers import Array, ConeDims, back_ends
from .subproblem import Subproblem
from .task import Points, Proposal, Task

_PASSES = 4
_POLISH_SIZE = 1000  # variables and rows


def uses_simplex(task: Task) -> bool:
    """Whether the subproblems are LPs that go to HiGHS."""
    linear = task.program.structure.dims.polyhedral and not task.cost.smooth.any()
    return linear and task.settings.solver in (None, "highs")


def minimize(task: Task, constrain: Callable[[Subproblem, Array], None]) -> tuple[Proposal, Array]:
    """The least r under `constrain(subproblem, elements)`, and where that is proved least.

    A solver's tolerances are absolute near zero, so a repair that turns out far cheaper than
    was guessed is solved again in its own units.
    """
    size = task.typical_objective(0.5 if uses_simplex(task) else 1.0)
    proposal = Proposal(
        task.theta0.copy(), np.zeros(len(task), bool), {}, task.program.structure.dims.polyhedral
    )
    proved, todo = np.zeros(len(task), bool), np.arange(len(task))
    for _ in range(_PASSES):
        part = task.take(todo)
        sub = Subproblem(part, size[todo])
        constrain(sub, todo)
        data = sub.builder.build()
        solution, checked = solve_checked(data, task.settings, 1e-6, task.patient)
        vertex = back_ends(data.structure, task.settings.solver)[0] == "highs"
        if not vertex and data.structure.m + data.structure.n <= _POLISH_SIZE:
            solution = polish(data, solution)
        theta, good = sub.theta(solution), solution.has_point & (checked | ~proved[todo])
        proposal.theta[todo[good]], proposal.found[todo[good]] = theta[good], True
        proved[todo[good]] = checked[good]
        sizes, solutions = proposal.solved = proposal.solved or (size.copy(), solution)
        if solution.y.shape[1] == solutions.y.shape[1]:
            sizes[todo[good]] = size[todo[good]]
            solutions.put(todo[good], solution.take(np.flatnonzero(good)))
        for side, point in sub.points(solution).items():
            proposal.points.setdefault(side, np.zeros((len(task), side.width)))[todo[good]] = point[
                good
            ]
        found = abs(part.objective(theta))
        moved = (abs(part.change(theta)) > 1e-9 * part.unit).any(1)
        again = good & moved & (found > 0) & (found < (1e-5 if vertex else 1e-3) * size[todo])
        size[todo[again]], todo = found[again], todo[again]
        if not len(todo):
            break
    return proposal, proved


def least_repair(
    task: Task, sides: tuple[Side, ...], room: Points | None = None
) -> tuple[Proposal, Array]:
    """The appendix's program, on the closed cones less `room`. `settle` then steps inside."""

    def constrain(sub: Subproblem, elements: Array) -> None:
        for side in sides:
            rows = sub.add_side(side)
            if room:
                sub.builder.add_constant(rows, -room[side][elements])

    return minimize(task, constrain)


def with_small_points(task: Task, price: float) -> Proposal:
    """The least repair when the points' size has a price too."""

    def constrain(sub: Subproblem, _: Array) -> None:
        for side in task.sides:
            sub.add_side(side)
            p = sub.sides[side][0]
            sub.builder.minimize_quadratic(p, p, price)

    return minimize(task, constrain)[0]


def repair_at(task: Task, points: Points) -> Proposal:
    """The least repair that makes these very points feasible, which is convex in any θ."""

    def constrain(sub: Subproblem, elements: Array) -> None:
        for side, point in points.items():
            sub.add_side(side, point=point[elements], hold=True, kept=task.touched(side))

    return replace(minimize(task, constrain)[0], points=points)


def _relax(sub: Subproblem, sides: tuple[Side, ...]) -> None:
    """Leave out the blocks whose matrix entries may change. What remains is convex."""
    for side in sides:
        sub.add_side(side, kept=~sub.task.touched(side, matrix_only=True))


def lower_bound(task: Task) -> Array:
    """No repair costs less than this."""
    proposal, proved = minimize(task, lambda sub, _: _relax(sub, task.sides))
    return np.where(proved, task.cost_of(proposal.theta), -np.inf)


def is_unrepairable(task: Task) -> Array:
    """Whether a checked ray shows that no allowed θ makes both sides feasible."""
    primal, dual = task.program.sides
    data, proved = task.program.data(task.theta0), np.zeros(len(task), bool)
    for side, proof in ((primal, infeasibility_proof), (dual, unboundedness_proof)):
        if side not in task.sides and (side is primal or task.program.has_objective):
            proved |= proof(data, task.settings).any(1)
    if task.sides and not proved.all():
        sub = Subproblem(task, task.typical_objective(1.0))
        _relax(sub, task.sides)
        proved |= infeasibility_proof(sub.builder.build(), task.settings).any(1)
    return proved


def check_best_objective(task: Task) -> None:
    if task.cost.counted.any():
        raise ValueError("best_objective=True needs a convex metric. Use L1 in place of L0.")
    if not task.is_convex or len(task.slopes[task.program.sides[1]].k):
        raise ValueError(
            "best_objective=True needs a convex search, so the repaired parameters must not "
            "multiply a variable, in a constraint or in the objective. Repair only bounds and "
            "right-hand sides, or drop best_objective."
        )


def with_best_objective(task: Task, least: Proposal, room: Points | None = None) -> Proposal:
    """Among the least repairs, one under which the problem's own objective is least."""
    primal = task.program.sides[0]
    size = abs(task.objective(least.theta))
    sub = Subproblem(task, np.where(size > 0, size, 1), tie=0.0)
    rows = sub.add_side(primal)
    if room:
        sub.builder.add_constant(rows, -room[primal])
    first = sub.builder.build()
    found, checked = solve_checked(first, task.settings, 1e-6)

    # The solutions of a convex QP are its feasible points that share Pv and cᵀv with one of them.
    builder, P = Builder(len(task)), first.structure.P
    v = builder.embed(first)
    builder.equal(P, first.P, v, P.dot(first.P, found.x))
    slack = 1e-12 if uses_simplex(task) else 1e-7
    budget = builder.rows(ConeDims(nonneg=1), (first.c * found.x).sum(1, keepdims=True) + slack)
    builder.add(budget, v, -first.c)
    builder.minimize_objective(task.scaled(task.theta0), sub.sides[primal][0])
    in_constant = (
        task.program.constant_term[0].toarray()[:, task.free] * sub.unit / task.objective_unit
    )
    split = sub.down >= 0
    builder.minimize(sub.up, in_constant + 1e-8 * split)
    builder.minimize(sub.down[split], 1e-8 - in_constant[:, split])
    best, _ = solve_checked(builder.build(), task.settings, 1e-6)
    if not (checked & best.has_point).all():
        return replace(least, found=np.zeros(len(task), bool))
    return Proposal(sub.theta(best), least.found, sub.points(best), least.exact)
