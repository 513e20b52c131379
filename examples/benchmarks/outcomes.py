"""What a repaired network is worth on inputs that it has not seen, under both measures."""

import copy
import statistics
from itertools import pairwise, product

import cvxpy as cp
import numpy as np
import torch
from grids import Grid
from growth import alone, megabytes
from tables import ms, table, timed
from torch import nn

import torchrepair as tr


def trained(sizes, activation, inputs, targets, steps=400):
    layers = [part for a, b in pairwise(sizes) for part in (nn.Linear(a, b), activation())]
    network = nn.Sequential(*layers[:-1])
    adam = torch.optim.Adam(network.parameters(), lr=min(0.02, 0.6 / sizes[1]))
    for _ in range(steps):
        adam.zero_grad()
        (network(inputs) - targets).square().mean().backward()
        adam.step()
    return network


class Demand:
    """Three demands are forecast, and must fit within a supply that some share of them exceeds.

    A decision is how much to make. It costs its square, and 20 for each unit of unmet demand.
    """

    def __init__(self, widths=(32,), activation=nn.ReLU, share=0.05, count=500, seed=0, steps=400):
        torch.manual_seed(seed)
        self.inputs = self.draw(count)
        seen = self.inputs[:1024]
        self.network = trained((4, *widths, 3), activation, seen, self.truth(seen), steps)
        self.supply = self.network(self.inputs).sum(1).quantile(1 - share).item()
        self.decision = cp.Variable(3)
        self.parameters = self.repairable = [cp.Parameter(3, name="demand")]
        constraints = [self.decision >= self.parameters[0], cp.sum(self.decision) <= self.supply]
        self.problem = cp.Problem(cp.Minimize(cp.sum_squares(self.decision)), constraints)

    def draw(self, count):
        return torch.randn(count, 4)

    def truth(self, inputs):
        return 2 + 0.3 * inputs[:, :3] + 0.2 * inputs[:, 3:].sin()

    def split(self, outputs):
        return (outputs,)

    def excess(self, outputs):
        return outputs.double().sum(1) - self.supply

    def floor(self, outputs):
        return self.excess(outputs).relu().square().sum().item() / 3

    def true_cost(self, made, truth):
        return made.square().sum(1) + 20 * (truth - made).relu().sum(1)


class Production:
    """Four capacities and four orders are forecast from noisy records with little slack.

    A decision is a plan. It costs its sum, and 10 for each unit by which it breaks a true limit.
    """

    def __init__(self, widths=(32, 32), activation=nn.Tanh, share=0.1, count=512, seed=0):
        torch.manual_seed(seed)
        self.use = 0.2 + torch.rand(4, 4)
        self.mix = torch.randn(6, 4) / 2
        self.slack = 0.0
        self.inputs = self.draw(count)
        records = self.truth(self.inputs) + 0.05 * torch.randn(count, 8)
        self.network = trained((6, *widths, 8), activation, self.inputs, records)
        self.slack = self.excess(self.network(self.inputs)).quantile(1 - share).item()
        self.network[-1].bias.data[:4] += self.slack
        self.decision = plan = cp.Variable(4)
        self.parameters = self.repairable = [cp.Parameter(4, name=n) for n in ("most", "orders")]
        most, orders = self.parameters
        constraints = [self.use.double().numpy() @ plan <= most, plan >= orders, plan >= 0]
        self.problem = cp.Problem(cp.Minimize(cp.sum(plan)), constraints)

    def draw(self, count):
        return torch.randn(count, 6)

    def truth(self, inputs):
        orders = 1 + 0.5 * (inputs @ self.mix).tanh()
        return torch.cat([orders @ self.use.T + self.slack, orders], 1)

    def split(self, outputs):
        return outputs.split(4, dim=1)

    def excess(self, outputs):
        most, orders = self.split(outputs.double())
        return (orders.relu() @ self.use.double().T - most).amax(1)

    def floor(self, outputs):
        old = outputs[self.excess(outputs) > 0].double().numpy()
        new = cp.Variable(old.shape)
        fits = cp.pos(new[:, 4:]) @ self.use.double().numpy().T <= new[:, :4]
        return cp.Problem(cp.Minimize(cp.sum_squares(new - old)), [fits]).solve(cp.CLARABEL)

    def true_cost(self, plan, truth):
        most, orders = self.split(truth)
        broken = (plan @ self.use.T - most).relu() + (orders - plan).relu()
        return plan.sum(1) + 10 * broken.sum(1)


class Loads:
    """A grid's loads are forecast from five features, on days when it is near its limits.

    A decision is a dispatch. It costs its fuel, and 200 for each MW that it is short in all.
    """

    def __init__(self, path, count=512):
        torch.manual_seed(0)
        self.grid = Grid(path)
        self.nominal = torch.tensor(self.grid.load).float()
        self.mix = torch.randn(4, len(self.nominal)) / 2
        self.inputs = self.draw(count)
        shares = self._shares(self.inputs)
        shares += 0.03 * torch.randn_like(shares)
        inner = trained((5, 64, 64, len(self.nominal)), nn.GELU, self.inputs, shares)
        inner[-1].weight.data *= self.nominal[:, None]
        inner[-1].bias.data *= self.nominal
        self.network = inner
        self.parameters = self.repairable = [cp.Parameter(len(self.nominal), name="load")]
        self.problem, self.decision = self.grid.problem(self.parameters[0])

    def _shares(self, inputs):
        return 1.18 + 0.1 * inputs[:, :1].tanh() + 0.08 * (inputs[:, 1:] @ self.mix).tanh()

    def draw(self, count):
        return torch.randn(count, 5)

    def truth(self, inputs):
        return self.nominal * self._shares(inputs)

    def split(self, outputs):
        return (outputs,)

    def true_cost(self, power, truth):
        fuel = power @ torch.tensor(self.grid.price).float() + 0.01 * power.square().sum(1)
        return fuel + 200 * (truth.sum(1) - power.sum(1)).relu()


class SafetyFilter:
    """A network gives the A and b of Au ≤ b, for a control u within [-1, 1]².

    A decision is the least such u. It costs its square, and 10 for each unit by which it breaks a
    true constraint.
    """

    def __init__(self, count=512):
        torch.manual_seed(0)
        self.turn = torch.randn(4, 3) / 2
        self.shift = torch.randn(4, 3) / 2
        self.inputs = self.draw(count)
        records = self.truth(self.inputs) + 0.05 * torch.randn(count, 9)
        self.network = trained((4, 64, 64, 9), nn.ReLU, self.inputs, records)
        self.decision = u = cp.Variable(2)
        self.parameters = A, b = [cp.Parameter((3, 2), name="A"), cp.Parameter(3, name="b")]
        self.repairable = [b]
        self.problem = cp.Problem(cp.Minimize(cp.sum_squares(u)), [A @ u <= b, u <= 1, u >= -1])

    def draw(self, count):
        return 2 * torch.rand(count, 4) - 1

    def truth(self, states):
        """A small triangle, which always holds a point that moves with the state."""
        angle = torch.arange(3) * 2 * np.pi / 3 + 0.3 * states @ self.turn
        A = torch.stack([angle.cos(), angle.sin()], 2)
        b = (A @ (0.6 * states[:, :2, None]))[..., 0] + 0.04 * (states @ self.shift).sigmoid()
        return torch.cat([A.flatten(1), b], 1)

    def split(self, outputs):
        return outputs[:, :6].reshape(-1, 3, 2), outputs[:, 6:]

    def true_cost(self, u, truth):
        A, b = self.split(truth)
        return u.square().sum(1) + 10 * ((A @ u[..., None])[..., 0] - b).relu().sum(1)


def repaired(case, **options):
    """A repaired copy of the network, the result, and the seconds that it took."""
    network = copy.deepcopy(case.network)
    arguments = network, case.inputs, case.problem, case.parameters
    options |= {"forward": lambda model, batch: case.split(model(batch)), "progress": False}
    result, seconds = timed(tr.repair_model, *arguments, **options)
    result.apply()
    return network, result, seconds


def share_unsolvable(case, outputs):
    """By a closed form, or else by plain solves."""
    if hasattr(case, "excess"):
        return (case.excess(outputs) > 0).double().mean().item()
    unsolvable = 0
    for values in zip(*case.split(outputs.double()), strict=True):
        for parameter, value in zip(case.parameters, values, strict=True):
            parameter.value = value.numpy()
        try:
            case.problem.solve(solver=cp.CLARABEL)
            unsolvable += case.problem.status != cp.OPTIMAL
        except cp.SolverError:
            unsolvable += 1
    return unsolvable / len(outputs)


@torch.no_grad()
def outcome_rows(name, case):
    unseen, holdout = case.draw(2000), case.draw(3000)
    truth = case.truth(unseen)
    layer = tr.RepairLayer(case.problem, case.parameters, [case.decision], repair=case.repairable)

    def decisions_cost(outputs):
        """Of the first 500. An output that is not solvable is repaired by itself."""
        decisions = layer(*case.split(outputs[:500]))[0]
        return case.true_cost(decisions, truth[:500]).mean().item()

    def row(label, network, drift, seconds):
        outputs = network(unseen)
        error = (outputs - truth).square().mean().item()
        regret = decisions_cost(outputs) / best - 1
        unsolvable = share_unsolvable(case, outputs)
        return label, drift, f"{error:.3g}", f"{regret:+.2%}", f"{unsolvable:.2%}", seconds

    best = decisions_cost(truth)
    yield row(f"**{name}**, as trained", case.network, "", "")
    for label, options in {
        "Weights": {},
        "Outputs": {"measure": "outputs"},
        "Outputs, `risk=0.005`": {"measure": "outputs", "holdout": holdout, "risk": 0.005},
    }.items():
        network, result, seconds = repaired(case, **options)
        yield row(label, network, f"{result.drift:.3g}", ms(seconds))


def one_pass(case):
    loss = tr.SolvabilityLoss(case.problem, case.parameters)
    outputs = [lambda k=k: case.split(case.network(case.inputs * (1 + k / 1e3))) for k in range(3)]
    return statistics.median(timed(lambda f=f: loss(*f()).backward())[1] for f in outputs)


def over_floor(case):
    """The squared drift over the floor, and the time in passes of the loss."""
    network, _, seconds = repaired(case, measure="outputs")
    with torch.no_grad():
        before = case.network(case.inputs)
        ratio = (network(case.inputs) - before).square().sum().item() / case.floor(before)
    return ratio, seconds / one_pass(case)


def floor_rows():
    shapes = [(Demand, (40,)), (Demand, (64, 64)), (Demand, (256, 256))]
    shapes += [(Production, (20,)), (Production, (32, 32)), (Production, (256, 256))]
    for kind, widths in shapes:
        found = []
        for activation, share in product((nn.ReLU, nn.GELU, nn.Tanh), (0.02, 0.2)):
            case = kind(widths, activation, share, seed=100 + len(found))
            found.append(over_floor(case))
            if activation is nn.ReLU:  # the same function, stored in other units
                for tensor in case.network[0].parameters():
                    tensor.data *= 100
                case.network[2].weight.data /= 100
                found.append(over_floor(case))
        ratios, passes = zip(*found, strict=True)
        size = sum(p.numel() for p in case.network.parameters())
        cells = statistics.median(ratios), max(ratios)
        yield f"{kind.__name__}, {size:,}", *(f"{x:.2f}" for x in cells), f"{max(passes):.0f}"


def million_weights():
    case = Demand((1000, 1000), count=10_000, steps=100)
    return *over_floor(case), megabytes("VmHWM")


@torch.no_grad()
def risk_row(seeds=20):
    found = []
    for seed in range(100, 100 + seeds):
        with torch.enable_grad():
            case = Demand(seed=seed)
        network, result, seconds = repaired(
            case, measure="outputs", holdout=case.draw(3000), risk=0.005
        )
        found.append((result.risk, share_unsolvable(case, network(case.draw(200_000))), seconds))
    risks, shares, seconds = np.array(found).T
    cells = f"{risks.max():.2%}", f"{shares.max():.2%}", f"{(shares > risks).sum()} of {seeds}"
    return *cells, ms(np.median(seconds))


HEADER = ["Network and repair", "Drift", "Test error", "Decisions' cost", "Unsolvable", "Time"]


def main():
    header = ["Forecaster, weights", "Median over the floor", "Worst", "Most passes"]
    table("Drift", header, floor_rows())
    ratio, passes, peak = alone(million_weights)
    row = f"{ratio:.2f}", f"{passes:.0f}", f"{peak:.0f} MB"
    table("A million weights", ["Over the floor", "Passes", "Memory"], [row])
    cases = {"Demand": Demand(), "Production": Production(), "Safety filter": SafetyFilter()}
    table("Outcomes", HEADER, (row for item in cases.items() for row in outcome_rows(*item)))
    header = ["Largest `result.risk`", "Largest true share", "Exceeded", "Median time"]
    table("Risk", header, [risk_row()])


def on_public_data(data):
    case = Loads(data / "grids" / "case118_ieee.m")
    table("Outcomes on a grid", HEADER, outcome_rows("Loads of case118", case))
