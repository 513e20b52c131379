"""The same problems in other units, and with big-M numbers, judged in the units where all is 1."""

import re

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import tensor

import torchrepair as tr
from torchrepair.conic.data import Status
from torchrepair.solvers.highs import HIGHS

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
OBJECTIVES = {"LP": lambda x, c: c @ x, "QP": lambda x, c: cp.sum_squares(x) + c @ x}
STOCK_SOLVERS = (cp.CLARABEL, cp.HIGHS, cp.OSQP, cp.SCS)
powers = st.integers(-9, 9)


def solve_as_advised(problem, result):
    result.apply()
    named = re.search(r"solver=cp\.(\w+)", result.message)
    problem.solve(solver=named[1] if named else None)
    assert problem.status == "optimal"


def solves(problem, result, solver):
    result.apply()
    try:
        problem.solve(solver=solver)
    except cp.SolverError:
        return False
    return problem.status == "optimal"


@pytest.mark.parametrize("kind", OBJECTIVES)
@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(
    st.integers(0, 10**6),
    st.one_of(
        st.tuples(powers, st.just([0] * 8)),
        st.tuples(st.just(0), st.lists(powers, min_size=8, max_size=8)),
    ),
)
def test_units_do_not_matter(kind, seed, units):
    rng, x, change = np.random.default_rng(seed), cp.Variable(3), cp.Variable(8)
    A, b, c = rng.standard_normal((8, 3)), rng.standard_normal(8) - 1, rng.standard_normal(3)

    def least(b):
        constraints = [A @ x <= b + change, cp.abs(x) <= 5]
        return cp.Problem(cp.Minimize(cp.norm1(change)), constraints).solve(solver=cp.HIGHS)

    unit, rows = 10.0 ** units[0], 10.0 ** np.array(units[1])
    bound = cp.Parameter(8, value=b * rows * unit)
    constraints = [(rows[:, None] * A) @ x <= bound, x <= 5 * unit, x >= -5 * unit]
    problem = cp.Problem(cp.Minimize(OBJECTIVES[kind](x, unit * c)), constraints)
    result = tr.repair(problem, metric=tr.L1(1 / (rows * unit)))
    assert result.ok and result.cost == pytest.approx(least(b), rel=1e-3, abs=1e-7)
    assert least(result.values[0].numpy() / (rows * unit)) < 1e-6
    if "failed too" in result.message:
        assert not any(solves(problem, result, solver) for solver in STOCK_SOLVERS)
    elif result.status == "repaired":
        solve_as_advised(problem, result)


@pytest.mark.parametrize("unit", [1e4, 1e5, 1e9])
def test_a_qp_in_currency_units(unit):
    y = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y)), [y <= unit, cp.sum(y) >= 4 * unit])
    relaxed, shifts = tr.relax(problem)
    result = tr.repair(relaxed, shifts)
    assert result.optimal and result.cost == pytest.approx(unit, rel=1e-6)
    assert result.objective == pytest.approx((result.solution[y] ** 2).sum().item())
    solve_as_advised(relaxed, result)


@pytest.mark.parametrize("big", [1e9, 1e20, 1e32])
def test_a_big_m_cost(big):
    plan = cp.Variable((2, 2), nonneg=True)
    cost = cp.sum(cp.multiply(np.array([[1, big], [big, 2]]), plan))
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(plan, 0) == 0.5, cp.sum(plan, 1) == 0.5])
    result = tr.repair(*tr.relax(problem))
    assert result.status == "solvable" and result.objective == pytest.approx(1.5)


def test_a_big_m_cost_beside_a_norm():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.norm(x) + 1e6 * x[0]), [x >= 1, cp.sum(x) <= 3])
    assert tr.diagnose(problem).status == "solvable"


@pytest.mark.parametrize("big", [1e16, 1e20, 1e30])
def test_a_large_row_is_no_infinite_bound(big):
    x, low = cp.Variable(), cp.Parameter(value=2.0)
    for constraints in ([big * x >= big * low, x <= 1], [x >= low, big * x <= big]):
        assert tr.repair(cp.Problem(cp.Minimize(0), constraints)).cost == pytest.approx(1)


@pytest.mark.parametrize("weight", [1e6, 1e12, 1e18])
def test_the_only_entry_that_helps_may_be_far_dearer(weight):
    x, limits = cp.Variable(), cp.Parameter(2, value=[2.0, 2.0])
    problem = cp.Problem(cp.Minimize(0), [x <= limits[0], x == limits[1], x <= 1])
    assert tr.repair(problem, metric=tr.L1([1, weight])).cost == pytest.approx(weight)


@pytest.mark.parametrize("seed", [1, 3])
def test_a_margin_for_a_stumbling_solver_does_not_multiply_the_cost(seed):
    rng, x, change = np.random.default_rng(seed), cp.Variable(3), cp.Variable(8)
    A, b = rng.standard_normal((8, 3)), rng.standard_normal(8) - 1
    least = cp.Problem(cp.Minimize(cp.norm1(change)), [A @ x <= b + change, cp.abs(x) <= 5]).solve()
    bound = cp.Parameter(8, value=1e9 * b)
    problem = cp.Problem(cp.Minimize(cp.norm(x)), [A @ x <= bound, x <= 5e9, x >= -5e9])
    assert 0.999 <= tr.repair(problem, metric=tr.L1(1e-9)).cost / least <= 2


@pytest.mark.parametrize("objective", [cp.sum, cp.sum_squares, cp.norm])
@pytest.mark.parametrize("loose", [1, 1e6])
def test_tiny_data_are_not_hidden_by_a_loose_bound(objective, loose):
    x, low = cp.Variable(2), cp.Parameter(2, value=[1e-8, 2e-8])
    problem = cp.Problem(cp.Minimize(objective(x)), [x >= low, cp.sum(x) <= 2e-8, x <= loose])
    assert tr.diagnose(problem).status == "infeasible"
    result = tr.repair(problem)
    assert result.status == "repaired" and result.cost >= 1e-8 * (1 - 1e-6)
    assert result.optimal == (result.cost <= 1.001e-8)
    assert result.optimal or objective is cp.norm  # a cone's margin is in the loose bound's units


@pytest.mark.parametrize("objective", [cp.sum, cp.sum_squares])
@pytest.mark.parametrize("big", [1e6, 1e10, 1e12, 1e16])
def test_a_big_m_does_not_hide_the_rest_of_its_row(objective, big):
    x, y, low = cp.Variable(), cp.Variable(), cp.Parameter(value=5.0)
    problem = cp.Problem(cp.Minimize(objective(x)), [x <= big * y, y <= 0, x >= low])
    assert len(tr.diagnose(problem).conflict) == 3
    assert tr.repair(problem).cost == pytest.approx(5)
    assert tr.repair(*tr.relax(problem)).cost == pytest.approx(5 / big, rel=1e-3, abs=0)


def test_nor_does_a_chain_of_them():
    x = cp.Variable(5)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x)), [x[:-1] <= 1e4 * x[1:], x[4] <= 0, x[0] >= 1]
    )
    assert tr.diagnose(problem).status == "infeasible"
    assert tr.repair(*tr.relax(problem)).status == "repaired"


@pytest.mark.parametrize("unit", [1e-9, 1e-5, 3e-5, 1e5, 1e9, 1e14])
def test_a_sum_of_squares_in_any_unit(unit):
    x, low = cp.Variable(2), cp.Parameter(2, value=np.array([3, 4]) * unit)

    def ball(radius):
        return cp.Problem(
            cp.Minimize(cp.sum(x)), [cp.sum_squares(x) <= (radius * unit) ** 2, x >= low]
        )

    assert [tr.diagnose(ball(r)).status for r in (1, 4.99, 5.01)] == [
        *["infeasible"] * 2,
        "solvable",
    ]
    assert tr.repair(ball(6)).solution[x].numpy() / unit == pytest.approx([3, 4])
    result = tr.repair(ball(1), metric=tr.L2(1 / unit))
    assert result.lower_bound == pytest.approx(4, rel=1e-6) and result.cost >= 4
    # Clarabel fails on large squares unless they have a wide margin, which may double the cost.
    assert result.cost < (4.004 if unit < 1 else 8)


def test_large_squares_get_the_wide_margin_that_a_plain_solve_needs():
    x, low = cp.Variable(2), cp.Parameter(2, value=[3e5, 4e5])
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum_squares(x) <= 1e10, x >= low])
    result = tr.repair(problem, metric=tr.L2(1e-5))
    assert 4 <= result.cost < 4.4
    solve_as_advised(problem, result)


def test_a_large_lp_that_only_presolve_refuses_keeps_its_least_repair(monkeypatch):
    solve = HIGHS.solve

    def refusing(data, settings):
        found = solve(data, settings)
        if settings.accuracy is None:
            found.status[:] = Status.INFEASIBLE
        return found

    monkeypatch.setattr(HIGHS, "solve", refusing)
    x, low = cp.Variable(500), cp.Parameter(500, value=np.full(500, 2.0))
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= low, x <= 1])
    result = tr.repair(problem)
    assert result.cost == pytest.approx(500) and "cp.HIGHS, presolve='off'" in result.message
    result.apply()
    assert problem.solve(solver=cp.HIGHS, presolve="off") == pytest.approx(500)


@pytest.mark.parametrize("objective", [lambda x: 0, cp.sum_squares, cp.norm])
@pytest.mark.parametrize("big", [3e4, 1e6, 1e9])
def test_an_entry_that_is_all_but_free_may_have_to_move_far(objective, big):
    """The rows sum to 0 ≤ -2, so each bound gives 2/3."""
    x, b = cp.Variable(2), cp.Parameter(3, value=[-1.0, 0, -1])
    A = np.array([[-big, 2], [0, -1], [big, -1]])
    problem = cp.Problem(cp.Minimize(objective(x)), [A @ x <= b])
    result = tr.repair(problem, metric=tr.SquaredL2())
    assert result.optimal and result.cost == pytest.approx(4 / 3, rel=1e-4)


@pytest.mark.parametrize("unit", [1e-8, 1e-5, 1e5, 1e9])
def test_the_layer_takes_a_variable_in_any_unit(unit):
    x, b, target, units = cp.Variable(2), cp.Parameter(3), cp.Parameter(2), np.array([unit, 1])
    rows = np.array([[1, 1], [-1, 0], [0, -1]]) / units @ x <= b
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x / units) - 2 * target @ (x / units)), [rows])
    layer = tr.RepairLayer(problem, [b, target], [x, *rows.dual_variables], repair=[b])
    targets = tensor([[0.0, 0], [0.2, 0.3], [2, 2]])
    out = layer(tensor([[1.0, -1, -1], [1, 0, 0], [1, 0, 0]]), targets)
    (out[0][:, 0] / unit).sum().backward()
    assert out.cost.tolist() == pytest.approx([1 / 3, 0, 0], abs=1e-6)
    assert out[0].detach().numpy() / units == pytest.approx(
        np.array([[2 / 3, 2 / 3], [0.2, 0.3], [0.5, 0.5]])
    )
    assert out[1][2].tolist() == pytest.approx([3, 0, 0], abs=1e-6)
    assert targets.grad[1:].numpy() == pytest.approx(np.array([[1, 0], [0.5, -0.5]]), abs=1e-6)


def test_well_posed_problems_with_uneven_solutions_are_solvable():
    X, y = cp.Variable((3, 3), symmetric=True), cp.Variable(2)
    for objective, constraints, least in [
        (-X[0, 1], [X >> 0, X[0, 0] <= 10, X[1, 1] <= 0.1], -1),
        (cp.sum_squares(y), [y[1] >= 1e6, y[0] >= 1, y[0] <= 1], 1e12),
        (cp.quad_over_lin(y[0], y[1]), [y[0] >= 1, y[1] <= 1e5], 1e-5),
        (y[1] / 1e6 - y[0], [cp.square(y[0]) <= y[1]], -250_000),
    ]:
        result = tr.repair(cp.Problem(cp.Minimize(objective), constraints))
        assert result.status == "solvable" and result.objective == pytest.approx(least, rel=1e-5)


def test_a_variable_with_tiny_coefficients_hides_no_cheaper_repair():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = cp.Variable(2)
        change = cp.Variable(6)
        A = rng.standard_normal((6, 2)) * [[1, 0], [1, 0], [0, 1], [0, 1], [1, 1], [1, 1]]
        b = rng.standard_normal(6) - 1
        elastic = cp.Problem(cp.Minimize(cp.norm1(change)), [A @ x <= b + change])
        least = elastic.solve(solver=cp.HIGHS)
        rows = A * [1, 1e9] @ x <= cp.Parameter(6, value=b)
        bound = tr.repair(cp.Problem(cp.Minimize(cp.norm(x)), [rows])).lower_bound
        assert bound == pytest.approx(least, rel=1e-4, abs=1e-7)


def test_nor_is_a_repair_called_least_that_such_a_variable_could_beat():
    x, change = cp.Variable(2), cp.Variable(6)
    A = np.array([[-1, -1.08], [0.36, -1], [0, -1], [1, -2.31], [-0.14, 1], [-1, -0.22]])
    b = np.array([-1.3, -1.15, -2.23, -1.29, -1.9, -0.56])
    least = cp.Problem(cp.Minimize(cp.norm1(change)), [A @ x <= b + change]).solve(solver=cp.HIGHS)
    problem = cp.Problem(cp.Minimize(cp.norm(x)), [A * [1, 1e9] @ x <= cp.Parameter(6, value=b)])
    assert tr.repair(problem).lower_bound == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("unit", [1e5, 1e6])
def test_a_cones_large_leg_excuses_no_false_multiplier_of_its_small_one(unit):
    v, q = cp.Variable(2), cp.Parameter(2, value=[0, 0])
    constraints = [cp.geo_mean(v) >= 1, v[0] <= unit * q[0], v[1] <= q[1] / unit]
    bound = tr.repair(cp.Problem(cp.Minimize(cp.sum(v)), constraints)).lower_bound
    assert 1.99 <= bound <= 2.001  # q[0] * q[1] ≥ 1


def test_a_repair_that_natural_units_miss_is_found_in_the_users():
    x, y, p = cp.Variable(), cp.Variable(), cp.Parameter(value=-1.0)
    for objective, constraints in [
        (-1e-6 * cp.log(x + 2) - cp.log(y), [x >= 0, x <= p, y <= 1e-6]),
        (p * x + cp.sum_squares(1e6 * (y - 1)), [x >= y, y <= 1e13]),
    ]:
        result = tr.repair(cp.Problem(cp.Minimize(objective), constraints))
        assert result.cost == pytest.approx(1, rel=1e-3)  # both need p ≥ 0


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_row_of_a_semidefinite_block_in_any_unit(unit):
    x, most = cp.Variable(2), cp.Parameter(2, value=[0.5, 0.5])
    block = cp.bmat([[x[0], unit], [unit, unit**2 * x[1]]])  # x[0] * x[1] ≥ 1
    result = tr.repair(cp.Problem(cp.Minimize(cp.sum(x)), [block >> 0, x <= most]))
    assert result.cost == pytest.approx(1, rel=1e-3)
    assert result.optimal


def test_a_large_lp_that_presolve_refuses_for_its_last_bits_gets_them(monkeypatch):
    solve = HIGHS.solve

    def exacting(data, settings):
        found = solve(data, settings)
        has_room = (data.b[0, :500] + data.b[0, 500:] > 0).all() if data.b.size == 1000 else True
        if settings.accuracy is None and not has_room:
            found.status[:] = Status.INFEASIBLE
        return found

    monkeypatch.setattr(HIGHS, "solve", exacting)
    monkeypatch.setattr(HIGHS.without_presolve, "solve", exacting)
    x, low = cp.Variable(500), cp.Parameter(500, value=np.full(500, 2.0))
    result = tr.repair(cp.Problem(cp.Minimize(cp.sum(x)), [x >= low, x <= 1]))
    assert result.optimal and "presolve" not in result.message
    assert result.values[0].min() > 1 - 1e-12 and result.values[0].max() < 1
