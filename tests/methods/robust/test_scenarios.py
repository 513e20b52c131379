"""`repair()` and `diagnose()` for a list of scenarios."""

import itertools
import time

import cvxpy as cp
import numpy as np
import pytest
import torch
from grids import RandomGrid
from stacked import least_for_all, statuses
from support import CONES, in_cone

import torchrepair as tr

USE = np.array([[2.0, 3.0], [1.0, 1.0], [4.0, 0.5]])
HOURS = np.array([40.0, 18.0, 45.0])
ORDERS = np.random.default_rng(0).uniform(2, 12, (40, 2))
NEEDED = np.maximum((ORDERS @ USE.T).max(0) - HOURS, 0)


def workshop(unit=1.0, **attributes):
    make = cp.Variable(2, name="make", **attributes)
    hours = cp.Parameter(3, name="hours", value=unit * HOURS)
    orders = cp.Parameter(2, name="orders")
    constraints = [unit * USE @ make <= hours, (make >= orders).set_label("orders are met")]
    return cp.Problem(cp.Minimize(cp.sum(make)), constraints), hours, orders, make


def test_one_repair_serves_every_scenario_with_its_own_solution():
    problem, hours, orders, make = workshop()
    result = tr.repair(problem, for_all={orders: ORDERS})
    assert result.optimal and result.parameters == (hours,)
    assert result.cost == pytest.approx(NEEDED.sum()) == result.lower_bound
    assert result.solution[make].numpy() == pytest.approx(ORDERS)
    assert result.objective == pytest.approx(ORDERS.sum(1).max())
    deciding = set((ORDERS @ USE.T).argmax(0))
    assert {tuple(case[orders]) for case in result.worst_cases} == {
        tuple(ORDERS[k]) for k in deciding
    }
    assert all(f"scenario {k}" in str(result) for k in deciding)
    assert (hours.value == HOURS).all()
    result.apply()
    assert orders.value is None and make.value is None
    assert statuses(problem, orders, [case[orders] for case in result.worst_cases]) == {"optimal"}
    again = tr.repair(problem, for_all={orders: ORDERS})
    assert (again.status, again.cost, again.worst_cases) == ("solvable", 0, [])


@pytest.mark.parametrize(
    ("metric", "least"),
    [
        (tr.L2(), np.linalg.norm(NEEDED)),
        (tr.SquaredL2(), NEEDED @ NEEDED),
        (tr.Linf(relative=True), (NEEDED / HOURS).max()),
        (tr.L0(), np.count_nonzero(NEEDED)),
        (lambda hours: cp.sum(cp.huber(hours - HOURS, 5)), cp.sum(cp.huber(NEEDED, 5)).value),
    ],
)
def test_every_metric(metric, least):
    problem, hours, orders, _ = workshop()
    result = tr.repair(problem, [hours], metric, for_all={orders: ORDERS.tolist()})
    assert result.optimal and result.cost == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("kind", CONES)
def test_every_cone(kind):
    rng = np.random.default_rng(1)
    A = rng.standard_normal((6, 2))
    start = rng.standard_normal(6) - 1
    shifts = 0.3 * rng.standard_normal((20, 6))
    if kind == "zero":
        shifts = shifts[:, :2] @ A.T

    def constraints(b, shift):
        x = cp.Variable(2)
        return [*in_cone(kind, b + shift - A @ x), cp.abs(x) <= 1]

    b = cp.Parameter(6, value=start)
    shift = cp.Parameter(6)
    own = constraints(b, shift)
    problem = cp.Problem(cp.Minimize(cp.sum(own[-1].variables()[0])), own)
    result = tr.repair(problem, [b], for_all={shift: shifts})
    assert result.optimal
    assert result.cost == pytest.approx(least_for_all(constraints, start, shifts), rel=1e-3)
    result.apply()
    assert statuses(problem, shift, [case[shift] for case in result.worst_cases]) == {"optimal"}


def test_a_grid_costs_what_one_stacked_model_does():
    grid = RandomGrid(20)
    loads = grid.load * np.random.default_rng(0).uniform(0.5, 1.6, (30, 20))
    start = grid.rating = 0.5 * grid.rating

    def constraints(rating, load):
        grid.rating = rating
        return grid.problem(load)[0].constraints

    least = least_for_all(constraints, start, loads, solver=cp.HIGHS)
    load = cp.Parameter(20)
    grid.rating = cp.Parameter(len(start), value=start)
    result = tr.repair(grid.problem(load)[0], for_all={load: loads})
    assert result.optimal and result.cost == pytest.approx(least, rel=1e-3)
    worst = [case[load] for case in result.worst_cases]
    assert len(worst) < 10
    assert least_for_all(constraints, start, worst) == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_other_units(unit):
    problem, _, orders, _ = workshop(unit)
    result = tr.repair(problem, for_all={orders: ORDERS})
    assert result.cost == pytest.approx(unit * NEEDED.sum(), rel=1e-3)


def test_unbounded_scenarios_are_repaired_and_diagnosed():
    x = cp.Variable(2, nonneg=True)
    fee = cp.Parameter(2, value=[1.0, 1.0])
    price = cp.Parameter(2)
    problem = cp.Problem(cp.Maximize((price - fee) @ x), [cp.sum(x) >= 1])
    prices = [[0.5, 0.2], [3.0, 0.0], [2.0, 1.5]]
    result = tr.repair(problem, for_all={price: prices})
    assert result.optimal and result.cost == pytest.approx(2.5)
    assert result.objective == pytest.approx(-1.3)
    found = tr.diagnose(problem, for_all={price: prices})
    assert found.status == "unbounded" and sorted(found.failed_scenarios) == [1, 2]
    assert list(found.direction) == [x]


def test_matrix_entries_are_repaired():
    x = cp.Variable(nonneg=True)
    rate = cp.Parameter(value=1.0)
    need, cap = cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(x), [rate * x >= need, x <= cap])
    result = tr.repair(problem, for_all={need: [1, 6, 4, 9], cap: [2, 2, 1, 5]})
    assert result.cost == pytest.approx(3, rel=1e-3)
    assert result.worst_cases == [{need: 4, cap: 1}]


def test_scenarios_of_a_matrix():
    make = cp.Variable(2)
    hours, use = cp.Parameter(3, value=HOURS), cp.Parameter((3, 2))
    uses = USE * np.random.default_rng(0).uniform(0.5, 1.5, (30, 3, 2))
    problem = cp.Problem(cp.Minimize(0), [use @ make <= hours, make >= 8])
    result = tr.repair(problem, for_all={use: uses})
    assert result.optimal
    assert result.cost == pytest.approx(np.maximum(8 * uses.sum(2).max(0) - HOURS, 0).sum())


def test_scenarios_that_no_one_repair_serves():
    x = cp.Variable()
    target, noise = cp.Parameter(value=0.0), cp.Parameter()
    problem = cp.Problem(cp.Minimize(0), [x == target + noise, cp.abs(x) <= 1])
    result = tr.repair(problem, for_all={noise: [0.5, 1.5, 1.2, -0.7, 0]})
    assert (result.status, result.lower_bound) == ("unrepairable", np.inf)
    assert sorted(case[noise] for case in result.worst_cases) == [-0.7, 1.5]


def test_bounds_on_the_repair():
    problem, hours, orders, _ = workshop()
    for share, status in ((1.01, "repaired"), (0.99, "unrepairable")):
        metric = tr.L1(upper=HOURS + share * NEEDED)
        assert tr.repair(problem, [hours], metric, for_all={orders: ORDERS}).status == status


def test_a_scenario_that_was_solvable_gets_the_margin_too():
    x = cp.Variable(2)
    cap, need = cp.Parameter(2, value=[5.0, 5.0]), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x <= cap, x >= need])
    result = tr.repair(problem, for_all={need: [[1, 4.9], [7, 1], [1, 1]]}, margin=0.5)
    assert result.values[0].numpy() == pytest.approx([8, 5.9], rel=1e-6)
    assert len(result.worst_cases) == 2


def test_integer_variables():
    problem, _, orders, make = workshop(integer=True)
    whole = np.ceil(ORDERS[:8])
    result = tr.repair(problem, for_all={orders: ORDERS[:8]})
    assert result.optimal
    assert result.cost == pytest.approx(np.maximum((whole @ USE.T).max(0) - HOURS, 0).sum())
    assert result.solution[make].numpy() == pytest.approx(whole)


@pytest.mark.parametrize(
    ("side", "least"),
    [
        (lambda size, u: size * u, 3 / 0.5 - 1),
        (lambda size, u: size / u, 3 * 2 - 1),
        (lambda size, u: size - cp.power(cp.Constant(3), u), 3 + 9 - 1),
    ],
)
def test_problems_that_are_not_dpp(side, least):
    x = cp.Variable()
    size, u = cp.Parameter(value=1.0), cp.Parameter(pos=True)
    problem = cp.Problem(cp.Minimize(x), [x <= side(size, u), x >= 3])
    result = tr.repair(problem, for_all={u: [1.0, 0.5, 2.0]})
    assert result.optimal and result.cost == pytest.approx(least, rel=1e-3)


def test_a_geometric_program():
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    area, side = cp.Parameter(pos=True, value=2.0), cp.Parameter(pos=True)
    problem = cp.Problem(cp.Minimize(x + y), [x * y <= area, x >= side, y >= 2])
    result = tr.repair(problem, for_all={side: [0.5, 4.0, 3.0]}, gp=True)
    assert result.values[0].item() == pytest.approx(8, rel=1e-3)
    assert result.solution[x].numpy() == pytest.approx([0.5, 4, 3], rel=1e-3)


def test_each_scenario_has_its_own_hidden_variables():
    x, y = cp.Variable(), cp.Variable()
    cap, u = cp.Parameter(value=0.0), cp.Parameter()
    inner = cp.Problem(cp.Minimize(cp.abs(y)), [y == x])
    size = cp.transforms.partial_optimize.partial_optimize(inner, opt_vars=[y])
    problem = cp.Problem(cp.Minimize(0), [size <= 5, x == u, x <= cap + 1, -x <= cap])
    result = tr.repair(problem, for_all={u: [-2.0, 4.0]})
    assert result.cost == pytest.approx(3)


def test_tensors_keep_their_dtype_and_the_callers_values_stay():
    problem, hours, orders, make = workshop()
    orders.value = np.array([1.0, 2.0])
    scenarios = torch.tensor(ORDERS, dtype=torch.float32, requires_grad=True)
    start = torch.tensor(HOURS, dtype=torch.float32)
    result = tr.repair(problem, [hours], values=[start], for_all={orders: scenarios})
    assert result.values[0].dtype == result.solution[make].dtype == torch.float32
    assert result.worst_cases[0][orders].dtype == torch.float32
    assert (scenarios.detach().double().numpy() @ USE.T <= result.values[0].double().numpy()).all()
    assert orders.value.tolist() == [1, 2] and (hours.value == HOURS).all()


def test_a_time_limit_claims_nothing_of_scenarios_that_were_not_checked(monkeypatch):
    problem, _, orders, _ = workshop()
    clock = itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: float(next(clock)))
    seen = set()
    for ticks in (1, 30, 100, 200, 10_000):
        result = tr.repair(problem, for_all={orders: ORDERS}, time_limit=ticks)
        seen.add(result.status)
        assert result.lower_bound <= NEEDED.sum() * (1 + 1e-6)
        assert result.cost >= NEEDED.sum() * (1 - 1e-6) and (result.ok or "time" in result.message)
        assert tr.diagnose(problem, for_all={orders: ORDERS}, time_limit=ticks).status != "solvable"
    assert seen == {"failed", "repaired"}


def test_a_diagnosis_counts_the_failures_and_explains_the_worst():
    problem, hours, orders, _ = workshop()
    scenarios = [[1, 1], [13, 1], [30, 1], [2, 2]]
    found = tr.diagnose(problem, for_all={orders: scenarios})
    assert (found.status, found.failed_scenarios) == ("infeasible", [2, 1])
    assert found.worst_case[orders].tolist() == [30, 1] and orders.value is None
    assert all(any(c is own for own in problem.constraints) for c, _ in found.conflict)
    assert "2 of 4 scenarios fail" in found.message and "orders are met" in str(found)
    hours.value = 10 * HOURS
    assert tr.diagnose(problem, for_all={orders: scenarios}).status == "solvable"


def test_bad_input_is_named():
    problem, hours, orders, _ = workshop()
    stray = cp.Parameter(name="stray")
    for for_all, message in [
        ({orders: [1.0, 2.0]}, r"orders have shape \(2,\); expected shape \(N, 2\)"),
        ({orders: [[1, 2], [3]]}, "orders differ in shape"),
        ({orders: np.zeros((0, 2))}, "no scenarios for orders"),
        ({orders: [[1, 2], [np.nan, 2]]}, "Scenario 1 for orders holds NaN"),
        ({orders: [[1, 2], [np.inf, 2]]}, "In scenario 1: .* not finite"),
        ({orders: ORDERS, hours: [HOURS]}, "40 for orders, 1 for hours"),
        ({orders: tr.Box([0], [1])}, r"Box for orders has shape \(1,\)"),
        ({orders: "high"}, "Pass a Box, or an array"),
        ({stray: [1.0]}, "stray is not in the problem"),
        ({}, "for_all is empty"),
        ([orders], "must be a dict"),
    ]:
        for call in (tr.repair, tr.diagnose):
            with pytest.raises((ValueError, TypeError), match=message):
                call(problem, for_all=for_all)
    with pytest.raises(ValueError, match="orders is both in `parameters` and in for_all"):
        tr.repair(problem, [hours, orders], for_all={orders: ORDERS})
    with pytest.raises(ValueError, match="best_objective"):
        tr.repair(problem, for_all={orders: ORDERS}, best_objective=True)
    sign = cp.Parameter(name="sign", nonneg=True)
    with pytest.raises(ValueError, match="Scenario 1 for sign breaks"):
        tr.diagnose(cp.Problem(cp.Minimize(0), [cp.Variable() <= sign]), for_all={sign: [1, -1]})
