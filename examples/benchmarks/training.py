"""Training outcomes: recipes for a layer whose constraints are learned, and `repair_model()`."""

import statistics

import cvxpy as cp
import torch
from forecaster import Forecaster
from growth import alone, megabytes
from tables import medians, ms, table, timed

import torchrepair as tr

VARIABLES, ROWS, FEATURES = 4, 10, 5


def least_norm(slack_price=None):
    """The point of {Gx ≤ h} nearest to 0; with slack variables, if they have a price."""
    x, s = cp.Variable(VARIABLES), cp.Variable(ROWS) if slack_price else 0
    G, h = cp.Parameter((ROWS, VARIABLES)), cp.Parameter(ROWS)
    cost = cp.sum_squares(x) + (slack_price * cp.sum_squares(s) if slack_price else 0)
    return cp.Problem(cp.Minimize(cost), [G @ x <= h + s]), [G, h], [x]


def train(seed, slack_price=None, matrix=False, margin=0.0, cost_weight=0.0, clip=None):
    """The test error of a network that gives G and h, after 150 Adam steps on batches of 16."""
    problem, parameters, variables = least_norm(slack_price)
    repair = [] if slack_price else parameters if matrix else parameters[1:]
    layer = tr.RepairLayer(problem, parameters, variables, repair=repair, margin=margin)
    torch.manual_seed(seed)
    teacher = torch.randn(FEATURES, VARIABLES) / FEATURES**0.5
    sizes = ROWS * VARIABLES, ROWS
    network = torch.nn.Sequential(
        torch.nn.Linear(FEATURES, 32), torch.nn.Tanh(), torch.nn.Linear(32, sum(sizes))
    ).double()
    adam = torch.optim.Adam(network.parameters(), lr=1e-2)

    def error_and_cost(count):
        features = torch.randn(count, FEATURES)
        G, h = network(features.double()).split(sizes, dim=1)
        out = layer(G.reshape(-1, ROWS, VARIABLES), h)
        return (out[0] - (features @ teacher).tanh()).square().mean(), out.cost.mean()

    for _ in range(150):
        error, cost = error_and_cost(16)
        adam.zero_grad()
        (error + cost_weight * cost).backward()
        if clip:
            torch.nn.utils.clip_grad_norm_(network.parameters(), clip)
        adam.step()
    with torch.no_grad():
        return error_and_cost(256)[0].item()


RECIPE = {"margin": 0.1, "cost_weight": 0.1, "clip": 0.01}
RECIPES = {
    "Slack variables, price 10": {"slack_price": 10},
    "Slack variables, price 100": {"slack_price": 100},
    "Slack variables, price 1,000": {"slack_price": 1000},
    "Repair G and h": {"matrix": True},
    "Repair h": {},
    "Repair h; add the cost; clip at 1": {"cost_weight": 1.0, "clip": 1.0},
    "Repair h with a margin; add a tenth of the cost; clip every step": RECIPE,
}


def recipe_rows():
    for name, recipe in RECIPES.items():
        seeds = range(
            100, 102 if recipe.get("matrix") else 106
        )  # none that the recipe was chosen on
        errors = [train(seed, **recipe) for seed in seeds]
        yield name, len(errors), *(f"{f(errors):.3f}" for f in (min, statistics.median, max))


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
    table("Training", ["Recipe", "Seeds", "Least error", "Median", "Largest"], recipe_rows())
