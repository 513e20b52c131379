"""Training outcomes: recipes for a layer whose constraints are learned, and `repair_model()`."""

import itertools
import statistics

import cvxpy as cp
import numpy as np
import torch
from forecaster import Forecaster
from growth import alone, megabytes
from sklearn.datasets import load_digits
from tables import medians, ms, table, timed

import torchrepair as tr


class Walls:
    """A network gives the G and h of a layer that finds the point of Gx ≤ h nearest to 0."""

    steps, lr, margin = 150, 1e-2, 0.1

    def __init__(self):
        self.x, G, h = cp.Variable(4), cp.Parameter((10, 4)), cp.Parameter(10)
        self.problem = cp.Problem(cp.Minimize(cp.sum_squares(self.x)), [G @ self.x <= h])
        self.parameters, self.sizes = [G, h], (5, 32, 50)
        self.teacher = torch.randn(5, 4) / 5**0.5

    def sample(self, *, test=False):
        features = torch.randn(256 if test else 16, 5)
        return features, (features @ self.teacher).tanh()


class Filter:
    """It gives the desired input and the limits of a safety filter, to imitate an expert."""

    steps, lr, margin = 200, 3e-3, 0.1

    def __init__(self):
        angles = np.linspace(0, 2 * np.pi, 5, endpoint=False)
        self.x, desired, limits = cp.Variable(2), cp.Parameter(2), cp.Parameter(5)
        walls = np.column_stack([np.cos(angles), np.sin(angles)])
        constraints = [walls @ self.x <= limits, self.x <= 1, self.x >= -1]
        self.problem = cp.Problem(cp.Minimize(cp.sum_squares(self.x - desired)), constraints)
        self.parameters, self.sizes = [desired, limits], (4, 32, 7)

    def sample(self, *, test=False):
        state = torch.randn(512 if test else 32, 4)
        return state, (-0.5 * state[:, :2] - 0.3 * state[:, 2:]).clamp(-1, 1)


class Digits:
    """It gives four demands under one capacity, from scikit-learn's pictures of digits."""

    steps, lr, margin = 300, 1e-2, 0.5

    def __init__(self):
        self.x, demands = cp.Variable(4), cp.Parameter(4)
        constraints = [self.x >= demands, cp.sum(self.x) <= 18]
        self.problem = cp.Problem(cp.Minimize(cp.sum_squares(self.x)), constraints)
        self.parameters, self.sizes = [demands], (64, 32, 4)
        pictures, digits = map(torch.tensor, load_digits(return_X_y=True))
        self.features = pictures.float() / 16
        self.demands = (1 + 8 * torch.rand(10, 4))[digits] + torch.randn(len(digits), 4)

    def sample(self, *, test=False):
        rows = slice(1400, None) if test else torch.randint(1400, (32,))
        return self.features[rows], self.demands[rows]


def train(kind, seed, margin=False, cost_weight=0.0, clip=None):
    """The test error of x, after training through a layer that repairs the last parameter."""
    torch.manual_seed(seed)
    task = kind()
    parameters = task.parameters
    layer = tr.RepairLayer(
        task.problem, parameters, [task.x], repair=parameters[-1:], margin=margin * task.margin
    )
    first, last = (torch.nn.Linear(*pair) for pair in itertools.pairwise(task.sizes))
    network = torch.nn.Sequential(first, torch.nn.Tanh(), last).double()
    adam = torch.optim.Adam(network.parameters(), lr=task.lr)

    def error_and_cost(features, target):
        parts = network(features.double()).split([p.size for p in parameters], dim=1)
        out = layer(*(t.reshape(-1, *p.shape) for t, p in zip(parts, parameters, strict=True)))
        return (out[0] - target).square().mean(), out.cost.mean()

    for _ in range(task.steps):
        error, cost = error_and_cost(*task.sample())
        adam.zero_grad()
        (error + cost_weight * cost).backward()
        if clip:
            torch.nn.utils.clip_grad_norm_(network.parameters(), clip)
        adam.step()
    with torch.no_grad():
        return error_and_cost(*task.sample(test=True))[0].item()


RECIPES = {
    "The defaults": {},
    "Add a tenth of the cost": {"cost_weight": 0.1},
    "Clip every step": {"clip": 0.01},
    "Both": {"cost_weight": 0.1, "clip": 0.01},
    "Both, and a margin": {"cost_weight": 0.1, "clip": 0.01, "margin": True},
}
TASKS = Walls, Filter, Digits


def recipe_rows(seeds=range(100, 106)):
    for name, recipe in RECIPES.items():
        errors = [statistics.median(train(kind, s, **recipe) for s in seeds) for kind in TASKS]
        yield name, *(f"{error:.3g}" for error in errors)


def repair(case, metric=None, last=False):
    weights = case.network[-1].parameters() if last else None
    arguments = case.network, case.inputs, case.problem, case.parameters, metric
    result = tr.repair_model(*arguments, weights=weights, forward=case.forward, progress=False)
    assert result.status == "repaired", result.message
    return result


def quality_rows(count=5):
    for activation in (torch.nn.Tanh, torch.nn.ReLU):
        cases = [Forecaster(seed, activation=activation) for seed in range(100, 100 + count)]
        for metric, norm in ((tr.L2(), cp.norm2), (tr.L1(), cp.norm1), (tr.Linf(), cp.norm_inf)):
            least = [case.least_change(norm) for case in cases]
            worst = [
                max(
                    repair(case, metric, last).cost / cost
                    for case, cost in zip(cases, least, strict=True)
                )
                for last in (True, False)
            ]
            yield f"{activation.__name__}, `{metric}`", *(f"{ratio:.4f}" for ratio in worst)


def million_weights():
    case = Forecaster(count=10_000, width=1000, activation=torch.nn.ReLU, fitting_steps=60)
    return timed(repair, case)[1], megabytes("VmHWM")


def size_rows():
    def one_pass(case):
        loss = tr.SolvabilityLoss(case.problem, case.parameters)
        return timed(lambda: loss(*case.forward(case.network, case.inputs)).backward())[1]

    for activation in (torch.nn.Tanh, torch.nn.ReLU):
        cases = [Forecaster(seed, 1024, 256, activation) for seed in range(4)]
        (ours,) = medians(lambda k, cases=cases: cases[k : k + 1], repair, repeats=3)
        ratio = ours / statistics.median(map(one_pass, cases))
        name = f"69,640 weights, {activation.__name__}, 1,024 inputs"
        yield name, ms(ours), f"{ratio:.1f} passes of `SolvabilityLoss`"
    seconds, peak = alone(million_weights)
    yield "1,016,008 weights, ReLU, 10,000 inputs", ms(seconds), f"{peak:.0f} MB in all"


def main():
    table("Networks", ["Network and metric", "Last layer", "All layers"], quality_rows())
    table("Networks at size", ["Network", "Time", "That is"], size_rows())
    table("Training", ["Recipe", *(kind.__name__ for kind in TASKS)], recipe_rows())
