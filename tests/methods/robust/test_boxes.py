"""`repair()` and `diagnose()` for a whole `Box`."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from grids import RandomGrid
from stacked import corners, least_for_all, statuses
from support import CONES, in_cone

import torchrepair as tr
from torchrepair.methods.robust import inspection


@pytest.fixture
def only_rules(monkeypatch):
    """So that boxes whose corners the oracle can list are treated as large ones are."""
    effort = replace(inspection._EFFORT, cornered_sides=0, corner_values=0)
    monkeypatch.setattr(inspection, "_EFFORT", effort)


def cone_problem(kind):
    rng = np.random.default_rng(2)
    A = rng.standard_normal((6, 2))
    B = A @ rng.standard_normal((2, 3)) if kind == "zero" else rng.standard_normal((6, 3))
    start = rng.standard_normal(6) - 1

    def constraints(b, u):
        x = cp.Variable(2)
        return [*in_cone(kind, b + B @ u - A @ x), cp.abs(x) <= 2]

    b, u = cp.Parameter(6, value=start), cp.Parameter(3)
    own = constraints(b, u)
    ends = np.array([-0.3, 0.0, -0.1]), np.array([0.2, 0.4, 0.1])
    least = least_for_all(constraints, start, corners(*ends))
    return cp.Problem(cp.Minimize(cp.sum(own[-1].variables()[0])), own), u, ends, least


@pytest.mark.parametrize("kind", CONES)
def test_few_corners_give_the_least_repair(kind):
    problem, u, ends, least = cone_problem(kind)
    result = tr.repair(problem, for_all={u: tr.Box(*ends)})
    assert result.optimal and result.cost == pytest.approx(least, rel=1e-3)
    assert tr.diagnose(problem, for_all={u: tr.Box(*ends)}).status == "infeasible"
    result.apply()
    assert tr.diagnose(problem, for_all={u: tr.Box(*ends)}).status == "solvable"


@pytest.mark.parametrize("kind", CONES)
def test_an_affine_rule_brackets_the_least_repair(kind, only_rules):
    problem, u, ends, least = cone_problem(kind)
    result = tr.repair(problem, for_all={u: tr.Box(*ends)})
    assert result.status == "repaired" and "affine rule" in result.message
    assert 0 < result.lower_bound <= least * (1 + 1e-6) <= result.cost * (1 + 2e-6)
    assert result.optimal == (result.cost <= result.lower_bound * 1.001)
    result.apply()
    assert statuses(problem, u, corners(*ends)) == {"optimal"}


def test_a_grid_with_too_many_corners_to_list():
    grid = RandomGrid(24)
    start = 0.6 * grid.rating
    rating = grid.rating = cp.Parameter(len(start), value=start)
    load = cp.Parameter(24)
    problem, _ = grid.problem(load)
    box = tr.Box(0.8 * grid.load, 1.25 * grid.load)
    result = tr.repair(problem, [rating], for_all={load: box})
    assert result.optimal

    def constraints(rating, load):
        grid.rating = rating
        return grid.problem(load)[0].constraints

    worst = [case[load] for case in result.worst_cases]
    assert least_for_all(constraints, start, worst) == pytest.approx(result.cost, rel=1e-3)
    result.apply()
    others = grid.load * np.random.default_rng(0).choice([0.8, 1.25], (20, 24))
    assert statuses(problem, load, [*worst, *others]) == {"optimal"}


def test_one_bad_corner_in_a_billion_is_found():
    signs = np.random.default_rng(0).choice([-1.0, 1.0], 30)
    x, u = cp.Variable(30), cp.Parameter(30)
    cap = cp.Parameter(value=29.99)
    problem = cp.Problem(cp.Minimize(0), [x == u, signs @ x <= cap])
    box = tr.Box(-np.ones(30), np.ones(30))
    found = tr.diagnose(problem, for_all={u: box})
    assert found.status == "infeasible" and (found.worst_case[u] == signs).all()
    result = tr.repair(problem, for_all={u: box})
    assert result.optimal and result.cost == pytest.approx(0.01, rel=1e-3)


def test_a_box_of_plain_bounds_needs_one_corner():
    x, need = cp.Variable(2000), cp.Parameter(2000)
    cap = cp.Parameter(value=10.0)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= need, cp.sum(x) <= cap])
    result = tr.repair(problem, for_all={need: tr.Box(np.zeros(2000), np.ones(2000))})
    assert result.optimal and result.cost == pytest.approx(1990)
    assert result.solution[x].numpy() == pytest.approx(np.full(2000, 0.5))


def test_a_ball_holds_a_box_of_many_sides():
    x, u = cp.Variable(16), cp.Parameter(16)
    radius = cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.norm(x - u) <= radius, cp.abs(x) <= 1])
    result = tr.repair(problem, for_all={u: tr.Box(np.full(16, -2), np.full(16, 2))})
    assert result.optimal and result.cost == pytest.approx(3, rel=1e-3)


def test_a_rule_for_dynamics_in_a_ball():
    """An interior-point solver's rule meets the equations only once it is polished."""
    x, u, w = cp.Variable(16), cp.Variable(15), cp.Parameter(15)
    cap = cp.Parameter(value=0.1)
    rules = [x[0] == 0, x[1:] == 0.9 * x[:-1] + u + w, cp.abs(u) <= cap, cp.norm(x) <= 1]
    problem = cp.Problem(cp.Minimize(0), rules)
    result = tr.repair(problem, for_all={w: tr.Box(-np.ones(15), np.ones(15))})
    assert result.optimal and result.cost == pytest.approx(0.8543, rel=1e-3)


def parity():
    """|u₀ + u₁| + |u₀ - u₁| is at most 2, but affine bounds on its terms add up to 4."""
    t, u = cp.Variable(2), cp.Parameter(2)
    cap = cp.Parameter(value=1.0)
    constraints = [cp.abs(u[0] + u[1]) <= t[0], cp.abs(u[0] - u[1]) <= t[1], cp.sum(t) <= cap]
    return cp.Problem(cp.Minimize(0), constraints), cap, {u: tr.Box([-1, -1], [1, 1])}


def test_a_rule_that_costs_more_than_is_needed_is_not_called_least(only_rules):
    problem, cap, for_all = parity()
    result = tr.repair(problem, for_all=for_all)
    assert (result.status, result.optimal) == ("repaired", False)
    assert (result.lower_bound, result.cost) == pytest.approx((1, 3))
    bounded = tr.repair(problem, [cap], tr.L1(upper=3), for_all=for_all)
    assert bounded.status == "failed" and "no affine rule" in bounded.message
    cap.value = 3.0
    assert tr.diagnose(problem, for_all=for_all).status == "unknown"


def test_corners_take_over_where_no_rule_exists(monkeypatch):
    monkeypatch.setattr(inspection, "_EFFORT", replace(inspection._EFFORT, cornered_sides=0))
    problem, _, for_all = parity()
    result = tr.repair(problem, for_all=for_all)
    assert result.optimal and result.cost == pytest.approx(1)


@pytest.mark.parametrize("sides", [2, 9])
def test_a_box_that_reaches_the_bounds_and_the_costs(sides):
    x, u = cp.Variable(sides), cp.Parameter(sides)
    fee, cap = cp.Parameter(sides, value=np.zeros(sides)), cp.Parameter(value=0.0)
    y = cp.Variable(sides, nonneg=True)
    problem = cp.Problem(cp.Minimize((fee + u) @ y), [x == u, cp.sum(x) <= cap])
    result = tr.repair(problem, for_all={u: tr.Box(-np.ones(sides), np.full(sides, 2))})
    assert result.optimal and result.cost == pytest.approx(3 * sides)


@pytest.mark.parametrize("rules", [False, True])
def test_solvable_corners_do_not_hide_an_optimum_that_is_not_attained(rules, request):
    """Minimize u (1 - u) x over xy ≥ 1, in effect: attained at u = 0 and 1, and nowhere between."""
    if rules:
        request.getfixturevalue("only_rules")
    x, y, a, b = (cp.Variable() for _ in range(4))
    u = cp.Parameter()
    constraints = [cp.SOC(x + y, cp.hstack([x - y, 2 * a])), a >= u, a >= 0, b == 0]
    problem = cp.Problem(cp.Minimize((1 - u) * x + b), constraints)
    assert tr.diagnose(problem, for_all={u: [0.0, 1.0]}).status == "solvable"
    assert tr.diagnose(problem, for_all={u: tr.Box(0, 1)}).status != "solvable"
    assert not tr.repair(problem, [], for_all={u: tr.Box(0, 1)}).ok


@pytest.mark.parametrize("sides", [2, 8])
def test_scenarios_and_a_box_together_with_a_margin(sides):
    x, noise, mean = cp.Variable(sides), cp.Parameter(sides), cp.Parameter(sides)
    cap = cp.Parameter(sides, value=np.ones(sides))
    means = np.random.default_rng(0).standard_normal((5, sides))
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x == mean + noise, x <= cap, x >= -cap])
    for_all = {mean: means, noise: tr.Box(np.full(sides, -0.5), np.full(sides, 0.5))}
    result = tr.repair(problem, for_all=for_all, margin=0.25)
    assert result.values[0].numpy() == pytest.approx(np.maximum(abs(means).max(0) + 0.75, 1))
    assert result.solution[x].numpy() == pytest.approx(means)


def test_matrix_entries_are_repaired_for_a_box(only_rules):
    x, u = cp.Variable(), cp.Parameter(2)
    rate = cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(x), [rate * x == u[0] - u[1], cp.abs(x) <= 1])
    result = tr.repair(problem, for_all={u: tr.Box([0, -1], [2, 1])})
    assert result.cost == pytest.approx(2, rel=1e-3)


def test_a_box_may_multiply_what_is_repaired():
    x = cp.Variable(3)
    size, wind = cp.Parameter(value=1.0), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(0), [x <= size * wind, cp.sum(x) >= 3])
    result = tr.repair(problem, for_all={wind: tr.Box([0.1, 0.2, 0.3], np.ones(3))})
    assert result.optimal and result.cost == pytest.approx(4)


def test_a_box_whose_corners_would_prove_nothing_is_refused():
    x, whole = cp.Variable(), cp.Variable(integer=True)
    u = cp.Parameter(name="u")
    for constraint, reason in [
        (u * x == 1, "u multiplies a variable"),
        (whole == u, "integer variables"),
        (cp.abs(x) <= cp.square(u) - 0.5, "not DPP in u"),
    ]:
        for call in (tr.repair, tr.diagnose):
            with pytest.raises(ValueError, match=reason):
                call(cp.Problem(cp.Minimize(0), [constraint]), for_all={u: tr.Box(-1, 1)})
