"""What the user's own `problem.solve()` would say."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem_form import make_problem_form, pick_default_solver

from ..solvers import SHORTEST_TIME_LIMIT
from ..solvers.clarabel import clarabel_threads
from ..solvers.process import without_prints
from .cvxpy_state import using_cvxpy

# Each is what follows `solver=cp.` in a call.
WITHOUT_PRESOLVE = "HIGHS, presolve='off'"
STOCK_SOLVERS = ("CLARABEL", "HIGHS", "OSQP", "SCS")  # every CVXPY has them; the most exact first
# SCS can spend minutes in vain. OSQP's polishing prints, and changes no status.
_OPTIONS: dict[str, dict[str, Any]] = {"SCS": {"max_iters": 5000}, "OSQP": {"polishing": False}}
# HiGHS can cycle on a QP for ever, so its limit is `_QP_STEPS` + `_QP_STEPS_EACH` n.
_QP_STEPS = 10_000
_QP_STEPS_EACH = 10
_TIME_LIMIT_OPTION = {
    "SCS": "time_limit_secs",
    "OSQP": "time_limit",
    "CLARABEL": "time_limit",
    "HIGHS": "time_limit",
}
# The default solver for each kind of problem. To pick one, CVXPY tries to import every commercial
# solver, which takes longer than a small solve.
_defaults: dict[tuple, str | None] = {}


def default_solver(problem: cp.Problem) -> str | None:
    """The one that `problem.solve()` picks."""
    with using_cvxpy():
        form = make_problem_form(problem, gp=False, ignore_dpp=False)
        key = (
            frozenset(form.cones()),
            frozenset(form.cones(quad_obj=True)),
            form.has_quadratic_objective(),
            form.is_mixed_integer(),
            form.has_constraints(),
            cp.settings.DEFAULT_TO_COMMERCIAL_SOLVERS,
        )
        if key not in _defaults:
            solver = pick_default_solver(form)
            _defaults[key] = solver.name() if solver else None
        return _defaults[key]


def plain_status(problem: cp.Problem, seconds: float, solver: str | None = None) -> str:
    """The status of `problem.solve(solver)`, found without writing to the variables."""
    options: dict[str, Any]
    solver, options = ("HIGHS", {"presolve": "off"}) if solver == WITHOUT_PRESOLVE else (solver, {})
    with using_cvxpy():
        try:
            data, chain, inverse = problem.get_problem_data(solver, solver_opts={})
        except cp.SolverError:  # it does not take such problems
            return str(cp.SOLVER_ERROR)
        name = chain.solver.name()
        options |= _OPTIONS.get(name, {})
        if name in _TIME_LIMIT_OPTION and np.isfinite(seconds):
            options[_TIME_LIMIT_OPTION[name]] = max(seconds, SHORTEST_TIME_LIMIT)
        if name == "HIGHS":
            count = sum(variable.size for variable in problem.variables())
            options["qp_iteration_limit"] = _QP_STEPS + _QP_STEPS_EACH * count
        if name == "CLARABEL":
            options["max_threads"] = clarabel_threads()
        try:
            with without_prints():
                raw = chain.solve_via_data(problem, data, solver_opts=options)
            return str(chain.invert(raw, inverse).status)
        except (KeyboardInterrupt, SystemExit, MemoryError):
            raise
        except BaseException:  # a panic in a Rust solver is no Exception
            return str(cp.SOLVER_ERROR)
