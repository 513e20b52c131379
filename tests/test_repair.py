"""What `repair()` promises beyond its cost."""

import time
from concurrent.futures import ThreadPoolExecutor

import arbitrage
import cvxpy as cp
import known
import numpy as np
import pytest
import scipy.sparse as sp
import spacecraft
import torch
from support import assert_repaired, budget, count_solves, interval

import torchrepair as tr
from torchrepair import solvers
from torchrepair.conic.data import Solution, Status


def test_nothing_changes_until_apply():
    problem, parameters = spacecraft.landing()
    problem.solve()
    for variable in problem.variables():
        variable.value = np.full(variable.shape, 7.0)
    result = tr.repair(problem, parameters, spacecraft.metric())
    assert [p.value for p in parameters] == [12, 200, 50, 0.5] and problem.status == "infeasible"
    assert all((variable.value == 7).all() for variable in problem.variables())
    result.apply()
    assert [p.value for p in parameters] == [value.item() for value in result.values]
    for variable, value in result.solution.items():
        variable.value = value.numpy()
    assert max(np.max(c.violation()) for c in problem.constraints) < 1e-6


def test_a_solvable_problem_takes_one_solve_and_the_users_own(monkeypatch):
    calls = count_solves(monkeypatch)
    problem, parameters = spacecraft.landing()
    parameters[1].value, parameters[2].value = 900.0, 200.0
    result = tr.repair(problem, parameters)
    assert (result.status, result.cost, result.optimal, len(calls)) == ("solvable", 0, True, 2)


@pytest.mark.parametrize(
    "metric", [tr.L1(), tr.L2(), tr.SquaredL2(), tr.Linf(), tr.L1([0, 0, 1, 1, 1, 1])]
)
@pytest.mark.parametrize("curved", [False, True])
def test_innocent_entries_keep_their_bits(metric, curved):
    x = cp.Variable(3)
    low, high = cp.Parameter(3, value=[2.0, 0.1, 1 / 3]), cp.Parameter(3, value=[1.0, 0.7, 1 / 3])
    problem = cp.Problem(cp.Minimize(cp.norm(x) if curved else cp.sum(x)), [x >= low, x <= high])
    result = tr.repair(problem, [low, high], metric)
    assert [value[1:].tolist() for value in result.values] == [[0.1, 1 / 3], [0.7, 1 / 3]]
    assert_repaired(problem, result)


def test_margin_leaves_slack_where_there_is_room():
    x, low, high = cp.Variable(2), cp.Parameter(value=2.0), cp.Parameter(value=1.0)
    problem = cp.Problem(
        cp.Minimize(x[0]), [x[0] >= low, 10 * x[0] <= 10 * high, x[1] >= 0, x[1] <= 0]
    )
    result = tr.repair(problem, margin=0.1)
    assert (result.values[1] - result.values[0]).item() == pytest.approx(0.1 + 0.01, rel=1e-4)
    assert not result.optimal
    assert_repaired(problem, result)


@pytest.mark.parametrize("method", ["auto", "penalty"])
def test_margin_where_the_matrix_changes(method):
    x, gain = cp.Variable(), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(0), [gain * x >= 2, x <= 1])
    result = tr.repair(problem, margin=0.1, method=method)
    assert result.values[0].item() == pytest.approx(2.1 / 0.9, rel=1e-3)


def test_best_objective():
    problem, parameters = known.production()
    result = tr.repair(problem, parameters, best_objective=True)
    assert_repaired(problem, result)
    assert (result.cost, result.objective, problem.value) == pytest.approx((42.5, -5670, -5670))


@pytest.mark.parametrize(
    ("objective", "best"),
    [
        (lambda x: cp.Minimize(cp.square(x - 1.25)), 1.25),
        (lambda x: cp.Maximize(cp.log(x)), 2),
        (cp.Minimize, 1),
    ],
)
def test_best_objective_picks_along_the_tie(objective, best):
    x, low, high = cp.Variable(), cp.Parameter(value=2.0), cp.Parameter(value=1.0)
    result = tr.repair(cp.Problem(objective(x), [x >= low, x <= high]), best_objective=True)
    assert [value.item() for value in result.values] == pytest.approx([best, best], abs=1e-3)


def test_the_same_seed_gives_the_same_answer():
    first, second = (tr.repair(*arbitrage.betting(), tr.L2(), seed=3) for _ in range(2))
    assert torch.equal(first.values[0], second.values[0])


def test_the_time_limit_returns_the_best_so_far(monkeypatch):
    from torchrepair.methods.nonconvex import refine

    skipped, monotonic = [0], time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + skipped[0])
    monkeypatch.setattr(refine._Search, "step", lambda _: skipped.__setitem__(0, 1e4))
    problem, parameters = spacecraft.landing()
    result = tr.repair(problem, parameters, spacecraft.metric(), time_limit=1000)
    assert "time limit" in result.message
    assert_repaired(problem, result)
    out_of_time = tr.repair(*spacecraft.landing(), time_limit=0)
    assert out_of_time.status == "failed" and "time_limit" in out_of_time.message


def crash(data, settings):
    raise RuntimeError("no luck")


def lie(claim):
    def solve(data, settings):
        solution = Solution.failed(data.structure, len(data))
        solution.x[:], solution.y[:], solution.status[:] = 1, 1, claim
        return solution

    return solve


@pytest.mark.parametrize("name", ["production, L1", "second-order cone", "spacecraft"])
def test_the_next_back_end_takes_over(monkeypatch, name):
    monkeypatch.setattr(solvers.BACK_ENDS["moreau"], "solve", crash)
    monkeypatch.setattr(solvers.BACK_ENDS["highs"], "solve", crash)
    case = known.CASES[name]
    problem, parameters = case.build()
    result = tr.repair(problem, parameters, case.metric)
    assert result.cost <= case.allowed
    assert_repaired(problem, result)


@pytest.mark.parametrize("fault", [crash, lie(Status.INFEASIBLE), lie(Status.SOLVED)])
def test_faulty_solvers_prove_nothing(monkeypatch, fault):
    for module in (*solvers.BACK_ENDS.values(), solvers.FEW_PIVOTS):
        monkeypatch.setattr(module, "solve", fault)
    assert tr.repair(*known.production()).status == "failed"
    assert tr.diagnose(known.production()[0]).status == "unknown"


def test_progress(capsys, monkeypatch):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    tr.repair(*known.production(), progress=False)
    assert capsys.readouterr() == ("", "")
    tr.repair(*known.production(), progress=True)
    assert "repair" in capsys.readouterr().err


@pytest.mark.parametrize(("value", "is_shown"), [("1", False), ("True", False), ("0", True)])
def test_tqdms_own_switch_turns_progress_off(value, is_shown, capsys, monkeypatch):
    monkeypatch.setenv("TQDM_DISABLE", value)
    tr.repair(*known.production(), progress=True)
    assert bool(capsys.readouterr().err) == is_shown


@pytest.mark.parametrize("method", ["auto", "penalty"])
def test_infinite_bounds(method):
    x, high = cp.Variable(3), cp.Parameter(3, value=[np.inf, 1.0, 5.0])
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 2, x <= high, x >= -np.inf])
    result = tr.repair(problem, method=method)
    assert result.values[0].tolist() == pytest.approx([np.inf, 2, 5], rel=1e-3)
    assert_repaired(problem, result)


@pytest.mark.parametrize("method", ["auto", "penalty"])
@pytest.mark.parametrize(
    ("attribute", "expected"),
    [({"nonneg": True}, 0), ({"pos": True}, 1e-6), ({"bounds": [0.5, 9]}, 0.5)],
)
def test_sign_and_bounds_of_a_parameter(method, attribute, expected):
    x, low, high = cp.Variable(), cp.Parameter(value=1.0, **attribute), cp.Parameter(value=-1.0)
    problem = cp.Problem(cp.Minimize(0), [x >= low, x <= high])
    result = tr.repair(problem, [low, high], [tr.L1(), tr.L1(10)], method=method)
    assert result.values[0] >= expected
    least = (1 - expected) + 10 * (1 + expected)
    assert result.cost == pytest.approx(least, rel=1e-6 if method == "auto" else 0.05)
    assert_repaired(problem, result)


@pytest.mark.parametrize("method", ["auto", "penalty"])
@pytest.mark.parametrize("attribute", ["PSD", "symmetric", "diag"])
def test_structure_of_a_parameter(method, attribute):
    S, x = cp.Parameter((2, 2), value=np.eye(2), **{attribute: True}), cp.Variable()
    problem = cp.Problem(cp.Minimize(0), [x <= S[0, 1] - S[0, 0], x >= 2])
    result = tr.repair(problem, metric=tr.SquaredL2(), method=method)
    oracle = cp.Variable((2, 2), **{attribute: True})
    least = cp.Problem(
        cp.Minimize(cp.sum_squares(oracle - np.eye(2))), [oracle[0, 1] - oracle[0, 0] >= 2]
    ).solve(solver=cp.CLARABEL)
    assert result.cost == pytest.approx(least, rel=1e-4 if method == "auto" else 0.1)
    assert result.cost == pytest.approx(((result.values[0].numpy() - np.eye(2)) ** 2).sum())
    assert_repaired(problem, result)


def test_a_sparse_parameter_keeps_its_pattern():
    S, x = cp.Parameter((2, 2), sparsity=([0, 1], [1, 0])), cp.Variable(2)
    S.value_sparse = sp.coo_array(([1.0, 1.0], ([0, 1], [1, 0])))
    problem = cp.Problem(cp.Minimize(0), [S @ x >= [2, 0], x <= 1])
    result = tr.repair(problem)
    np.testing.assert_allclose(result.values[0], [[0, 2], [1, 0]], atol=1e-5)
    assert_repaired(problem, result)


def test_values_stand_in_for_the_parameters_own():
    problem, parameters = interval()
    low = torch.tensor(3.0, requires_grad=True)
    result = tr.repair(problem, parameters, tr.SquaredL2(), values=[low, 1])
    assert low == 3 and parameters[0].value is None
    assert result.values[0].dtype == torch.float32 and result.values[0] <= result.values[1]
    assert result.cost == pytest.approx(2, rel=1e-5)
    assert_repaired(problem, result)


def test_values_that_break_an_attribute_are_mended():
    x, high = cp.Variable(), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Maximize(x), [x <= high])
    result = tr.repair(problem, values=[-1.0])
    assert result.cost == 1
    assert_repaired(problem, result)


def test_a_function_metric_with_constraints_and_variables_of_its_own():
    def metric(low, high):
        worst = cp.Variable()
        return worst, [cp.abs(low - 3) <= worst, 3 * cp.abs(high - 1) <= worst]

    result = tr.repair(*interval(), metric, values=[3, 1])
    assert [result.cost, *map(float, result.values)] == pytest.approx([1.5, 1.5, 1.5], rel=1e-5)


def test_no_constraints_and_a_parameter_only_in_the_objective():
    x, c = cp.Variable(2), cp.Parameter(2, value=[1.0, -2.0])
    problem = cp.Problem(cp.Minimize(c @ x))
    result = tr.repair(problem)
    assert result.values[0].tolist() == [0, 0]
    assert_repaired(problem, result)


def test_no_variables_or_no_parameters():
    p, x = cp.Parameter(value=0.0), cp.Variable()
    assert tr.repair(cp.Problem(cp.Minimize(0), [p >= 1])).cost == pytest.approx(1)
    result = tr.repair(cp.Problem(cp.Minimize(0), [x >= 1, x <= 0]))
    assert result.status == "unrepairable" and "relax" in result.message


def test_two_threads():
    names = ["spacecraft", "arbitrage, induced norm", "PSD cone", "production, L1"] * 2
    built = {name: known.CASES[name].build() for name in names}
    with ThreadPoolExecutor(2) as pool:
        results = pool.map(
            lambda name: tr.repair(*built[name], known.CASES[name].metric), sorted(names)
        )
    for name, result in zip(sorted(names), results, strict=True):
        assert known.CASES[name].least * 0.9999 <= result.cost <= known.CASES[name].allowed


def test_scs_is_the_last_resort(monkeypatch):
    monkeypatch.setattr(solvers.BACK_ENDS["moreau"], "solve", crash)
    monkeypatch.setattr(solvers.BACK_ENDS["clarabel"], "solve", crash)
    assert tr.repair(*budget()[:2], values=[[0.1, 0.2], 1]).status == "solvable"


def test_a_function_metric_beside_an_infinite_entry():
    x, high = cp.Variable(2), cp.Parameter(2, value=[np.inf, 1.0])
    problem = cp.Problem(cp.Minimize(0), [x >= 2, x <= high])
    result = tr.repair(problem, metric=lambda v: cp.abs(v[1] - 1))
    assert result.values[0].tolist() == pytest.approx([np.inf, 2])


def test_an_indefinite_objective_that_projection_leaves_unbounded():
    x, P = cp.Variable(2), cp.Parameter((2, 2), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P) + cp.sum(x)))
    result = tr.repair(problem, metric=tr.SquaredL2(), values=[np.diag([1.0, -1.0])])
    assert 1 <= result.cost <= 1.02
    assert_repaired(problem, result)


@pytest.mark.parametrize(
    ("name", "method"), [("production, L1", "convex"), ("θx = 1", "nonconvex")]
)
def test_the_log_names_the_method(caplog, name, method):
    with caplog.at_level("DEBUG", "torchrepair"):
        tr.repair(*known.CASES[name].build(), known.CASES[name].metric)
    assert f"method: {method}" in caplog.text


def test_the_log_tells_of_a_crash_and_the_retry(caplog, monkeypatch):
    monkeypatch.setattr(solvers.BACK_ENDS["highs"], "solve", crash)
    with caplog.at_level("DEBUG", "torchrepair"):
        tr.repair(*known.production())
    assert "highs: crashed" in caplog.text and "equilibrated, on" in caplog.text
