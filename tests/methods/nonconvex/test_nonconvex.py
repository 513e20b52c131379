"""The search at size, on ill-conditioned families, and with more starts."""

from dataclasses import replace

import arbitrage
import cvxpy as cp
import families
import known
import numpy as np
import pytest
from support import assert_repaired, count_solves

import torchrepair as tr
from torchrepair.methods.nonconvex import multistart, refine


@pytest.mark.parametrize(
    ("family", "seeds", "most"),
    [
        (lambda seed: families.dense_inequalities(seed, 50, 10), 3, 1.001),
        (lambda seed: families.dense_inequalities(seed, 120, 25), 2, 1.001),
        (lambda seed: families.total_least_squares(seed, 100, 20), 1, 1.005),
        (lambda seed: families.decay_rate(seed, 2), 4, 1.02),
        (families.nearest_stable, 4, 1.01),
        (families.capped_returns, 4, 1.01),
    ],
)
def test_near_the_oracle(family, seeds, most):
    for seed in range(200, 200 + seeds):
        problem, parameters, metric, least = family(seed)
        result = tr.repair(problem, parameters, metric, progress=False)
        assert least * (1 - 1e-5) <= result.cost <= most * least
        assert 0 <= result.lower_bound <= least
        assert_repaired(problem, result)


def test_a_decay_rate_whose_certificate_is_ill_conditioned():
    rate = cp.Parameter(value=0.1)
    problem = families.lyapunov(np.array([[-0.005, 1], [0, -0.02]]), rate)
    result = tr.repair(problem)
    assert 0.09 < result.cost < 0.09 * 1.02
    assert_repaired(problem, result)


@pytest.mark.parametrize("name", ["arbitrage, L1", "arbitrage, induced norm", "excess return"])
def test_an_unattained_infimum_is_approached_closely(name):
    case = known.CASES[name]
    assert tr.repair(*case.build(), case.metric).cost <= 1.001 * case.least


@pytest.mark.parametrize("seed", range(3))
def test_more_starts_are_never_dearer(seed):
    returns = np.random.default_rng(seed).standard_normal((12, 6)) + 0.5
    costs = [
        tr.repair(*arbitrage.betting(returns), tr.L1(relative=True), starts=k).cost
        for k in (1, 2, 5, 20)
    ]
    assert (np.diff(costs) <= 1e-3 * costs[-1]).all()  # the last digits are the margin's


def test_a_time_limit_buys_starts_but_is_not_waited_out(monkeypatch):
    problem, parameters, metric, least = families.dense_inequalities(0, 95, 20)
    calls = count_solves(monkeypatch)
    tr.repair(problem, parameters, metric, progress=False)
    untimed = len(calls)
    result = tr.repair(problem, parameters, metric, time_limit=3600, progress=False)
    assert result.cost == pytest.approx(least, rel=1e-3)
    assert untimed < len(calls) - untimed <= 6 * untimed


def test_a_repair_of_the_constraints_that_leaves_the_objective_unbounded():
    """Only a negative gain is feasible, and then x has no upper bound, so the price must be 0."""
    x, gain, price = cp.Variable(), cp.Parameter(value=0.1), cp.Parameter(value=-1.0)
    problem = cp.Problem(cp.Minimize(price * x), [gain * x <= -1, x >= 0])
    result = tr.repair(problem)
    assert result.cost == pytest.approx(1.1, rel=1e-3)
    assert_repaired(problem, result)


def test_a_refinement_that_is_cut_short_still_gives_a_repair(monkeypatch):
    monkeypatch.setattr(refine, "_STOP", replace(refine._STOP, steps=0))
    x, gain = cp.Variable(2), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(0), [gain * cp.sum(x) >= 4, x <= 1])
    monkeypatch.setattr(multistart, "column_seeds", lambda *_: ())
    result = tr.repair(problem, starts=1)
    assert result.cost == pytest.approx(1, rel=1e-3)
    assert_repaired(problem, result)


def test_the_lower_bound_and_the_gap():
    x, y = cp.Variable(), cp.Variable()
    gain, low = cp.Parameter(value=1.0), cp.Parameter(value=4.0)
    problem = cp.Problem(cp.Minimize(0), [gain * x >= 2, x <= 1, y >= low, y <= 1])
    result = tr.repair(problem)
    assert (result.cost, result.lower_bound) == pytest.approx((4, 3), rel=1e-5)
    assert "gap is 25.0%" in str(result)
    exact = tr.repair(*known.production())
    assert exact.lower_bound == pytest.approx(42.5) and "gap" not in str(exact)
    assert tr.repair(*known.production(), time_limit=0).lower_bound == 0
