import batches
import cvxpy as cp
import numpy as np
import pytest
import torch
from support import budget, interval, plain_status, run
from torch.overrides import TorchFunctionMode

import torchrepair as tr

DTYPES = [torch.float32, torch.float16, torch.bfloat16]


class Transfers(TorchFunctionMode):
    """Records (source, target, size) of each copy between devices."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        out = function(*args, **(kwargs or {}))
        if (
            args
            and torch.is_tensor(args[0])
            and torch.is_tensor(out)
            and out.device != args[0].device
        ):
            self.seen.append((args[0].device.type, out.device.type, out.numel()))
        return out


def inputs(device, dtype=torch.float32):
    values = ([[0.2, 0.3], [1.0, 2.0]], 1.0)
    return [torch.tensor(v, dtype=dtype).to(device).requires_grad_() for v in values]


def test_the_layer_stays_on_the_device(device):
    problem, parameters, x = budget()
    layer, (low, total) = (
        tr.RepairLayer(problem, parameters, [x], repair=parameters[:1]).to(device),
        inputs(device),
    )
    with Transfers() as transfers:
        out = layer(low, total)
    assert [seen[:2] for seen in transfers.seen] == [(device, "cpu"), ("cpu", device)]
    (out[0].sum() + out.cost.sum()).backward()
    results = (out[0], out.cost, *out.values, low.grad, total.grad)
    assert {(t.device.type, t.dtype) for t in results} == {(device, torch.float32)}
    assert {(t.device.type, t.dtype) for t in (out.ok, out.repaired)} == {(device, torch.bool)}
    np.testing.assert_allclose(low.grad.cpu(), [[1, 1], [2, 2]], atol=1e-5)


def test_the_loss_and_repair_stay_on_the_device(device):
    problem, parameters, _ = budget()
    loss, (low, total) = tr.SolvabilityLoss(problem, parameters).to(device), inputs(device)
    with Transfers() as transfers:
        t = loss(low, total)
    t.backward()
    assert [seen[:2] for seen in transfers.seen] == [(device, "cpu"), ("cpu", device)]
    result = tr.repair(problem, parameters, values=[low[1], total])
    results = (t, low.grad, *result.values, *result.solution.values())
    assert {(t.device.type, t.dtype) for t in results} == {(device, torch.float32)}
    assert result.cost == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("kind", [tr.L1, tr.L2, tr.SquaredL2, tr.Linf])
def test_the_optimizer_reads_back_only_scalars(device, kind):
    thetas = [torch.zeros(50).to(where).requires_grad_() for where in (device, "cpu")]
    for theta in thetas:
        optimizer = tr.ProxPenaltyOptimizer(
            [theta], kind(np.linspace(1, 2, 50), upper=3), lr=10.0, lam=1e-3, max_steps=2
        )
        with Transfers() as transfers:
            run(optimizer, lambda theta=theta: (1 - theta.mean()).relu())
        assert all(size < 10 for *_, size in transfers.seen)
        assert optimizer.state[theta]["theta0"].device == theta.device
    assert thetas[1].mean() > 0.05
    torch.testing.assert_close(thetas[0].cpu(), thetas[1])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("family", [batches.qp, batches.socp])
def test_a_repair_is_solvable_after_rounding(family, dtype):
    problem, parameters, x, tensors = family(12)
    tensors = [t.detach().to(dtype).requires_grad_() for t in tensors]
    out = tr.RepairLayer(problem, parameters, [x], repair=parameters[1:2])(*tensors)
    (out[0].sum() + out.cost.sum()).backward()
    assert "repaired" in out.status
    assert all(
        t.dtype == dtype and t.isfinite().all()
        for t in (out[0], out.cost, *(t.grad for t in tensors))
    )
    for i in range(12):
        for parameter, value in zip(parameters, out.values, strict=True):
            parameter.value = value[i].detach().double().numpy()
        assert plain_status(problem) == "optimal"


@pytest.mark.parametrize("dtype", DTYPES)
def test_rounding_respects_bounds(dtype):
    values = [torch.tensor(v, dtype=dtype) for v in (3.0, 1.0)]
    low, high = tr.repair(*interval(), [tr.L1(lower=2.3), tr.L1(9)], values=values).values
    assert low.dtype == dtype and 2.3 <= low.item() <= high.item() <= 2.3 * (
        1 + 8 * torch.finfo(dtype).eps
    )


def test_equations_that_rounding_cannot_meet():
    x, b, A = cp.Variable(1), cp.Parameter(3), np.array([[1.0], [np.pi], [np.e]])
    layer = tr.RepairLayer(cp.Problem(cp.Minimize(0), [A @ x == b]), [b], [x])
    out = layer(torch.tensor([1.0, 2.0, 5.0], dtype=torch.float16))
    assert out[0].item() == pytest.approx(np.linalg.lstsq(A, [1, 2, 5])[0][0], rel=1e-3)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_optimizer_in_low_precision(dtype):
    high, loss = torch.tensor(1.0, dtype=dtype, requires_grad=True), tr.SolvabilityLoss(*interval())
    optimizer = tr.ProxPenaltyOptimizer([high])
    run(optimizer, lambda: loss(2.0, high))
    assert optimizer.status == "solved" and 2 <= high <= 2.05
    assert optimizer.state[high]["theta0"].dtype == dtype


def test_autocast():
    problem, parameters, x = budget()
    torch.manual_seed(0)
    network, layer = (
        torch.nn.Linear(3, 2),
        tr.RepairLayer(problem, parameters, [x], repair=parameters[:1]),
    )
    with torch.autocast("cpu", torch.bfloat16):
        low = network(torch.randn(8, 3)) + 1
        out = layer(low, torch.tensor(1.0))
        total = out.cost.sum() + tr.SolvabilityLoss(problem, parameters)(low, 1.0)
    total.backward()
    assert (out.values[0].double().sum(1) <= 1).all() and "repaired" in out.status
    assert network.bias.grad.min() > 0


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_dtype_does_not_change_the_solution_or_its_gradient(dtype):
    problem, parameters, x = budget()
    layer = tr.RepairLayer(problem, parameters, [x], repair=parameters[:1])
    low = torch.tensor([1.0, 2.0], dtype=dtype)
    assert layer(low, 1.0)[0].tolist() == pytest.approx([0, 1], abs=1e-7)
    jacobian = torch.autograd.functional.jacobian(lambda low: layer(low, 1.0)[0], low)
    np.testing.assert_allclose(jacobian.double(), [[0.5, -0.5], [-0.5, 0.5]], atol=1e-6)
