"""Small programs go to quicker solvers first, and a small QP is repaired by exact solves."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from batches import OUTPUTS, share_of_true_gradients
from support import count_solves, tensor
from torch.autograd import forward_ad

import torchrepair as tr
from torchrepair.conic.data import Solution
from torchrepair.solvers.daqp import DAQP, PROXIMAL_DAQP

G = np.random.default_rng(0).normal(size=(12, 4))
TALL = np.random.default_rng(1).normal(size=(6, 4))
RULES = {
    "inequalities": lambda x, h: [G @ x <= h],
    "equations": lambda x, h: [G[:6] @ x == h[:6], G[6:] @ x <= h[6:]],
    "each row twice": lambda x, h: [G @ x <= h, 2 * G @ x <= 2 * h],
    "each entry in two rows": lambda x, h: [G @ x <= h, G[::-1] @ x <= 0.5 * h - 0.3],
    "dependent equations": lambda x, h: [G @ x <= h, cp.sum(x) == 1, cp.sum(2 * x) == 2],
}


@pytest.fixture
def solves(monkeypatch):
    return count_solves(monkeypatch)


def tracking(rules=RULES["inequalities"], count=5, unit=1.0, **options):
    x, h, target = cp.Variable(4), cp.Parameter(12), cp.Parameter(6)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(TALL @ x - target)), rules(x, h / unit))
    rng = np.random.default_rng(2)
    tensors = tensor(unit * rng.normal(-1, 0.5, (count, 12))), tensor(rng.normal(size=(count, 6)))
    return tr.RepairLayer(problem, [h, target], [x], repair=[h], **options), tensors


def independent(rules, h, target):
    """The least cost, and the solution there, as the limit of a large penalty."""
    x, change = cp.Variable(4), cp.Variable(12)
    cost, rows = cp.sum_squares(change), rules(x, h + change)
    least = cp.Problem(cp.Minimize(cost), rows).solve(solver=cp.CLARABEL)
    penalized = cp.Problem(cp.Minimize(1e6 * cost + cp.sum_squares(TALL @ x - target)), rows)
    penalized.solve(solver=cp.OSQP, eps_abs=1e-10, eps_rel=1e-10, max_iter=10**6)
    return least, x.value


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
@pytest.mark.parametrize("kind", RULES)
def test_a_small_qp_is_repaired_in_three_solves(kind, unit, solves):
    layer, tensors = tracking(RULES[kind], unit=unit)
    out = layer(*tensors)
    assert sum(size for _, size in solves) <= 3 * 5
    assert out.repaired.all() and out.optimal.all()
    for i, (h, target) in enumerate(zip(*(each.detach().numpy() for each in tensors), strict=True)):
        least, x = independent(RULES[kind], h / unit, target)
        assert out.cost[i].item() / unit**2 == pytest.approx(least, rel=1e-6)
        np.testing.assert_allclose(out[0][i].detach(), x, atol=1e-3)


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("kind", RULES)
def test_its_gradients(kind, output):
    layer, tensors = tracking(RULES[kind], count=10, metric=tr.SquaredL2(relative=True))
    assert share_of_true_gradients(layer, tensors, OUTPUTS[output]) == 1


@pytest.mark.parametrize("failing", [DAQP, PROXIMAL_DAQP], ids=["f", "r"])
def test_an_element_on_which_an_exact_solve_fails_gets_the_same_answer(failing, monkeypatch):
    def answers():
        layer, tensors = tracking()
        out = layer(*tensors)
        return out[0], out.cost, *torch.autograd.grad(out[0].square().sum(), tensors)

    def but_for_the_second(data, settings, solve=failing.solve):
        found = solve(data, settings)
        if len(data) == 5:
            found.put(np.array([1]), Solution.failed(data.structure, 1))
        return found

    right = answers()
    monkeypatch.setattr(failing, "solve", but_for_the_second)
    torch.testing.assert_close(answers(), right, atol=1e-6, rtol=1e-5)


def test_an_objective_that_is_flat_only_by_its_numbers_gets_the_smallest_solution():
    x, ends, weight = cp.Variable(2), cp.Parameter(2), cp.Parameter(2, nonneg=True)
    rules = [x[0] >= ends[0], x[0] <= ends[1], x[1] >= 1, x[1] <= 9]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(weight, x))), rules)
    out = tr.RepairLayer(problem, [ends, weight], [x], repair=[ends])([3.0, 1.0], [1.0, 0.0])
    np.testing.assert_allclose(out[0], [2, 1], atol=1e-7)


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_a_solver_that_is_not_the_default_is_the_one_that_runs(solver, solves):
    pytest.importorskip("moreau")
    layer, (h, target) = tracking(solver=solver)
    assert layer(h.abs(), target).ok.all()
    assert solves == [(solver, 5)]


def ball(x, h):
    return [G @ x <= h, cp.norm(x) <= 0.2]


def test_one_small_cone_program_is_repaired_in_two_solves(solves):
    layer, (h, target) = tracking(ball)
    assert layer(h[0], target[0]).repaired
    assert len(solves) <= 2


@pytest.mark.parametrize("rules", [RULES["inequalities"], ball])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_rounding_a_repair_of_bounds_takes_no_solve(rules, dtype, solves):
    layer, tensors = tracking(rules)
    out = layer(*(each.detach().to(dtype) for each in tensors))
    assert len(solves) == (2 if rules is ball else 3)
    x, slack = cp.Variable(4), cp.Variable()
    for h in out.values[0].double().numpy():
        deepest = cp.Problem(cp.Maximize(slack), rules(x, h - slack))
        assert deepest.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_feas=1e-11) > 0


def test_a_forward_mode_tangent_is_refused_and_not_lost():
    layer, (h, target) = tracking()
    with forward_ad.dual_level(), pytest.raises(NotImplementedError):
        layer(forward_ad.make_dual(h.detach(), torch.ones_like(h)), target.detach())


@pytest.mark.parametrize("solver", [None, "clarabel"])
@pytest.mark.parametrize("overlap", [1e-10, 1e-9, 1e-8, 1e-7])
def test_a_slab_whose_sides_barely_cross_has_the_projection_for_its_solution(overlap, solver):
    a, target = np.array([-2.0, -1, -2, 2]), np.array([-2.0, -1, 1, 0])
    x, h = cp.Variable(4), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [np.array([a, -a]) @ x <= h])
    (found,) = tr.RepairLayer(problem, [h], [x], solver)([1.4, -1.4 - overlap])
    np.testing.assert_allclose(found, target - a * (a @ target - 1.4) / (a @ a), atol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_a_conflict_too_slight_for_a_bound_is_still_repaired_at_the_least_cost(seed):
    rng, x, b = np.random.default_rng(seed), cp.Variable(4), cp.Parameter(4)
    A = np.vstack([G[:3], G[:3].sum(0)])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), [A @ x == b, x >= -90])
    given = A @ rng.normal(0, 9, 4) + [0, 0, 0, 2e-7]
    assert tr.RepairLayer(problem, [b], [x])(given).cost <= 1.01 * 2e-7**2 / 4


def test_equations_that_may_not_change_and_disagree_by_rounding_are_solvable():
    x, total, low = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    rules = [cp.sum(x) == total[0], cp.sum(x) == total[1], x >= low]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), rules)
    out = tr.RepairLayer(problem, [total, low], [x], repair=[low])([3.0, 3.0 + 5e-10], 0.0)
    assert out.status == "solvable"


def within_a_budget(metric=None):
    x, low, high = cp.Variable(3), cp.Parameter(3), cp.Parameter(3)
    rules = [x >= low, x <= high, cp.sum(x) <= 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), rules)
    return tr.RepairLayer(problem, [low, high], [x], metric=metric)


@pytest.mark.parametrize("high", [1e3, 1e7, 1e12])
def test_a_loose_bound_has_no_bearing_on_the_gradients(high):
    out = within_a_budget()(low := tensor([0.4, 0.6, 1.0]), np.full(3, high))
    for each in (out[0][0], out.values[0][0], out.cost):
        (gradient,) = torch.autograd.grad(each, low, retain_graph=True)
        assert gradient[0].item() == pytest.approx(2 / 3, rel=1e-4)


def test_a_repair_that_costs_nothing_has_a_gradient():
    layer = within_a_budget(tr.L2([0, 1, 1, 1, 1, 1]))
    layer(low := tensor([1.0, 1.0, 1.0]), np.full(3, 9.0))[0][0].backward()
    np.testing.assert_allclose(low.grad, [0, -1, -1], atol=1e-6)
