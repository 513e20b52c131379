"""The list of methods that `repair()` runs on its batch of one."""

from __future__ import annotations

from collections.abc import Callable

from ..certify.optimality.certificate import certify
from ..conic.arrays import Indices, Mask
from ..frontend.compiled import CompiledProblem
from ..frontend.program import ConeProgram
from .convex.box_bound import bound_by_box
from .driver import (
    BEST_OBJECTIVE,
    FARKAS,
    NONCONVEX,
    NOTHING_FREE,
    PLAINEST,
    SPARSE,
    Method,
    Search,
    proposer,
)
from .inside.certified import Certified
from .inside.incumbent import Incumbent
from .integer.search import IntegerSearch
from .nonconvex.bilinear import prove
from .nonconvex.search import nonconvex_search
from .penalty.search import penalty_search
from .problem.problem import RepairProblem

_LOCAL_TIME = 0.5  # the fraction of a global search's time that goes to the local one before it


def methods_for(
    problem: RepairProblem, compiled: CompiledProblem, method: str, *, best_objective: bool
) -> list[Method[Search]]:
    """For the `method` that the user named."""
    is_global = method == "global" and not problem.is_convex
    if problem.program.integer.any():  # the search itself finds out if θ0 is solvable

        def integer(each: RepairProblem) -> Incumbent:
            return IntegerSearch(each, best_objective=best_objective).run(goes_global=is_global)

        return [proposer("integer", _always, integer), FARKAS]

    if method == "penalty":
        penalty = proposer("penalty", _always, lambda p: penalty_search(p, _linear(compiled)))
        return [AS_IS_VERIFIED, penalty, FARKAS]

    convex = BEST_OBJECTIVE if best_objective else PLAINEST
    if is_global:
        return [AS_IS_VERIFIED, NOTHING_FREE, LOCAL_FIRST, BOX_BOUND, FARKAS, GLOBAL]
    methods = [NOTHING_FREE, SPARSE, convex, NONCONVEX, BOX_BOUND, FARKAS]
    if problem.is_convex and problem.uses_simplex:
        # For an LP, verify infeasibility last: a positive lower bound on the cost proves it.
        return [AS_IS, *methods, RECHECK_WITHOUT_BOUND]
    return [AS_IS_VERIFIED, *methods]


def _always(_: RepairProblem) -> bool:
    return True


def _linear(compiled: CompiledProblem) -> ConeProgram:
    """With any quadratic objective moved into a cone, as the embedding needs."""
    if compiled.structure.P.nnz:
        compiled = CompiledProblem(
            compiled.problem,
            compiled.parameters,
            quadratic=False,
            lifts=True,
            max_size=compiled.max_size,
        )
    return compiled.program()


def _is_allowed(state: Search) -> Mask:
    return state.problem.allows(state.problem.theta0)


def _may_be_solvable(state: Search) -> Mask:
    has_no_bound = ~(state.found.bound.values > 0) & state.is_searched
    return _is_allowed(state) & has_no_bound & (not state.problem.policy.is_large_lp)


def _as_is(*, verify_infeasible: bool) -> Callable[[Search, Indices], None]:
    def run(state: Search, _: Indices) -> None:
        problem = state.problem
        theta0 = problem.theta0
        verify = verify_infeasible and not problem.policy.is_large_lp
        data = problem.program.data(theta0)
        checked = certify(data, problem.settings, problem.options.tol, verify_infeasible=verify)
        if (best := Certified.of(problem, theta0, checked, theta0)).ok[0]:
            state.found = Incumbent(problem)
            state.found.best = best
            state.is_searched = False

    return run


def _is_local(state: Search) -> Mask:
    """Marks a nonconvex repair that is not proved least."""
    problem = state.problem
    is_nonconvex = not (problem.is_convex or problem.cost.counted.any())
    return state.found.best.ok & ~state.found.optimal & (state.is_searched and is_nonconvex)


def _bound_by_box(state: Search, _: Indices) -> None:
    found = state.found
    found.bound = found.bound.joined(bound_by_box(state.problem, found.best.boundary))


def _prove(state: Search, _: Indices) -> None:
    state.found.proof = prove(state.problem, state.found)


AS_IS = Method("θ0 as it is", _is_allowed, _as_is(verify_infeasible=False))
AS_IS_VERIFIED = Method("θ0 as it is", _is_allowed, _as_is(verify_infeasible=True))
RECHECK_WITHOUT_BOUND = Method("θ0 once more", _may_be_solvable, AS_IS_VERIFIED.run)
LOCAL_FIRST = proposer(
    "nonconvex", _always, lambda each: nonconvex_search(each.with_time_fraction(_LOCAL_TIME))
)
BOX_BOUND = Method("a bound from the box of cheaper θ", _is_local, _bound_by_box)
GLOBAL = Method[Search](
    "global", lambda state: ~state.found.bound.is_infinite & state.is_searched, _prove
)
