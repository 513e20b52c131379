"""The joint program: its answers against independent solves, and how few solves they take."""

import cvxpy as cp
import numpy as np
import pytest
import qdldl
import torch
from batches import OUTPUTS, share_of_true_gradients
from layer_sizes import SparseQP
from support import count_solves

import torchrepair as tr

NORMS = {tr.SquaredL2: cp.sum_squares, tr.L2: cp.norm2, tr.L1: cp.norm1, tr.Linf: cp.norm_inf}
G = np.random.default_rng(0).normal(size=(9, 4))
SETS = {
    "box": lambda x: [cp.abs(x) <= 2],
    "equation": lambda x: [cp.sum(x) == 1],
    "ball": lambda x: [cp.norm(x) <= 0.5],
    "exponential": lambda x: [cp.log_sum_exp(x) <= 1],
    "power": lambda x: [cp.PowCone3D(x[0] + 1, x[1] + 1, x[2] - 1, 0.3)],
    "semidefinite": lambda x: [cp.bmat([[1 + x[0], x[1] + 1], [x[1] + 1, x[2] + x[3]]]) >> 0],
}


@pytest.fixture
def solves(monkeypatch):
    return count_solves(monkeypatch)


def halfspaces(kind, count=4, unit=1.0):
    rng, x, h, q = np.random.default_rng(1), cp.Variable(4), cp.Parameter(9), cp.Parameter(4)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x) + q @ x), [unit * G @ x <= h, *SETS[kind](x)]
    )
    arrays = rng.normal(size=(count, 4)), unit * rng.uniform(-2, -0.5, (count, 9))
    return problem, [q, h], x, [torch.tensor(array, requires_grad=True) for array in arrays]


def least(kind, h, norm):
    x, change = cp.Variable(4), cp.Variable(9)
    problem = cp.Problem(cp.Minimize(norm(change)), [G @ x <= h + change, *SETS[kind](x)])
    return problem.solve(solver=cp.CLARABEL)


@pytest.mark.parametrize("metric", NORMS)
@pytest.mark.parametrize("kind", SETS)
def test_every_cone_and_metric_is_repaired_least_in_few_solves(kind, metric, solves):
    problem, (q, h), x, tensors = halfspaces(kind)
    out = tr.RepairLayer(problem, [q, h], [x], repair=[h], metric=metric())(*tensors)
    out[0].sum().backward()
    if kind in ("box", "equation", "ball"):  # on the others, a flat point may ask for more proof
        assert sum(size for _, size in solves) <= (3 if kind == "equation" else 2) * 4
    assert out.repaired.all()
    assert out.optimal.all()
    for i in range(4):
        given = tensors[1][i].detach().numpy()
        assert out.cost[i].item() == pytest.approx(least(kind, given, NORMS[metric]), rel=1e-5)
        q.value, h.value = (each[i].detach().numpy() for each in out.values)
        problem.solve(solver=cp.CLARABEL)
        np.testing.assert_allclose(out[0][i].detach(), x.value, atol=2e-3)


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize(
    "metric",
    [
        tr.SquaredL2(np.linspace(0.2, 5, 9)),
        tr.L1(relative=True),
        tr.L2(relative=True, upper=np.where(np.arange(9) % 3, np.inf, 0.05)),
        tr.L1(np.where(np.arange(9) == 3, np.inf, np.linspace(1, 2, 9))),
    ],
)
@pytest.mark.parametrize("kind", ["box", "ball"])
def test_gradients_under_weights_and_bounds(kind, metric, output, solves):
    problem, parameters, x, tensors = halfspaces(kind, 10)
    layer = tr.RepairLayer(
        problem, parameters, [x], repair=parameters[1:], metric=metric, on_failure="mask"
    )
    ok = layer(*tensors).ok
    assert ok.sum() >= 3
    tensors = [each[ok].detach().requires_grad_() for each in tensors]
    solves.clear()
    assert share_of_true_gradients(layer, tensors, OUTPUTS[output]) == 1
    assert sum(size for _, size in solves) <= 3 * (2 * int(ok.sum()) + 3)  # one may need a search


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_other_units_take_no_more_solves(unit, solves):
    problem, parameters, x, tensors = halfspaces("box", unit=unit)
    out = tr.RepairLayer(problem, parameters, [x], repair=parameters[1:])(*tensors)
    assert len(solves) <= 2
    right = [least("box", h / unit, cp.sum_squares) for h in tensors[1].detach().numpy()]
    np.testing.assert_allclose(out.cost.detach() / unit**2, right, rtol=1e-6)


@pytest.mark.parametrize("metric", NORMS)
@pytest.mark.parametrize("ball", [False, True])
def test_a_bound_that_binds_outside_the_conflict_keeps_its_bits(metric, ball):
    x, h = cp.Variable(3), cp.Parameter(3)
    constraints = [x[0] >= h[0], 2 * x[0] <= h[1], x[1] <= h[2], *[cp.norm(x[1:]) <= 9] * ball]
    layer = tr.RepairLayer(
        cp.Problem(cp.Minimize(cp.sum_squares(x - 5)), constraints), [h], [x], metric=metric()
    )
    out = layer(torch.tensor([1.0, 0.0, 0.3], dtype=torch.float64))
    assert out.values[0][2] == 0.3
    np.testing.assert_allclose(out[0][1:], [0.3, 5], atol=1e-8)


@pytest.mark.parametrize("shortfall", [1e-2, 1e-4, 1e-6])
def test_a_slight_conflict_costs_no_more_than_it_must(shortfall):
    x, low = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + 9 * x[0]), [x >= low, cp.sum(x) <= 1])
    out = tr.RepairLayer(problem, [low], [x])(
        torch.tensor([0.5, 0.5 + shortfall], dtype=torch.float64)
    )
    assert out.cost.item() == pytest.approx(shortfall**2 / 2, rel=1e-6)
    np.testing.assert_allclose(out[0], [0.5 - shortfall / 2, 0.5 + shortfall / 2], atol=1e-12)


def test_an_entry_of_weight_zero_moves_only_as_far_as_it_must():
    x, h = cp.Variable(), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize((x - 7) ** 2), [x >= h[0], x <= h[1]])
    out = tr.RepairLayer(problem, [h], [x], metric=tr.SquaredL2([1, 0]))(np.array([2.0, 1.0]))
    np.testing.assert_allclose(out.values[0], [2, 2], atol=1e-6)


def flow_layer(**options):
    x, c = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(c @ x), [x >= 0, x[0] == 1, x[1] - x[2] == 1])
    return tr.RepairLayer(problem, [c], [x], **options)


@pytest.mark.parametrize(
    "options", [{}, {"metric": tr.L1()}, {"solver": "scs"}, {"solver": "highs"}]
)
def test_no_flow_circles_the_cycle_that_a_repair_made_free(options):
    c = torch.tensor([1.0, 1.0, -3.0], dtype=torch.float64, requires_grad=True)
    out = flow_layer(**options)(c)
    assert out.cost.item() == pytest.approx(2, rel=1e-5)
    np.testing.assert_allclose(out[0].detach(), [1, 1, 0], atol=1e-7)
    np.testing.assert_allclose(torch.autograd.grad(out[0].sum(), c)[0], 0, atol=1e-6)


@pytest.mark.parametrize("output", OUTPUTS)
def test_gradients_of_unbounded_repairs(output):
    rng, x, h, q = np.random.default_rng(2), cp.Variable(4), cp.Parameter(3), cp.Parameter(4)
    problem = cp.Problem(cp.Minimize(q @ x + x[0] ** 2), [G[:3] @ x <= h])
    tensors = [torch.tensor(rng.normal(size=(12, k)), requires_grad=True) for k in (3, 4)]
    layer = tr.RepairLayer(problem, [h, q], [x], repair=[q])
    assert layer(*tensors).repaired.sum() > 6
    assert share_of_true_gradients(layer, tensors, OUTPUTS[output]) == 1


def test_the_smallest_of_equally_good_solutions_and_its_gradient():
    x, low, total = cp.Variable(3), cp.Parameter(), cp.Parameter()
    constraints = [x[0] >= low, x[0] <= 1, x[0] + x[1] + 2 * x[2] == total, cp.abs(x) <= 50]
    layer = tr.RepairLayer(cp.Problem(cp.Minimize(0), constraints), [low, total], [x], repair=[low])
    amount = torch.tensor(11.0, dtype=torch.float64, requires_grad=True)
    (found,) = layer(3.0, amount)
    np.testing.assert_allclose(found.detach(), [1, 2, 4], atol=1e-8)
    assert torch.autograd.grad(found[2], amount)[0].item() == pytest.approx(0.4)


def test_a_layer_follows_a_parameter_that_is_not_its_own():
    problem, (q, h), x, tensors = halfspaces("box")
    layer = tr.RepairLayer(problem, [h], [x])
    for values in zip(*tensors, strict=True):
        q.value = values[0].detach().numpy()
        out = layer(values[1])
        h.value = out.values[0].detach().numpy()
        problem.solve(solver=cp.CLARABEL)
        assert out.repaired
        np.testing.assert_allclose(out[0].detach(), x.value, atol=2e-3)


def test_a_large_sparse_element(solves):
    qp = SparseQP(200)
    (h,) = qp.bounds(2, 0)
    layer = qp.layer("repair")
    out = layer(h)
    assert sum(size for _, size in solves) <= 3
    x, change = cp.Variable(200), cp.Variable(qp.m)
    constraints = [qp.G @ x <= h[0].detach().numpy() + change, cp.abs(x) <= 1]
    right = cp.Problem(cp.Minimize(cp.sum_squares(change)), constraints).solve(solver=cp.CLARABEL)
    assert out.cost[0].item() == pytest.approx(right, rel=1e-6)
    assert share_of_true_gradients(layer, [h], OUTPUTS["x"]) == 1


@pytest.mark.parametrize("cap", [cp.sum, cp.norm2])
def test_a_dense_row_or_a_long_cone_leaves_the_factors_sparse(cap, monkeypatch):
    n, filled, real = 3000, [], qdldl.Solver

    def solver(*arguments, **options):
        filled.append((found := real(*arguments, **options)).factors()[0].nnz)
        return found

    monkeypatch.setattr(qdldl, "Solver", solver)
    x, low = cp.Variable(n), cp.Parameter(n)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x)), [x >= low, cap(x) <= cap(np.ones(n)).value]
    )
    given = torch.full((n,), 1.5, dtype=torch.float64, requires_grad=True)
    out = tr.RepairLayer(problem, [low], [x])(given)
    (out.cost + out[0][0]).backward()
    assert out.cost.item() == pytest.approx(n / 4, rel=1e-5)
    assert given.grad[0].item() == pytest.approx(1 + (1 if cap is cp.sum else 2 / 3), rel=1e-3)
    assert 0 < max(filled) < 20 * n


def test_repair_agrees_with_the_layer_on_a_ball():
    problem, (q, h), _, tensors = halfspaces("ball")
    q.value, h.value = (each[0].detach().numpy() for each in tensors)
    result = tr.repair(problem, [h], tr.SquaredL2())
    assert result.cost == pytest.approx(least("ball", h.value, cp.sum_squares), rel=1e-5)
    assert result.optimal


def test_the_gradient_on_a_grid_whose_factors_are_ill_conditioned():
    rng, n = np.random.default_rng(1), 40
    ends = np.vstack(
        [np.c_[np.arange(n), np.roll(np.arange(n), 1)], rng.permutation(2 * n).reshape(n, 2) % n]
    )
    N = (np.eye(n)[ends[:, 0]] - np.eye(n)[ends[:, 1]]).T
    power, angle, load, cap = cp.Variable(n), cp.Variable(n), cp.Parameter(n), cp.Parameter(2 * n)
    flow = cp.multiply(rng.uniform(5, 20, 2 * n), N.T @ angle)
    rules = [
        power - load == N @ flow,
        power >= 0,
        power <= rng.uniform(0, 3, n),
        cp.abs(flow) <= cap,
        angle[0] == 0,
    ]
    problem = cp.Problem(cp.Minimize(rng.uniform(10, 50, n) @ power + cp.sum_squares(power)), rules)
    layer = tr.RepairLayer(problem, [load, cap], [angle], metric=[tr.SquaredL2(3), tr.SquaredL2()])
    tensors = [
        torch.tensor(rng.uniform(low, high, (6, k)), requires_grad=True)
        for low, high, k in ((1.2, 2.8, n), (0.3, 1, 2 * n))
    ]
    assert layer(*tensors).repaired.all()
    assert share_of_true_gradients(layer, tensors, OUTPUTS["x"], step=1e-5) == 1


def test_redundant_constraints_take_no_more_solves(solves):
    x, u, start = cp.Variable(9), cp.Variable(8), cp.Parameter()
    rules = [x[0] == start, x[1:] == x[:-1] + u, cp.abs(u) <= 1, x <= 2.5]
    problem = cp.Problem(cp.Minimize(cp.norm1(x) + 0.3 * cp.norm1(u)), rules)
    out = tr.RepairLayer(problem, [start], [x])(3.0)
    np.testing.assert_allclose(out[0], [2.5, 1.5, 0.5, *[0] * 6], atol=1e-8)
    assert len(solves) <= 2


@pytest.mark.parametrize("shortfall", [1e-1, 1e-3])
def test_a_slight_conflict_with_a_ball_is_mended_where_they_touch(shortfall):
    x, low = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(-x[1]), [cp.norm(x) <= 1, x[0] >= low])
    out = tr.RepairLayer(problem, [low], [x])(1 + shortfall)
    np.testing.assert_allclose(out[0], [1, 0], atol=1e-4)


def test_a_cone_that_does_not_bind_leaves_the_multipliers_moderate():
    x, ends = cp.Variable(2), cp.Parameter(2)
    rules = [x[0] >= ends[0], x[0] <= ends[1], cp.norm(x) <= 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([1, 0.2]))), rules)
    duals = [rule.dual_variables[0] for rule in rules[:2]]
    low, high = tr.RepairLayer(problem, [ends], duals)(np.array([0.5, -0.1]))
    assert (high - low).item() == pytest.approx(1.6, rel=1e-5) and high < 100


@pytest.mark.parametrize("metric", [tr.SquaredL2, tr.L1])
def test_a_few_large_elements_take_one_solve_whether_or_not_they_are_solvable(
    metric, solves, monkeypatch
):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    qp, x, h = SparseQP(230), cp.Variable(230), cp.Parameter(345)
    constraints = [qp.G @ x <= h, x <= 1, x >= -1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + qp.q @ x), constraints)
    layer, tensors = tr.RepairLayer(problem, [h], [x], metric=metric()), qp.bounds(2, 0)
    out = layer(*tensors)
    assert len(solves) <= 1
    assert out.status == ("repaired", "solvable")
    assert torch.equal(out.values[0][1], tensors[0][1])
    h.value = tensors[0][1].detach().numpy()
    problem.solve(solver=cp.CLARABEL)
    np.testing.assert_allclose(out[0][1].detach(), x.value, atol=1e-5)
    assert share_of_true_gradients(layer, tensors, OUTPUTS["x"]) == 1


def test_a_second_backward_pass_gives_the_same_gradient():
    qp = SparseQP(120)
    (h,) = qp.bounds(1, 0)
    out = qp.layer("repair")(h)[0].square().sum()
    (first,) = torch.autograd.grad(out, h, retain_graph=True)
    assert first.any()
    assert torch.equal(first, *torch.autograd.grad(out, h))


def test_the_convex_method_repairs_a_large_lp_exactly(monkeypatch):
    """An interior-point solver leaves it infeasible by 1e-8, which HiGHS does not forgive."""
    monkeypatch.setattr("torchrepair.methods.batch.forward.repair_jointly", lambda *_, **__: None)
    rng, n = np.random.default_rng(0), 300
    A = np.eye(n) + rng.normal(size=(n, n)) * (rng.random((n, n)) < 4 / n)
    x, b = cp.Variable(n), cp.Parameter(n)
    problem = cp.Problem(cp.Minimize(rng.normal(size=n) @ x), [A @ x <= b, x >= 0, x <= 1])
    given = torch.tensor(A @ np.full(n, 0.5) - rng.uniform(-0.2, 1, (3, n)))
    out = tr.RepairLayer(problem, [b], [x], metric=tr.L1())(given)
    assert out.repaired.all() and (out[0] @ torch.tensor(A).T - out.values[0]).max() < 1e-12
    for b.value in out.values[0].numpy():
        problem.solve(solver=cp.HIGHS)
        assert problem.status == "optimal"
