"""Which of the equally cheap L1 repairs is taken."""

import cvxpy as cp
import numpy as np
import pytest

import torchrepair as tr

ROWS = np.array([5e5, 1.2e6, 2.975e5, 2.5e3])
COLUMNS = np.array([9e5, 6e5, 4e5, 1.4e5])
SEED = np.random.default_rng(0).uniform(2e4, 2e5, (4, 4))
OBJECTIVES = {
    "entropy": lambda table: cp.sum(cp.kl_div(table, SEED)),
    "squares": lambda table: cp.sum_squares((table - SEED) / 1e5),
    "norm": lambda table: cp.norm(table - SEED, "fro"),
    "linear": cp.sum,
}


def raking(objective, metric):
    table = cp.Variable((4, 4), nonneg=True)
    rows, columns = cp.Parameter(4, value=ROWS), cp.Parameter(4, value=COLUMNS)
    totals = [cp.sum(table, 1) == rows, cp.sum(table, 0) == columns]
    problem = cp.Problem(cp.Minimize(OBJECTIVES[objective](table)), totals)
    result = tr.repair(problem, [rows, columns], metric)
    assert result.optimal
    return np.concatenate([v.numpy() for v in result.values]) - np.append(ROWS, COLUMNS)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(
    ("metric", "entry", "change"),
    [
        (tr.L1(), 1, 4e4),
        (tr.L1(weight=[1, np.inf, 1, 1, 1, 1, 1, 1]), 4, -4e4),
        # A slightly cheaper entry is no tie.
        (tr.L1(weight=[1, 1, 1, 0.9995, 1, 1, 1, 1]), 3, 4e4),
    ],
)
def test_one_total_changes_and_by_the_least_share(objective, metric, entry, change):
    assert raking(objective, metric) == pytest.approx(change * np.eye(8)[entry], rel=1e-4, abs=0)


@pytest.mark.parametrize("start", [[1.0, 3.0, 2.0], [2.0, 2.0, 2.0], [0.0, 0.0, 0.0]])
def test_one_of_the_terms_of_a_radius_changes(start):
    x, parts = cp.Variable(2), cp.Parameter(3, value=start)
    problem = cp.Problem(cp.Minimize(x[0]), [cp.norm(x) <= cp.sum(parts), x >= [6, 8]])
    change = tr.repair(problem).values[0].numpy() - start
    (entry,) = np.flatnonzero(change)
    assert start[entry] == max(start)
    assert change[entry] == pytest.approx(10 - sum(start), rel=1e-4)


def test_so_it_is_in_a_large_linear_program():
    rng = np.random.default_rng(0)
    supply, demand = rng.uniform(1, 2, (2, 40))
    demand *= (supply.sum() + 0.5) / demand.sum()
    flow, other = cp.Variable((40, 40), nonneg=True), cp.Variable(500, bounds=[0, 1])
    sides = cp.Parameter(80, value=np.append(supply, demand))
    rules = [cp.sum(flow, 1) <= sides[:40], cp.sum(flow, 0) >= sides[40:], cp.sum(other) >= 9]
    result = tr.repair(cp.Problem(cp.Minimize(cp.sum(flow)), rules))
    change = abs(result.values[0].numpy() - sides.value)
    assert change == pytest.approx(0.5 * (sides.value == sides.value.max()), abs=1e-9)
