"""What `repair_model()` promises beyond its cost."""

import copy
import io
import os
import random
import sys
import weakref

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader, TensorDataset

import torchrepair as tr

x, low = cp.Variable(1), cp.Parameter(1, name="low")
PROBLEM = cp.Problem(cp.Minimize(x), [x >= low, x <= 1])  # solvable exactly if low ≤ 1


def scene(count=40):
    torch.manual_seed(0)
    model = torch.nn.Linear(3, 1)
    model.bias.data.fill_(0.8)
    return model, torch.randn(count, 3)


def repair(model, inputs, *metric, **options):
    return tr.repair_model(model, inputs, PROBLEM, [low], *metric, progress=False, **options)


def test_nothing_of_the_callers_changes_until_apply():
    first, inputs = scene()
    model = torch.nn.Sequential(torch.nn.BatchNorm1d(3), torch.nn.Dropout(), first)
    model(inputs).sum().backward()
    model[2].eval()
    generator = torch.Generator().manual_seed(1)
    loader = DataLoader(TensorDataset(inputs), 16, shuffle=True, generator=generator)

    def forward(model, batch):
        random.random(), np.random.rand(), torch.rand(1)
        model[0].num_batches_tracked += 1
        return model(*batch)

    def state():
        grads = [p.grad for p in model.parameters()]
        numbers = torch.tensor([*random.getstate()[1], np.random.get_state()[2]])
        modes = torch.tensor([m.training for m in model.modules()])
        return copy.deepcopy(
            [
                model.state_dict(),
                grads,
                torch.get_rng_state(),
                generator.get_state(),
                numbers,
                modes,
            ]
        )

    before = state()
    result = repair(model, loader, forward=forward)
    torch.testing.assert_close(state(), before, atol=0, rtol=0)
    assert low.value is None and model.eval()(inputs).max() > 1.1
    result.apply()
    assert 0.999 < model(inputs).max() < 1


@pytest.mark.parametrize("form", ["loader", "single rows", "dicts", "inference mode", "frozen"])
def test_every_form_of_call_gives_the_same_repair(form):
    model, inputs = scene()
    expected, options = repair(model, inputs).cost, {}
    if form == "loader":
        inputs = DataLoader(TensorDataset(inputs), 7, shuffle=True)
    elif form == "single rows":
        inputs = list(inputs)
    elif form == "dicts":
        inputs = [{"z": part, "note": "text"} for part in inputs.split(16)]
        options["forward"] = lambda model, batch: model(batch["z"])
    elif form == "frozen":
        model.requires_grad_(False)
        options["weights"] = ["weight", model.bias]
    with torch.inference_mode(form == "inference mode"):
        assert repair(model, inputs, **options).cost == pytest.approx(expected, rel=1e-4)


def test_a_model_that_mixes_the_rows_of_a_batch():
    model, inputs = scene()

    def forward(model, batch):
        return model(batch - batch.mean(0))

    repair(model, inputs.split(8), forward=forward).apply()
    assert 0.999 < max(forward(model, batch).max() for batch in inputs.split(8)) < 1


def test_a_module_that_is_registered_twice():
    head, inputs = scene()
    shared = torch.nn.Linear(3, 3)
    model, weight = torch.nn.Sequential(shared, torch.nn.Tanh(), shared, head), shared.weight
    head.bias.data += 1.3 - model(inputs).max().item()
    result = repair(model, inputs)
    assert shared.weight is weight and result.status == "repaired"
    result.apply()
    assert 0.99 < model(inputs).max() < 1


@pytest.mark.parametrize("bias", [4.0, 9.0])
def test_a_saturated_output_is_not_sent_far_past_its_limit(bias):
    model, inputs = scene()
    model.bias.data.fill_(bias)
    result = repair(model, inputs, weights=[model.bias], forward=lambda m, z: 2 * m(z).sigmoid())
    assert result.cost == pytest.approx(model(inputs).max().item(), rel=1e-3)


def test_the_message_tells_of_a_cut_gradient_and_of_a_margin_with_no_space():
    assert "no gradient" in repair(*scene(), forward=lambda m, z: m(z).detach()).message
    narrow = cp.Problem(cp.Minimize(0), [x == low, x <= 1, x >= -1])
    assert "some rows have less" in tr.repair_model(*scene(), narrow, [low], margin=2).message


def test_batches_are_not_kept():
    (model, inputs), alive, most = scene(4000), weakref.WeakSet(), []

    class Stream:
        def __iter__(self):
            for part in inputs.split(100):
                alive.add(batch := part.clone())
                most.append(len(alive))
                yield batch

    assert repair(model, Stream()).ok and max(most) < 15


def test_a_solvable_model_keeps_its_bits_unless_a_margin_is_asked():
    model, inputs = scene()
    model.bias.data -= model(inputs).max().item() - 0.95
    result = repair(model, inputs)
    assert (result.status, result.cost, result.optimal) == ("solvable", 0, True)
    assert torch.equal(result.values["weight"], model.weight)
    repair(model, inputs, margin=0.1).apply()
    assert model(inputs).max().item() == pytest.approx(0.8, abs=1e-3)


def test_a_failure_names_the_inputs_that_remain():
    model, inputs = scene()
    model.bias.data.fill_(2)
    inputs = inputs.abs()
    inputs[[5, 17]] = 0  # no weight but the bias reaches these
    result = repair(model, inputs, weights=[model.weight])
    assert (result.status, result.remaining, result.cost) == ("failed", [5, 17], np.inf)
    assert "positions 5, 17" in str(result) and result.solvable_after == 0.95
    with pytest.raises(RuntimeError, match="failed"):
        result.apply()


def test_unrepairable_and_out_of_time():
    hopeless = cp.Problem(cp.Minimize(0), [x >= low, x <= 1, x >= 2])
    assert tr.repair_model(*scene(), hopeless, [low]).status == "unrepairable"
    result = repair(*scene(), time_limit=0)
    assert result.status == "failed" and "time_limit" in result.message


@pytest.mark.parametrize(
    "forward",
    [
        lambda model, z: model(z).tanh() * 2,
        lambda model, z: model(z) * model.bias,
        lambda model, z: model(z) * model.bias.detach() * 1.5,
    ],
)
def test_optimal_needs_an_affine_output(forward):
    result = repair(*scene(), forward=forward)
    assert result.status == "repaired" and not result.optimal


def test_the_report_the_plot_and_the_bar(capsys):
    result = tr.repair_model(*scene(), PROBLEM, [low], progress=True)
    assert "repair_model" in capsys.readouterr().err and "proved least" in str(result)
    figure = result.plot()
    figure.savefig(io.BytesIO())
    assert {label.get_text() for label in figure.axes[0].get_yticklabels()} == {"weight", "bias"}


@pytest.mark.parametrize("kind", [tr.L1, tr.L2, tr.Linf])
def test_the_weights_stay_on_their_device(device, kind):
    model, inputs = scene(12)
    expected = repair(model, inputs, kind()).cost
    result = repair(model.to(device), inputs, kind())
    assert {value.device.type for value in result.values.values()} == {device}
    assert result.cost == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("model must be", {"model": len}),
        ("iterator", {"inputs": iter([])}),
        ("drop_last", {"inputs": DataLoader(torch.zeros(5, 3), 2, drop_last=True)}),
        ("inputs is empty", {"inputs": torch.zeros(0, 3)}),
        ("inputs is array", {"inputs": np.zeros((2, 3))}),
        ("input 1: Parameter low holds NaN", {"inputs": torch.tensor([[0.0] * 3, [np.nan] * 3])}),
        ("L0 or a function", {"metric": tr.L0()}),
        (r"weights\[0\] is not one of", {"weights": [torch.ones(1)]}),
        ("No weight may change", {"weights": []}),
        (r"low has shape \(40, 3\).*forward=", {"forward": lambda model, z: z}),
        ("margin=-1", {"margin": -1}),
        ("group is 2", {"group": 2}),
        ("parameters is empty", {"parameters": [], "problem": cp.Problem(cp.Minimize(0))}),
    ],
)
def test_bad_input(message, change):
    model, inputs = scene()
    arguments = {"model": model, "inputs": inputs, "problem": PROBLEM, "parameters": [low]}
    with pytest.raises((TypeError, ValueError), match=message):
        tr.repair_model(**arguments | change)
    assert model.training


def by_outputs(share, group=None):
    """The costs, bounds and risks for a last layer and for all layers, and the largest outputs."""
    found = []
    for weights in (["2.weight", "2.bias"], None):
        _, inputs = scene(80)
        model = torch.nn.Sequential(torch.nn.Linear(3, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
        model[2].bias.data += 1 - model(inputs).quantile(0.8).item()
        seen, held_out = inputs[:40], inputs[40:]
        options = {"weights": weights, "holdout": held_out[share], "group": group}
        result = repair(model, seen[share], measure="outputs", **options)
        result.apply()
        found += [result.cost, result.lower_bound, result.risk, model(seen).max().item()]
    return torch.tensor(found)


def on_a_box(share, group):
    """Whether it is proved, the largest output at the box's corners and inside it, and the cost."""
    _, inputs = scene(40)
    model = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
    grid = torch.cartesian_prod(*[torch.linspace(-1, 1, 21)] * 3)
    model[2].bias.data += 1 - model(grid).quantile(0.9).item()
    box = tr.Box(-torch.ones(3), torch.ones(3))
    result = repair(model, inputs[share] / 9, measure="outputs", region=box, group=group)
    result.apply()
    return torch.tensor([result.region_proved, model(grid).max().item(), result.cost])


def worker(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
    model, inputs = scene()
    share = inputs[:7] if rank == 0 else inputs[7:].split(5)
    result = repair(torch.nn.parallel.DistributedDataParallel(model), share, group=dist.group.WORLD)
    torch.save(
        [list(result.values.values()), result.solvable_before, result.optimal],
        folder / f"{rank}.pt",
    )
    own = slice(7) if rank == 0 else slice(7, None)
    torch.save(by_outputs(own, dist.group.WORLD), folder / f"outputs{rank}.pt")
    torch.save(on_a_box(own, dist.group.WORLD), folder / f"box{rank}.pt")
    with pytest.raises((ValueError, RuntimeError), match="holds NaN"):  # on both, so neither waits
        repair(model, inputs * (np.nan if rank else 1), group=dist.group.WORLD)
    dist.barrier()  # torch 2.6 can hang if a group ends while its thread still holds a tensor
    dist.destroy_process_group()


def test_two_ranks_equal_one_process(tmp_path):
    torch.multiprocessing.spawn(worker, args=(tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    alone = repair(*scene())
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    torch.testing.assert_close(
        first, [list(alone.values.values()), alone.solvable_before, True], atol=1e-5, rtol=0
    )
    first, second = (torch.load(tmp_path / f"outputs{rank}.pt") for rank in range(2))
    alone = by_outputs(slice(None))
    assert torch.equal(first, second) and first[[3, 7]].max() < 1
    torch.testing.assert_close(first[:4], alone[:4], atol=0, rtol=1e-3)
    torch.testing.assert_close(first[4:6], alone[4:6], atol=0, rtol=0.05)
    first, second = (torch.load(tmp_path / f"box{rank}.pt") for rank in range(2))
    assert torch.equal(first, second) and first[0] and first[1] <= 1 and first[2] > 0
