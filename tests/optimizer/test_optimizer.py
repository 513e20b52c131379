import copy

import cvxpy as cp
import numpy as np
import pytest
import spacecraft
import torch
from support import closure_of, count_solves, interval, plain_status, run, tensor

import torchrepair as tr


def landing(units=(1, 1, 1, 1), loss_unit=1):
    problem, parameters = spacecraft.landing()
    loss = tr.SolvabilityLoss(problem, parameters)
    theta = [tensor(float(p.value) * unit) for p, unit in zip(parameters, units, strict=True)]
    optimizer = tr.ProxPenaltyOptimizer(theta, tr.L1(relative=True, lower=[9 * units[0], 0, 0, 0]))
    return (
        optimizer,
        theta,
        lambda: loss_unit * loss(*(p / u for p, u in zip(theta, units, strict=True))),
    )


@pytest.mark.parametrize(
    ("units", "loss_unit"),
    [((1, 1, 1, 1), 1), ((1e3, 1e-4, 1e6, 1), 1e-7), ((1e-5, 1, 1, 57), 1e6)],
)
def test_defaults_repair_the_spacecraft_in_any_units(units, loss_unit):
    optimizer, theta, function = landing(units, loss_unit)
    run(optimizer, function)
    problem, parameters = spacecraft.landing()
    new = [p.item() / unit for p, unit in zip(theta, units, strict=True)]
    cost = sum(abs(value / p.value - 1) for value, p in zip(new, parameters, strict=True))
    assert optimizer.status == "solved" and optimizer.cost == pytest.approx(cost) and cost <= 0.75
    for p, value in zip(parameters, new, strict=True):
        p.value = value
    assert plain_status(problem) == "optimal"


def test_steps_follow_the_algorithm():
    theta = tensor(0.0)
    optimizer = tr.ProxPenaltyOptimizer([theta], lr=0.4, lam=0.2, inner_tol=0)
    closure = closure_of(optimizer, lambda: (theta - 1) ** 2)
    assert optimizer.step(closure).item() == 1
    group = optimizer.param_groups[0]
    assert (theta.item(), group["lr"], group["lam"]) == pytest.approx(
        (0.4 * 2 - 0.4 * 0.2, 0.48, 0.2)
    )
    before = theta.item()
    group["lr"] = 100.0
    optimizer.step(closure)
    assert (theta.item(), group["lr"], theta.grad.item()) == (before, 50.0, 2 * (before - 1))


@pytest.mark.parametrize("lam", [10.0, 1e12])
def test_a_large_lam_does_not_stall(lam):
    theta = tensor(0.0)
    optimizer = tr.ProxPenaltyOptimizer([theta], lam=lam)
    closure = closure_of(optimizer, lambda: (1 - theta).relu())
    optimizer.step(closure)
    assert theta == 0 and optimizer.param_groups[0]["lam"] == lam / 2
    run(optimizer, lambda: (1 - theta).relu())
    assert 1 - 1e-8 <= theta <= 1.001


@pytest.mark.parametrize(
    "metric", [tr.L1(upper=0.5), tr.SquaredL2(upper=0.5), tr.L2(weight=np.inf)]
)
def test_the_loop_ends_when_there_is_no_repair(metric):
    theta = tensor(0.0)
    optimizer = tr.ProxPenaltyOptimizer([theta], metric)
    run(optimizer, lambda: (1 - theta).relu())
    assert optimizer.status == "stalled" and "bounds" in optimizer.message and theta <= 0.5


def test_max_steps_ends_the_loop():
    theta = tensor(0.0)
    optimizer = tr.ProxPenaltyOptimizer([theta], max_steps=2)
    run(optimizer, lambda: (1 - theta).relu())
    assert optimizer.status == "max_steps"


def test_one_cone_solve_a_step(monkeypatch):
    optimizer, _, function = landing()
    calls, closure = count_solves(monkeypatch), closure_of(optimizer, function)
    for _ in range(20):
        optimizer.step(closure)
    assert 15 <= len(calls) <= 21


def test_each_minibatch_is_judged_on_its_own():
    torch.manual_seed(0)
    loss, high, demands = (
        tr.SolvabilityLoss(*interval()),
        tensor(0.0),
        1 + torch.rand(40, dtype=torch.float64),
    )
    optimizer = tr.ProxPenaltyOptimizer([high])
    for step in range(150):
        batch, before = demands[torch.randperm(40)[:8]], high.item()
        lam = optimizer.param_groups[0]["lam"]
        optimizer.step(closure_of(optimizer, lambda batch=batch: loss(batch, high)))
        if step:
            old, new = (
                (batch - v).relu().mean() / np.sqrt(2) + lam * abs(v) for v in (before, high.item())
            )
            assert new <= old + 1e-8
    assert demands.quantile(0.9) <= high <= 2.2


def test_it_resumes_when_another_optimizer_moves_theta():
    theta = tensor(0.0)
    optimizer = tr.ProxPenaltyOptimizer([theta])
    run(optimizer, lambda: (1 - theta).relu())
    theta.grad = torch.ones_like(theta)
    torch.optim.SGD([theta], lr=0.5).step()
    optimizer.step(closure_of(optimizer, lambda: (1 - theta).relu()))
    assert not optimizer.converged
    run(optimizer, lambda: (1 - theta).relu())
    assert 1 - 1e-8 <= theta <= 1.001


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("failing_call", [1, 2])
def test_an_exception_leaves_everything_as_it_was(error, failing_call):
    (optimizer, theta, function), (twin, twin_theta, twin_function) = landing(), landing()
    calls = iter(range(1, 99))

    def failing():
        if next(calls) == failing_call:
            raise error
        return function()

    with pytest.raises(error):
        optimizer.step(closure_of(optimizer, failing))
    assert theta == twin_theta
    for _ in range(3):
        optimizer.step(closure_of(optimizer, function))
        twin.step(closure_of(twin, twin_function))
    assert theta == twin_theta


def test_groups_names_and_hooks():
    model = torch.nn.ParameterDict({"low": tensor(3.0), "high": tensor(1.0)})
    groups = [
        {"params": [("low", model["low"])], "metric": tr.L1(5)},
        {"params": [("high", model["high"])]},
    ]
    optimizer, loss, seen = tr.ProxPenaltyOptimizer(groups), tr.SolvabilityLoss(*interval()), []
    optimizer.register_step_post_hook(lambda opt, *_: seen.append(opt.cost))
    run(optimizer, lambda: loss(model["low"], model["high"]))
    assert model["low"] == 3 and model["high"].item() == pytest.approx(3, abs=2e-3)
    assert optimizer.param_groups[0]["param_names"] == ["low"] and seen[-1] == optimizer.cost


def test_a_deep_copy_continues_alike():
    theta = tensor([0.0, 0.5])
    optimizer = tr.ProxPenaltyOptimizer([theta], tr.L2([1, 2]))
    optimizer.step(closure_of(optimizer, lambda: (3 - theta.sum()).relu()))
    twin, other = copy.deepcopy((optimizer, theta))
    run(optimizer, lambda: (3 - theta.sum()).relu())
    run(twin, lambda: (3 - other.sum()).relu())
    assert other is not theta and torch.equal(theta, other)
    assert theta.tolist() == pytest.approx([2, 1], abs=1e-2)


def test_a_closure_must_call_backward_and_return():
    theta = tensor(0.0)
    optimizer = tr.ProxPenaltyOptimizer([theta])
    with pytest.raises(RuntimeError, match="backward"):
        optimizer.step(lambda: 1 - theta)
    with pytest.raises(TypeError, match="return"):
        optimizer.step(lambda: (1 - theta).backward())
    with pytest.raises(TypeError, match="closure"):
        optimizer.step()


@pytest.mark.parametrize("seed", range(3))
def test_small_minibatches_do_not_send_the_weights_away(seed):
    torch.manual_seed(seed)
    features, weights = torch.randn(8, 3, dtype=torch.float64) + 1, tensor([0.0, 0.0, 0.0])
    oracle = cp.Variable(3)
    least = cp.Problem(cp.Minimize(cp.norm(oracle)), [features.numpy() @ oracle >= 1]).solve()
    optimizer = tr.ProxPenaltyOptimizer([weights], tr.L2())
    for _ in range(250):
        batch = features[torch.randperm(8)[:3]]
        optimizer.step(
            closure_of(optimizer, lambda batch=batch: (1 - batch @ weights).relu().mean())
        )
        assert weights.norm() <= 2 * least
    assert (features @ weights).min() >= 0.9


@pytest.mark.parametrize("metric", [tr.L1(weight=[np.inf, 1]), tr.SquaredL2(lower=[1.5, -9])])
def test_gradient_noise_is_not_chased(metric):
    x, low = cp.Variable(2), cp.Parameter(2)
    loss = tr.SolvabilityLoss(cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= low, x <= 1]), [low])
    theta = tensor([2.0, 0.0])
    optimizer = tr.ProxPenaltyOptimizer([theta], metric)
    run(optimizer, lambda: loss(theta))
    assert optimizer.status == "stalled"
    optimizer.param_groups[0]["metric"] = tr.L1()
    optimizer.step(closure_of(optimizer, lambda: loss(theta)))
    run(optimizer, lambda: loss(theta))
    assert optimizer.status == "solved" and 0.99 <= theta[0] <= 1 + 1e-7


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_data_in_any_units(unit):
    loss, low = tr.SolvabilityLoss(*interval()), tensor(2 * unit)
    run(tr.ProxPenaltyOptimizer([low]), lambda: loss(low, unit))
    assert low.item() == pytest.approx(unit, rel=1e-3)


def test_a_frozen_tensor_stays_put():
    a, b = tensor(0.0), tensor(0.0)
    optimizer = tr.ProxPenaltyOptimizer([a, b], tr.SquaredL2())
    optimizer.step(closure_of(optimizer, lambda: (2 - a - b).relu()))
    a.grad, held = None, a.requires_grad_(False).item()
    run(optimizer, lambda: (2 - a - b).relu())
    assert a == held > 0 and b.item() == pytest.approx(2 - held, rel=1e-2)
