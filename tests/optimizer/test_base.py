"""Training under a task loss. CVXPY gives the optima, and most t* here are closed forms."""

import copy
import io
import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from constrained import Contracting, Forecast, Limits
from support import tensor
from torch.optim import SGD, Adagrad, Adam, AdamW, RMSprop
from torch.optim.lr_scheduler import CosineAnnealingLR
from torch.utils._python_dispatch import TorchDispatchMode

import torchrepair as tr

RNG = np.random.default_rng(0)
SCALES = np.geomspace(0.5, 3, 6)
TARGET, G = 1 + RNG.random(6), RNG.random((2, 6))


def task(w):
    return (torch.tensor(SCALES) * (w - torch.tensor(TARGET))).square().sum()


def violation(w):
    return (torch.tensor(G) @ w - 1).relu().norm()


def optimum(r=lambda w: 0, limits=lambda w: []):
    w = cp.Variable(6)
    objective = cp.sum_squares(cp.multiply(SCALES, w - TARGET)) + r(w)
    cp.Problem(cp.Minimize(objective), [G @ w <= 1, *limits(w)]).solve(solver=cp.CLARABEL)
    return w.value


def step(optimizer, t, loss):
    optimizer.zero_grad()
    optimizer.constrain(t)
    loss.backward()
    optimizer.step()


def train(optimizer, theta, steps=300, task=task, violation=violation):
    schedule = CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        step(optimizer, violation(theta()), task(theta()))
        schedule.step()
    return theta().detach().numpy()


def wrapped(kind=Adam, lr=0.05, metric=None, start=(0.0,) * 6, **options):
    w = tensor(start)
    return tr.ProxPenaltyOptimizer([w], metric, base=kind([w], lr, **options)), w


BASES = {
    "SGD": (SGD, 0.03, {}),
    "momentum": (SGD, 0.003, {"momentum": 0.9, "nesterov": True}),
    "dampening": (SGD, 0.02, {"momentum": 0.8, "dampening": 0.5}),
    "Adam": (Adam, 0.05, {}),
    "amsgrad": (Adam, 0.05, {"amsgrad": True}),
    "fused": (Adam, 0.05, {"fused": True}),
    "AdamW": (AdamW, 0.05, {"weight_decay": 0}),
    "RMSprop": (RMSprop, 0.05, {}),
    "RMSprop, momentum": (RMSprop, 0.01, {"momentum": 0.8}),
    "Adamax": (torch.optim.Adamax, 0.1, {}),
    "Adagrad": (Adagrad, 0.7, {"lr_decay": 1e-3}),
}


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize("metric", [None, tr.SquaredL2(2)], ids=["no metric", "metric"])
def test_each_base_reaches_the_constrained_optimum(name, metric):
    kind, lr, options = BASES[name]
    optimizer, w = wrapped(kind, lr, metric, **options)
    expected = optimum(lambda w: 4 * cp.sum_squares(w) if metric else 0)
    assert train(optimizer, lambda: w) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("kind", ["Adadelta", "Adafactor", "NAdam", "LBFGS"])
def test_any_other_base_ends_solvable(kind):
    optimizer, w = wrapped(getattr(torch.optim, kind), 0.5)
    schedule = CosineAnnealingLR(optimizer, 40)

    def closure():
        optimizer.zero_grad()
        optimizer.constrain(violation(w))
        (loss := task(w)).backward()
        return loss

    for _ in range(40):
        optimizer.step(closure)
        schedule.step()
    assert violation(w) < 0.05 * violation(torch.tensor(TARGET)) and task(w) < task(0 * w)


@pytest.mark.parametrize(
    ("metric", "r", "limits"),
    [
        (tr.L1(2), lambda w: 2 * cp.norm1(w), lambda w: []),
        (tr.L2(5), lambda w: 5 * cp.norm2(w), lambda w: []),
        (tr.Linf(5), lambda w: 5 * cp.norm_inf(w), lambda w: []),
        (tr.L1(0, lower=0, upper=0.8), lambda w: 0, lambda w: [w >= 0, w <= 0.8]),
        (lambda w: (2 * cp.norm1(w), [w <= 0.8]), lambda w: 2 * cp.norm1(w), lambda w: [w <= 0.8]),
    ],
    ids=["L1", "L2", "Linf", "bounds", "function"],
)
def test_a_metric_adds_to_the_objective_and_its_bounds_hold(metric, r, limits):
    optimizer, w = wrapped(metric=metric)
    seen = []
    optimizer.register_step_post_hook(lambda *_: seen.append(w.detach().clone()))
    found = train(optimizer, lambda: w, 200)
    assert found == pytest.approx(optimum(r, limits), abs=0.05)
    assert optimizer.cost == pytest.approx(cp.sum(r(cp.Constant(found))).value, abs=1e-6)
    assert all(limit.value(1e-8) for limit in limits(cp.Constant(torch.stack(seen).numpy())))


@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_learned_limits_in_any_units_of_the_loss(scale):
    limits = Limits(0)
    limits.steps = 400
    assert limits.repaired_loss(limits.train(scale=scale)) <= 1.02 * limits.least()


def test_a_parameter_that_multiplies_a_variable():
    system = Contracting(1)
    system.steps = 300
    assert system.repaired_loss(system.train()) <= 1.05 * system.least()


def test_a_linear_network_in_minibatches():
    forecast = Forecast(0, "demand", 0, count=64)
    forecast.steps, forecast.batch = 400, 8
    model = forecast.train()
    assert forecast.repaired_loss(model) <= 1.02 * forecast.least()
    assert model(forecast.inputs).sum(1).max() <= 4 + 1e-5


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.complex64])
@pytest.mark.parametrize("metric", [None, tr.L1(0)])
def test_while_t_is_zero_the_weights_follow_the_base_bit_for_bit(dtype, metric):
    w, twin = (torch.ones(5, dtype=dtype, requires_grad=True) for _ in range(2))
    optimizer = tr.ProxPenaltyOptimizer([w], metric, base=AdamW([w], 0.1), patience=5)
    alone = AdamW([twin], 0.1)
    for count in range(1, 8):
        step(optimizer, (w.abs().sum() - 99).relu(), (w - torch.arange(5)).abs().square().sum())
        alone.zero_grad()
        (twin - torch.arange(5)).abs().square().sum().backward()
        alone.step()
        assert torch.equal(w, twin) and optimizer.status == ("solved" if count >= 5 else "running")
    assert (optimizer.t_star, optimizer.lam) == (0, 0) and "7 steps" in optimizer.message


def test_one_step_is_the_projection_in_adams_norm():
    optimizer, w = wrapped(lr=0.1, start=[1.0, 2.0])
    g, slope = np.array([1.0, 3.0]), np.array([-2.0, -0.5])
    step(optimizer, torch.tensor(g) @ w - 6.9, torch.tensor(slope) @ w)
    p, direction = np.array([1.1, 2.1]), g / abs(slope)
    assert w.tolist() == pytest.approx(p - direction * (g @ p - 6.9) / (g @ direction))
    assert w.grad.tolist() == slope.tolist() and optimizer.t_star == pytest.approx(0.1)


def test_lam_caps_the_correction_and_halves_while_it_binds():
    w = tensor(0.0)
    optimizer = tr.ProxPenaltyOptimizer([w], lam=4.0, base=SGD([w], 0.1))
    seen = []
    for _ in range(9):
        step(optimizer, (1 - w).relu(), 0 * w)
        seen.append((w.item(), optimizer.lam))
    assert np.array(seen[:2]) == pytest.approx(np.array([(0.025, 2), (0.075, 1)]))
    assert seen[-1] == pytest.approx((1, 0.125)) and optimizer.param_groups[0]["lam"] == 0.125


@pytest.mark.parametrize("lr", [0.01, 1e-4])
def test_a_start_far_outside_is_brought_in(lr):
    optimizer, w = wrapped(lr=lr, start=[0.01, 0.0])
    train(optimizer, lambda: w, 60, lambda w: w.square().sum(), lambda w: (100 - w[0]).relu())
    assert w[0].item() == pytest.approx(100, rel=1e-3) and optimizer.status != "stalled"


@pytest.mark.parametrize(
    "flat",
    [
        lambda a: 1 + 1e-9 * a,
        lambda a: 1 + 1e-3 * (a - 2).tanh(),
        lambda a: (a + 1) / (1 + a**2).sqrt(),  # t* of 1 ≤ x and ax ≤ -1, which levels off
        lambda a: 1 / (1 + a**2).sqrt(),  # t* of ay ≥ 1 and y = 0, which falls to 0 at infinity
        lambda a: 1 + (a - 2).abs(),
        lambda a: 1 + (0 * a).sqrt(),
    ],
    ids=["flat", "saturating", "levelling off", "vanishing", "a kink", "a NaN gradient"],
)
def test_a_t_that_cannot_be_lowered_stalls_and_throws_nothing_away(flat):
    optimizer, a = wrapped(lr=0.01, start=2.0)
    train(optimizer, lambda: a, 300, lambda a: (a - 2.5) ** 2, flat)
    assert optimizer.status == "stalled" and "SolvabilityLoss(metric" in optimizer.message
    assert abs(a) < 20


@pytest.mark.parametrize("kind", [Adam, SGD])
@pytest.mark.parametrize(
    ("rows", "ends", "target", "expected"),
    [
        ([[1, 1], [-1, -1], [1, 1.2], [-1, -1.2]], [1, -1, 1, -1], [1, 2], [1, 0]),
        ([[-0.05, 1], [-0.05, -1]], [0, 0], [-1, 0.3], [0, 0]),
    ],
    ids=["equations", "a wedge"],
)
def test_constraints_at_a_narrow_angle(kind, rows, ends, target, expected):
    rows, ends, target = (torch.tensor(each).double() for each in (rows, ends, target))
    optimizer, w = wrapped(kind, 0.1, start=[1.0, 0.0])
    loss, t = lambda w: (w - target).square().sum(), lambda w: (rows @ w - ends).relu().norm()
    assert train(optimizer, lambda: w, 400, loss, t) == pytest.approx(expected, abs=0.01)
    assert optimizer.status != "stalled"


def test_a_nonconvex_equation_does_not_hold_the_weights_back():
    optimizer, w = wrapped(start=[0.5, 0.5, 0.1])
    target = torch.tensor([2.0, -2.0, 1.0])
    loss, t = lambda w: (w - target).square().sum(), lambda w: (w.norm() - 1).abs()
    assert train(optimizer, lambda: w, 300, loss, t) == pytest.approx(target / 3, abs=0.01)


@pytest.mark.parametrize(("lr", "stalls"), [(0.1, True), (0, False)])
def test_bounds_that_rule_out_t_zero_stall_a_run_and_a_zero_learning_rate_does_not(lr, stalls):
    optimizer, w = wrapped(SGD, lr, tr.L1(0, lower=0.8), start=[0.8, 0.8])
    for _ in range(110):
        step(optimizer, (w.sum() - 1).relu(), (w - 2).square().sum())
    assert (optimizer.status == "stalled") == stalls and w.tolist() == pytest.approx([0.8, 0.8])


def test_groups_with_their_own_rates_and_frozen_or_unused_weights():
    parts = [tensor([0.0] * 3), tensor([0.0] * 2)]
    unused, frozen, late = tensor([1.0]), tensor([1.0]).requires_grad_(False), tensor([0.0])
    base = Adam([{"params": [parts[0], unused]}, {"params": parts[1:], "lr": 0.2}], 0.03)
    optimizer = tr.ProxPenaltyOptimizer([*parts, unused, frozen], base=base)
    optimizer.add_param_group({"params": [late], "lr": 0.1})
    found = train(optimizer, lambda: frozen * torch.cat([*parts, late]), 500)
    assert found == pytest.approx(optimum(), abs=0.02)
    assert unused == frozen == 1 and len(base.param_groups) == 3


@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_a_weight_that_only_t_depends_on_makes_room(scale):
    w, room = tensor([0.0, 0.0]), tensor(0.0)
    optimizer = tr.ProxPenaltyOptimizer([w, room], base=Adam([w, room], 0.05))
    loss, t = lambda w: scale * (w[0] - 2) ** 2, lambda w: (w[0] + w[1] - room).relu()
    assert train(optimizer, lambda: w, 300, loss, t)[0] == pytest.approx(2, abs=0.02)
    assert t(w) < 1e-3 and room < 3


@pytest.mark.parametrize(
    "schedule",
    [
        lambda each: torch.optim.lr_scheduler.OneCycleLR(each, 0.1, total_steps=41),
        lambda each: torch.optim.lr_scheduler.LambdaLR(each, lambda k: min(k / 5, 40 / (k + 35))),
    ],
)
def test_a_scheduler_may_be_on_either_optimizer(schedule):
    ends = []
    for on_base in (True, False):
        w = tensor([0.3] * 6)
        base = Adam([w], 0.05)
        optimizer = tr.ProxPenaltyOptimizer([w], base=base)
        scheduler = schedule(base if on_base else optimizer)
        base.load_state_dict(base.state_dict())  # which replaces its groups
        with warnings.catch_warnings(action="error"):
            for _ in range(40):
                step(optimizer, violation(w), task(w))
                scheduler.step()
        ends.append((w.tolist(), base.param_groups[0]["lr"]))
    assert ends[0] == ends[1] and ends[0][1] < 0.05 and violation(w) < 0.1


@pytest.mark.parametrize("metric", [None, tr.L1(0.5, upper=0.7), lambda w: cp.norm1(w)])
@pytest.mark.parametrize("pause", [0, 3, 12])
def test_a_checkpoint_and_a_copy_resume_the_same_run(metric, pause):
    def run(optimizer, w, count):
        for _ in range(count):
            step(optimizer, violation(w), task(w))
        return w.tolist(), optimizer.status, optimizer.lam, optimizer.t_star, optimizer.cost

    first, w = wrapped(lr=0.002, metric=metric, start=[2.0] * 6)
    run(first, w, pause)
    torch.save(first.state_dict(), file := io.BytesIO())
    stored = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    second, v = wrapped(
        lr=1, metric=metric if callable(metric) else metric and tr.L2(), start=w.tolist()
    )
    second.load_state_dict(stored)
    twin = copy.deepcopy((first, w))
    assert run(first, w, 15) == run(second, v, 15) == run(*twin, 15) and stored["version"] == 3


def test_format_version_3_loads():
    group = SGD([tensor(0.0)], 0.1, momentum=0.5).state_dict()["param_groups"][0]
    metric = {"kind": "SquaredL2", "relative": False, "weight": torch.tensor(0.0)}
    metric |= {"lower": torch.tensor(-torch.inf), "upper": torch.tensor(9.0)}
    progress = {
        "best_distance": 8.0,
        "best_size": 1.0,
        "idle": 1.0,
        "stalled": False,
        "flat": False,
    }
    stored = {
        "version": 3,
        "state": {0: {"momentum_buffer": torch.tensor([2.0])}},
        "param_groups": [group | {"lam": 0.5}],
        "options": {
            "tol": 1e-12,
            "inner_tol": 0.01,
            "max_steps": 1000.0,
            "patience": 100,
            "minibatches": None,
        },
        "training": {
            "base": "SGD",
            "shapes": [[(1,)]],
            "counts": {"steps": 4, "t": 7.0, "clean": 0},
            "progress": progress
            | {"best": [torch.tensor([1.0])], "normal": [torch.tensor([-1.0])]},
            "priced": [{"metric": metric, "theta0": [torch.tensor([0.0])]}],
        },
    }
    optimizer, w = wrapped(SGD, metric=tr.L1(), start=[2.0])
    optimizer.load_state_dict(stored)
    assert (optimizer.t_star, optimizer.lam) == (7, 0.5)
    step(optimizer, 9 - w.sum(), 0 * w.sum())
    assert w.item() == pytest.approx(2 - 0.1 * 0.5 * 2 + 0.1 / (1 - 0.5) / 0.5)


def snapshot(optimizer, w):
    torch.save([w, optimizer.state_dict()], file := io.BytesIO())
    return repr(torch.load(io.BytesIO(file.getvalue())))


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda each, w: each.constrain(violation(w) * torch.nan), "t is nan"),
        (lambda each, w: each.constrain(violation(w).detach()), "no graph"),
        (lambda each, w: each.constrain(w), r"shape \(6,\)"),
        (lambda each, w: each.constrain(0.5), "t is 0.5"),
        (lambda each, w: each.constrain(2 * tensor(1.0)), "does not depend"),
        (lambda each, w: each.step(lambda: violation(w)), "closure"),
        (lambda each, w: each.add_param_group({"params": [tensor(0.0)], "metric": 1}), "metric"),
        (lambda each, w: each.load_state_dict(wrapped(SGD)[0].state_dict()), "kind of base"),
        (lambda each, w: each.load_state_dict(Adam([w]).state_dict()), "version None"),
        (lambda each, w: each.load_state_dict(wrapped(start=[0.0])[0].state_dict()), "shapes"),
        (lambda each, w: each.load_state_dict(tr.ProxPenaltyOptimizer([w]).state_dict()), "base="),
        (lambda each, w: tr.ProxPenaltyOptimizer([w]).load_state_dict(each.state_dict()), "base="),
        (lambda each, w: tr.ProxPenaltyOptimizer([w]).constrain(violation(w)), "base="),
        (lambda each, w: tr.ProxPenaltyOptimizer([w], base=Adam([tensor(0.0)])), "same tensors"),
        (lambda each, w: tr.ProxPenaltyOptimizer([w], base=Adam([w, tensor(0.0)])), "same tensors"),
        (lambda each, w: tr.ProxPenaltyOptimizer([w], base=Adam), "Pass an optimizer"),
        (lambda each, w: tr.ProxPenaltyOptimizer([w], lr=0.5, base=Adam([w])), "lr=0.5"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(misuse, message):
    (optimizer, w), (twin, v) = wrapped(start=[1.0] * 6), wrapped(start=[1.0] * 6)
    for each, theta in ((optimizer, w), (twin, v)):
        step(each, violation(theta), task(theta))
        each.constrain(violation(theta))
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        misuse(optimizer, w)
    assert snapshot(optimizer, w) == snapshot(twin, v)
    optimizer.step()
    twin.step()
    assert torch.equal(w, v)


def test_a_step_without_constrain_warns_once_and_follows_the_base():
    optimizer, w = wrapped(SGD, 0.25, start=1.0)
    w.grad = torch.ones_like(w)
    with pytest.warns(UserWarning, match="no constrain") as seen:
        optimizer.step()
        optimizer.step()
    assert len(seen) == 1 and seen[0].filename == __file__ and w == 0.5


class Reads(TorchDispatchMode):
    """Counts what is read from the device."""

    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        if arguments and isinstance(arguments[0], torch.Tensor) and not arguments[0].is_cpu:
            is_tensor = isinstance(result, torch.Tensor)
            self.count += result.is_cpu if is_tensor else isinstance(result, int | float)
        return result


@pytest.mark.parametrize("metric", [None, tr.L1(0.1, lower=-1)])
def test_a_step_stays_on_the_device_and_reads_one_scalar(device, metric):
    ends = []
    for where in ("cpu", device):
        w = torch.ones(3, device=where, requires_grad=True)
        optimizer = tr.ProxPenaltyOptimizer([w], metric, base=Adam([w], 0.1, foreach=False))
        step(optimizer, (w.sum() - 1).relu(), (w - 2).square().sum())
        for _ in range(3):
            with Reads() as reads:
                step(optimizer, (w.sum() - 1).relu(), (w - 2).square().sum())
            assert reads.count == (where != "cpu")
        ends.append(w.tolist())
    assert ends[1] == pytest.approx(ends[0], abs=1e-5) and sum(ends[1]) < 1.4  # one step past 1
