"""Repairs against known answers and independent oracles."""

import itertools
import sys

import arbitrage
import cvxpy as cp
import known
import numpy as np
import pytest
import scipy.sparse as sp
import spacecraft
from families import FAMILIES
from public import LP
from scipy.optimize import linprog
from support import ILL_POSED, assert_repaired, plain_status

import torchrepair as tr


@pytest.mark.parametrize("name", known.CASES)
def test_known_least_repairs(name):
    case = known.CASES[name]
    problem, parameters = case.build()
    result = tr.repair(problem, parameters, case.metric)
    assert case.least * (1 - 1e-4) <= result.cost <= case.allowed
    assert result.optimal or not case.convex
    assert_repaired(problem, result)
    problem.solve()
    assert problem.status == "optimal"


@pytest.mark.parametrize(
    "name", ["spacecraft", "production, SquaredL2", "PSD cone", "exponential cone", "power cone"]
)
def test_each_back_end(name, solver):
    case = known.CASES[name]
    problem, parameters = case.build()
    result = tr.repair(problem, parameters, case.metric, solver=solver, starts=2)
    assert result.cost <= case.allowed
    assert_repaired(problem, result)


@pytest.mark.parametrize(
    ("build", "metric", "most"),
    [
        (spacecraft.landing, spacecraft.metric(), 0.75),
        (arbitrage.betting, tr.L1(relative=True), 0.45),
        (arbitrage.betting, arbitrage.induced_norm, 0.142),
        (known.production, tr.SquaredL2(), 1.05 * 763.227),
        (known.singular_portfolio, tr.L2(), 1.05 * 0.028284),
        (known.indefinite, tr.L2(), 1.05),
    ],
)
def test_the_penalty_method_alone(build, metric, most):
    problem, parameters = build()
    result = tr.repair(problem, parameters, metric, method="penalty")
    assert result.cost <= most and not result.optimal
    assert {step.method for step in result.history} == {"penalty"}
    assert_repaired(problem, result)


@pytest.mark.parametrize("name", FAMILIES)
def test_random_families(name):
    ratios = []
    for seed in range(100, 105 if name == "landings" else 120):
        problem, parameters, metric, least = FAMILIES[name](seed)
        result = tr.repair(problem, parameters, metric)
        assert_repaired(problem, result)
        ratios.append(result.cost / least)
    assert np.mean(np.array(ratios) <= 1.01) >= 0.8


@pytest.mark.parametrize("seed", range(4))
def test_more_freedom_is_never_dearer(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((12, 3)), rng.standard_normal(12) - 1
    least = linprog(
        np.r_[np.zeros(3), np.ones(12)],
        np.c_[A, -np.eye(12)],
        b,
        bounds=[(None, None)] * 3 + [(0, None)] * 12,
    ).fun
    problem, parameters = known.inequalities(A, b)
    result = tr.repair(problem, parameters, [tr.L1(30), tr.L1()], starts=1)
    assert result.cost <= least * (1 + 1e-9)
    assert_repaired(problem, result)


def test_a_large_sparse_lp_with_every_coefficient_free():
    rng = np.random.default_rng(0)
    A = sp.random_array((300, 200), density=0.02, random_state=rng, format="coo")
    rows = A @ rng.uniform(0, 10, 200)
    rows[:3] += 100
    lp = LP(
        A,
        rng.standard_normal(200),
        np.r_[rows - 1, np.zeros(200)],
        np.r_[rows + 1, np.full(200, 10.0)],
    )
    x, excess = cp.Variable(200), cp.Variable(500, nonneg=True)
    activity = cp.hstack([A.tocsr() @ x, x])
    bounds_only = cp.Problem(
        cp.Minimize(cp.sum(excess)), [activity >= lp.lower - excess, activity <= lp.upper + excess]
    )
    assert tr.repair(*lp.problem()).cost == pytest.approx(bounds_only.solve(solver=cp.HIGHS))
    problem, parameters = lp.problem(coefficients=True)
    result = tr.repair(problem, parameters, progress=False)
    assert result.cost <= lp.cost_at(x.value) * (1 + 1e-6)
    assert_repaired(problem, result)


@pytest.mark.parametrize("seed", range(5))
def test_l0_matches_enumeration(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((10, 2)), rng.standard_normal(10) - 0.7

    def feasible_without(rows):
        return (
            linprog(
                np.zeros(2), np.delete(A, rows, 0), np.delete(b, rows), bounds=(None, None)
            ).status
            == 0
        )

    fewest = next(
        k
        for k in range(10)
        if any(map(feasible_without, map(list, itertools.combinations(range(10), k))))
    )
    problem, parameters = known.inequalities(A, b, matrix=False)
    result = tr.repair(problem, parameters, tr.L0())
    assert result.optimal and result.cost == fewest == (result.values[0].numpy() != b).sum()
    assert_repaired(problem, result)


def test_l0_is_exact_however_large_the_change():
    x, high, low = cp.Variable(), cp.Parameter(value=0.0), cp.Parameter(3, value=[1.0, 1.0, 1.0])
    problem = cp.Problem(cp.Minimize(0), [1e7 * x <= high, x >= low])
    result = tr.repair(problem, [high, low], tr.L0())
    assert result.cost == 1 and result.optimal
    assert_repaired(problem, result)


def test_l0_on_a_cone_is_not_called_optimal():
    x, low = cp.Variable(3), cp.Parameter(3, value=[3.0, 0.3, 0.4])
    problem = cp.Problem(cp.Minimize(0), [cp.norm(x) <= 1, x >= low])
    result = tr.repair(problem, [low], tr.L0())
    assert result.cost == 1 and not result.optimal
    assert_repaired(problem, result)


@pytest.mark.parametrize(("total", "exists"), [(5.0, True), (1.5, False)])
def test_the_zero_one_reduction(total, exists):
    theta, x, a = cp.Parameter(3, value=[0.5, 0.4, 0.6]), cp.Variable(3), np.array([1.0, 2.0, 4.0])
    problem = cp.Problem(cp.Minimize(0), [x == theta, cp.multiply(theta, x) == x, a @ x == total])
    result = tr.repair(problem, progress=False)
    assert result.ok == exists
    if exists:
        assert result.values[0].tolist() == pytest.approx([1, 0, 1], abs=1e-7)


@pytest.mark.parametrize("name", ILL_POSED)
def test_an_ill_posed_problem_is_never_solvable(name, solver):
    assert tr.repair(ILL_POSED[name], solver=solver).status in ("failed", "unrepairable")


@pytest.mark.parametrize("first", ["clarabel", "scs"])
@pytest.mark.parametrize("name", ILL_POSED)
def test_nor_is_it_without_moreau(name, first, monkeypatch):
    monkeypatch.setitem(sys.modules, "moreau", None)
    assert tr.diagnose(ILL_POSED[name], solver=first).status != "solvable"


def test_a_weakly_infeasible_problem_is_repaired_only_where_it_is_solvable():
    b, x = cp.Parameter(value=1.0), cp.Variable()
    problem = cp.Problem(cp.Minimize(0), [cp.norm(cp.hstack([b, x])) <= x])
    result = tr.repair(problem)
    assert result.values[0] == 0 and result.cost == 1
    assert_repaired(problem, result)


def test_a_weakly_infeasible_sdp_needs_next_to_nothing():
    X, b = cp.Variable((3, 3), PSD=True), cp.Parameter(2, value=[0.0, 1.0])
    problem = cp.Problem(cp.Minimize(0), [X[0, 0] == b[0], X[0, 1] == b[1]])
    result = tr.repair(problem)
    assert result.values[0][0] > 0 and result.cost < 1e-2
    assert_repaired(problem, result)


def test_an_unattained_optimum_is_repaired_through_the_cost():
    x, y, price = cp.Variable(), cp.Variable(), cp.Parameter(value=0.0)
    problem = cp.Problem(cp.Minimize(x + price * y), [cp.geo_mean(cp.hstack([x, y])) >= 1])
    result = tr.repair(problem)
    assert 0 < result.values[0] < 1e-2
    assert_repaired(problem, result)


@pytest.mark.parametrize("seed", range(6))
def test_a_badly_scaled_problem_is_left_alone(seed):
    assert tr.repair(*known.unstable_control(seed)).status == "solvable"


def test_unrepairable_is_proved():
    problem, (low, price) = known.both_at_once()
    for parameters, metric in [
        ([low], None),
        ([price], None),
        ([low, price], tr.L1(lower=[1.5, -9])),
    ]:
        result = tr.repair(problem, parameters, metric)
        assert result.status == "unrepairable" and result.cost == np.inf and result.solution is None
        with pytest.raises(RuntimeError, match="unrepairable"):
            result.apply()
    assert plain_status(problem) != "optimal"


def test_a_local_search_that_finds_nothing_proves_nothing():
    metric = tr.L1(relative=True, lower=[9, 0, 0, 0], upper=[20, 210, 60, 1])
    assert tr.repair(*spacecraft.landing(), metric, progress=False).status == "failed"


@pytest.mark.parametrize("most", [2, 100])
def test_a_coefficient_that_must_change_sign(most):
    a, x = cp.Parameter(value=-1.0), cp.Variable()
    result = tr.repair(cp.Problem(cp.Minimize(0), [a * x >= 1, x >= 0, x <= most]))
    assert result.cost == pytest.approx(1 + 1 / most, rel=1e-4)
