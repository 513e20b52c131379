"""`diagnose()` at real sizes, beside one plain solve and HiGHS's own conflict."""

import statistics
from contextlib import suppress
from functools import partial

import cvxpy as cp
import grids
import numpy as np
import public
from growth import alone, measured
from tables import ms, table, timed

import torchrepair as tr


def storage(hours):
    """A battery must end as it began, which is empty, and never be under a tenth full."""
    rng, hour = np.random.default_rng(0), np.arange(hours)
    load = 50 + 20 * np.sin(2 * np.pi * hour / 24) + rng.uniform(0, 10, hours)
    sun = 60 * np.maximum(np.sin(2 * np.pi * (hour - 6) / 24), 0) * rng.uniform(0.3, 1, hours)
    charge, discharge, bought, used = (cp.Variable(hours, nonneg=True) for _ in range(4))
    level, capacity = cp.Variable(hours + 1, name="level"), 200
    constraints = [
        level[1:] == level[:-1] + 0.95 * charge - discharge / 0.95,
        bought + used + discharge - charge == load,
        used <= sun,
        charge <= 40,
        discharge <= 40,
        bought <= 90,
        level <= capacity,
        level[0] == 0,
        level[-1] == level[0],
        level[1:] >= 0.1 * capacity,
    ]
    return cp.Problem(cp.Minimize(rng.uniform(20, 80, hours) @ bought), constraints)


def pooling(scenarios):
    """Entropy pooling, with views on the mean, the variance and the tail that conflict."""
    r = np.random.default_rng(0).normal(0, 0.02, scenarios)
    q, tail = cp.Variable(scenarios, name="q"), cp.Variable(scenarios, name="tail")
    views = [r @ q == 0.001, r**2 @ q <= 0.01**2, -r @ tail == 0.07]
    constraints = [cp.sum(q) == 1, tail >= 0, tail <= q / 0.05, cp.sum(tail) == 1, *views]
    return cp.Problem(cp.Minimize(cp.sum(cp.rel_entr(q, 1 / scenarios))), constraints)


def lander(steps):
    """Written with loops. Its target is out of reach."""
    r, v, thrust = ([cp.Variable(3, name=f"{n}{k}") for k in range(steps + 1)] for n in "rvu")
    dt, gravity = 30 / steps, np.array([0, 0, -3.7])
    constraints = [r[0] == [0, 0, 1000], v[0] == [20, 0, -30]]
    for k in range(steps):
        constraints += [
            v[k + 1] == v[k] + dt * (thrust[k] + gravity),
            r[k + 1] == r[k] + dt * (v[k] + v[k + 1]) / 2,
            cp.norm(thrust[k]) <= 10,
            r[k][2] >= 0,
        ]
    constraints += [r[-1] == [5000, 0, 0], v[-1] == 0]
    return cp.Problem(cp.Minimize(sum(cp.norm(u) for u in thrust[:-1])), constraints)


def overloaded(grid, factor):
    return grid.problem(factor * grid.load)[0]


def congested(buses):
    grid = grids.RandomGrid(buses)
    grid.rating *= 0.5
    return overloaded(grid, 1.3)


def plain_seconds(problem):
    """Compilation included, as it is in `diagnose()`. A solver's failure is an end too."""

    def solve():
        with suppress(cp.SolverError, ValueError):
            problem.solve(solver=cp.HIGHS if problem.is_lp() else cp.CLARABEL)

    return timed(solve)[1]


def rows(cases):
    ratios = []
    for name, build, path in cases:
        plain = plain_seconds(build())
        found, seconds = timed(tr.diagnose, build(), time_limit=120, progress=False)
        size = f"{sum(len(entries) for _, entries in found.conflict):,}"
        size = (
            size + ", not irreducible" * (not found.irreducible) if found.conflict else found.status
        )
        theirs = ""
        if path:
            count, spent = public.highs_conflict(path, 5)
            theirs = f"{count or 'none'} in {ms(spent)}"
        ratios.append(seconds / plain)
        yield name, size, ms(seconds), f"{ratios[-1]:.1f}", theirs
    yield "Geometric mean", "", "", f"{statistics.geometric_mean(ratios):.1f}", ""


def generated():
    yield "A year of hourly storage", partial(storage, 8760), None
    yield "A lander, 100 steps", partial(lander, 100), None
    yield "Entropy pooling, 8,000 scenarios", partial(pooling, 8000), None
    yield "A random grid, 3,000 buses", partial(congested, 3000), None


def from_files(data):
    for folder in ("netlib", "hard_lps", "classification"):
        for path in sorted((data / folder).glob("*.mps")):
            yield path.stem, lambda path=path: public.read_mps(path).problem()[0], path
    for name, factor in (("case30_ieee", 1.2), ("case118_ieee", 1.4)):
        grid = grids.Grid(data / "grids" / f"{name}.m")
        yield f"{name}, {factor} times the load", partial(overloaded, grid, factor), None
    sad = grids.Grid(data / "grids" / "case2000_goc_sad.m")
    yield "case2000_goc_sad", lambda: sad.problem(sad.load, angles=True)[0], None
    for path in sorted((data / "sdp").glob("infeas_clean*.mat")):
        yield path.stem, lambda path=path: public.read_liu_pataki(path)[0], None


def footprint(build, size):
    tr.diagnose(build(48))
    return measured(lambda: tr.diagnose(build(size), progress=False), runs=1)


def growth_rows():
    for name, build, size in (("hours of storage", storage, 8760), ("scenarios", pooling, 800)):
        (time_1, memory_1), (time_10, memory_10) = (
            alone(footprint, build, size * k) for k in (1, 10)
        )
        time = f"{ms(time_1)} to {ms(time_10)}: {time_10 / time_1:.1f} times"
        yield f"{size:,} {name}", time, f"{memory_1:.0f} to {memory_10:.0f} MB"


HEADER = ["Model", "Members", "Time", "Plain solves", "HiGHS's conflict"]


def main():
    table("Conflicts", HEADER, rows(generated()))
    table("Ten times the size", ["From", "Time", "Memory added"], growth_rows())


def on_public_data(data):
    table("Conflicts in public models", HEADER, rows(from_files(data)))
