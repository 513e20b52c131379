"""`repair_model(measure="outputs")` against convex programs and closed forms."""

import io
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
from forecaster import Forecaster
from networks import NORMS, Demand, assert_all_solvable, changed_outputs, linear
from support import CONES, RandomCone
from torch import nn
from torch.utils.data import DataLoader

import torchrepair as tr
from torchrepair.network.data import inputs as replay
from torchrepair.network.drift import fit


def repair(model, inputs, problem, parameters, *metric, **options):
    result = tr.repair_model(
        model, inputs, problem, parameters, *metric, measure="outputs", progress=False, **options
    )
    assert result.status == "repaired", result.message
    result.apply()
    return result


def mend(case, *metric, inputs=None, **options):
    """The result, and how each output has moved."""
    before = case.outputs()
    inputs = case.inputs if inputs is None else inputs
    result = repair(case.network, inputs, case.problem, [case.demand], *metric, **options)
    assert all(case.excess(part).max() < 0 for n in (1, 500) for part in case.inputs.split(n))
    return result, case.outputs() - before


@pytest.mark.parametrize("scale", [1, 10, 100])
def test_the_predictions_are_kept_however_the_layers_are_scaled(scale):
    case = Demand(scale=scale)
    floor = case.floor()
    result, moved = mend(case)
    assert floor <= (moved**2).sum() <= 1.5 * floor and case.test_error() <= 0.0005
    assert result.cost == pytest.approx(np.linalg.norm(moved), rel=1e-4)
    assert result.drift == pytest.approx(np.sqrt((moved**2).mean()), rel=1e-4)
    assert result.lower_bound == pytest.approx(floor**0.5, rel=1e-4) and not result.optimal


@pytest.mark.parametrize("activation", [nn.GELU, nn.Tanh])
@pytest.mark.parametrize("share", [0.02, 0.2])
def test_other_networks(activation, share):
    case = Demand((24, 24), activation, share, seed=1)
    floor = case.floor()
    assert (mend(case)[1] ** 2).sum() <= 1.5 * floor


def test_the_weights_measure_gives_its_drift_and_names_the_cure():
    case = Demand()
    before = case.outputs()
    result = tr.repair_model(case.network, case.inputs, case.problem, [case.demand])
    result.apply()
    drift = np.sqrt(((case.outputs() - before) ** 2).mean())
    assert result.drift == pytest.approx(drift, rel=1e-4) and result.lower_bound == 0
    assert 'measure="outputs"' in result.message
    assert f"drift is {drift:.3g}" in str(result) and f"{drift:.3g}" in result._repr_html_()


def test_too_few_free_weights_are_named_as_the_cause():
    case = Demand()
    result, moved = mend(case, weights=["2.bias"])
    assert "weights=" in result.message and result.optimal
    assert np.ptp(moved, axis=0).max() < 1e-5


@pytest.mark.parametrize("kind", NORMS)
@pytest.mark.parametrize("relative", [False, True])
def test_a_last_layer_is_exact_and_proved(kind, relative):
    case = Demand((8,), nn.Tanh, 0.2, count=60)
    weight = np.array([1.0, 3.0, 0.5])
    least = case.least_drift(NORMS[kind], weight / (abs(case.outputs()) if relative else 1))
    result, _ = mend(case, kind(weight, relative), weights=case.network[-1].parameters())
    assert result.optimal and result.lower_bound <= least * (1 + 1e-5) <= result.cost * (1 + 1e-5)
    assert result.cost <= 1.001 * least


@pytest.mark.parametrize("form", ["dead units", "scripted", "no bias"])
def test_other_last_layers_are_proved_too(form):
    case = Demand()
    least = case.least_drift(cp.sum_squares, bias=form != "no bias")
    if form == "scripted":
        case.network = torch.jit.script(case.network)
    weights = ["2.weight", "2.bias"][: 1 if form == "no bias" else 2]
    result, _ = mend(case, tr.SquaredL2(), weights=weights)
    assert result.cost == pytest.approx(least, rel=2e-3) and result.optimal


def test_a_metric_for_each_parameter():
    case = Forecaster(count=40, width=6)
    with torch.no_grad():
        features = np.c_[case.network[:-1](case.inputs).double(), np.ones(40)]
        before = case.network(case.inputs).double().numpy()
    moved = features @ cp.Variable((7, 8))
    new = before + moved
    fits = cp.pos(new[:, 4:]) @ case.use.double().numpy().T <= new[:, :4]
    cost = cp.norm(moved[:, :4], "fro") + 0.2 * cp.sum(cp.abs(moved[:, 4:]))
    least = cp.Problem(cp.Minimize(cost), [fits]).solve(cp.CLARABEL)
    arguments = case.network, case.inputs, case.problem, case.parameters, [tr.L2(), tr.L1(0.2)]
    result = repair(*arguments, weights=case.network[-1], forward=case.forward)
    assert result.cost == pytest.approx(least, rel=1e-3) and result.optimal


@pytest.mark.parametrize("kind", [tr.L1, tr.Linf, tr.SquaredL2])
def test_every_metric_on_all_layers(kind):
    case = Demand((16,), nn.Tanh, 0.1, count=100)
    weight = np.array([1.0, 3.0, 0.5])
    last = case.least_drift(NORMS[kind], weight)
    floor = case.floor(NORMS[kind], weight)
    result, moved = mend(case, kind(weight))
    assert result.cost == pytest.approx(NORMS[kind]((moved * weight).ravel()).value, rel=1e-4)
    assert result.lower_bound == pytest.approx(floor, rel=1e-3)
    assert result.cost < max(last, 1.1 * floor)


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_weights_balance_outputs_in_other_units(unit):
    case = Demand((24, 24), nn.Tanh)
    units = np.array([unit, 1, 1 / unit])
    x, demand = cp.Variable(3), cp.Parameter(3)
    constraints = [x >= cp.multiply(demand, 1 / units), cp.sum(x) <= case.supply]
    floor, before = case.floor(), case.outputs()
    repair(
        case.network,
        case.inputs,
        cp.Problem(cp.Minimize(cp.sum(x)), constraints),
        [demand],
        tr.L2(1 / units),
        forward=lambda model, batch: model(batch) * torch.tensor(units).float(),
    )
    assert ((case.outputs() - before) ** 2).sum() < 1.5 * floor
    assert case.excess(case.inputs).max() < 0


def test_the_metrics_bounds_hold_for_the_outputs():
    case = Demand((16,), nn.Tanh, count=100)
    lower = np.quantile(case.outputs(), 0.05)
    mend(case, tr.L2(lower=lower))
    assert lower <= case.outputs().min() < lower + 0.02


@pytest.mark.parametrize("kind", CONES)
def test_every_cone(kind):
    case, (model, inputs) = RandomCone(kind, 1), linear(2, 6, count=6)
    before = model(inputs).detach().numpy()
    (_, b), constraints = changed_outputs(model, inputs), []
    for row in b:
        case.x = cp.Variable(2)
        constraints += case.constraints(case.A.value, row)
    least = cp.Problem(cp.Minimize(cp.norm(b - before, "fro")), constraints).solve(cp.CLARABEL)
    result = repair(model, inputs, case.problem, [case.b])
    assert result.cost == pytest.approx(least, rel=2e-3) and result.lower_bound <= least * 1.00001
    assert_all_solvable(case.problem, [case.b], [model(inputs)])


@pytest.mark.parametrize("kind", CONES[1:])
def test_every_cone_on_all_layers(kind):
    case = RandomCone(kind, 1)
    torch.manual_seed(0)
    model, inputs = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 6)), torch.randn(12, 2)
    model[2].bias.data -= 0.5
    floors = []
    for case.b.value in model(inputs).detach().double().numpy():
        floors.append(case.least(cp.sum_squares))
    result = repair(model, inputs, case.problem, [case.b], tr.SquaredL2())
    assert result.lower_bound == pytest.approx(sum(floors), rel=1e-3)
    assert result.cost < 1.2 * sum(floors)
    assert_all_solvable(case.problem, [case.b], [model(inputs)])


def test_outputs_that_multiply_a_variable():
    x, G, h = cp.Variable(2), cp.Parameter((5, 2)), cp.Parameter(5)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [G @ x <= h, cp.abs(x) <= 1])
    torch.manual_seed(0)
    model, inputs = (
        nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 15)),
        torch.randn(60, 3),
    )
    model[2].bias.data[10:] += 0.3

    def forward(model, batch):
        out = model(batch)
        return out[:, :10].reshape(-1, 5, 2), out[:, 10:]

    # Each output by itself, with G held.
    change, constraints = cp.Variable((60, 5)), []
    for k, (rows, bounds) in enumerate(zip(*forward(model, inputs), strict=True)):
        u = cp.Variable(2)
        constraints += [
            rows.detach().numpy() @ u <= bounds.detach().numpy() + change[k],
            cp.abs(u) <= 1,
        ]
    held = cp.Problem(cp.Minimize(cp.norm(change, "fro")), constraints).solve(cp.CLARABEL)
    result = repair(model, inputs, problem, [G, h], forward=forward)
    assert result.cost < 1.2 * held and result.lower_bound == 0 and not result.optimal
    assert_all_solvable(problem, [G, h], forward(model, inputs))


def test_a_margin_is_kept():
    case = Demand((24, 24), nn.Tanh)
    floor = (np.maximum(case.excess(case.inputs) + 4 * 0.05, 0) ** 2).sum() / 3
    _, moved = mend(case, margin=0.05)
    # Each of four rows has it.
    assert case.excess(case.inputs).max() <= -4 * 0.05 and (moved**2).sum() < 1.5 * floor


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_the_models_own_dtype(dtype):
    case = Demand((24, 24), nn.Tanh, 0.2)
    case.network.to(dtype)
    case.inputs = case.inputs.to(dtype)
    excess, floor = case.excess(case.inputs), case.floor()
    result, moved = mend(case)
    assert {value.dtype for value in result.values.values()} == {dtype}
    # A coarse dtype needs some slack for its rounding errors, and the floor rises with that.
    slack = -case.excess(case.inputs).max()
    assert slack < 0.01 + 16 * torch.finfo(dtype).eps * case.supply
    assert floor < (moved**2).sum() < 1.5 * (np.maximum(excess + slack, 0) ** 2).sum() / 3


def test_layers_that_are_not_linear():
    case = Demand((24,), nn.Tanh, 0.2, count=100)
    torch.manual_seed(0)
    front = nn.Unflatten(1, (4, 1)), nn.Conv1d(4, 4, 1), nn.Flatten()
    front[1].weight.data = torch.eye(4)[..., None]
    front[1].bias.data.zero_()
    case.network = nn.Sequential(*front, torch.jit.script(case.network))
    floor = case.floor()
    assert (mend(case)[1] ** 2).sum() < 1.5 * floor


@pytest.mark.parametrize("kept_bytes", [0, 2**20])
def test_a_shuffled_loader_whether_it_is_kept_or_not(kept_bytes, monkeypatch):
    monkeypatch.setattr(replay, "_KEPT_BYTES", kept_bytes)
    case = Demand((24, 24), nn.Tanh, 0.2, count=100)
    floor = case.floor()
    _, moved = mend(case, inputs=DataLoader(case.inputs, 32, shuffle=True))
    assert (moved**2).sum() < 1.5 * floor


def test_a_stream_that_is_too_large_to_keep_must_keep_its_order(monkeypatch):
    monkeypatch.setattr(replay, "_KEPT_BYTES", 0)
    case, turns = Demand(), iter(range(1000))

    class Turning:
        def __iter__(self):
            return iter(case.inputs.roll(next(turns), 0).split(100))

    with pytest.raises(ValueError, match="keeps its order"):
        mend(case, inputs=Turning())


@pytest.mark.parametrize("weights", [None, ["2.weight", "2.bias"]])
def test_the_weights_stay_on_their_device(device, weights, monkeypatch):
    # The lazy device compiles every step, so the fit gets only a few.
    monkeypatch.setattr(fit, "_RULES", replace(fit._RULES, rounds=1, steps=2))
    case = Demand((6,), nn.Tanh, 0.2, count=8)
    arguments = case.network.to(device), case.inputs, case.problem, [case.demand]
    result = tr.repair_model(*arguments, weights=weights, measure="outputs", progress=False)
    assert {value.device.type for value in result.values.values()} == {device}
    result.apply()
    case.network.cpu()
    assert -0.05 < case.excess(case.inputs).max() < 0


def test_the_plot_shows_the_outputs_before_and_after():
    case = Demand((16,), nn.Tanh, count=100)
    before = case.outputs()
    figure = mend(case)[0].plot()
    figure.savefig(io.BytesIO())
    points = np.concatenate([line.get_xydata() for line in figure.axes[1].lines[:2]])
    np.testing.assert_allclose(np.sort(points[:, 0]), np.sort(before.ravel()), rtol=1e-5)
    np.testing.assert_allclose(np.sort(points[:, 1]), np.sort(case.outputs().ravel()), rtol=1e-5)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("measure='drift' is unknown", {"measure": "drift"}),
        ("holds an entry of demand", {"metric": tr.L2([1, np.inf, 1])}),
        ("L0 or a function", {"metric": tr.L0()}),
        ("fits neither", {"metric": tr.L2([1, 2])}),
    ],
)
def test_bad_input(message, options):
    case = Demand()
    arguments = case.network, case.inputs, case.problem, [case.demand]
    with pytest.raises(ValueError, match=message):
        tr.repair_model(*arguments, **{"measure": "outputs"} | options)


def test_in_half_precision_the_bound_is_only_the_floor():
    case = Demand((32,), nn.Tanh, 0.15, count=100)
    case.network.bfloat16()
    case.inputs = case.inputs.bfloat16()
    floor = case.floor()
    result, _ = mend(case, weights=case.network[-1])
    assert result.lower_bound == pytest.approx(floor**0.5, rel=1e-3)


def test_a_complex_last_layer():
    model, inputs = linear(2, 2, count=8)
    before = model(inputs).detach().numpy()
    _, after = changed_outputs(model, inputs)
    fits = [cp.norm(after, axis=1) <= 0.5]
    least = cp.Problem(cp.Minimize(cp.norm(after - before, "fro")), fits).solve(cp.CLARABEL)
    z, target = cp.Variable(complex=True), cp.Parameter(complex=True)
    problem = cp.Problem(cp.Minimize(0), [z == target, cp.abs(z) <= 0.5])
    result = repair(model, inputs, problem, [target], forward=lambda m, b: torch.complex(*m(b).T))
    assert result.cost == pytest.approx(least, rel=1e-3) and result.optimal
