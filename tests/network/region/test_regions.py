"""`repair_model(region=)`. A closed form on a dense grid, corners included, judges each result."""

import copy
import itertools
import time
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
from grids import RandomGrid
from regions import SafetyFilter, grid_of, network_of
from stacked import statuses
from torch import nn

import torchrepair as tr
from torchrepair.network.region import repairs

SQUARE = tr.Box([-1, -1], [1, 1])
MEASURES = ["outputs", "weights"]


def supply_problem(supply, unit=1.0):
    x, demand = cp.Variable(2), cp.Parameter(2, name="demand")
    constraints = [x >= demand, unit * cp.sum(x) <= unit * supply]
    return cp.Problem(cp.Minimize(cp.sum_squares(x)), constraints), [demand]


def small(activation=nn.Tanh, dtype=torch.float32):
    """Its inputs lie in the middle of the square."""
    torch.manual_seed(0)
    model = network_of((2, 12, 12, 2), activation).to(dtype)
    return model, (torch.rand(60, 2) - 0.5).to(dtype)


def on_grid(model, box=SQUARE, side=151):
    with torch.no_grad():
        return model(grid_of(box, side).to(next(model.parameters()).dtype)).double()


def supply_of(model, share=0.9):
    return on_grid(model).sum(1).quantile(share).item()


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize(
    ("activation", "dtype", "unit"), [(nn.Tanh, torch.float32, 1), (nn.ReLU, torch.float64, 1e7)]
)
def test_a_box_that_the_inputs_do_not_cover(measure, activation, dtype, unit):
    model, inputs = small(activation, dtype)
    supply = supply_of(model)
    before = on_grid(model)
    arguments = model, inputs, *supply_problem(supply, unit)
    result = tr.repair_model(*arguments, measure=measure, region=SQUARE)
    assert (result.status, result.region_proved) == ("repaired", True)
    assert torch.equal(on_grid(model), before) and "whole region" in result.message
    result.apply()
    after = on_grid(model)
    assert after.sum(1).max() <= supply
    excess = before.sum(1).max() - supply
    assert (after - before).square().mean().sqrt() < excess
    again = tr.repair_model(*arguments, measure=measure, region=SQUARE)
    assert (again.status, again.region_proved, again.cost) == ("solvable", True, 0)


def test_outputs_that_multiply_a_variable():
    case = SafetyFilter(width=8, count=100)
    box = tr.Box([-1, -1, 0, 0.5], [1, 1, 0.1, 0.5])
    grid = grid_of(box, 15)
    with torch.no_grad():
        case.network[-1].bias[6:] += case.shortfall(grid).float().quantile(0.8)
    arguments = case.network, grid[::500], case.problem, case.parameters
    result = tr.repair_model(*arguments, forward=case.forward, region=box)
    assert result.region_proved and case.shortfall(grid).max() > 0
    result.apply()
    assert case.shortfall(grid).max() <= 0


def in_a_ball(x, centre):
    return [cp.norm(x - centre) <= 0.1, cp.norm(x) <= 0.1], lambda c: c.norm(dim=1) - 0.2


def on_an_equation(x, centre):
    return [x == centre, cp.abs(x) <= 0.15], lambda c: c.abs().amax(1) - 0.15


def under_an_exponential(x, centre):
    return [x >= centre, cp.sum(cp.exp(x)) <= 2], lambda c: c.exp().sum(1) - 2


def in_a_psd_cone(x, centre):
    matrix = cp.bmat([[0.2, x[0]], [x[0], 0.2 - x[1]]])
    return [x == centre, matrix >> 0], lambda c: c[:, 0] ** 2 - 0.2 * (0.2 - c[:, 1])


@pytest.mark.parametrize("kind", [in_a_ball, on_an_equation, under_an_exponential, in_a_psd_cone])
def test_cones_and_equations(kind):
    model, inputs = small()
    with torch.no_grad():
        model[-1].weight *= 3
        model[-1].bias -= on_grid(model).mean(0)
    x, centre = cp.Variable(2), cp.Parameter(2)
    constraints, excess = kind(x, centre)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), constraints)
    assert excess(on_grid(model)).max() > 0
    result = tr.repair_model(model, inputs, problem, [centre], region=SQUARE)
    result.apply()
    assert result.region_proved and excess(on_grid(model)).max() <= 0


def test_a_price_that_would_make_the_problem_unbounded():
    model, inputs = small()
    with torch.no_grad():
        model[-1].bias -= on_grid(model).quantile(0.1, dim=0)
    x, price = cp.Variable(2, nonneg=True), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(price @ x), [cp.sum(x) >= 1])
    result = tr.repair_model(model, inputs, problem, [price], region=SQUARE)
    result.apply()
    assert result.region_proved and result.status == "repaired" and on_grid(model).min() >= 0


def spike(centre):
    """Each output is relu(1 - |z - centre|₁ / 4e-4), so their sum is over 1 within 2e-4 alone."""
    count = len(centre)
    model = network_of((count, 2 * count, 1, 2), nn.ReLU)
    signs = torch.cat([torch.eye(count), -torch.eye(count)])
    values = signs, -signs @ centre, torch.full((1, 2 * count), -2500.0), 1, 1, 0
    with torch.no_grad():
        for tensor, value in zip(model.parameters(), values, strict=True):
            tensor[:] = value
    return model


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("count", [2, 4])
def test_a_spike_with_no_slope_around_it_is_found(count, measure):
    torch.manual_seed(count)
    centre = 1.8 * torch.rand(count) - 0.9
    model = spike(centre)
    inputs = 2 * torch.rand(200, count) - 1
    assert model(centre).sum() > 1 and not model(inputs).any()
    box = tr.Box(-torch.ones(count), torch.ones(count))
    result = tr.repair_model(model, inputs, *supply_problem(1), measure=measure, region=box)
    assert (result.status, result.region_proved) == ("repaired", True)
    result.apply()
    near = tr.Box(centre - 1e-3, centre + 1e-3)
    assert max(on_grid(model, each, 21).sum(1).max() for each in (near, box)) <= 1


class Convolutional(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = nn.Sequential(nn.Conv2d(1, 3, 2), nn.BatchNorm2d(3), nn.ReLU())
        self.second = nn.Conv2d(3, 3, 1)
        self.head = nn.Linear(12, 3)

    def forward(self, image):
        hidden = self.first(image)
        return self.head((hidden + self.second(hidden).tanh()).flatten(1))[:, 1:]


def test_a_box_around_an_image():
    torch.manual_seed(0)
    model = Convolutional()
    image = torch.rand(1, 3, 3)
    corners = torch.tensor(list(itertools.product((-0.02, 0.02), repeat=9)))
    points = image + torch.cat([corners, 0.04 * torch.rand(2000, 9) - 0.02]).view(-1, 1, 3, 3)
    supply = copy.deepcopy(model).eval()(points).sum(1).median().item()
    box = tr.Box(image - 0.02, image + 0.02)
    result = tr.repair_model(model, points[-20:], *supply_problem(supply), region=box)
    assert result.region_proved and model.training
    result.apply()
    assert model.eval()(points).double().sum(1).max() <= supply


@pytest.mark.parametrize("measure", MEASURES)
def test_a_head_that_ends_on_the_boundary_is_not_ruined_for_a_proof(measure, monkeypatch):
    # A repair that cannot succeed is slow, in proportion to the points that it is given.
    monkeypatch.setattr(repairs, "_RULES", replace(repairs._RULES, samples=64, added=16))
    model, inputs = small()
    with torch.no_grad():
        model[-1].bias -= on_grid(model).mean(0)
    x, cap = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 0, x <= cap])
    arguments = model.append(nn.ReLU()), inputs, problem, [cap]
    result = tr.repair_model(*arguments, measure=measure, region=SQUARE)
    assert (result.status, result.drift) == ("solvable", 0) and "small offset" in result.message
    offset = tr.repair_model(*arguments, forward=lambda m, z: m(z) + 1e-3, region=SQUARE)
    assert (offset.status, offset.region_proved) == ("solvable", True)


def test_rows_that_only_define_the_objective_are_no_equations():
    model, inputs = small()
    x, demand = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [x >= demand + 1, cp.sum(x) <= 5])
    assert on_grid(model).sum(1).max() < 3
    assert tr.repair_model(model, inputs, problem, [demand], region=SQUARE).region_proved


def test_a_grid_in_which_some_generators_are_fixed_at_zero():
    grid = RandomGrid(16)
    grid.most[0] = 0
    grid.rating = 10 * grid.rating
    load = cp.Parameter(16)
    problem, _ = grid.problem(load)
    torch.manual_seed(0)
    model = network_of((2, 8, 16), nn.Tanh)

    def forward(model, z):
        return torch.tensor(grid.load).float() * (0.5 + 0.1 * model(z))

    points = grid_of(SQUARE, 3)
    assert statuses(problem, load, forward(model, points).detach().double().numpy()) == {"optimal"}
    result = tr.repair_model(model, points, problem, [load], forward=forward, region=SQUARE)
    assert (result.status, result.region_proved) == ("solvable", True)


def test_outputs_that_are_not_numbers_are_named():
    model, inputs = small()
    result = tr.repair_model(
        model, inputs, *supply_problem(9), forward=lambda m, z: m((z + 0.9).sqrt()), region=SQUARE
    )
    assert not result.ok and "NaN or infinite at the input [" in result.message


def test_with_a_loader_and_a_holdout():
    model, inputs = small()
    supply = supply_of(model)
    loader = torch.utils.data.DataLoader(inputs, batch_size=16, shuffle=True)
    options = {"measure": "outputs", "holdout": 2 * torch.rand(300, 2) - 1, "region": SQUARE}
    result = tr.repair_model(model, loader, *supply_problem(supply), **options)
    result.apply()
    assert result.region_proved and on_grid(model).sum(1).max() <= supply
    assert result.risk == pytest.approx(1 - 0.01 ** (1 / 300))


def test_an_operation_with_no_bounds_is_named():
    model, inputs = small()
    result = tr.repair_model(
        model,
        inputs,
        *supply_problem(supply_of(model)),
        forward=lambda model, z: model(z).sort(1)[0],
        region=SQUARE,
    )
    assert result.ok and not result.region_proved and "aten.sort" in result.message


def test_an_input_that_no_weights_can_mend_is_named():
    model, inputs = small()
    x, need, cap = cp.Variable(), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(x), [x >= need, x <= cap, x >= 0])
    result = tr.repair_model(
        model,
        inputs,
        problem,
        [need, cap],
        forward=lambda model, z: (model(z)[:, 0] - 1, z[:, 0] + 0.9),
        region=SQUARE,
    )
    assert (result.status, result.region_proved) == ("unrepairable", False)
    assert "No weights can mend the input [" in result.message


def test_a_proof_that_is_cut_short_says_how_far_it_got(monkeypatch):
    monkeypatch.setattr(repairs, "_RULES", replace(repairs._RULES, work=3e4, widenings=0))
    model, inputs = small()
    supply = on_grid(model).sum(1).max().item() + 1e-4
    result = tr.repair_model(model, inputs, *supply_problem(supply), region=SQUARE)
    assert result.ok and not result.region_proved and "% of the region was proved" in result.message


def test_a_cushion_that_buys_no_proof_is_given_back(monkeypatch):
    model, inputs = small()
    arguments = model, inputs, *supply_problem(supply_of(model))
    drifts = []
    for widenings in (0, 2):
        rules = replace(
            repairs._RULES, work=3e4, last_work=1, widenings=widenings, promising_fraction=-1
        )
        monkeypatch.setattr(repairs, "_RULES", rules)
        result = tr.repair_model(*arguments, region=SQUARE)
        assert result.ok and not result.region_proved
        drifts.append(result.drift)
    assert drifts[0] == drifts[1]


def test_a_time_limit_never_gives_a_false_proof(monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: float(next(clock)))
    seen = set()
    for ticks in (1, 100, 400, 700, 100_000):
        model = spike(torch.tensor([0.3, -0.6]))
        arguments = model, torch.zeros(3, 2), *supply_problem(1)
        result = tr.repair_model(*arguments, region=SQUARE, time_limit=ticks)
        seen.add(result.region_proved)
        if result.region_proved:
            result.apply()
            assert model(torch.tensor([0.3, -0.6])).sum() <= 1
        else:
            assert "time limit" in result.message and "of the region was proved" in result.message
    assert seen == {False, True}


def test_progress_and_the_slice(capsys):
    model, inputs = small()
    arguments = model, inputs, *supply_problem(supply_of(model))
    assert not tr.repair_model(*arguments).region_proved
    result = tr.repair_model(*arguments, region=SQUARE, progress=True)
    assert "of the region proved" in capsys.readouterr().err
    titles = [axes.get_title() for axes in result.plot().axes]
    before = next(title for title in titles if title.startswith("before"))
    assert 8 < float(before.split()[1][:-1]) < 14 and "after: 0.0% of the slice fails" in titles


def test_bad_input_is_named():
    model, inputs = small()
    for given, region, message in [
        (inputs, (-1, 1), "Pass torchrepair.Box"),
        (inputs, tr.Box(np.zeros(3), np.ones(3)), r"shape \(3,\), but one input has \(2,\)"),
        (inputs, tr.Box([0, 0], [1e300, 1]), "too large for torch.float32"),
        ([(inputs, inputs)], SQUARE, "Leave out any labels"),
        (inputs.long(), SQUARE, "real numbers"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            tr.repair_model(model, given, *supply_problem(1), region=region)
