import runpy
from pathlib import Path

import cvxpy as cp
import minibatch
import pytest
import torch
from forecaster import Forecaster
from support import closure_of, run, tensor

import torchrepair as tr

NORMS = {tr.L1: cp.norm1, tr.L2: cp.norm2, tr.SquaredL2: cp.sum_squares, tr.Linf: cp.norm_inf}


def run_on(optimizer, batches, function):
    while not optimizer.converged:
        batch = next(batches)
        optimizer.step(closure_of(optimizer, lambda batch=batch: function(batch)))


def rows(seed):
    torch.manual_seed(seed)
    return torch.randn(64, 6, dtype=torch.float64) / 2 + 1


def least(features, norm):
    w = cp.Variable(features.shape[1])
    return cp.Problem(cp.Minimize(norm(w)), [features.numpy() @ w >= 1]).solve(solver=cp.CLARABEL)


@pytest.mark.parametrize(("size", "sample"), [(8, minibatch.draws), (16, minibatch.epochs)])
def test_a_forecaster_is_repaired_near_its_least_change(size, sample):
    forecaster = Forecaster(seed=size)
    loss = tr.SolvabilityLoss(forecaster.problem, forecaster.parameters)
    status, cost, left, _ = minibatch.repair(forecaster, loss, "last", tr.L2, size, sample)
    assert status == "solved" and left <= 0.01 and cost <= 1.5 * forecaster.least_change()


@pytest.mark.parametrize("kind", NORMS)
@pytest.mark.parametrize(("unit", "loss_unit"), [(1, 1), (1e4, 1e-7), (1e-5, 1e6)])
def test_each_metric_in_any_units(kind, unit, loss_unit):
    features, w = rows(0), tensor([0.0] * 6)
    optimizer = tr.ProxPenaltyOptimizer([w], kind())
    batches = minibatch.epochs(features, 8)
    run_on(optimizer, batches, lambda batch: loss_unit * (1 - batch @ w / unit).relu().mean())
    assert optimizer.status == "solved" and (features @ w / unit).min() >= 1
    assert NORMS[kind](w.detach().numpy() / unit).value <= 1.5 * least(features, NORMS[kind])


@pytest.mark.parametrize("metric", [tr.L0(), lambda v: cp.norm1(v) + 7])
def test_a_count_and_a_function_as_the_metric(metric):
    features, w = rows(1), tensor([0.0] * 6)
    optimizer = tr.ProxPenaltyOptimizer([w], metric, patience=16)
    run_on(optimizer, minibatch.epochs(features, 8), lambda batch: (1 - batch @ w).relu().mean())
    assert optimizer.status == "solved" and (features @ w).min() >= 1


def test_equations_leave_no_room_for_a_margin():
    torch.manual_seed(0)
    data, w = torch.randn(16, 41, dtype=torch.float64), tensor([0.0] * 40)
    optimizer = tr.ProxPenaltyOptimizer([w], tr.SquaredL2(), tol=1e-3, patience=20)
    run_on(optimizer, minibatch.draws(data, 4), lambda b: (b[:, 1:] @ w - b[:, 0]).abs().mean())
    assert optimizer.status == "solved"
    assert w.tolist() == pytest.approx((data[:, 1:].pinverse() @ data[:, 0]).tolist(), abs=1e-2)


def test_steps_that_the_dtype_would_round_away():
    torch.manual_seed(0)
    demands = 100 + torch.rand(64)
    high = torch.tensor(100.0, dtype=torch.bfloat16, requires_grad=True)
    optimizer = tr.ProxPenaltyOptimizer([high])
    run_on(optimizer, minibatch.epochs(demands, 2), lambda batch: (batch - high).relu().mean())
    assert optimizer.status == "solved" and 101 <= high <= 101.5


def test_each_groups_lam_still_weighs_its_metric():
    torch.manual_seed(0)
    a, b, demands = tensor(0.0), tensor(0.0), 1 + torch.rand(64)
    groups = [{"params": [a], "lam": 0.1}, {"params": [b], "lam": 0.9}]
    optimizer = tr.ProxPenaltyOptimizer(groups)
    run_on(optimizer, minibatch.epochs(demands, 8), lambda batch: (batch - a - b).relu().mean())
    assert optimizer.status == "solved" and a + b >= demands.max() and abs(b) < a / 10


def test_clean_batches_neither_end_the_run_early_nor_move_theta():
    theta = tensor(0.0)
    optimizer = tr.ProxPenaltyOptimizer([theta], patience=5)

    def step(demand):
        optimizer.step(closure_of(optimizer, lambda: (demand - theta).relu()))
        return optimizer.status

    assert [step(demand) for demand in (-1, -2, -1, -3, 1)] == ["running"] * 5
    repaired = theta.item()
    assert [step(0) for _ in range(5)] == ["running"] * 4 + ["solved"]
    assert 1 <= theta.item() == repaired <= 1.1 and "5 batches" in optimizer.message
    assert [step(2), step(0)] == ["running"] * 2


@pytest.mark.parametrize(("declared", "steps"), [(None, 100), (True, 100), (False, 1)])
def test_a_start_that_is_solvable(declared, steps):
    theta = tensor(2.0)
    optimizer = tr.ProxPenaltyOptimizer([theta], minibatches=declared)
    run(optimizer, lambda: (1 - theta).relu())
    assert (optimizer.status, theta.item()) == ("solved", 2)
    assert optimizer.state_dict()["run"]["steps"] == steps


def test_one_fixed_loss_after_another_is_no_minibatch():
    theta = tensor(0.0)
    optimizer = tr.ProxPenaltyOptimizer([theta])
    for demand in (1, 2, 3):
        optimizer.step(closure_of(optimizer, lambda d=demand: (d - theta).relu()))
        run(optimizer, lambda d=demand: (d - theta).relu())
        assert optimizer.status == "solved" and demand - 1e-8 <= theta <= demand * 1.001


def test_an_input_beyond_repair_stalls_the_run():
    torch.manual_seed(0)
    theta, demands = tensor(0.0), torch.cat([torch.rand(31), torch.tensor([5.0])])
    optimizer = tr.ProxPenaltyOptimizer([theta], tr.L1(upper=2))
    run_on(optimizer, minibatch.epochs(demands, 8), lambda batch: (batch - theta).relu().mean())
    assert optimizer.status == "stalled" and theta <= 2


@pytest.mark.parametrize("bad", [{"patience": 0}, {"minibatches": 8}, {"group": [0, 1]}])
def test_bad_arguments_are_named(bad):
    with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
        tr.ProxPenaltyOptimizer([tensor(0.0)], **bad)


def test_the_example():
    names = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "minibatches.py"))
    assert names["optimizer"].status == "solved"
    assert names["before"] > 20 and names["infeasible"]() == 0
