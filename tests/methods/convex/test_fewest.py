"""L0 on linear rows, beside a big-M model and a plain version of Chinneck's heuristic."""

from dataclasses import replace

import cvxpy as cp
import fewest
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

import torchrepair as tr
from torchrepair.methods.convex import dropping
from torchrepair.methods.convex import fewest as covering
from torchrepair.solvers.simplex import ElasticLP


def assert_holds(A, b, result):
    new = result.values[0].numpy()
    assert result.cost == (new != b).sum()
    assert linprog(np.zeros(A.shape[1]), A[new == b], b[new == b], bounds=(None, None)).success


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(covering, "_EFFORT", replace(covering._EFFORT, conflicts=40))
    monkeypatch.setattr(dropping, "_EFFORT", replace(dropping._EFFORT, patience=30))


@pytest.mark.usefixtures("brief")
@pytest.mark.parametrize("units", [lambda A, b: (A, b), fewest.in_other_units])
def test_no_more_rows_change_than_the_heuristic_drops(units):
    A, b = fewest.classification(200, 6)
    result = fewest.ours(*units(A, b))
    assert 0 < result.lower_bound < result.cost <= fewest.chinneck(A, b)
    assert not result.optimal
    assert_holds(*units(A, b), result)


def test_a_search_with_no_effort_to_spend_still_gives_a_repair_and_a_bound(monkeypatch):
    monkeypatch.setattr(covering, "_EFFORT", replace(covering._EFFORT, branching=0))
    monkeypatch.setattr(dropping, "_EFFORT", replace(dropping._EFFORT, work=0))
    A, b = fewest.classification(400, 6)
    result = fewest.ours(A, b)
    assert 0 < result.lower_bound < result.cost <= 1.1 * fewest.chinneck(A, b)
    assert_holds(A, b, result)


def rows(A, b):
    sides = cp.Parameter(len(b), value=b)
    return cp.Problem(cp.Minimize(0), [A @ cp.Variable(A.shape[1]) <= sides]), [sides]


@pytest.mark.parametrize("seed", range(4))
def test_equations_bounds_and_weights_match_a_big_m_model(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((12, 3)), rng.standard_normal(12) - 0.5
    weight = np.r_[1, 5, 1, 0, np.inf, rng.uniform(0.1, 10, 7)]
    x, sides = cp.Variable(3), cp.Parameter(12, value=b)
    problem = cp.Problem(cp.Minimize(0), [A[:3] @ x == sides[:3], A[3:] @ x <= sides[3:]])
    result = tr.repair(problem, [sides], tr.L0(weight, lower=b - 3, upper=b + 3))

    give = np.diag(np.where(np.isinf(weight), 0, 3.0))
    reference = milp(
        np.r_[np.zeros(3), weight > 0],
        integrality=np.arange(15) >= 3,
        bounds=Bounds(
            np.r_[np.full(3, -np.inf), np.zeros(12)], np.r_[np.full(3, np.inf), [1] * 12]
        ),
        constraints=[
            LinearConstraint(np.c_[A, -give], ub=b),
            LinearConstraint(np.c_[A, give][:3], lb=b[:3]),
        ],
    )
    assert result.optimal and result.cost == round(reference.fun)
    assert (abs(result.values[0].numpy() - b) <= give.diagonal() + 1e-12).all()


@pytest.mark.parametrize("cheap", range(2))
def test_weights_choose_among_repairs_of_one_count(cheap):
    """L1 would change the last three rows."""
    A, b = np.array([[1.0, 0], [-1, 0], [0, 10], [0, -1], [0, -1], [0, -1]]), -np.ones(6)
    weight = np.where(np.arange(6) == cheap, 1.0, 2.0)
    result = tr.repair(*rows(A, b), tr.L0(weight))
    assert np.flatnonzero(result.values[0].numpy() != b).tolist() == [cheap, 2]


def test_a_false_ray_proves_nothing(monkeypatch):
    true = ElasticLP.multipliers
    monkeypatch.setattr(ElasticLP, "multipliers", lambda lp: 1.0 * (true(lp) == true(lp).max()))
    result = fewest.ours(*fewest.random_rows(12, 2))
    assert result.ok and result.lower_bound == 0


def test_reweighting_takes_over_if_the_simplex_method_fails(monkeypatch):
    monkeypatch.setattr(ElasticLP, "solve", lambda *_: None)
    A, b = fewest.classification(60, 3)
    result = fewest.ours(A, b)
    assert result.cost < (tr.repair(*rows(A, b)).values[0].numpy() != b).sum()
    assert_holds(A, b, result)
