"""Where a run on a closure ends: a plain solve judges it."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from constrained import alone
from known import CASES, Case
from support import closure_of, run, tensor

import torchrepair as tr


def coefficient():
    """t* peaks at a = 1, and falls toward 1 as a grows. The least repair is a = -0.1."""
    a, x = cp.Parameter(value=2.0), cp.Variable()
    return cp.Problem(cp.Minimize(x), [x >= 1, x <= 10, a * x <= -1]), [a]


def lyapunov():
    A = cp.Parameter((2, 2), value=np.array([[1.0, 2], [-2, 1]]))
    X, eye = cp.Variable((2, 2), symmetric=True), np.eye(2)
    return cp.Problem(cp.Minimize(0), [X >> eye, X << 10 * eye, A.T @ X + X @ A << -eye]), [A]


MISLEADING = {
    "a coefficient": Case(coefficient, tr.L1(), 2.1),
    "a Lyapunov inequality": Case(lyapunov, tr.L2(), 1.05 * np.sqrt(2)),
}
KNOWN = ["θx = 1", "excess return", "box, L0", "singular portfolio", "scales 1e9 apart, L1"]


@pytest.mark.parametrize("name", [*MISLEADING, *KNOWN])
def test_the_least_repairs_cost_leads_to_the_least_repair(name):
    case = (CASES | MISLEADING)[name]
    status, cost, plain = alone(case, case.metric)
    assert (status, plain) == ("solved", "optimal") and cost <= case.allowed


@pytest.mark.parametrize("name", MISLEADING)
@pytest.mark.parametrize("minibatches", [False, True])
def test_a_run_that_t_leads_away_is_put_back_and_told_the_cure(name, minibatches):
    problem, (parameter,) = MISLEADING[name].build()
    loss, theta = tr.SolvabilityLoss(problem, [parameter]), tensor(parameter.value)
    optimizer = tr.ProxPenaltyOptimizer([theta], MISLEADING[name].metric, minibatches=minibatches)
    run(optimizer, lambda: loss(theta))
    assert optimizer.status == "stalled" and "SolvabilityLoss(metric" in optimizer.message
    assert np.array_equal(theta.detach(), parameter.value) and optimizer.cost == 0
    assert optimizer.t_star == loss(theta).item()


def test_a_run_that_a_bound_stops_stays_at_its_least_t():
    theta = tensor(0.0)
    optimizer = tr.ProxPenaltyOptimizer([theta], tr.SquaredL2(upper=0.9))
    run(optimizer, lambda: (1 - theta).relu())
    assert optimizer.status == "stalled" and theta == 0.9


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_after_solved_a_plain_solve_passes(unit, balanced, seed):
    rng = np.random.default_rng(seed)
    supply, demand, flow = cp.Parameter(3), cp.Parameter(4), cp.Variable((3, 4), nonneg=True)
    sent, received = cp.sum(flow, 1), cp.sum(flow, 0)
    constraints = [sent == supply if balanced else sent <= supply, received == demand]
    cost = cp.sum(cp.multiply(1 + rng.random((3, 4)), flow))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    theta = [
        tensor(unit * (v + seed * rng.random(len(v)))) for v in ([20, 30, 25], [30, 25, 20, 15])
    ]
    least = (theta[1].sum() - theta[0].sum()).item() / np.sqrt(7)
    loss = tr.SolvabilityLoss(problem, [supply, demand])
    optimizer = tr.ProxPenaltyOptimizer(theta, tr.L2())
    run(optimizer, lambda: loss(*theta))
    supply.value, demand.value = (each.detach().numpy() for each in theta)
    problem.solve(solver=cp.CLARABEL)
    assert (optimizer.status, problem.status) == ("solved", "optimal")
    assert optimizer.cost == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("factor", [lambda _: 1, lambda k: 0.5**k])
def test_a_scheduler_changes_nothing_and_says_so(factor):
    plain, theta = tensor([0.0, 0.5]), tensor([0.0, 0.5])
    run(tr.ProxPenaltyOptimizer([plain], tr.L2([1, 2])), lambda: (3 - plain.sum()).relu())
    optimizer = tr.ProxPenaltyOptimizer([theta], tr.L2([1, 2]))
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
    with pytest.warns(UserWarning, match="scheduler has no effect") as seen:
        while not optimizer.converged:
            optimizer.step(closure_of(optimizer, lambda: (3 - theta.sum()).relu()))
            schedule.step()
    assert optimizer.status == "solved" and torch.equal(theta, plain) and len(seen) == 1
