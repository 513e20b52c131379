"""What is said when the user's own solve disagrees with a problem as it is."""

import re
import time

import cvxpy as cp
import numpy as np
import pytest

import torchrepair as tr
from torchrepair.methods.inside import plain_solve

CALLS = pytest.mark.parametrize("call", [tr.repair, tr.diagnose])


def least_squares(unit, total=1.0):
    rng, w = np.random.default_rng(0), cp.Variable(5)
    A, b = unit * rng.uniform(1, 2, (30, 5)), unit * rng.uniform(1, 2, 30)
    simplex = [w >= 0, cp.sum(w) == cp.Parameter(value=total)]
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ w - b)), simplex)


@CALLS
def test_the_wrong_solver_is_named_and_so_is_a_remedy(call):
    problem = least_squares(1e7)
    found = call(problem)
    problem.solve()
    assert found.status == "solvable" and problem.status != cp.OPTIMAL
    assert f'{problem.solver_stats.solver_name}, wrongly says "{problem.status}"' in found.message
    if named := re.search(r"solver=cp\.(\w+)", found.message):
        problem.solve(solver=named[1])
        assert problem.status == cp.OPTIMAL
    else:
        assert "the objective has numbers near 2e+07" in found.message


@CALLS
def test_the_data_are_named_if_no_solver_works(call, monkeypatch):
    monkeypatch.setattr(plain_solve.PlainSolve, "_solve", lambda *_: cp.SOLVER_ERROR)
    assert "the objective has numbers near 2e+07" in call(least_squares(1e7)).message


@CALLS
def test_nothing_is_said_of_a_solver_that_agrees(call):
    assert "CVXPY" not in call(least_squares(1.0)).message


def test_a_solver_that_overlooks_a_conflict_is_named():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(x)), [x >= 1 + 3e-6, x <= 1])
    found = tr.diagnose(problem)
    problem.solve()
    assert (found.status, problem.status) == ("infeasible", cp.OPTIMAL)
    assert 'wrongly says "optimal"' in found.message
    problem.solve(solver=re.search(r"solver=cp\.(\w+)", found.message)[1])
    assert problem.status == cp.INFEASIBLE


@pytest.mark.parametrize(("call", "total"), [(tr.repair, 1), (tr.diagnose, 1), (tr.repair, -1)])
def test_a_time_limit_that_cuts_the_check_short_says_so(call, total, monkeypatch):
    solve, now = plain_solve.PlainSolve._solve, time.monotonic

    def default_runs_out_of_time(plain, solver, theta):
        if solver != plain.default_name:
            return solve(plain, solver, theta)
        monkeypatch.setattr(time, "monotonic", lambda: now() + 1e3)
        return cp.USER_LIMIT

    monkeypatch.setattr(plain_solve.PlainSolve, "_solve", default_runs_out_of_time)
    message = call(least_squares(1.0, total), time_limit=100).message
    assert plain_solve.UNCHECKED in message and "failed" not in message
