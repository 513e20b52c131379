"""What reports say is true, and what they advise works when it is followed."""

import re

import cvxpy as cp
import numpy as np
import pytest
from support import assert_repaired

import torchrepair as tr


def braking(*, loop):
    """A cart that is too fast to stop before the wall. It is past it at step 3."""
    x, u = cp.Variable((2, 31), name="x"), cp.Variable(30, name="u")
    start = cp.Parameter(2, value=[0.3, 2.0])
    steps = [(k, k + 1) for k in range(30)] if loop else [(slice(0, 30), slice(1, 31))]
    rules = [x[:, 0] == start]
    for now, then in steps:
        rules += [
            x[0, then] == x[0, now] + 0.05 * x[1, now] + 0.00125 * u[now],
            x[1, then] == x[1, now] + 0.05 * u[now],
            cp.abs(u[now]) <= 2,
            (cp.abs(x[0, then]) <= 0.5).set_label("wall"),
        ]
    cost = cp.sum_squares(x[0, 1:]) + 0.1 * cp.sum_squares(x[1, 1:]) + cp.sum_squares(u)
    return cp.Problem(cp.Minimize(cost), rules)


@pytest.mark.parametrize("loop", [False, True])
def test_the_earliest_step_is_blamed(loop):
    problem = braking(loop=loop)
    walls = [(c, entries) for c, entries in tr.diagnose(problem).conflict if c.label == "wall"]
    assert walls == [(problem.constraints[12], [0]) if loop else (problem.constraints[4], [2])]


def test_a_solver_is_named_if_the_default_will_fail():
    problem = braking(loop=False)
    result = tr.repair(problem)
    result.apply()
    named = re.search(r"solver=cp\.(\w+)", result.message)
    problem.solve(solver=named[1] if named else None)
    assert problem.status == "optimal" and result.cost == pytest.approx(0.8, rel=1e-3)


def test_several_conflicts_share_no_entry():
    x = cp.Variable(5)
    low, high = x >= np.array([2, 0, 2, 0, 2]), x <= 1
    found = tr.diagnose(cp.Problem(cp.Minimize(0), [low, high]), conflicts=9)
    assert sorted(each[0][1] for each in found.conflicts) == [[0], [2], [4]]
    assert all(each == [(low, each[0][1]), (high, each[0][1])] for each in found.conflicts)


def test_a_loop_is_folded_so_that_the_odd_one_shows():
    x = cp.Variable(60, name="x")
    rules = [x[k + 1] >= x[k] if k != 37 else x[38] >= x[37] + 99 for k in range(59)]
    text = str(tr.diagnose(cp.Problem(cp.Minimize(0), [x[0] >= 0, *rules, x[59] <= 5])))
    assert "99" in text and len(text.splitlines()) < 12


def test_the_odd_one_shows_where_only_its_number_differs():
    stock, demand = cp.Variable(22, name="stock"), [900 if k == 13 else 1 for k in range(21)]
    rules = [stock[k + 1] == stock[k] - demand[k] for k in range(21)]
    text = str(tr.diagnose(cp.Problem(cp.Minimize(0), [stock[0] <= 910, *rules, stock[21] >= 0])))
    assert "900" in text and "19 like it" in text


def test_relax_is_not_advised_after_it_left_everything_hard():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 1, x <= 0])
    result = tr.repair(*tr.relax(problem, hard=problem.constraints))
    assert "left hard" in result.message and "*relax" not in result.message


def test_a_shifted_equality_is_pointed_out_and_can_be_held():
    w, total = cp.Variable(2), cp.Variable()
    rules = [np.array([-0.1, -0.2]) @ w == 1, cp.sum(w) == total, w >= 0]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w)), rules)
    assert "hard=[problem.constraints[0]]" in tr.repair(*tr.relax(problem)).message
    for hard in ([problem.constraints[0]], "equalities"):
        relaxed, shifts = tr.relax(problem, hard=hard)
        result = tr.repair(relaxed, shifts)
        assert result.cost == pytest.approx(5, rel=1e-6) and "equality" not in result.message
        assert_repaired(relaxed, result)


def test_an_unbounded_problem_is_told_its_direction():
    x = cp.Variable(name="x")
    message = tr.repair(*tr.relax(cp.Problem(cp.Minimize(x), [x <= 1]))).message
    assert "(x -1)" in message and "Bound those entries" in message and "relax(" not in message


def test_advice_to_relax_works():
    x, price = cp.Variable(nonneg=True), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(price * x), [x <= -1])
    assert "repair(*relax(problem))" in tr.repair(problem).message
    assert "repair(*relax(problem))" in tr.diagnose(problem).message
    assert tr.repair(*tr.relax(problem)).status == "repaired"


def test_a_missing_interior_is_only_a_guess():
    A = np.diag([-5e-3, -2e-2, -5e-2, -2e-2, -2e-2]) + np.diag([180, 9e-5, 0.45, 2e-2], 1)
    X, Y = cp.Variable((5, 5), symmetric=True), cp.Variable((1, 5))
    G = A @ X + np.eye(5)[:, 4:] @ Y
    rules = [X >> 100 * np.eye(5), G + G.T + 0.1 * X << 0]
    found = tr.diagnose(cp.Problem(cp.Minimize(cp.trace(X)), rules))
    assert found.status == "solvable" or "may be too large for a solver" in found.message


def test_a_number_is_never_cut():
    x = cp.Variable(40)
    rules = [cp.sum(x[np.arange(30)]) == 130000 / 3, x <= 1]
    assert "43333.3" in str(tr.diagnose(cp.Problem(cp.Minimize(0), rules)))


def test_the_constraint_with_a_nan_is_named():
    demand = (cp.Variable(2) == np.array([0, np.nan])).set_label("demand")
    with pytest.raises(ValueError, match=r"demand.*NaN|NaN.*demand"):
        tr.diagnose(cp.Problem(cp.Minimize(0), [demand]))
