import pickle

import cvxpy as cp
import diffcp
import numpy as np
import pytest
import spacecraft
import torch
from cvxpylayers.torch import CvxpyLayer
from support import CONES, RandomCone, count_solves, interval, tensor

import torchrepair as tr
from torchrepair.frontend.compiled import CompiledProblem
from torchrepair.methods.penalty.t_star import embedding_problem


def test_the_spacecraft(solver):
    theta = [tensor(value) for value in (12.0, 200.0, 50.0, 0.5)]
    loss = tr.SolvabilityLoss(*spacecraft.landing(), solver=solver)
    t = loss(*theta)
    t.backward()
    assert isinstance(loss.embedding, CvxpyLayer)
    assert t.item() == pytest.approx(6.852537, abs=1e-5)
    assert [p.grad.item() for p in theta] == pytest.approx(
        [0.62834, -0.04501, -0.02487, 0], abs=1e-5
    )


def loss_and_gradient(case, solver=None):
    parameters = [case.A, case.b, case.c]
    loss = tr.SolvabilityLoss(case.problem, parameters, solver=solver)
    theta = [tensor(p.value) for p in parameters]
    t = loss(*theta)
    assert t > 0.05
    return loss, theta, torch.autograd.grad(t, theta)


@pytest.mark.parametrize("kind", CONES)
def test_gradient_matches_finite_differences(kind, solver):
    loss, theta, gradient = loss_and_gradient(RandomCone(kind, 4), solver)
    for seed in range(3):
        torch.manual_seed(seed)
        step = [1e-3 * torch.randn_like(p) for p in theta]
        ahead, behind = (
            loss(*(p + sign * d for p, d in zip(theta, step, strict=True))) for sign in (1, -1)
        )
        predicted = sum((g * d).sum() for g, d in zip(gradient, step, strict=True))
        assert predicted.item() == pytest.approx((ahead - behind).item() / 2, rel=1e-2, abs=1e-7)


@pytest.mark.parametrize("kind", CONES[:-1])  # diffcp has no power cone
def test_gradient_matches_diffcp(kind):
    case = RandomCone(kind, 4)
    _, theta, gradient = loss_and_gradient(case)
    program = CompiledProblem(case.problem, [case.A, case.b, case.c], quadratic=False).program()
    embedding, values, t = embedding_problem(program.structure)
    data = torch.tensor(program.linear.toarray()) @ torch.cat(
        [p.ravel() for p in theta]
    ) + torch.tensor(program.offset)
    (stock,) = CvxpyLayer(embedding, [values], [t])(
        data, solver_args={"eps": 1e-10, "max_iters": 200_000}
    )
    for ours, theirs in zip(gradient, torch.autograd.grad(stock, theta), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-3)


def test_batches_broadcast_and_reduce():
    low, high = tensor([0.0, 2.0, 4.0]), tensor(1.0)
    expected = np.array([0, 1, 3]) / np.sqrt(2)
    each = tr.SolvabilityLoss(*interval(), reduction="none")(low, high)
    each.sum().backward()
    np.testing.assert_allclose(each.detach(), expected, atol=1e-7)
    assert each[0] == 0 and low.grad[0] == 0
    assert high.grad.item() == pytest.approx(-2 / np.sqrt(2))
    assert tr.SolvabilityLoss(*interval())([0, 2, 4], 1).item() == pytest.approx(expected.mean())
    assert tr.SolvabilityLoss(*interval(), reduction="sum")(
        np.array([0, 2, 4]), 1.0
    ).item() == pytest.approx(expected.sum())


def test_an_infinite_bound_is_no_constraint():
    low, high = tensor([2.0, 2.0]), tensor([np.inf, 1.0])
    t = tr.SolvabilityLoss(*interval(), reduction="none")(low, high)
    t.sum().backward()
    assert t.tolist() == pytest.approx([0, 1 / np.sqrt(2)])
    assert high.grad.tolist() == pytest.approx([0, -1 / np.sqrt(2)])


def test_an_empty_batch():
    low = tensor([])
    t = tr.SolvabilityLoss(*interval())(low, 1.0)
    t.backward()
    assert t == 0 and low.grad.shape == (0,)


def test_a_tensor_changed_in_place_is_solved_anew():
    loss, low = tr.SolvabilityLoss(*interval()), torch.tensor(2.0, dtype=torch.float64)
    assert loss(low, 1.0) > 0
    assert loss(low.sub_(2), 1.0) == 0


@pytest.mark.parametrize("kind", CONES)
def test_the_diffcp_route(kind, monkeypatch):
    calls, real = [], diffcp.solve_and_derivative_batch
    monkeypatch.setattr(
        diffcp, "solve_and_derivative_batch", lambda *a, **k: calls.append(1) or real(*a, **k)
    )
    case = RandomCone(kind, 4)
    case.A.value = case.A.value * (np.arange(12) != 2).reshape(6, 2)  # a zero has a gradient too
    (ours, theta, expected), (stock, _, found) = (
        loss_and_gradient(case, s) for s in (None, "diffcp")
    )
    assert bool(calls) == (kind != "power")  # diffcp lacks that cone
    assert stock(*theta).item() == pytest.approx(ours(*theta).item(), rel=1e-5)
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=0)


def test_the_diffcp_route_gives_an_exact_zero():
    low = tensor([0.0, 2.0])
    t = tr.SolvabilityLoss(*interval(), reduction="none", solver="diffcp")(low, 1.0)
    t.sum().backward()
    assert t[0] == 0 == low.grad[0] and t[1].item() == pytest.approx(2**-0.5)


def test_a_margin_is_asked_only_of_rows_that_can_have_one():
    problem, parameters = interval()
    y = cp.Variable()
    problem = cp.Problem(problem.objective, [*problem.constraints, y >= 0, y <= 0])
    loss = tr.SolvabilityLoss(problem, parameters, reduction="none", margin=0.1)
    t = loss([0.0, 0.9, 5.0], [1.0, 1.0, np.inf])
    assert t.tolist() == pytest.approx([0, 0.1 / np.sqrt(2), 0]) and t[0] == 0


def test_a_margin_on_the_multipliers():
    """Minimize cx subject to ax ≥ -1: the multiplier is c / a, and t* = max(a margin - c, 0)."""
    x, a, c = cp.Variable(), cp.Parameter(), cp.Parameter()
    loss = tr.SolvabilityLoss(cp.Problem(cp.Minimize(c * x), [a * x >= -1]), [a, c], margin=0.1)
    theta = [tensor(2.0), tensor(0.05)]
    t = loss(*theta)
    assert loss(2.0, 0.3) == 0 and t.item() == pytest.approx(0.15, abs=1e-6)
    assert [g.item() for g in torch.autograd.grad(t, theta)] == pytest.approx([0.1, -1], abs=1e-5)


@pytest.mark.parametrize("loose", [1e9, 1e12])
def test_a_huge_loose_bound_hides_no_violation(loose):
    problem, parameters = interval()
    problem = cp.Problem(problem.objective, [*problem.constraints, problem.variables()[0] <= loose])
    low = tensor(np.linspace(-1.05, 3, 20))
    t = tr.SolvabilityLoss(problem, parameters, reduction="none")(low, 1.0)
    t.sum().backward()
    assert torch.equal(t > 0, low > 1) and torch.equal(low.grad > 0, low > 1)


def test_few_variables_among_many_rows_are_shown_feasible_by_their_nearest_point(monkeypatch):
    G, x, h = np.random.default_rng(0).normal(size=(420, 5)), cp.Variable(5), cp.Parameter(420)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [G @ x <= h])
    loss, calls = tr.SolvabilityLoss(problem, [h], reduction="none"), count_solves(monkeypatch)
    values = torch.tensor(G @ np.ones(5) + np.array([[0.1], [1.0], [-0.1]]))
    assert not loss(values[:2]).any() and sum(size for _, size in calls) <= 3
    miss = cp.Problem(cp.Minimize(cp.norm(cp.pos(G @ x - values[2].numpy()))))
    assert loss(values).tolist() == pytest.approx([0, 0, miss.solve(solver=cp.CLARABEL)], rel=1e-5)


@pytest.mark.parametrize(
    ("metric", "cost", "slope"),
    [
        (tr.L1(weight=[1, 3]), lambda gap: gap, lambda gap: 1),
        (tr.L2(), lambda gap: gap / 2**0.5, lambda gap: 2**-0.5),
        (tr.SquaredL2(), lambda gap: gap**2 / 2, lambda gap: gap),
        (tr.Linf(), lambda gap: gap / 2, lambda gap: 0.5),
    ],
)
@pytest.mark.parametrize("margin", [0, 0.25])
def test_with_a_metric_it_is_the_least_repairs_cost(metric, cost, slope, margin):
    low, high = tensor([0.0, 0.9, 4.0]), tensor(1.0)
    loss = tr.SolvabilityLoss(*interval(), reduction="none", metric=metric, margin=margin)
    found = pickle.loads(pickle.dumps(loss))(low, high)
    found.sum().backward()
    gaps = np.maximum(low.detach().numpy() - 1 + 2 * margin, 0)
    assert found.tolist() == pytest.approx(cost(gaps), rel=1e-5) and found[0] == 0
    assert low.grad.tolist() == pytest.approx(slope(gaps) * (gaps > 0), rel=1e-4)
    assert high.grad.item() == pytest.approx(-low.grad.sum().item(), rel=1e-4)


def test_a_metrics_margin_on_the_multipliers():
    x, c = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(c * x), [2 * x >= -1])
    loss = tr.SolvabilityLoss(problem, [c], reduction="none", metric=tr.L1(), margin=0.1)
    assert loss([0.3, 0.05, -1]).tolist() == pytest.approx([0, 0.15, 1.2], abs=1e-6)


@pytest.mark.parametrize("metric", [tr.L1(), tr.L0(), lambda a: cp.abs(a - 2)])
def test_a_metrics_gradient_points_to_the_solvable_set_where_that_of_t_does_not(metric):
    a, x = cp.Parameter(), cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 1, x <= 10, a * x <= -1])
    theta = tensor(2.0)
    losses = [tr.SolvabilityLoss(problem, [a], metric=each)(theta) for each in (None, metric)]
    plain, least = (torch.autograd.grad(t, theta)[0] for t in losses)
    assert plain < 0 and theta - losses[1] / least <= -0.1 + 1e-4


def test_a_metric_that_allows_no_repair_is_named():
    loss = tr.SolvabilityLoss(*interval(), metric=[tr.L1(np.inf), tr.L1(upper=3)])
    with pytest.raises(tr.RepairError, match=r"element 1 has no repair.*bounds"):
        loss([2.0, 4.0], 1.0)
