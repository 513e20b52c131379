"""The loss on programs that are large enough to be split, against CVXPY and closed forms."""

import copy

import cvxpy as cp
import numpy as np
import pytest
import torch
from grids import RandomGrid
from loss_on_grids import MODELS
from support import CONES, RandomCone, budget, count_solves, run, tensor

import torchrepair as tr
from torchrepair.methods.penalty import split

GRID = RandomGrid(80)
N = 200


def grid_loss(model="sparse"):
    load = cp.Parameter(len(GRID.load))
    return tr.SolvabilityLoss(MODELS[model](GRID, load)[0], [load], reduction="none")


def least_residual(load):
    """Of the grid's constraints, and its gradient."""
    power, angle = cp.Variable(len(GRID.price)), cp.Variable(len(load))
    flow = cp.multiply(GRID.susceptance, GRID.incidence @ angle)
    short = load + GRID.incidence.T @ flow - GRID.placed @ power
    excess = [GRID.least - power, power - GRID.most, flow - GRID.rating, -flow - GRID.rating]
    squares = sum(map(cp.sum_squares, [short, angle[0], *map(cp.pos, excess)]))
    t = cp.Problem(cp.Minimize(squares)).solve(solver=cp.CLARABEL) ** 0.5
    return t, short.value / t


def boxes(objective=cp.sum_squares, extra=lambda x: [], **options):
    """low ≤ x ≤ 1, where t* = ‖max(low - 1, 0)‖ / √2."""
    x, low = cp.Variable(N), cp.Parameter(N)
    problem = cp.Problem(cp.Minimize(objective(x)), [x >= low, x <= 1, *extra(x)])
    return tr.SolvabilityLoss(problem, [low], reduction="none", **options)


def first_at(*values):
    return tensor(np.outer(values, np.arange(N) == 0))


@pytest.mark.parametrize("model", ["sparse", "linear cost"])
def test_a_grid_has_the_least_residual_of_its_constraints(model):
    loads = tensor(np.outer([1.6, 1, 2], GRID.load))
    t = grid_loss(model)(loads)
    t.sum().backward()
    assert t[1] == 0 and not loads.grad[1].any()
    for i in (0, 2):
        expected, slope = least_residual(loads[i].detach().numpy())
        assert t[i].item() == pytest.approx(expected, rel=1e-6)
        np.testing.assert_allclose(loads.grad[i], slope, atol=1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_a_grid_takes_one_solve_where_it_is_solvable_and_two_elsewhere(model, monkeypatch):
    loss = grid_loss(model)
    calls = count_solves(monkeypatch)
    assert not loss(np.outer([0.9, 0.95, 1, 1.05], GRID.load)).any()
    assert sum(size for _, size in calls) <= 4 + 1  # one solve of the dual serves them all
    calls.clear()
    assert loss(np.outer([1.6, 1.7, 1.8, 1.9], GRID.load)).all()
    assert sum(size for _, size in calls) <= 2 * 4 + 2


@pytest.mark.parametrize("objective", [cp.sum_squares, cp.sum, lambda x: 0])
def test_a_small_violation_is_not_taken_for_zero(objective, solver):
    gaps = np.array([-1e-6, 0, 1e-6, 1e-3])
    t = boxes(objective, solver=solver)(first_at(*(1 + gaps)))
    assert t.tolist() == pytest.approx(gaps.clip(0) / np.sqrt(2), rel=1e-2, abs=0)


@pytest.mark.parametrize("loose", [1e6, 1e9, 1e12])
def test_a_loose_bound_changes_nothing(loose):
    t = boxes(extra=lambda x: [x <= loose])(first_at(0.5, 1.01, 3))
    assert t.tolist() == pytest.approx(np.array([0, 0.01, 2]) / np.sqrt(2), rel=1e-4, abs=0)


def test_a_large_bound_that_binds_is_kept():
    """It leaves room for x₀ = 2.5, which a cap on it would not."""
    x, z, low = cp.Variable(N), cp.Variable(2), cp.Parameter(N)
    constraints = [x >= low, x[1:] <= 1, z[0] >= 200 * x[0], z[1] >= 200 * z[0], z[1] <= 1e5]
    loss = tr.SolvabilityLoss(cp.Problem(cp.Minimize(cp.sum_squares(x)), constraints), [low])
    low = np.zeros(N)
    low[:2] = 2, 1.1
    assert loss(low).item() == pytest.approx(0.1 / np.sqrt(2), rel=1e-4)


def test_an_unbounded_element_has_its_dual_residual():
    x, c = cp.Variable(N), cp.Parameter(N)
    loss = tr.SolvabilityLoss(cp.Problem(cp.Minimize(c @ x), [x >= 0]), [c], reduction="none")
    costs = first_at(1, -1e-5, -2)
    t = loss(costs)
    t.sum().backward()
    assert t.tolist() == pytest.approx([0, 1e-5, 2], rel=1e-2, abs=0)
    assert costs.grad[:, 0].tolist() == pytest.approx([0, -1, -1], abs=1e-2)


def test_a_gap_that_cannot_be_closed_counts():
    """Every x ≥ 1 conflicts with x ≤ -1, so that no multiplier can raise bᵀy."""
    x, low = cp.Variable(N), cp.Parameter(N)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= low, x <= -1])
    y = cp.Variable((2, N), nonneg=True)
    primal = cp.hstack([cp.pos(1 - x), cp.pos(x + 1)])
    rest = cp.hstack([1 - y[0] + y[1], cp.reshape(cp.sum(x) - cp.sum(y), 1, order="F")])
    squared = cp.Problem(cp.Minimize(cp.sum_squares(primal) + cp.sum_squares(rest))).solve()
    assert squared > 2.1 * N  # the primal residual alone gives 2 N
    t = tr.SolvabilityLoss(problem, [low])(np.ones(N))
    assert t.item() == pytest.approx(squared**0.5, rel=1e-5)


def test_the_domain_of_the_objective_counts():
    x, high = cp.Variable(N), cp.Parameter(N)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.power(x, 3))), [x <= high])
    t = tr.SolvabilityLoss(problem, [high], reduction="none")(1 - first_at(0, 2))
    assert t[0] == 0 and t[1] > 0.1


@pytest.mark.parametrize("kind", CONES)
@pytest.mark.parametrize("curved", [False, True])
def test_every_cone_has_the_value_and_gradient_of_the_whole_embedding(kind, curved, monkeypatch):
    cases = [RandomCone(kind, seed) for seed in range(6)]
    case = cases[0]
    cost = case.c @ case.x + (cp.sum_squares(case.x) if curved else 0)
    problem = cp.Problem(cp.Minimize(cost), case.problem.constraints)
    found = []
    for size in (np.inf, 0):
        monkeypatch.setattr(split, "_TOL", split._Tolerances(size, size))
        theta = [tensor(np.array([getattr(each, name).value for each in cases])) for name in "Abc"]
        t = tr.SolvabilityLoss(problem, [case.A, case.b, case.c], reduction="none")(*theta)
        found.append((t, torch.autograd.grad(t.sum(), theta)))
    torch.testing.assert_close(found[1][0], found[0][0], atol=1e-6, rtol=0)
    torch.testing.assert_close(found[1][1], found[0][1], atol=2e-3, rtol=0)


def test_a_margin_and_an_infinite_bound():
    t = boxes(margin=0.1)(first_at(0.9, 0.7) - tensor(np.where(np.arange(N) == 1, np.inf, 0)))
    assert t.tolist() == pytest.approx([0.1 / np.sqrt(2), 0], rel=1e-5, abs=0)


def test_a_value_does_not_depend_on_earlier_calls():
    used, loads = grid_loss(), np.outer([1, 1.6], GRID.load)
    used(2 * loads)
    used(loads / 2)
    assert torch.equal(used(loads), grid_loss()(loads))
    assert torch.equal(used(loads), copy.deepcopy(used)(loads))


def test_the_optimizer_stops_at_a_load_that_can_be_served():
    load, loss = tensor(1.6 * GRID.load), grid_loss()
    run(tr.ProxPenaltyOptimizer([load]), lambda: loss(load))
    problem, _ = MODELS["linear cost"](GRID, load.detach().numpy())
    problem.solve(solver=cp.HIGHS)
    assert problem.status == cp.OPTIMAL


def test_a_small_problem_takes_one_solve(monkeypatch):
    loss = tr.SolvabilityLoss(*budget()[:2])
    calls = count_solves(monkeypatch)
    assert loss([[2.0, 2.0], [3.0, 3.0]], 1.0) > 0 and len(calls) == 1
