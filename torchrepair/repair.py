"""`repair()`: the smallest change of a problem's parameters that makes it solvable."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from .certify.residuals import TOLERANCE
from .frontend.arguments import MAX_SIZE, check_number, check_tol, deadline_after
from .frontend.compiled import CompiledProblem
from .frontend.request import Request
from .log import log, progress_bar
from .methods.convex.ties import check_best_objective
from .methods.driver import Search, drive
from .methods.inside.incumbent import Incumbent, RepairOutcome
from .methods.inside.plain_solve import EachCase, PlainSolve, contradiction
from .methods.inside.solver_check import review
from .methods.nonconvex.bilinear import GLOBAL_SECONDS
from .methods.problem.options import Options, Policy, policy_for_repair
from .methods.problem.problem import RepairProblem
from .methods.robust.family import Family
from .methods.robust.for_all import ForAll
from .methods.robust.working_set import WorkingSet
from .methods.single import methods_for
from .metrics.base import MetricLike
from .metrics.cost import Cost
from .metrics.norms import L1
from .metrics.terms import in_logarithms
from .results.cause import cause_of_failure
from .results.outcome import result_of
from .results.repair_result import RepairResult
from .results.scenarios import result_for_all
from .solvers import Settings, solver_name
from .solvers.scip import import_scip

_METHODS = ("auto", "convex", "penalty", "global")


def repair(
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter] | None = None,
    metric: MetricLike | None = None,
    *,
    values: Sequence[Any] | None = None,
    for_all: Mapping[cp.Parameter, Any] | None = None,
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
    gp: bool = False,
) -> RepairResult:
    """Find the least change of `parameters` after which `problem` is solvable.

    Nothing of the caller's changes until `apply()` is called on the result.

    Args:
        problem: A convex or mixed-integer convex CVXPY problem.
        parameters: Those that may change; by default, all. The others act as constants.
        metric: What a change costs: a metric (by default `L1()`), a list with one for each
            parameter, or a function of CVXPY variables.
        values: One tensor for each parameter, to start from in place of its `.value`. The result
            then has their dtype and device, and is otherwise float64 on the CPU.
        for_all: For each of some Parameters that may not change, its scenarios (an array, list or
            tensor with a leading dimension, of one length for all) or a `Box`. One repair then
            serves every scenario and every point of the box, each with its own solution.
        method: "auto"; "convex" to insist on the exact method; "penalty" for the paper's;
            "global" to go on until the repair is proved least, which needs the `scip` extra.
        margin: The slack to leave in each inequality that can have it, in that inequality's units.
            Where a repaired parameter is in the objective, the multipliers keep it too, so that
            the problem stays bounded. A problem that is solvable as it is gets none.
        tol: The certificate's tolerance, relative to the size of each row; by default 1e-7.
        starts: How many starts a nonconvex search takes; by default from 16 for a small problem
            down to 2 for a large one, or under a `time_limit` for as long as new ones gain.
        seed: The same seed gives the same answer, unless the time limit cuts in.
        time_limit: Seconds after which the best certified repair so far is returned. They
            include compilation. With method="global", the default is ten minutes.
        best_objective: Among the least repairs, take one with the best optimal value. It needs
            parameters that multiply no variable.
        solver: The back end to try first: "moreau", "clarabel", "scs" or "highs".
        progress: Whether to show a progress bar; by default, only after two seconds.
        max_size: The size past which a problem is refused; by default 2e8.
        gp: Whether the problem is a geometric program. The metric then measures log(θ / θ0).
    """
    deadline = deadline_after(time_limit)
    if method not in _METHODS:
        raise ValueError(f"method={method!r} is unknown. Use one of {list(_METHODS)}.")
    if method == "global":
        import_scip("method='global'")
        deadline = deadline_after(GLOBAL_SECONDS if time_limit is None else time_limit)
    if best_objective and method == "penalty":
        raise ValueError("best_objective=True needs the exact method. Use method='auto'.")
    if best_objective and for_all is not None:
        raise ValueError(
            "best_objective=True cannot be used with for_all, as each scenario has an optimal "
            "value of its own. Drop one of them."
        )
    check_number("margin", margin, 0)
    check_tol(tol)
    check_number("seed", seed, 0, integer=True)
    if starts is not None:
        check_number("starts", starts, 1, integer=True)
    settings = Settings(solver_name(solver), deadline=deadline)
    metric = L1() if metric is None else metric
    with progress_bar("repair", "steps", shown=progress) as bar:
        options = Options(settings, Policy(), tol, margin, seed, tick=bar.update)
        call = _Call(
            parameters, values, metric, options, method, starts, best_objective, gp, max_size
        )
        if for_all is None:
            return call.repair(problem)
        return call.repair_for_all(problem, ForAll(for_all, problem))


@dataclass
class _Call:
    """The arguments of one call, checked."""

    parameters: Any
    values: Sequence[Any] | None
    metric: MetricLike
    options: Options
    method: str
    starts: int | None
    best_objective: bool
    gp: bool
    max_size: float

    def repair(self, model: cp.Problem) -> RepairResult:
        request, state = self._search(model, 1.0)
        problem = state.problem
        plain = PlainSolve(request.compiled, problem.settings)
        if state.is_searched or not state.found.best.ok[0]:
            with np.errstate(all="ignore") if problem.program.lift else nullcontext():
                note = review(problem, state.found, plain)
        else:
            note = contradiction(plain, problem.theta0[0], "solvable")
        note = note or cause_of_failure(request, problem, state.found)
        return result_of(RepairOutcome(request, problem, state.found, note))

    def repair_for_all(self, problem: cp.Problem, for_all: ForAll) -> RepairResult:
        family = Family(
            problem,
            for_all,
            for_all.repairable(self.parameters, problem),
            self.values,
            gp=self.gp,
            max_size=self.max_size,
            keeps_rows=bool(self.options.margin),
        )
        self.parameters = family.parameters
        with np.errstate(all="ignore"):  # an expression may have no value in some of the cases
            working = WorkingSet(family, self, self._options_for(family.first))
            working.run()
            return result_for_all(working)

    def search(self, model: cp.Problem, time_fraction: float) -> RepairOutcome:
        request, state = self._search(model, time_fraction)
        note = cause_of_failure(request, state.problem, state.found)
        return RepairOutcome(request, state.problem, state.found, note)

    def review(
        self, problem: RepairProblem, found: Incumbent, cases: Sequence[CompiledProblem]
    ) -> str:
        return review(problem, found, EachCase(cases, problem.settings))

    def _options_for(self, request: Request) -> Options:
        settings = replace(
            self.options.settings, cuda=request.inputs.cuda if request.inputs else None
        )
        timed = math.isfinite(settings.deadline) and self.method != "global"
        policy = policy_for_repair(request.compiled.structure, self.starts, timed=timed)
        return replace(self.options, settings=settings, policy=policy, grid=request.grid)

    def _search(self, model: cp.Problem, time_fraction: float) -> tuple[Request, Search]:
        request = Request(model, self.parameters, self.values, gp=self.gp, max_size=self.max_size)
        compiled = request.compiled
        metric = in_logarithms(self.metric) if self.gp else self.metric
        cost = Cost(metric, compiled.layouts, compiled.layouts)
        options = self._options_for(request)
        # A margin is in the units of the user's rows, so those are then left unscaled.
        linear = cost.is_polyhedral
        compiled.rescale(request.theta0, linear=linear, rows_too=not options.margin)
        problem = RepairProblem.of(compiled.program(), cost, request.theta0, options)
        _check_method(problem, self.method, best_objective=self.best_objective)
        log.debug("policy: for %d stored values, %s", compiled.structure.size, problem.policy)

        # A convex method has nothing to show before it is done, so it gets all of the time.
        is_exact = problem.is_convex and not (cost.counted.any() or problem.program.integer.any())
        hurried = problem if is_exact else problem.with_time_fraction(time_fraction)
        methods = methods_for(problem, compiled, self.method, best_objective=self.best_objective)
        # An expression that breaks DPP has no value at some of the θ that a search tries.
        with np.errstate(all="ignore") if problem.program.lift else nullcontext():
            state = drive(methods, Search(hurried))
        found = state.found
        found.cut_short |= time_fraction < 1 and not hurried.settings.seconds_left
        state.problem = problem
        log.debug("result: cost %.6g, lower bound %.6g", found.best.cost[0], found.bound.values[0])
        return request, state


def _check_method(problem: RepairProblem, method: str, *, best_objective: bool) -> None:
    if best_objective:
        check_best_objective(problem)
    if method == "penalty" and problem.program.integer.any():
        raise ValueError("method='penalty' cannot take integer variables. Use method='auto'.")
    if method == "global" and not problem.is_convex and problem.cost.counted.any():
        raise ValueError(
            "method='global' needs a convex metric where a parameter multiplies a variable. Use "
            "L1 in place of L0, or method='auto'."
        )
    if method == "convex" and not problem.is_convex:
        in_matrix = problem.in_matrix
        names = [lay.name for lay in problem.cost.repairable if in_matrix[lay.slice].any()]
        raise ValueError(
            "method='convex' needs parameters that multiply no variable in a constraint and keep "
            f"to DPP, but {', '.join(names)} does not. Leave it out of `parameters`, or use "
            "method='auto'."
        )
