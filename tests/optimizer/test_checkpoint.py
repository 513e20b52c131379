import io

import cvxpy as cp
import pytest
import torch
from support import closure_of, run, tensor

import torchrepair as tr


def violation(theta):
    return (4 - theta.sum()).relu() + (theta[0] - theta[1]).square() / 10


def steps(optimizer, theta, count):
    for _ in range(count):
        optimizer.step(closure_of(optimizer, lambda: violation(theta)))


def function(theta):
    return cp.norm1(theta - 0.5)


@pytest.mark.parametrize("metric", [tr.L2([1, 2], relative=True, upper=9), [tr.Linf()], function])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("pause", [0, 7])
def test_a_reload_resumes_the_same_run(metric, dtype, pause):
    straight, paused = (torch.full((2,), 0.5, dtype=dtype, requires_grad=True) for _ in range(2))
    steps(whole := tr.ProxPenaltyOptimizer([straight], metric), straight, 20)
    steps(first := tr.ProxPenaltyOptimizer([paused], metric), paused, pause)
    torch.save(first.state_dict(), file := io.BytesIO())
    second = tr.ProxPenaltyOptimizer([paused], function if metric is function else None)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    steps(second, paused, 20 - pause)
    assert torch.equal(straight, paused) and straight.sum() > 2
    assert (second.status, second.cost) == (whole.status, whole.cost)


def version_1():
    metric = {
        "kind": "L1",
        "relative": False,
        "weight": torch.tensor([1.0, 3.0]),
        "lower": torch.tensor(-torch.inf),
        "upper": torch.tensor(2.0),
    }
    return {
        "version": 1,
        "state": {0: {"theta0": torch.zeros(2, dtype=torch.float64)}},
        "param_groups": [{"metric": metric, "lr": 0.5, "lam": 0.8, "params": [0]}],
        "run": {
            "status": "running",
            "steps": 3,
            "inner_steps": 3,
            "t": 2.0,
            "cost": 1.0,
            "first_t": 3.0,
            "best_t": 3.0,
            "idle": 0,
        },
        "options": {"tol": 1e-9, "inner_tol": 0.01, "max_steps": 1000.0},
    }


def test_format_version_1_loads():
    theta, stored = tensor([1.0, 0.0]), version_1()
    optimizer = tr.ProxPenaltyOptimizer([theta])
    optimizer.load_state_dict(stored)
    assert optimizer.state_dict()["run"] == stored["run"] and stored["version"] == 1
    assert optimizer.state_dict()["version"] == 2
    run(optimizer, lambda: (3 - theta.sum()).relu())
    assert optimizer.cost == pytest.approx(2 + 3, rel=1e-2)


@pytest.mark.parametrize("status", ["running", "solved", "stalled"])
def test_a_version_1_run_keeps_its_status_and_gets_a_numeric_lr(status):
    stored, optimizer = version_1(), tr.ProxPenaltyOptimizer([tensor([1.0, 0.0])])
    stored["run"]["status"], stored["param_groups"][0]["lr"] = status, None
    optimizer.load_state_dict(stored)
    assert (optimizer.status, optimizer.param_groups[0]["lr"]) == (status, 0)


def test_format_version_2_loads():
    metric = {
        "kind": "L2",
        "relative": False,
        "weight": torch.tensor(1.0),
        "lower": torch.tensor(-torch.inf),
        "upper": torch.tensor(torch.inf),
    }
    stored = {
        "version": 2,
        "state": {0: {"theta0": torch.zeros(2, dtype=torch.float64)}},
        "param_groups": [{"metric": metric, "lr": 0.5, "lam": 0.0, "price": 0.8, "params": [0]}],
        "run": {
            "status": "solved",
            "steps": 30,
            "inner_steps": 1,
            "t": 0.0,
            "cost": 5.0,
            "first_t": 3.0,
            "best_t": 3.0,
            "idle": 0,
        },
        "batches": {
            "kind": "fresh",
            "clean": 17,
            "age": 29,
            "trust": 0.5,
            "room": 1.0,
            "failures": 0,
        },
        "options": {
            "tol": 1e-9,
            "inner_tol": 0.01,
            "max_steps": 1000.0,
            "patience": 20,
            "minibatches": None,
        },
    }
    theta = tensor([3.0, 4.0])
    optimizer = tr.ProxPenaltyOptimizer([theta])
    optimizer.load_state_dict(stored)
    again = optimizer.state_dict()
    assert again.keys() == stored.keys() and optimizer.status == "running"
    assert all(again[key] == stored[key] for key in ("version", "run", "batches", "options"))
    run(optimizer, lambda: (3 - theta.sum()).relu())
    assert optimizer.state_dict()["run"]["steps"] == 33 and theta.tolist() == [3, 4]


def test_a_reload_resumes_the_same_minibatch_run():
    torch.manual_seed(0)
    batches, ends = torch.randn(60, 4, 2, dtype=torch.float64) + 2, []
    for pause in (None, 1, 25):
        theta = tensor([0.0, 0.0])
        optimizer = tr.ProxPenaltyOptimizer([theta], patience=5)
        for step, batch in enumerate(batches):
            if step == pause:
                torch.save(optimizer.state_dict(), file := io.BytesIO())
                optimizer = tr.ProxPenaltyOptimizer([theta])
                optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
            optimizer.step(closure_of(optimizer, lambda b=batch, v=theta: (1 - b @ v).relu().sum()))
        ends.append((theta.tolist(), optimizer.state_dict()["batches"], optimizer.status))
    assert ends[0] == ends[1] == ends[2]


def test_a_checkpoint_that_does_not_fit_is_refused_and_changes_nothing():
    theta = tensor([1.0, 2.0])
    optimizer = tr.ProxPenaltyOptimizer([theta], lr=0.1)
    for stored, message in [
        (optimizer.state_dict() | {"version": 4}, "version 4"),
        (torch.optim.SGD([theta]).state_dict(), "version None"),
        (tr.ProxPenaltyOptimizer([tensor([1.0])]).state_dict(), "shapes"),
        (tr.ProxPenaltyOptimizer([theta], function).state_dict(), "function"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(stored)
    assert optimizer.param_groups[0]["lr"] == 0.1
