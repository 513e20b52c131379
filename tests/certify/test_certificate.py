"""Data far from 1, also within one cone, must not turn any verdict around."""

import sys

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import assert_repaired, budget, cone_data, point

import torchrepair as tr
from torchrepair.certify.residuals import residual_error
from torchrepair.conic.data import ConeDims

x, y = cp.Variable(), cp.Variable()


@pytest.mark.parametrize(
    ("objective", "constraints", "value"),
    [
        (x, [cp.log(x) >= 15], np.exp(15)),
        (x, [cp.log(x) >= 25], np.exp(25)),
        (x, [cp.sqrt(x) >= 3e4], 9e8),
        (y, [cp.square(x) <= y, x >= 1e5], 1e10),
        (x, [cp.inv_pos(x) <= 1e-4], 1e4),
        (cp.inv_pos(x), [x <= 1e-4], 1e4),
        (x - 1e5 * cp.sqrt(x), [], -2.5e9),
        (y, [cp.power(x, 1.5, approx=False) <= y, x >= 1e6], 1e9),
        (y, [cp.bmat([[y, x], [x, 1]]) >> 0, x >= 1e4], 1e8),
    ],
)
def test_huge_solutions_are_solutions(objective, constraints, value):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    assert tr.diagnose(problem).status == "solvable"
    assert tr.repair(problem).objective == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize(("limit", "least"), [(1e3, 1010), (1e4, 2e4), (1e4, 1e5)])
def test_a_large_square_does_not_hide_a_violation(limit, least):
    b = cp.Parameter(value=least)
    problem = cp.Problem(cp.Minimize(0), [cp.square(x) <= limit**2, x >= b])
    result = tr.repair(problem)
    assert result.values[0] <= limit * (1 + 1e-7)
    assert result.lower_bound == pytest.approx(least - limit, rel=1e-5)
    assert result.cost <= 1.01 * (least - limit) or "A cheaper one may exist" in result.message
    assert_repaired(problem, result)


@pytest.mark.parametrize(
    "constraint", [lambda b: [cp.square(x) <= b, x >= 1e5], lambda b: [cp.exp(x) <= b, x >= 20]]
)
def test_a_huge_repair_is_not_called_impossible(constraint):
    problem = cp.Problem(cp.Minimize(0), constraint(cp.Parameter(value=1.0)))
    assert tr.repair(problem).status != "unrepairable"


def test_highs_is_not_overruled_by_a_point_within_tolerance():
    b = cp.Parameter(value=1.0)
    for constraints, cost in [
        ([x <= 1e9 * y, x >= b, y <= 0, y >= 0], 1),
        ([x >= 1.7e9 + 9 + b, x <= 1.7e9], 10),
    ]:
        assert tr.repair(cp.Problem(cp.Minimize(0), constraints)).cost == pytest.approx(cost)
    assert tr.diagnose(cp.Problem(cp.Minimize(1e-8 * x + y), [y >= 1])).status == "unbounded"


@pytest.mark.parametrize("huge", [1e12, 1e20, 1e30])
def test_a_huge_loose_bound_costs_nothing(huge):
    v, high = cp.Variable(2), cp.Parameter(2, value=[1.0, huge])
    result = tr.repair(cp.Problem(cp.Minimize(v[0]), [v >= [2, -huge], v <= high]))
    assert result.values[0].tolist() == [2, huge]


def test_a_curve_is_no_ray():
    assert tr.diagnose(cp.Problem(cp.Minimize(x), [cp.square(x) <= y])).status in (
        "ill_posed",
        "unknown",
    )
    assert tr.diagnose(cp.Problem(cp.Maximize(cp.log(x) - y**2), [y >= 1e4])).status == "ill_posed"


@pytest.mark.parametrize("size", [1e2, 1e3, 1e5])
def test_the_loss_is_zero_on_large_solvable_data(size):
    loss = tr.SolvabilityLoss(*budget()[:2])
    assert loss([0.2 * size, 0.3 * size], size) == 0 < loss([size, 2 * size], size)


@pytest.mark.parametrize("seed", range(3))
def test_float32_repairs_of_a_balance(seed):
    rng = np.random.default_rng(seed)
    flow, supply, demand = cp.Variable((3, 4), nonneg=True), cp.Parameter(3), cp.Parameter(4)
    problem = cp.Problem(cp.Minimize(0), [flow.sum(axis=1) == supply, flow.sum(axis=0) == demand])
    values = [torch.tensor(rng.uniform(50, 150, n), dtype=torch.float32) for n in (3, 4)]
    result = tr.repair(problem, [supply, demand], tr.SquaredL2(), values=values)
    assert result.cost == pytest.approx(
        (values[0].sum() - values[1].sum()).item() ** 2 / 7, rel=1e-4
    )
    assert_repaired(problem, result)


@pytest.mark.parametrize("count", [2, 4, 10, 20])
def test_a_small_quadratic_cap_is_plainly_infeasible(count):
    v, cap = cp.Variable(count), cp.Parameter(value=1e-4 / count / 4)
    problem = cp.Problem(cp.Maximize(v[0]), [cp.sum_squares(v) <= cap, cp.sum(v) == 0.01, v >= 0])
    assert tr.diagnose(problem).status == "infeasible"
    assert tr.repair(problem, metric=tr.L1(upper=2 * cap.value)).status == "unrepairable"


@pytest.mark.parametrize("moreau", [True, False])
@pytest.mark.parametrize("seed", [1, 3, 11, 119, 127, 143])
def test_balancing_does_not_invent_an_interior(seed, moreau, monkeypatch):
    if not moreau:
        monkeypatch.setitem(sys.modules, "moreau", None)
    rng = np.random.default_rng(seed)
    z = (np.eye(3) + rng.standard_normal((3, 3)) / 2) @ cp.Variable(3)
    k = 10 ** rng.uniform(-2, 2)
    for objective, constraints in [
        (z[0] - z[1], [cp.SOC(z[0], z[1:]), z[2] == k]),
        (cp.exp(-k * z[0]) + cp.square(z[1] - 1), []),
    ]:
        assert tr.diagnose(cp.Problem(cp.Minimize(objective), constraints)).status == "ill_posed"


@pytest.mark.parametrize(
    ("x", "y", "is_solution"),
    [
        ([1, 0], [0, 1, 0], True),
        ([1, 0], [1e9, 1e9 + 1, 0], True),
        ([1, 1e-2], [1e23, 1e23, 0], False),
        ([1, -1], [1e9, 1e9 + 1, 1], False),
    ],
    ids=["plain", "along the ray", "lost in rounding", "pressing on a row with slack"],
)
def test_multipliers_that_diverge_excuse_no_wrong_point(x, y, is_solution):
    """Minimize ‖x‖² / 2, with 1 ≤ x₀ ≤ 1 and x₁ ≤ 5."""
    data = cone_data([[1, 0], [-1, 0], [0, 1]], [1, -1, 5], [0, 0], ConeDims(nonneg=3), np.eye(2))
    assert (residual_error(data, point(x, y), 1e-7)[0] <= 1) == is_solution
