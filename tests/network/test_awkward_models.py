"""Models, loaders and data on which a certificate could be false, or a repair could fail."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from networks import Demand
from support import closure_of
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, WeightedRandomSampler

import torchrepair as tr

x, low, cap = cp.Variable(3), cp.Parameter(3, name="low"), cp.Parameter(name="cap")
CAPPED = cp.Problem(cp.Minimize(cp.sum(x)), [x >= low, x >= 0, cp.sum(x) <= cap])
PROBLEM = cp.Problem(cp.Minimize(cp.sum(x)), [x >= low, cp.sum(x) <= 1])


@pytest.fixture(params=["weights", "outputs"])
def repair(request):
    def call(model, inputs, problem=PROBLEM, parameters=(low,), **options):
        return tr.repair_model(
            model, inputs, problem, parameters, measure=request.param, progress=False, **options
        )

    call.measure = request.param
    return call


def scene(count=100, middle=nn.Tanh):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 16), middle(), nn.Linear(16, 3))
    model[2].bias.data.fill_(0.2)
    return model, torch.randn(count, 8)


def assert_mended(result, outputs, least=0.9):
    assert result.status == "repaired", result.message
    result.apply()
    assert least < outputs().double().sum(1).max() <= 1


MIXING = {
    "batch norm": lambda model, z: model(nn.functional.batch_norm(z, None, None, training=True)),
    "running sum": lambda model, z: model(z + 0.1 * z.cumsum(0)),
    "batch size": lambda model, z: model(z) + 1 / len(z),
    "slight": lambda model, z: model(z) + 0.01 * z[:, :3].mean(0),
}


@pytest.mark.parametrize("kind", MIXING)
@pytest.mark.parametrize("form", [lambda z: z, lambda z: z[:50], lambda z: DataLoader(z, 64)])
def test_outputs_that_depend_on_the_rest_of_the_batch_are_refused(repair, kind, form):
    model, inputs = scene(300)
    with pytest.raises(ValueError, match="rest of its batch"):
        repair(model, form(inputs), forward=MIXING[kind])


def test_they_are_certified_for_the_batches_of_a_list_and_no_others(repair):
    model, inputs = scene(300, lambda: nn.BatchNorm1d(16, track_running_stats=False))
    result = repair(model, [inputs])
    assert "only in the batches given" in result.message
    assert_mended(result, lambda: model.eval()(inputs))


def test_random_outputs_are_refused(repair):
    model, inputs = scene()
    with pytest.raises(ValueError, match="two calls"):
        repair(model, [inputs], forward=lambda model, z: model(nn.functional.dropout(z)))


class WholeBatches:
    """Drops the last batch, and has no attribute that says so."""

    def __init__(self, sampler):
        self.sampler = sampler

    def __len__(self):
        return len(self.sampler) // 4

    def __iter__(self):
        return iter(np.reshape(list(self.sampler)[: 4 * len(self)], (-1, 4)).tolist())


@pytest.mark.parametrize(
    "options",
    [
        {"batch_sampler": BatchSampler(range(10), 4, drop_last=True)},
        {"sampler": BatchSampler(range(10), 4, drop_last=True), "batch_size": None},
        {"batch_sampler": WholeBatches(range(10))},
        {"sampler": RandomSampler(range(10), replacement=True)},
        {"sampler": RandomSampler(range(10), num_samples=5)},
        {"sampler": WeightedRandomSampler(np.ones(10), 10)},
    ],
)
def test_a_loader_that_leaves_inputs_out_is_refused(repair, options):
    model, inputs = scene(10)
    with pytest.raises(ValueError, match="unjudged"):
        repair(model, DataLoader(inputs, **options))


def test_a_batch_samplers_generator_is_restored(repair):
    model, inputs = scene()
    generator = torch.Generator().manual_seed(0)
    state = generator.get_state()
    sampler = BatchSampler(RandomSampler(inputs, generator=generator), 16, drop_last=False)
    assert_mended(repair(model, DataLoader(inputs, batch_sampler=sampler)), lambda: model(inputs))
    assert torch.equal(generator.get_state(), state)


def apart(model, batch):
    return model(batch[:, :8]), batch[:, 8]


def together(model, batch):
    out = torch.cat([torch.where((y := model(batch[:, :8])) > 0, y, 0.1 * y), batch[:, 8:]], 1) * 1
    return out[:, :3], out[:, 3]


@pytest.mark.parametrize("forward", [apart, together])
def test_an_input_that_its_data_make_hopeless(repair, forward):
    model, inputs = scene(12)
    model[2].bias.data += 0.1
    inputs = torch.cat([inputs, torch.ones(12, 1)], 1)
    inputs[7, 8] = -0.1
    result = repair(model, inputs, CAPPED, [low, cap], forward=forward)
    assert (result.status, result.remaining, result.lower_bound) == ("unrepairable", [7], np.inf)
    assert "cap = -0.1" in result.message and result.solvable_before < 11 / 12
    assert all(torch.equal(result.values[name], p) for name, p in model.named_parameters())
    inputs[7, 8] = 0  # that leaves no interior, but it can be met
    repair(model, inputs, CAPPED, [low, cap], forward=forward).apply()
    lows, caps = forward(model, inputs)
    assert (lows.relu().sum(1) <= caps).all()


@pytest.mark.parametrize(
    "hidden",
    [
        lambda y: y.detach(),
        lambda y: (y - 100).relu(),
        lambda y: (y > 100).float(),
        lambda y: torch.where(y > 100, 1.0, 0.0),
        lambda y: (y - 100).nan_to_num().clamp(min=0),
        lambda y: torch.ones(len(y)) * bool(y.max() > 100),
    ],
)
def test_an_output_that_only_looks_constant_is_never_called_hopeless(repair, hidden):
    model, inputs = scene(2)

    def forward(model, batch):
        out = model(batch)
        return out, hidden(out[:, 0]) - 0.9

    result = repair(model, inputs, CAPPED, [low, cap], forward=forward, weights=["2.bias"])
    assert result.status != "unrepairable" and result.solvable_before == 0


def test_the_pointwise_bound_fixes_the_outputs_that_come_with_the_input():
    model, inputs = scene()
    inputs = torch.cat([inputs, torch.ones(100, 1)], 1)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= low, cp.sum(x) <= cap])
    bound = (model(inputs[:, :8]).sum(1) - 1).relu().norm().item() / 3**0.5
    result = tr.repair_model(model, inputs, problem, [low, cap], forward=apart, measure="outputs")
    assert result.lower_bound == pytest.approx(bound, rel=1e-4)


@pytest.mark.parametrize(
    "compile_", [torch.jit.script, lambda m: torch.jit.trace(m, torch.ones(2, 8))]
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_scripted_model(repair, compile_):
    model, inputs = scene()
    model = compile_(model)
    before = model(inputs)
    result = repair(model, inputs)
    assert torch.equal(model(inputs), before)
    assert_mended(result, lambda: model(inputs))


def under_autocast(model, batch):
    with torch.autocast("cpu", torch.bfloat16):
        return model(batch).float()


def like_tf32(model, batch):
    def rounded(tensor):
        bits = (tensor.detach().view(torch.int32) + 2**12) & -(2**13)
        return tensor + (bits.view(torch.float32) - tensor).detach()

    for layer in model:
        is_linear = isinstance(layer, nn.Linear)
        batch = rounded(batch) @ rounded(layer.weight).T + layer.bias if is_linear else layer(batch)
    return batch


@pytest.mark.parametrize("forward", [under_autocast, like_tf32])
def test_arithmetic_that_is_coarser_than_the_weights(repair, forward):
    model, inputs = scene()
    result = repair(model, inputs, forward=forward)
    assert "lack" not in result.message
    assert_mended(result, lambda: torch.cat([forward(model, row) for row in inputs.split(1)]), 0.8)


def test_a_call_under_the_callers_autocast(repair):
    model, inputs = scene()
    with torch.autocast("cpu", torch.bfloat16):
        model(inputs)  # this fills autocast's cache
        assert_mended(repair(model, inputs), lambda: model(inputs), 0.8)


def test_the_optimizer_under_autocast():
    model, inputs = scene(8)
    model[2].bias.data += 0.3
    loss = tr.SolvabilityLoss(PROBLEM, [low])
    optimizer = tr.ProxPenaltyOptimizer(model.parameters(), tr.L2())
    closure = closure_of(optimizer, lambda: loss(model(inputs).float()))
    with torch.autocast("cpu", torch.bfloat16):
        while not optimizer.converged:
            optimizer.step(closure)
    assert optimizer.status == "solved" and under_autocast(model, inputs).sum(1).max() <= 1.0001


@pytest.mark.parametrize(
    "head",
    [
        lambda y: (20 + y).sigmoid(),
        lambda y: (40 * y).exp(),
        lambda y: 0.5 - nn.functional.softplus(y - 120),
        lambda y: (y + 30).tanh(),
        lambda y: (y + 5).clamp(max=1),
    ],
)
def test_a_saturated_head(repair, head):
    model, inputs = scene(40)
    result = repair(model, inputs, forward=lambda model, z: head(model(z)))
    is_steep = head(model(inputs)).max() > 1e9  # beside that, any solvable output is as near
    assert_mended(result, lambda: head(model(inputs)), 0 if is_steep else 0.9)


def test_a_head_that_cannot_reach_is_not_blamed_on_frozen_weights(repair):
    result = repair(*scene(3), forward=lambda model, z: 1 + model(z).sigmoid())
    assert result.status == "failed" and "more weights" not in result.message
    assert "last function" in result.message


def test_time_runs_out(repair):
    case = Demand()
    result = repair(case.network, case.inputs, case.problem, [case.demand], time_limit=0)
    assert result.status == "failed" and "time_limit" in result.message and result.drift == 0


def test_a_first_layer_that_works_in_place_leaves_the_inputs_alone(repair):
    model, inputs = scene()
    model = nn.Sequential(nn.LeakyReLU(0.5, inplace=True), *model)
    before = inputs.clone()
    result = repair(model, inputs, weights=[model[1], model[3]])
    assert torch.equal(inputs, before)
    assert_mended(result, lambda: model(before.clone()))


def test_an_infinite_bound_that_comes_with_the_input(repair):
    model, inputs = scene()
    result = repair(
        model,
        inputs,
        CAPPED,
        [low, cap],
        forward=lambda model, z: (model(z), torch.where(z[:, 0] > 0, torch.inf, 1.0)),
    )
    assert "nan" not in str(result) and 0 < result.drift < 1
    assert_mended(result, lambda: model(inputs[inputs[:, 0] <= 0]).relu())


def test_a_dead_head_gives_no_absurd_step(repair):
    model, inputs = scene(12)

    def forward(model, batch):
        out = model(batch)
        return out, (out[:, 0] - 5).relu() - 0.1

    def shifted(model, batch):
        lows, caps = forward(model, batch)
        return lows * torch.tensor([0, 1, 1]), caps

    result = repair(model, inputs, CAPPED, [low, cap], forward=shifted, weights=model[2])
    result.apply()
    lows, caps = shifted(model, inputs)
    assert (lows.relu().sum(1) <= caps).all() and result.drift < 2


def test_a_tangent_that_leads_away_does_not_wreck_the_network(repair):
    """The sum of the positive outputs must reach 0.2. Raising one bias is the repair to beat."""
    gain = cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [gain @ x >= 0.2, x >= 0, x <= 1])
    model, inputs = scene(60)
    model[2].weight.data *= 2
    before = model(inputs).detach()
    short = before[before.relu().sum(1) < 0.2]
    result = repair(model, inputs, problem, [gain])
    result.apply()
    assert (short < 0).all(1).any() and model(inputs).relu().sum(1).min() >= 0.2
    raised = (0.2 - short).amax(0).min()
    assert result.drift < raised / 3**0.5 if repair.measure == "outputs" else result.cost < raised
