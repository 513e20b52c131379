"""One repair of a grid's line limits for many loads, beside one stacked elastic model in HiGHS."""

import copy

import cvxpy as cp
import numpy as np
from grids import Grid, RandomGrid
from tables import ms, table, timed

import torchrepair as tr


def repaired(grid, loads):
    grid = copy.copy(grid)
    grid.rating = cp.Parameter(len(grid.rating), value=grid.rating)
    load = cp.Parameter(len(grid.load))
    problem, _ = grid.problem(load)
    return tr.repair(problem, [grid.rating], for_all={load: loads}, progress=False)


def stacked(grid, loads):
    """The least sum of the limits' rises, with a column of variables for each load."""
    power = cp.Variable((len(grid.price), len(loads)))
    angle = cp.Variable(loads.T.shape)
    rise = cp.Variable((len(grid.rating), 1), nonneg=True)
    flow = grid.incidence.multiply(grid.susceptance[:, None]).tocsr() @ angle
    limit = grid.rating[:, None] + rise @ np.ones((1, len(loads)))
    constraints = [
        grid.placed @ power - loads.T == grid.incidence.T @ flow,
        angle[0] == 0,
        power >= grid.least[:, None],
        power <= grid.most[:, None],
        flow <= limit,
        flow >= -limit,
    ]
    return cp.Problem(cp.Minimize(cp.sum(rise)), constraints).solve(solver=cp.HIGHS)


def row(name, grid, loads, *, compared=False):
    result, seconds = timed(repaired, grid, loads)
    cost = f"{result.cost:.6g}" + (", proved least" if result.optimal else "")
    against = ["", ""]
    if compared:
        least, own = timed(stacked, grid, loads)
        against = [f"{least:.6g}", ms(own)]
    return name, cost, len(result.worst_cases), ms(seconds), *against


def rows(name, grid, low, high, counts):
    for count in counts:
        loads = grid.load * np.random.default_rng(0).uniform(low, high, (count, len(grid.load)))
        yield row(f"{name}, {count:,} loads", grid, loads, compared=count <= 300)


def box(name, grid):
    return row(f"{name}, a box of loads", grid, tr.Box(0.8 * grid.load, 1.25 * grid.load))


HEADER = "Grid", "Cost", "Worst cases", "Time", "Stacked model", "Its time"


def main():
    grid = RandomGrid(60)
    grid.rating = 0.7 * grid.rating
    name = "60 random buses"
    table("Many scenarios", HEADER, [*rows(name, grid, 0.8, 1.5, (300, 3000)), box(name, grid)])


def on_public_data(folder):
    small, large = (Grid(folder / f"grids/case{size}_ieee.m") for size in (30, 118))
    found = [*rows("case118", large, 1.1, 1.6, (200, 300, 3000)), box("case30", small)]
    table("Many scenarios on public grids", HEADER, found)
