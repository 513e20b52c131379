"""Choices among the least repairs: the plainest, or the one with the best optimal value.

Under L1, the plainest changes few entries, each by a small fraction of itself. To find it, the
weights are tilted a little in favour of large entries. That only picks the entries; their changes
are those of the true weights, and must cost no more than before.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...certify.checked_solve import solve_checked
from ...conic.arrays import Floats, Mask, divisor
from ...conic.builder import Builder
from ...conic.data import ConeDims, Solution
from ...conic.systems import Margins
from ...log import log
from ..problem.problem import RepairProblem
from ..problem.proposal import Proposal
from ..problem.subproblem import SUBPROBLEM_TOL, Subproblem
from .exact import Least, least_repair


class _Tolerances(NamedTuple):
    """All are relative: `tilt` to a weight, and the others to the least cost."""

    tilt: float  # the largest rise of a weight: enough for the solver to tell all ranks apart
    equal: float  # between costs that count as equal
    noise: float  # a change that costs less is the solver's noise
    slack: float  # the rise of the cost that a better objective may take: the solver's error


_AT_VERTEX = _Tolerances(tilt=1e-4, equal=1e-9, noise=0.0, slack=1e-12)
_AT_INTERIOR_POINT = _Tolerances(tilt=3e-3, equal=1e-6, noise=1e-5, slack=1e-7)
# The tilt of a large LP's only solve: a hundred times the solver's tolerance. It bounds the
# relative error of the cost and of its lower bound.
_FIRST_TILT = 1e-5
# A repair is plainer only if its sum of relative changes is lower by `_PLAINER_RTOL`, relatively.
_PLAINER_RTOL = 1e-3
# A reduced cost under `_TIED_RTOL` times the price is zero.
_TIED_RTOL = 1e-6
# A price on every change, against a least cost of 1, so that one that buys nothing is not made.
_TIE_PRICE = 1e-8


def _tolerances(problem: RepairProblem) -> _Tolerances:
    return _AT_VERTEX if problem.uses_simplex else _AT_INTERIOR_POINT


def for_first_solve(problem: RepairProblem) -> RepairProblem:
    """A large LP is not solved twice. Its weights are lowered at once, so its bound still holds."""
    if not (_is_l1(problem) and _is_tilted_at_once(problem)):
        return problem
    size = _sizes(problem)
    rank = np.ones(len(size))
    rank[size > 0] = _ranks(size[size > 0])
    return _with_weights_times(problem, 1 - _FIRST_TILT * (1 - rank))


def plainest(problem: RepairProblem, least: Least, margins: Margins | None) -> Proposal | None:
    """For one element. None, unless it is plainer than `least`."""
    has_choice = least.proposal.found[0] and len(problem.free) > 1
    if not (_is_l1(problem) and has_choice) or _is_tilted_at_once(problem):
        return None
    tol = _tolerances(problem)
    theta = least.proposal.theta
    changed = _changed(problem, theta)
    size = _sizes(problem)
    tied = np.ones(len(size), bool)
    if problem.uses_simplex and least.source:
        tied = _tied(*least.source) | changed
        # A vertex changes few entries already.
        if not size[tied & ~changed].max(initial=0) > size[changed].min(initial=np.inf):
            return None
    elif not changed.any() or (changed.sum() == 1 and size[changed][0] == size.max()):
        return None

    log.debug("retry: with tilted weights, as other entries may repair it at the same cost")
    tilt = np.full(len(size), np.inf)
    tilt[tied] = 1 + tol.tilt * _ranks(size[tied])
    other = _least_under(problem, tilt, margins)
    kept = _changed(problem, other.theta)
    if not (other.found[0] and kept.any() and _is_plainer(problem, other.theta, theta)):
        return None
    most = problem.objective(theta)[0] * (1 + tol.equal)
    if not problem.uses_simplex or problem.objective(other.theta)[0] > most:
        other = _least_under(problem, np.where(kept, 1, np.inf), margins)
    is_least = other.found[0] and problem.objective(other.theta)[0] <= most
    return other if is_least and _is_plainer(problem, other.theta, theta) else None


def _tied(sub: Subproblem, solution: Solution) -> Mask:
    """The free coordinates whose change is worth its price. No least repair changes another."""
    up, down = np.split(solution.y[0, sub.builder.position[sub.signs]], 2)
    return np.minimum(up, down) <= _TIED_RTOL * (up + down)


def _least_under(problem: RepairProblem, factor: Floats, margins: Margins | None) -> Proposal:
    """With the weights of the free coordinates times `factor`; an infinite one fixes its entry."""
    is_allowed = np.isfinite(factor)
    allowed = np.isin(np.arange(problem.theta0.shape[1]), problem.free.index[is_allowed])
    part = _with_weights_times(problem, np.where(is_allowed, factor, 1)).only(allowed)
    return least_repair(part, problem.systems, margins).proposal


def _with_weights_times(problem: RepairProblem, factor: Floats) -> RepairProblem:
    weight = problem.limits.weight.copy()
    weight[:, problem.free.index] *= factor
    return replace(problem, limits=replace(problem.limits, weight=weight))


def _ranks(size: Floats) -> Floats:
    """From 0 for the largest to nearly 1."""
    return np.argsort(np.argsort(-size, kind="stable")) / len(size)


def _is_l1(problem: RepairProblem) -> bool:
    cost = problem.cost
    return all(term.metric.order == 1 for term in cost.norms) and not cost.functions


def _is_tilted_at_once(problem: RepairProblem) -> bool:
    return problem.policy.is_large_lp and problem.uses_simplex


def _sizes(problem: RepairProblem) -> Floats:
    """What it costs to change each free coordinate by its own size."""
    moduli = problem.cost.pairs.moduli(problem.theta0)[0, problem.free.index]
    return problem.free_weight[0] * moduli


def _changed(problem: RepairProblem, theta: Floats) -> Mask:
    """One that is free of charge counts as changed, so it stays allowed."""
    weight = problem.free_weight[0]
    paid = weight * abs(problem.change(theta)[0])
    pairs = problem.cost.pairs.among(problem.free.index)
    return pairs.whole((paid > _tolerances(problem).noise * paid.sum()) | (weight == 0))


def _is_plainer(problem: RepairProblem, theta: Floats, rival: Floats) -> bool:
    """Fewer entries; or else fewer that were zero; or else smaller changes for their sizes."""
    size = _sizes(problem)

    def score(values: Floats, factor: float) -> tuple[int, int, float]:
        changed = _changed(problem, values)
        paid = problem.free_weight[0] * abs(problem.change(values)[0])
        relative = (paid / divisor(size))[changed & (size > 0)].sum()
        return changed.sum(), (changed & (size == 0)).sum(), factor * relative

    return score(theta, 1 + _PLAINER_RTOL) < score(rival, 1)


def check_best_objective(problem: RepairProblem) -> None:
    if problem.cost.counted.any():
        raise ValueError("best_objective=True needs a convex metric. Use L1 in place of L0.")
    if not problem.is_convex or len(problem.free.slopes[problem.program.systems.dual].k):
        raise ValueError(
            "best_objective=True needs a convex search, so the repaired parameters must not "
            "multiply a variable, in a constraint or in the objective. Repair only bounds and "
            "right-hand sides, or drop best_objective."
        )


def with_best_objective(
    problem: RepairProblem, least: Proposal, margins: Margins | None = None
) -> Proposal:
    """Among the least repairs, one under which the problem's own objective is least."""
    primal = problem.program.systems.primal
    size = abs(problem.objective(least.theta))
    sub = Subproblem(problem, np.where(size > 0, size, 1), break_ties=False)
    rows = sub.add_system(primal, kept=np.ones(primal.cones.size, bool))
    if margins:
        sub.builder.add_constant(rows, -margins[primal])
    first = sub.builder.build()
    found, checked = solve_checked(first, problem.settings, SUBPROBLEM_TOL)

    # The solutions of a convex QP are its feasible points that share Pv and cᵀv with one of them.
    builder = Builder(len(problem))
    P = first.structure.P
    v = builder.embed(first)
    builder.equal(P, first.P, v, P.dot(first.P, found.x))
    slack = _tolerances(problem).slack
    budget = builder.rows(ConeDims(nonneg=1), (first.c * found.x).sum(1, keepdims=True) + slack)
    builder.add(budget, v, -first.c)
    builder.minimize_objective(problem.scaled(problem.theta0), sub.systems[primal].p)
    in_constant = (
        problem.program.constant_term[0].toarray()[:, problem.free.index]
        * sub.unit
        / problem.units.objective
    )
    split = sub.down >= 0
    builder.minimize(sub.up, in_constant + _TIE_PRICE * split)
    builder.minimize(sub.down[split], _TIE_PRICE - in_constant[:, split])
    best, _ = solve_checked(builder.build(), problem.settings, SUBPROBLEM_TOL)
    if not (checked & best.has_point).all():
        return replace(least, found=np.zeros(len(problem), bool))
    return Proposal(sub.theta(best), least.found, sub.points(best), least.exact)
