"""`SolvabilityLoss` against `RepairLayer` on power grids, forward and backward."""

import cvxpy as cp
import numpy as np
import torch
from grids import Grid, RandomGrid
from tables import medians, ms, table

import torchrepair as tr

BATCH = 8
UNSOLVABLE_SHARES = {"Solvable": 0, "Half": 0.5, "Unsolvable": 1}


def linear(grid, load):
    problem, power = grid.problem(load)
    return cp.Problem(cp.Minimize(grid.price @ power), problem.constraints), power


def dense(grid, load):
    """Dense matrices, only the generators that have capacity, and `abs`."""
    used = grid.most > 0
    incidence = grid.incidence.toarray()
    power, angle = cp.Variable(used.sum()), cp.Variable(len(grid.load))
    flow = (grid.susceptance[:, None] * incidence) @ angle
    constraints = [
        grid.placed.toarray()[:, used] @ power - load == incidence.T @ flow,
        angle[0] == 0,
        power >= grid.least[used],
        power <= grid.most[used],
        cp.abs(flow) <= grid.rating,
    ]
    cost = grid.price[used] @ power + 0.01 * cp.sum(cp.square(power))
    return cp.Problem(cp.Minimize(cost), constraints), power


def without_angles(grid, load):
    power = cp.Variable(len(grid.price))
    flow = grid.transfer_factors() @ (grid.placed @ power - load)
    constraints = [
        cp.sum(power) == cp.sum(load),
        power >= grid.least,
        power <= grid.most,
        flow <= grid.rating,
        flow >= -grid.rating,
    ]
    cost = grid.price @ power + 0.01 * cp.sum_squares(power)
    return cp.Problem(cp.Minimize(cost), constraints), power


MODELS = {
    "sparse": Grid.problem,
    "linear cost": linear,
    "dense": dense,
    "transfer factors": without_angles,
}


def row(name, grid, model):
    load = cp.Parameter(len(grid.load))
    problem, power = MODELS[model](grid, load)
    loss, layer = tr.SolvabilityLoss(problem, [load]), tr.RepairLayer(problem, [load], [power])
    cells = [f"{name}, {model}"]
    for share in UNSOLVABLE_SHARES.values():

        def fresh(seed, share=share):
            loads = grid.load * np.random.default_rng(seed).uniform(0.9, 1.1, (BATCH, load.size))
            loads[: round(share * BATCH)] *= 1.6
            return [torch.tensor(loads, requires_grad=True)]

        ours, theirs = medians(
            fresh,
            lambda loads: loss(loads).backward(),
            lambda loads: layer(loads)[0].square().sum().backward(),
            repeats=3,
        )
        cells.append(f"{ours / theirs:.2f} ({ms(ours)})")
    return cells


def report(title, cases):
    title = f"`SolvabilityLoss` on {title}: its time over `RepairLayer`'s, for {BATCH} loads"
    table(title, ["Grid, model", *UNSOLVABLE_SHARES], (row(*case) for case in cases))


def main():
    small, large = RandomGrid(118), RandomGrid(300)
    cases = [("118 buses", small, model) for model in MODELS]
    cases += [("300 buses", large, model) for model in ("sparse", "linear cost", "dense")]
    report("random grids", cases)


def on_public_data(data):
    grid = Grid(data / "grids" / "case118_ieee.m")
    report("a public grid", [("case118", grid, model) for model in MODELS])
