"""Networks that are repaired and proved for a whole box, and judged on a dense grid of it."""

import copy
import itertools
import re
from itertools import pairwise

import cvxpy as cp
import numpy as np
import torch
from tables import table, timed
from torch import nn

import torchrepair as tr


def network_of(widths, activation):
    layers = [m for a, b in pairwise(widths) for m in (nn.Linear(a, b), activation())]
    return nn.Sequential(*layers[:-1])


def grid_of(box, side):
    lines = map(torch.linspace, box.lower, box.upper, itertools.repeat(side))
    return torch.cartesian_prod(*lines).float()


class SafetyFilter:
    """A network gives A and b of Au ≤ b for each state, and |u| ≤ 1. About a sixth are empty."""

    side = 25

    def __init__(self, seed=0, width=64, count=1000):
        torch.manual_seed(seed)
        self.network = network_of((4, width, width, 9), nn.ReLU)
        self.box = tr.Box(-torch.ones(4), torch.ones(4))
        self.inputs, self.unseen = 2 * torch.rand(2, count, 4) - 1
        u = cp.Variable(2)
        self.parameters = A, b = cp.Parameter((3, 2), name="A"), cp.Parameter(3, name="b")
        objective = cp.Minimize(cp.sum_squares(u - np.array([0.5, 0.0])))
        self.problem = cp.Problem(objective, [A @ u <= b, u >= -1, u <= 1])
        with torch.no_grad():
            self.network[-1].weight *= 10
            self.network[-1].bias[6:] += self.shortfall(self.inputs).float().quantile(0.84)

    @staticmethod
    def forward(network, states):
        out = network(states)
        return out[:, :6].view(-1, 3, 2), out[:, 6:]

    def shortfall(self, states):
        """The least over |u| ≤ 1 of the largest entry of Au - b, by trying every vertex."""
        with torch.no_grad():
            A, b = (each.double() for each in self.forward(self.network, states))
        sides = torch.tensor([[1.0, 0], [-1, 0], [0, 1], [0, -1]]).double().expand(len(A), 4, 2)
        normals = torch.cat([A - A.roll(1, 1), sides], 1)
        offsets = torch.cat([b - b.roll(1, 1), torch.ones(len(A), 4)], 1)
        least = torch.full((len(A),), torch.inf).double()
        for pair in map(list, itertools.combinations(range(7), 2)):
            u = (
                torch.linalg.solve_ex(normals[:, pair], offsets[:, pair])[0]
                .nan_to_num()
                .clamp(-1, 1)
            )
            least = least.minimum(((A @ u[..., None])[..., 0] - b).amax(1))
        return least

    def error(self, before):
        return (self.network(self.unseen) - before(self.unseen)).square().mean().item()


class Forecaster:
    """Three demands are forecast from five inputs. Their sum must be within the supply."""

    side = 15
    forward = None

    def __init__(self, activation, seed=0, width=48, count=1000):
        torch.manual_seed(seed)
        self.network = network_of((5, width, width, 3), activation)
        self.box = tr.Box(-torch.ones(5), torch.ones(5))
        self.inputs, self.unseen = 2 * torch.rand(2, count, 5) - 1
        self.supply = self.demand(self.inputs).sum(1).quantile(0.95).item()
        x, demand = cp.Variable(3), cp.Parameter(3, name="demand")
        self.parameters = [demand]
        constraints = [x >= demand, cp.sum(x) <= self.supply]
        self.problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), constraints)
        adam = torch.optim.Adam(self.network.parameters(), 0.01)
        for _ in range(600):
            adam.zero_grad()
            (self.network(self.inputs) - self.demand(self.inputs)).square().mean().backward()
            adam.step()

    @staticmethod
    def demand(z):
        return 2 + 0.5 * z[:, :3] + 0.3 * (2 * z[:, 3:4]).sin() + 0.3 * z[:, 2:] * z[:, :3]

    def shortfall(self, inputs):
        with torch.no_grad():
            return self.network(inputs).double().sum(1) - self.supply

    def error(self, before):
        return (self.network(self.unseen) - self.demand(self.unseen)).square().mean().item()


CASES = {
    "Safety filter, ReLU 4-64-64-9": SafetyFilter,
    "Forecaster, tanh 5-48-48-3": lambda: Forecaster(nn.Tanh),
    "Forecaster, ReLU 5-48-48-3": lambda: Forecaster(nn.ReLU),
}


def repaired(case, **options):
    """A repaired copy, the result, and the seconds that it took."""
    case = copy.copy(case)
    case.network = copy.deepcopy(case.network)
    arguments = case.network, case.inputs, case.problem, case.parameters
    result, seconds = timed(
        tr.repair_model, *arguments, forward=case.forward, progress=False, **options
    )
    result.apply()
    return case, result, seconds


def unsolvable(case):
    grid = grid_of(case.box, case.side)
    count = sum(int((case.shortfall(part) > 0).sum()) for part in grid.split(50_000))
    return f"{count:,} of {len(grid):,}"


def rows():
    for name, make in CASES.items():
        case = make()
        yield name, "no repair", "", "", unsolvable(case), f"{case.error(case.network):.2g}"
        for measure, region in ("outputs", None), ("outputs", case.box), ("weights", case.box):
            after, result, seconds = repaired(case, measure=measure, region=region)
            cells = re.search(r"on ([\d,]+) cell", result.message)
            proof = "" if region is None else cells[1] if result.region_proved else "not proved"
            how = f'"{measure}", ' + ("region" if region else "inputs alone")
            error = f"{after.error(case.network):.2g}"
            yield "", how, f"{seconds:.0f} s", proof, unsolvable(after), error


def main():
    header = "Network", "Repair", "Time", "Cells", "Unsolvable on the grid", "Test error"
    table("A whole region", header, rows())
