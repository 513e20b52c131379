"""`repair()`: the smallest change of a problem's parameters that makes it solvable."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from .certify.certificate import certify
from .certify.residuals import TOLERANCE
from .core.arguments import check_number, check_tol, deadline_after
from .core.log import log, progress_bar
from .exact.best_objective import check_best_objective
from .exact.instances import Instances
from .exact.options import Options
from .exact.policy import policy_for_repair
from .exact.proposal import Proof
from .frontend.compiled import CompiledProblem
from .frontend.grid import Grid
from .frontend.program import ConeProgram
from .frontend.size import MAX_SIZE
from .frontend.start import start_of
from .margin.certified import Certified
from .margin.incumbent import Incumbent
from .margin.plain_solve import PlainSolve
from .metrics.base import MetricLike
from .metrics.cost import Cost
from .metrics.norms import L1
from .results.outcome import result_of
from .results.repair_result import RepairResult
from .search.choice import search, unrepairable
from .search.global_search import GLOBAL_SECONDS, prove
from .search.penalty import penalty_search
from .solvers import Settings, solver_name
from .solvers.scip import import_scip

_METHODS = ("auto", "convex", "penalty", "global")
_LOCAL_TIME_SHARE = 0.5  # of a global search, for the local one that it starts from


def repair(
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter] | None = None,
    metric: MetricLike | None = None,
    *,
    values: Sequence[Any] | None = None,
    method: str = "auto",
    margin: float = 0.0,
    tol: float = TOLERANCE,
    starts: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    best_objective: bool = False,
    solver: str | None = None,
    progress: bool | None = None,
    max_size: float = MAX_SIZE,
) -> RepairResult:
    """Find the least change of `parameters` after which `problem` is solvable.

    Nothing of the caller's changes until `apply()` is called on the result.

    Args:
        problem: A CVXPY problem, DPP in the parameters that may change.
        parameters: Those that may change; by default, all. The others act as constants.
        metric: What a change costs: a metric (by default `L1()`), a list with one for each
            parameter, or a function of CVXPY variables.
        values: One tensor for each parameter, to start from in place of its `.value`.
        method: "auto"; "convex" to insist on the exact method; "penalty" for the paper's;
            "global" to go on until the repair is proved least, which needs the `scip` extra.
        margin: The slack to leave in each inequality that can have it.
        tol: The certificate's tolerance, relative to the size of each row.
        starts: How many starts a nonconvex search takes; by default from 16 for a small problem
            down to 2 for a large one, or under a `time_limit` for as long as new ones gain.
        seed: Seeds the random starts.
        time_limit: Seconds after which the best certified repair so far is returned.
        best_objective: Among the least repairs, take one with the best optimal value.
        solver: The back end to try first: "moreau", "clarabel", "scs" or "highs".
        progress: Whether to show a progress bar; by default, only after two seconds.
        max_size: The size past which a problem is refused.
    """
    deadline = deadline_after(time_limit)
    if method not in _METHODS:
        raise ValueError(f"method={method!r} is unknown. Use one of {list(_METHODS)}.")
    if method == "global":
        import_scip("method='global'")
        deadline = deadline_after(GLOBAL_SECONDS if time_limit is None else time_limit)
    if best_objective and method == "penalty":
        raise ValueError("best_objective=True needs the exact method. Use method='auto'.")
    check_number("margin", margin, 0)
    check_tol(tol)
    check_number("seed", seed, 0, integer=True)
    if starts is not None:
        check_number("starts", starts, 1, integer=True)
    solver = solver_name(solver)
    compiled = CompiledProblem(problem, parameters, max_size=max_size)
    cost = Cost(L1() if metric is None else metric, compiled.layouts, compiled.layouts)
    inputs, theta0 = start_of(compiled, values)
    program = compiled.program()
    data = program.data(theta0)
    if np.isnan(theta0).any() or data.broken[0]:
        raise ValueError(compiled.fault(theta0[0]))

    settings = Settings(solver, deadline=deadline, cuda=inputs.cuda if inputs else None)
    policy = policy_for_repair(
        program.structure, starts, timed=math.isfinite(deadline) and method != "global"
    )
    options = Options(settings, policy, tol, margin, seed, inputs.grid if inputs else Grid())
    instances = Instances.of(program, cost, theta0, options)
    _check_method(instances, method, best_objective=best_objective)

    as_it_is = certify(data, settings, tol, verify_rays=policy.verify_rays)
    if as_it_is.passed[0] and instances.allows(theta0)[0]:
        found = Incumbent(instances)
        found.best = Certified.of(instances, theta0, as_it_is, theta0)
        if found.best.ok[0]:  # not so if θ0 breaks a function metric's own constraints
            log.debug("method: none, as the problem is certified solvable as it is")
            return result_of(compiled, instances, inputs, found)

    log.debug("certificate: the problem is not shown solvable as it is")
    log.debug("policy: by its size of %d stored values, %s", program.structure.size, policy)
    with progress_bar("repair", "steps", shown=progress) as bar:
        plain_solve = PlainSolve(compiled, settings, policy)
        instances = instances.with_options(plain_solve=plain_solve, tick=bar.update)
        found, hopeless = _run(method, compiled, instances, best_objective=best_objective)
    log.debug("result: cost %.6g, lower bound %.6g", found.best.cost[0], found.bound[0])
    return result_of(compiled, instances, inputs, found, unrepairable=hopeless)


def _run(
    method: str, compiled: CompiledProblem, instances: Instances, *, best_objective: bool
) -> tuple[Incumbent, bool]:
    """The best repair, and whether it is proved that there is none."""
    if method == "penalty":
        log.debug("method: penalty, as asked")
        found = penalty_search(instances, _without_quadratic(compiled))
        return found, unrepairable(instances, found)[0]
    goes_global = method == "global" and not instances.is_convex
    local = instances.with_share_of_time(_LOCAL_TIME_SHARE) if goes_global else instances
    found = search(local, best_objective=best_objective)
    if unrepairable(instances, found)[0]:
        return found, True
    if goes_global:
        log.debug("method: global, as asked")
        found.proof = prove(instances, found)
        return found, found.proof is Proof.UNREPAIRABLE
    if not (found.best.ok[0] or instances.is_convex):
        log.debug("method: penalty, as refinement found nothing")
        with suppress(ValueError):  # quad_form(x, P) is DPP only as a quadratic objective
            bound = found.bound
            found = penalty_search(instances, _without_quadratic(compiled), then_refine=True)
            found.bound = bound
    return found, False


def _check_method(instances: Instances, method: str, *, best_objective: bool) -> None:
    if best_objective:
        check_best_objective(instances)
    if method == "global" and not instances.is_convex and instances.cost.counted.any():
        raise ValueError(
            "method='global' needs a convex metric where a parameter multiplies a variable. Use "
            "L1 in place of L0, or method='auto'."
        )
    if method == "convex" and not instances.is_convex:
        in_matrix = instances.in_matrix
        names = [lay.name for lay in instances.cost.repairable if in_matrix[lay.slice].any()]
        raise ValueError(
            f"method='convex' needs parameters that multiply no variable in a constraint, but "
            f"{', '.join(names)} does. Leave it out of `parameters`, or use method='auto'."
        )


def _without_quadratic(compiled: CompiledProblem) -> ConeProgram:
    """The embedding is defined for a linear objective."""
    if compiled.structure.P.nnz:
        compiled = CompiledProblem(
            compiled.problem, compiled.parameters, quadratic=False, max_size=compiled.max_size
        )
    return compiled.program()
