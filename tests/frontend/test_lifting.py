"""Parameters that enter through an expression that breaks DPP, judged by closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_repaired

import torchrepair as tr

pytestmark = pytest.mark.filterwarnings("ignore:You are solving a parameterized problem")
sizes = st.floats(-3, 3).map(lambda power: 10.0**power)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=6)


@seeded
@given(sizes)
def test_a_square(unit):
    x, volatility = cp.Variable(), cp.Parameter(nonneg=True, name="volatility", value=unit)
    problem = cp.Problem(cp.Minimize(0), [x <= volatility**2, x >= 4 * unit**2])
    result = tr.repair(problem)
    assert result.cost == pytest.approx(unit, rel=2e-3) and "volatility" in str(result)
    result.apply()
    assert volatility.value**2 >= 4 * unit**2 * (1 - 1e-7)


def test_a_square_that_bounds_a_cone():
    x, volatility = cp.Variable(), cp.Parameter(nonneg=True, value=1.0)
    problem = cp.Problem(cp.Minimize(0), [x**2 <= volatility**2, x >= 2])
    result = tr.repair(problem)
    assert result.cost == pytest.approx(1, rel=1e-4)
    assert_repaired(problem, result)


@seeded
@given(sizes)
def test_a_product(unit):
    x, power, hours = cp.Variable(), cp.Parameter(value=unit), cp.Parameter(value=unit)
    problem = cp.Problem(cp.Minimize(x), [x <= power * hours, x >= 9 * unit**2])
    result = tr.repair(problem, metric=tr.L2())
    assert result.cost == pytest.approx(np.sqrt(8) * unit, rel=2e-3)
    assert_repaired(problem, result)


@seeded
@given(sizes)
def test_a_reciprocal(unit):
    force, mass = cp.Variable(), cp.Parameter(pos=True, value=5 * unit)
    problem = cp.Problem(cp.Minimize(force), [force / mass >= 2, force <= 4 * unit])
    result = tr.repair(problem)
    assert result.values[0].item() == pytest.approx(2 * unit, rel=2e-3)
    assert_repaired(problem, result)


def test_a_matrix_stays_where_the_problem_is_convex():
    w, covariance = cp.Variable(2), cp.Parameter((2, 2), PSD=True, value=np.eye(2))
    problem = cp.Problem(cp.Minimize(0), [cp.quad_form(w, covariance) <= 1, w >= 1])
    result = tr.repair(problem, metric=tr.L2())
    assert result.cost == pytest.approx(0.5, rel=2e-3)  # each entry falls by a quarter
    assert np.linalg.eigvalsh(result.values[0].numpy()).min() >= 0
    assert_repaired(problem, result)


def test_a_local_repair_is_not_called_least():
    """From t = 0.1 the slope leads to t = 2.1, though t = -0.9 is nearer."""
    x, t = cp.Variable(), cp.Parameter(value=0.1)
    reach = cp.maximum(0.5 * (t - 0.1), -100 * (t + 0.89))
    result = tr.repair(cp.Problem(cp.Minimize(0), [x * reach >= 1, x >= 0, x <= 1]))
    assert result.ok and result.lower_bound <= 1 + 1e-6
    assert not result.optimal or result.cost == pytest.approx(1, rel=2e-3)


@pytest.mark.parametrize(
    ("function", "least"), [(cp.square, 2), (cp.exp, np.log(9) - 1), (cp.sqrt, 80)]
)
def test_a_function_of_a_parameter_in_an_lp(function, least):
    y, s = cp.Variable(), cp.Parameter(pos=True, value=1.0)
    result = tr.repair(cp.Problem(cp.Minimize(0), [y <= function(s), y >= 9]))
    assert result.cost == pytest.approx(least, rel=2e-3) and "fail" not in result.message
