import copy
import gc
import pickle
import subprocess
import sys
import tracemalloc

import batches
import cvxpy as cp
import numpy as np
import pytest
import torch
from batches import OUTPUTS, share_of_true_gradients
from cvxpylayers.torch import CvxpyLayer
from support import CONES, RandomCone, budget, count_solves, tensor

import torchrepair as tr

FAMILIES = [batches.qp, batches.socp, batches.sdp]


@pytest.mark.parametrize("family", FAMILIES)
def test_solutions_and_costs_match_cvxpy(family):
    problem, (G, h, q), x, tensors = family()
    out = tr.RepairLayer(problem, [G, h, q], [x], repair=[h])(*tensors)
    change = cp.Variable(h.shape)
    oracle = cp.Problem(
        cp.Minimize(cp.sum_squares(change)),
        [c.tree_copy({id(h): h + change}) for c in problem.constraints],
    )
    assert out.ok.all() and 0.2 < out.status.count("repaired") / len(out.ok) < 0.7
    for i, status in enumerate(out.status):
        G.value, h.value, q.value = (t[i].detach().numpy() for t in tensors)
        assert out.cost[i].item() == pytest.approx(
            oracle.solve(solver=cp.CLARABEL), rel=1e-4, abs=1e-8
        )
        if status == "solvable":
            problem.solve(solver=cp.CLARABEL)
            np.testing.assert_allclose(out[0][i].detach(), x.value, atol=2e-4)
            assert torch.equal(out.values[1][i], tensors[1][i])
        h.value, x.value = out.values[1][i].detach().numpy(), out[0][i].detach().numpy()
        assert max(np.max(c.violation()) for c in problem.constraints) <= 1e-6


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("family", FAMILIES)
def test_gradients_match_finite_differences(family, output):
    problem, parameters, x, tensors = family()
    layer = tr.RepairLayer(problem, parameters, [x], repair=parameters[1:2])
    assert share_of_true_gradients(layer, tensors, OUTPUTS[output]) >= 0.95


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize(
    "metric",
    [
        tr.L1(relative=True),
        tr.L2([1, 2, 3, 4, 5], relative=True, upper=0.8),
        tr.Linf(),
        lambda h: cp.sum_squares(h + 1),
    ],
)
def test_gradients_under_other_metrics(metric, output):
    problem, parameters, x, tensors = batches.socp(80)
    layer = tr.RepairLayer(problem, parameters, [x], repair=parameters[1:2], metric=metric)
    assert share_of_true_gradients(layer, tensors, OUTPUTS[output]) >= 0.95


def test_gradients_are_alike_on_each_back_end(solver):
    problem, parameters, x, tensors = batches.qp(24)
    layer = tr.RepairLayer(problem, parameters, [x], repair=parameters[1:2], solver=solver)
    assert share_of_true_gradients(layer, tensors, OUTPUTS["x"]) >= 0.95


@pytest.mark.parametrize("kind", CONES)
def test_gradients_on_every_cone(kind):
    cases = [RandomCone(kind, seed) for seed in range(20)]
    first = cases[0]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(first.x - first.c)), first.problem.constraints)
    layer = tr.RepairLayer(problem, [first.A, first.b, first.c], [first.x], repair=[first.b])
    tensors = [tensor(np.array([getattr(case, name).value for case in cases])) for name in "Abc"]
    # Many of these end in a corner of the box, where x moves only with the root of the margin.
    assert share_of_true_gradients(layer, tensors, OUTPUTS["x"], floor=1e-4) >= 0.95


def test_gradients_of_a_large_sparse_problem():
    x, low, target = cp.Variable(150), cp.Parameter(150), cp.Parameter(150)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= low, x[1:] + x[:-1] <= 1])
    rng = np.random.default_rng(0)
    tensors = [tensor(rng.standard_normal((3, 150)) - 1) for _ in range(2)]
    layer = tr.RepairLayer(problem, [low, target], [x], repair=[low])
    assert share_of_true_gradients(layer, tensors, OUTPUTS["x"]) == 1


def test_total_least_squares_has_its_closed_form_gradients():
    A, b, x = cp.Parameter((5, 2)), cp.Parameter(5), cp.Variable(2)
    layer = tr.RepairLayer(cp.Problem(cp.Minimize(0), [A @ x == b]), [A, b], [x], repair=[A, b])
    rng = np.random.default_rng(0)
    A0 = rng.standard_normal((4, 5, 2))
    M = tensor(np.dstack([A0, A0.sum(2) + 0.3 * rng.standard_normal((4, 5))]))
    out = layer(M[..., :2], M[..., 2])
    _, S, Vt = torch.linalg.svd(M, full_matrices=False)
    for ours, exact in ((out.cost, S[:, -1] ** 2), (out[0], -Vt[:, -1, :2] / Vt[:, -1, 2:])):
        np.testing.assert_allclose(ours.detach(), exact.detach(), rtol=1e-4)
        gradients = [torch.autograd.grad(v.sum(), M, retain_graph=True)[0] for v in (ours, exact)]
        np.testing.assert_allclose(*gradients, atol=1e-3)


def test_it_is_a_drop_in_for_cvxpylayer():
    problem, parameters, x, (G, h, q) = batches.qp(4, solvable=True)
    wanted, q = [x, problem.constraints[0].dual_variables[0]], q[0]
    stock = CvxpyLayer(problem, parameters, wanted, solver_args={"eps": 1e-11, "mode": "dense"})
    ours = tr.RepairLayer(problem, parameters, wanted)
    for values in ((G, h, q), (G[0], h[0], q)):
        for mine, theirs in zip(ours(*values), stock(*values), strict=True):
            torch.testing.assert_close(mine, theirs, atol=1e-6, rtol=0)
            gradients = [
                torch.autograd.grad(v.square().sum(), values, retain_graph=True)
                for v in (mine, theirs)
            ]
            torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


def budget_layer(**options):
    problem, parameters, x = budget()
    return tr.RepairLayer(problem, parameters, [x], repair=parameters[:1], **options)


def test_solvable_elements_pay_for_no_repair(monkeypatch):
    layer, calls = budget_layer(), count_solves(monkeypatch)
    layer(torch.zeros(9, 2), 1.0)
    assert sum(size for _, size in calls) <= 9
    layer(torch.cat([torch.zeros(6, 2), torch.ones(3, 2)]), 1.0)
    assert sum(size > 3 for _, size in calls[1:]) <= 1


@pytest.mark.parametrize(
    ("bad", "why", "status"),
    [(-1.0, "unrepairable", "unrepairable"), (np.nan, "total holds NaN", "failed")],
)
def test_a_failure_raises_or_is_masked(bad, why, status):
    low, total = tensor([1.0, 2.0]), tensor([5.0, bad, 2.0])
    with pytest.raises(tr.RepairError, match=f"element 1.*{why}") as caught:
        budget_layer(metric=tr.L2(lower=0))(low, total)
    assert caught.value.indices == [1]
    layer = budget_layer(metric=tr.L2(lower=0), on_failure="mask")
    out = layer(low, total)
    assert out.status == ("solvable", status, "repaired") and out.ok.tolist() == [True, False, True]
    assert all(t[1].isnan().all() for t in (out[0], out.cost, *out.values))

    def gradients(out):
        return torch.autograd.grad(
            sum(t.square().sum() for t in (out[0], out.cost, *out.values)), [low, total]
        )

    torch.testing.assert_close(gradients(out), gradients(layer(low, total[[0, 2]])))


def test_an_empty_batch_and_infinite_bounds():
    low = tensor(np.zeros((0, 2)))
    out = budget_layer()(low, 1.0)
    out[0].sum().backward()
    assert out[0].shape == low.grad.shape == (0, 2) and out.status == ()
    low = tensor([[-np.inf, 3.0], [1.0, 2.0], [1.0, 2.0]])
    out = budget_layer()(low, tensor([1.0, np.inf, 1.0]))
    (out[0].sum() + out.cost.sum()).backward()
    np.testing.assert_allclose(out[0].detach(), [[-2, 3], [1, 2], [0, 1]], atol=1e-6)
    np.testing.assert_allclose(low.grad, [[0, 0], [1, 1], [2, 2]], atol=1e-5)


@pytest.mark.parametrize(
    "duplicate",
    [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), lambda m: m.to(torch.float16)],
)
def test_modules_survive_copying(duplicate):
    layer, loss = budget_layer(), tr.SolvabilityLoss(*budget()[:2])
    t = loss([1, 2], 1)
    layer([1, 2], 1)
    assert duplicate(layer)([1, 2], 1).cost.item() == pytest.approx(2)
    assert duplicate(loss)([1, 2], 1) == t > 0
    assert not layer.state_dict() and not loss.state_dict()


def test_a_pickle_compiles_again_in_a_new_process():
    x, scale, low = cp.Variable(2), cp.Parameter(value=1.0, name="scale"), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(0), [cp.norm(x / scale) <= 1, x >= low])
    code = (
        "import pickle, sys; layer, scale = pickle.loads(sys.stdin.buffer.read());"
        "scale.value = 2.0; print(layer([3, 4]).cost.item())"
    )
    stored = pickle.dumps((tr.RepairLayer(problem, [low], [x]), scale))
    done = subprocess.run(
        [sys.executable, "-c", code], input=stored, capture_output=True, check=True
    )
    assert float(done.stdout) == pytest.approx(9, rel=1e-5)


def test_grad_modes_and_several_forwards_before_one_backward():
    layer, loss = budget_layer(), tr.SolvabilityLoss(*budget()[:2])
    first, second = tensor([[1.0, 2.0]]), tensor([[0.2, 0.3], [3.0, 3.0], [0.1, 0.1]])
    for mode in (torch.inference_mode, torch.no_grad):
        with mode():
            assert not layer(first, 1.0)[0].requires_grad and loss(first, 1.0) > 0
    assert torch.autograd.grad(loss(first, 1.0), first)[0].min() > 0
    outs = [layer(low, 1.0) for low in (first, second)]
    sum(out[0].sum() + out.cost.sum() for out in outs).backward()
    np.testing.assert_allclose(first.grad, [[2, 2]], atol=1e-5)
    np.testing.assert_allclose(second.grad, [[1, 1], [5, 5], [1, 1]], atol=1e-5)


def test_inside_a_compiled_model():
    layer, loss = budget_layer(), tr.SolvabilityLoss(*budget()[:2])

    def model(low):
        out = layer(2 * low, 1.0)
        (x,) = out
        return x[out.ok].sum() + out.cost.sum() + loss(2 * low, 1.0)

    low = tensor([[0.1, 0.2], [1.0, 2.0]])
    eager, compiled = model(low), torch.compile(model, backend="aot_eager")(low)
    torch.testing.assert_close(compiled, eager)
    torch.testing.assert_close(*(torch.autograd.grad(v, low) for v in (compiled, eager)))


def test_training_steps_leave_nothing_behind():
    layer = budget_layer()

    def steps(count):
        for _ in range(count):
            layer(torch.rand(4, 2, requires_grad=True), 1.0)[0].sum().backward()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    torch.manual_seed(0)
    tracemalloc.start()
    warm, later = steps(30), steps(60)
    tracemalloc.stop()
    assert later - warm < 60 * 1000  # one step's arrays are far larger


def test_an_indefinite_matrix_is_projected():
    Q, x = cp.Parameter((2, 2), PSD=True), cp.Variable(2)
    layer = tr.RepairLayer(
        cp.Problem(cp.Minimize(cp.quad_form(x, Q) + x[0]), [cp.abs(x) <= 1]), [Q], [x], repair=[Q]
    )
    out = layer([[1, 2], [2, 1]])
    np.testing.assert_allclose(out.values[0], np.full((2, 2), 1.5), atol=1e-4)


def test_a_backward_hook_keeps_the_outputs_in_place():
    layer = budget_layer()
    layer.register_full_backward_hook(lambda *_: None)
    (x,) = layer(tensor([[0.1, 0.2], [1.0, 2.0], [0.0, 0.0]]), 1.0)
    assert x.shape == (3, 2)


def test_float32_at_a_parameters_bound_and_float16_out_of_range():
    x, high, low = cp.Variable(), cp.Parameter(bounds=[0, 0.1]), cp.Parameter()
    problem = cp.Problem(cp.Maximize(x), [x <= high, 1e6 * x >= low])
    layer = tr.RepairLayer(problem, [high, low], [x], repair=[])
    assert layer(torch.tensor(5.0).clamp(0, 0.1), 0).status == "solvable"
    problem = cp.Problem(cp.Maximize(x), [x <= -1, 1e6 * x >= low])
    layer = tr.RepairLayer(problem, [low], [x], on_failure="mask")
    assert layer(torch.tensor(0, dtype=torch.float16)).status == "failed"


def test_a_margin_is_given_to_each_repair_whatever_the_others_do():
    low, total = tensor([[1.0, 2.0], [0.1, 0.2], [1.0, 2.0]]), tensor([1.0, 1.0, -30.0])
    out = budget_layer(margin=0.1, metric=tr.SquaredL2(lower=-9), on_failure="mask")(low, total)
    assert out.repaired.tolist() == [True, False, False] and out.repaired.dtype == torch.bool
    # Each of the three rows has 0.1 to spare, so the lows fall by 2.3 in all.
    np.testing.assert_allclose(out.values[0][:2].detach(), [[-0.15, 0.85], [0.1, 0.2]], atol=1e-6)
    out.cost[0].backward()
    np.testing.assert_allclose(low.grad[0], [2.3, 2.3], atol=1e-6)


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("matrix", [False, True])
def test_gradients_with_a_margin(matrix, output):
    problem, parameters, x, tensors = batches.socp(24)
    repair = parameters[:2] if matrix else parameters[1:2]
    layer = tr.RepairLayer(problem, parameters, [x], repair=repair, margin=0.05)
    assert share_of_true_gradients(layer, tensors, OUTPUTS[output], step=1e-5) >= 0.95


def test_a_time_limit():
    with pytest.raises(tr.RepairError, match="time_limit"):
        budget_layer(time_limit=0)([1, 2], 1)
    assert budget_layer(time_limit=60)([1, 2], 1).status == "repaired"


def test_cvxpylayers_arguments_in_its_positions():
    problem, parameters, x = budget()
    layer = tr.RepairLayer(problem, parameters, [x], "DIFFCP", False, True, "SCIPY", None)
    assert layer([0.1, 0.2], 1)[0].tolist() == pytest.approx([0.1, 0.2], abs=1e-6)
