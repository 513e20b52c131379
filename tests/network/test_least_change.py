"""`repair_model()` against convex programs and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from forecaster import Forecaster
from networks import NORMS, assert_all_solvable, changed_outputs, linear
from support import CONES, RandomCone, count_solves

import torchrepair as tr


def repaired(case, metric=None, last=True, **options):
    weights = case.network[-1].parameters() if last else None
    arguments = case.network, case.inputs, case.problem, case.parameters, metric
    result = tr.repair_model(
        *arguments, weights=weights, forward=case.forward, progress=False, **options
    )
    assert result.status == "repaired", result.message
    result.apply()
    return result


@pytest.mark.parametrize("kind", NORMS)
def test_a_last_layer_gets_its_least_change(kind, monkeypatch):
    case = Forecaster()
    least, before = (
        case.least_change(NORMS[kind]),
        (case.shortfall(case.inputs) <= 0).double().mean(),
    )
    solves = count_solves(monkeypatch)
    result = repaired(case, kind())
    assert sum(size for _, size in solves) <= 15 * len(case.inputs)
    assert least <= result.cost <= 1.001 * least and result.optimal
    assert (result.solvable_before, result.solvable_after) == (before, 1)
    assert all(
        case.shortfall(batch).max() < 0 for size in (1, 7, 128) for batch in case.inputs.split(size)
    )


@pytest.mark.parametrize("kind", [tr.L1, tr.L2, tr.Linf])
@pytest.mark.parametrize("activation", [torch.nn.Tanh, torch.nn.ReLU])
def test_more_layers_are_no_dearer_and_not_called_least(kind, activation):
    case = Forecaster(1, activation=activation)
    least = case.least_change(NORMS[kind])
    result = repaired(case, kind(), last=False)
    assert result.cost <= 1.001 * least and not result.optimal
    assert case.shortfall(case.inputs).max() < 0


def test_inputs_beyond_the_first_working_set_are_met():
    case = Forecaster(count=700, width=8)
    least = case.least_change()
    assert repaired(case).cost <= 1.001 * least and case.shortfall(case.inputs).max() < 0


@pytest.mark.parametrize("kind", NORMS)
def test_weights_and_bounds(kind):
    case, (model, inputs) = RandomCone("nonneg", 0), linear(3, 6)
    first = np.c_[model.weight.detach(), model.bias.detach()]
    weight = np.random.default_rng(0).uniform(0.5, 2, first.shape)
    weight[0, 0], lower, upper = np.inf, first - 0.1, first + np.array([0.1, 0.1, 0.1, 9])
    change, b = changed_outputs(model, inputs)
    limits = [change[0, 0] == 0, first + change >= lower, first + change <= upper]
    x = cp.Variable((len(inputs), 2))
    priced = cp.vec(cp.multiply(np.nan_to_num(weight / abs(first), posinf=0), change), order="C")
    oracle = cp.Problem(
        cp.Minimize(NORMS[kind](priced)), [*limits, x @ case.A.value.T <= b, x <= 1, x >= -1]
    )
    flat = [np.r_[a[:, :-1].ravel(), a[:, -1]] for a in (weight, lower, upper)]
    result = tr.repair_model(model, inputs, case.problem, [case.b], kind(flat[0], True, *flat[1:]))
    new = np.c_[result.values["weight"], result.values["bias"]]
    assert result.cost == pytest.approx(oracle.solve(solver=cp.CLARABEL), rel=2e-3)
    assert new[0, 0] == first[0, 0] and (lower <= new).all() and (new <= upper).all()


@pytest.mark.parametrize("kinds", [(tr.L1, tr.L2), (tr.SquaredL2, tr.L1), (tr.L2, tr.Linf)])
def test_a_metric_for_each_tensor(kinds):
    case, (model, inputs) = RandomCone("nonneg", 0), linear(3, 6)
    (change, b), x = changed_outputs(model, inputs), cp.Variable((12, 2))
    cost = NORMS[kinds[0]](cp.vec(change[:, :-1], order="C")) + NORMS[kinds[1]](3 * change[:, -1])
    least = cp.Problem(cp.Minimize(cost), [x @ case.A.value.T <= b, x <= 1, x >= -1]).solve(
        cp.CLARABEL
    )
    result = tr.repair_model(model, inputs, case.problem, [case.b], [kinds[0](), kinds[1](3)])
    assert result.cost == pytest.approx(least, rel=1e-3) and result.optimal


@pytest.mark.parametrize("kind", CONES)
def test_every_cone(kind):
    case, (model, inputs) = RandomCone(kind, 1), linear(2, 6, count=6)
    (change, b), constraints = changed_outputs(model, inputs), []
    for row in b:
        case.x = cp.Variable(2)
        constraints += case.constraints(case.A.value, row)
    least = cp.Problem(cp.Minimize(cp.norm(change, "fro")), constraints).solve(solver=cp.CLARABEL)
    result = tr.repair_model(model, inputs, case.problem, [case.b], progress=False)
    assert result.cost == pytest.approx(least, rel=2e-3), result.message
    result.apply()
    assert_all_solvable(case.problem, [case.b], [model(inputs)])


@pytest.mark.parametrize("margin", [0, 0.01])
def test_an_unbounded_problem(margin):
    payoffs, prices, holding = np.array([[1, 0.0], [1, 1], [1, 3]]), cp.Parameter(2), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(prices @ holding), [payoffs @ holding >= 0])
    model, inputs = linear(3, 2, torch.float32)
    (change, c), y = changed_outputs(model, inputs), cp.Variable((12, 3))
    least = cp.Problem(cp.Minimize(cp.norm(change, "fro")), [y @ payoffs == c, y >= margin]).solve(
        cp.CLARABEL
    )
    result = tr.repair_model(model, inputs, problem, [prices], margin=margin)
    assert result.cost == pytest.approx(least, rel=1e-3)
    result.apply()
    assert_all_solvable(problem, [prices], [model(inputs)])


def test_outputs_that_multiply_a_variable():
    x, G, h = cp.Variable(2), cp.Parameter((5, 2)), cp.Parameter(5)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [G @ x <= h, cp.abs(x) <= 3])
    model, inputs = linear(3, 15, torch.float32, count=24)

    def forward(model, batch):
        out = model(batch)
        return out[:, :10].reshape(-1, 5, 2), out[:, 10:]

    change, out = changed_outputs(model, inputs)
    with_zero_x = cp.Problem(cp.Minimize(cp.norm(change, "fro")), [out[:, 10:] >= 0]).solve(
        cp.CLARABEL
    )
    result = tr.repair_model(model, inputs, problem, [G, h], forward=forward, progress=False)
    assert result.solvable_before < 0.7 and result.cost < with_zero_x / 2 and not result.optimal
    result.apply()
    assert_all_solvable(problem, [G, h], forward(model, inputs))


def test_a_coefficient_that_must_change_sign():
    a, x = cp.Parameter(1), cp.Variable(1)
    problem = cp.Problem(cp.Minimize(0), [a @ x >= 1, x >= 0, x <= 2])
    model = torch.nn.Linear(1, 1, bias=False)
    model.weight.data.fill_(-1)
    result = tr.repair_model(model, torch.tensor([[1.0], [2.0]]), problem, [a])
    assert result.cost == pytest.approx(1.5, rel=1e-3)


@pytest.mark.parametrize("attribute", ["nonneg", "PSD"])
def test_outputs_get_the_parameters_attributes(attribute):
    Q, x = cp.Parameter((2, 2), **{attribute: True}), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x[0] >= Q[0, 1]])
    model, inputs = linear(2, 4, torch.float32, count=5)

    def forward(model, batch):
        out = model(batch).reshape(-1, 2, 2)
        return out + out.mT

    result = tr.repair_model(model, inputs, problem, [Q], forward=forward, progress=False)
    assert result.solvable_before < 1
    result.apply()
    assert_all_solvable(problem, [Q], [forward(model, inputs)])


def test_a_margin_is_kept_and_helps_unseen_inputs():
    shares = []
    for margin in (0, 0.03):
        case = Forecaster(count=32)
        repaired(case, margin=margin)
        # The margin is in each of three rows: x ≥ orders + margin, and Ux ≤ capacities - margin.
        assert case.shortfall(case.inputs).max() <= -margin * (1 + case.use.sum(1).min())
        shares.append((case.shortfall(case.held_out) > 0).double().mean())
    assert shares[1] < shares[0] / 2


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_outputs_in_any_units(unit):
    case = Forecaster()
    least, plain = case.least_change(), case.forward
    case.forward = lambda network, batch: [unit * part for part in plain(network, batch)]
    assert (
        repaired(case).cost == pytest.approx(least, rel=1e-3)
        and case.shortfall(case.inputs).max() < 0
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_the_models_own_dtype(dtype):
    case = Forecaster()
    case.network.to(dtype)
    case.inputs = case.inputs.to(dtype)
    result = repaired(case, last=False)
    assert {value.dtype for value in result.values.values()} == {dtype} and result.cost < 0.2
    assert all(
        case.shortfall(batch).max() < 0 for size in (1, 128) for batch in case.inputs.split(size)
    )
