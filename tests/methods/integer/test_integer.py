"""Mixed-integer problems, judged by enumeration."""

import itertools
import sys

import cvxpy as cp
import numpy as np
import pytest
from hard_models import elastic_roster
from hypothesis import given, settings
from hypothesis import strategies as st
from roster import roster

import torchrepair as tr

SIZES = {
    tr.L1: lambda v: abs(v).sum(-1),
    tr.L2: lambda v: np.linalg.norm(v, axis=-1),
    tr.SquaredL2: lambda v: (v**2).sum(-1),
    tr.Linf: lambda v: abs(v).max(-1),
    tr.L0: lambda v: (abs(v) > 1e-9).sum(-1),
}
POINTS = np.array(list(itertools.product(range(-2, 3), repeat=3)), float)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=6)
seeds = st.integers(0, 10**6)


def random_model(seed, unit=1.0):
    """Six rows on three integers in [-2, 2], of which the first is an equation."""
    rng, z = np.random.default_rng(seed), cp.Variable(3, integer=True, bounds=[-2, 2])
    A = cp.Parameter((6, 3), name="A", value=unit * rng.standard_normal((6, 3)))
    b = cp.Parameter(6, name="b", value=unit * (rng.standard_normal(6) - 1))
    cost = rng.standard_normal(3)
    return cp.Problem(cp.Minimize(cost @ z), [A[0] @ z == b[0], A[1:] @ z <= b[1:]]), A, b, cost


def violations(A, b):
    """For each integer point and row."""
    excess = POINTS @ A.T - b
    return np.where(np.arange(len(b)) == 0, abs(excess), np.maximum(excess, 0))


@pytest.mark.parametrize("metric", SIZES)
@seeded
@given(seeds, st.sampled_from([1e-4, 1.0, 1e5, 1e9]))
def test_right_hand_sides_are_repaired_exactly(metric, seed, unit):
    problem, A, b, cost = random_model(seed, unit)
    least = SIZES[metric](violations(A.value, b.value) / unit).min()
    result = tr.repair(problem, [b], metric(1 / unit))
    assert result.optimal and result.cost == pytest.approx(least, rel=1e-3)
    assert result.lower_bound <= least * (1 + 1e-5)
    result.apply()
    feasible = violations(A.value, b.value).max(1) <= 1e-7 * unit
    assert result.objective == pytest.approx((POINTS[feasible] @ cost).min(), abs=1e-6)
    assert tr.repair(problem, [b]).status == "solvable"


@pytest.mark.parametrize("method", ["auto", "global"])
@pytest.mark.parametrize("seed", range(3))
def test_coefficients(method, seed):
    problem, A, b, _ = random_model(seed)
    reach = abs(POINTS).max(1)  # under L1, each row changes its entry for the largest variable
    least = (violations(A.value, b.value).sum(1)[reach > 0] / reach[reach > 0]).min()
    result = tr.repair(problem, [A], method=method)
    assert result.lower_bound <= least * (1 + 1e-5) and result.cost >= least * (1 - 1e-5)
    if method == "global":
        assert result.optimal and result.cost == pytest.approx(least, rel=1e-3)
    result.apply()
    assert violations(A.value, b.value).max(1).min() < 1e-6


@seeded
@given(seeds)
def test_a_conflict_is_infeasible_and_irreducible(seed):
    rng, z = np.random.default_rng(seed), cp.Variable(4, boolean=True)
    A, b = rng.standard_normal((9, 4)), 0.5 * rng.standard_normal(9)
    holds = np.array(list(itertools.product([0, 1], repeat=4))) @ A.T <= b
    found = tr.diagnose(cp.Problem(cp.Minimize(0), [A @ z <= b]))
    assert found.status == ("solvable" if holds.all(1).any() else "infeasible")
    for _, rows in found.conflict:
        assert found.irreducible and not holds[:, rows].all(1).any()
        assert all(holds[:, np.setdiff1d(rows, [row])].all(1).any() for row in rows)


def test_integrality_is_blamed_on_the_solvers_word():
    z = cp.Variable(2, integer=True)
    odd = 2 * cp.sum(z) == 3
    found = tr.diagnose(cp.Problem(cp.Minimize(z[0]), [odd, z >= 0, z <= 5]))
    assert found.status == "infeasible" and found.conflict == [(odd, [0])]
    assert "integer" in found.message and "word" in found.message


def test_an_unbounded_objective_is_no_success():
    z, price, low = cp.Variable(integer=True), cp.Parameter(value=-2.0), cp.Parameter(value=0.5)
    problem = cp.Problem(cp.Minimize(price * z), [z >= low])
    assert tr.diagnose(problem).status == "unbounded"
    assert not tr.repair(problem, [low]).ok
    assert tr.repair(problem, [price]).cost == pytest.approx(2, rel=1e-3)


def test_unrepairable_for_want_of_an_integer():
    z, high = cp.Variable(integer=True), cp.Parameter(value=1.0)
    assert tr.repair(cp.Problem(cp.Minimize(0), [2 * z == 1, z <= high])).status == "unrepairable"


def test_a_cone_constraint():
    z, radius = cp.Variable(2, integer=True), cp.Parameter(value=0.1)
    result = tr.repair(cp.Problem(cp.Minimize(z[0]), [cp.norm(z - np.array([0.3, 0.6])) <= radius]))
    assert result.optimal and result.cost == pytest.approx(0.4, rel=1e-3)
    assert result.solution[z].tolist() == pytest.approx([0, 1], abs=1e-6)


def test_best_objective_chooses_among_integers():
    z, target = cp.Variable(integer=True, bounds=[0, 9]), cp.Parameter(value=2.5)
    for sign, best in ((1, 2), (-1, 3)):
        problem = cp.Problem(cp.Minimize(sign * z), [z == target])
        assert tr.repair(problem, best_objective=True).values[0].item() == pytest.approx(best)


def test_the_time_limit_gives_the_best_so_far_and_a_bound():
    rng, z = np.random.default_rng(0), cp.Variable(50, boolean=True)
    A = rng.integers(0, 100, (6, 50))  # a market split, which branch and bound cannot finish
    share = cp.Parameter(6, value=A.sum(1) // 2)
    result = tr.repair(cp.Problem(cp.Minimize(0), [A @ z == share]), time_limit=2)
    assert result.ok and not result.optimal and 0 <= result.lower_bound < result.cost
    assert A @ result.solution[z].numpy().round() == pytest.approx(result.values[0].numpy())
    assert "time limit" in result.message


def test_only_nonlinear_metrics_need_scip(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    problem, _, b, _ = random_model(0)
    assert tr.repair(problem, [b]).optimal
    with pytest.raises(ImportError, match=r"torchrepair\[scip\]"):
        tr.repair(problem, [b], tr.L2())


def test_training_refuses_integers():
    problem, A, b, _ = random_model(0)
    with pytest.raises(ValueError, match="bounds"):
        tr.SolvabilityLoss(problem, [A, b])
    with pytest.raises(ValueError, match="bounds"):
        tr.RepairLayer(problem, [A, b], problem.variables(), repair=[b])


def test_the_roster_costs_what_an_elastic_model_does():
    problem = roster()
    assert tr.diagnose(problem).irreducible
    result = tr.repair(*tr.relax(problem, hard=problem.constraints[2:]), [tr.L1(2), tr.L1()])
    assert result.optimal and result.cost == pytest.approx(elastic_roster(problem))


@pytest.mark.parametrize("written", ["boolean", "integer", "some entries", "FiniteSet"])
def test_each_way_to_say_zero_or_one(written):
    attribute = {
        "boolean": {"boolean": True},
        "integer": {"integer": True},
        "some entries": {"boolean": [(1,)]},
    }
    z, target = cp.Variable(2, **attribute.get(written, {})), cp.Parameter(2, value=[1.0, 0.3])
    listed = [cp.FiniteSet(z, [0, 1])] if written == "FiniteSet" else []
    problem = cp.Problem(cp.Minimize(0), [z == target, *listed])
    assert tr.diagnose(problem).status == "infeasible"
    assert tr.repair(problem).cost == pytest.approx(0.3, rel=1e-6)
    assert tr.repair(*tr.relax(problem)).cost == pytest.approx(0.3, rel=1e-6)


@pytest.mark.parametrize("metric", [tr.L0(), tr.L1(), tr.L1([1, 1e12])])
def test_large_numbers_are_not_unrepairable(metric):
    z, total = cp.Variable(3, boolean=True), cp.Parameter(2, value=[2e10, 1e10])
    sizes = np.array([3.1e9, 5.3e9, 8.7e9]) @ z
    result = tr.repair(
        cp.Problem(cp.Minimize(0), [sizes <= total[0], sizes == total[1]]), None, metric
    )
    assert result.ok and result.values[0][1].item() == pytest.approx(
        result.solution[z].numpy() @ [3.1e9, 5.3e9, 8.7e9]
    )


@pytest.mark.parametrize("big", [1e3, 1e6, 1e9, 1e13])
def test_a_big_m_does_not_leak(big):
    """Two depots are needed, and the cheapest two cost 7."""
    built, flow, budget = (
        cp.Variable(3, boolean=True),
        cp.Variable(3, nonneg=True),
        cp.Parameter(value=2.0),
    )
    rules = [
        flow <= big * built,
        flow <= 6,
        cp.sum(flow) >= 10,
        np.array([3, 4, 5]) @ built <= budget,
    ]
    problem = cp.Problem(cp.Minimize(cp.sum(flow)), rules)
    status, result = tr.diagnose(problem).status, tr.repair(problem)
    assert status != "solvable" and (result.status == "failed" or result.cost == pytest.approx(5))
    assert big > 1e6 or (status == "infeasible" and result.optimal)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("need", "start"),
    [([250, 250, 3.2e6, 250], 1e6), ([250, -250, -3.2e9, 250], 1e3), ([250, -250, -3.2e9, 0], 0)],
)
def test_a_big_m_that_is_too_small_grows_to_the_largest_flow(need, start):
    bought, sold = cp.Variable(4, nonneg=True), cp.Variable(4, nonneg=True)
    sells, big = cp.Variable(4, boolean=True), cp.Parameter(value=start)
    rules = [bought - sold == need, bought <= big * (1 - sells), sold <= big * sells]
    result = tr.repair(cp.Problem(cp.Minimize(cp.sum(bought)), rules))
    assert result.values[0].item() == pytest.approx(np.abs(need).max(), rel=1e-12)
