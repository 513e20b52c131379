"""What must not matter to an integer program: units, order, padding and repeated constraints.

Each program is judged by enumeration, in the units where all is near 1.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
import pytest

import torchrepair as tr

pytest.importorskip("pyscipopt")
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

POINTS = np.array(list(itertools.product(range(-1, 2), repeat=2)), float)
ORDERS = {tr.L1: 1, tr.L2: 2, tr.Linf: np.inf}
# Each gives constraints on the integers z and the continuous x, in rows of the unit u.
CURVED = {
    "linear": lambda z, x, u: [],
    "quadratic": lambda z, x, u: [],
    "norm": lambda z, x, u: [cp.norm(u * (x - z)) <= u],
    "squares": lambda z, x, u: [cp.sum_squares(u**0.5 * (x - z)) <= u],
    "exp": lambda z, x, u: [u * cp.exp(x[0] + z[0]) <= u * (2 + x[1])],
    "entropy": lambda z, x, u: [u * cp.entr(x[0] + z[0] + 2) >= u * (x[1] - 1)],
}


@dataclass
class Model:
    """Two integers and two continuous variables. Five bounds may change, and one may not."""

    kind: str
    seed: int

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.A = rng.standard_normal((6, 4)) * (rng.random((6, 4)) < 0.7)
        self.A[np.arange(6), rng.integers(4, size=6)] += 1
        self.b = rng.standard_normal(6) + rng.choice([-1, 1])
        self.b[5] -= rng.choice([0, 0, 3])
        self.c = rng.standard_normal(4)
        self.metric = list(ORDERS)[self.seed % 3]

    def objective(self, v):
        return self.c @ v + (cp.sum_squares(v) if self.kind == "quadratic" else 0)

    def enumerate(self, b, *, shifts):
        """The least shift of the bounds b, or with none the least objective."""
        z = cp.Parameter(2)
        x = cp.Variable(2, bounds=[-2, 2])
        shift = cp.Variable(5) if shifts else np.zeros(5)
        v = cp.hstack([z, x])
        rows = [self.A[:5] @ v <= b + shift, self.A[5] @ v <= self.b[5]]
        goal = cp.norm(shift, ORDERS[self.metric]) if shifts else self.objective(v)
        problem = cp.Problem(cp.Minimize(goal), rows + CURVED[self.kind](z, x, 1.0))
        values = []
        for z.value in POINTS:
            values.append(problem.solve(solver=cp.CLARABEL))
        return min(values)

    @cached_property
    def least(self):
        return self.enumerate(self.b[:5], shifts=True)

    def disguised(self, powers, padding):
        """The problem, its bounds, and the units of those and of the objective."""
        rng = np.random.default_rng([self.seed, powers])
        row, col, other = (10 ** rng.uniform(-powers, powers, k) for k in (6, 2, 2))
        variables = [cp.Variable(integer=True), cp.Variable(integer=True)]
        variables += [cp.Variable(), cp.Variable()]
        v = cp.hstack([each / unit for each, unit in zip(variables, [1, 1, *col], strict=True)])
        bounds = cp.Parameter(5, value=row[:5] * self.b[:5])
        rows = [row[i] * self.A[i] @ v <= bounds[i] for i in range(5)]
        rows += [row[5] * self.A[5] @ v <= row[5] * self.b[5], rows[rng.integers(5)].copy()]
        for each, most in zip(variables, [1, 1, *(2 * col)], strict=True):
            rows += [each <= most, each >= -most]
        rows += CURVED[self.kind](v[:2], v[2:], other[0])
        if padding:
            rows += [(unrelated := cp.Variable(padding)) >= 0, unrelated <= 1]
        rows = [rows[k] for k in rng.permutation(len(rows))]
        problem = cp.Problem(cp.Minimize(other[1] * self.objective(v)), rows)
        return problem, bounds, row[:5], other[1]


def judge(model, powers, padding):
    """Assert that no claim is false, and tell whether the repair made every true one."""
    problem, bounds, row, objective_unit = model.disguised(powers, padding)
    truth = "solvable" if model.least < 1e-6 else "infeasible"
    status = tr.diagnose(problem).status
    assert status == truth or (status == "unknown" and model.kind not in ("linear", "quadratic"))

    result = tr.repair(problem, [bounds], model.metric(objective_unit / row))
    assert result.status != "solvable" or truth == "solvable"
    assert result.status != "unrepairable" or model.least == np.inf
    assert result.lower_bound / objective_unit <= model.least * (1 + 1e-4) + 1e-7
    if not result.ok:
        return result.status == "unrepairable"
    assert not result.optimal or result.cost / objective_unit <= model.least * 1.002 + 1e-7
    repaired = result.values[0].numpy() / row
    assert model.enumerate(repaired, shifts=True) < 1e-6
    is_best = "not proved optimal" not in result.message
    if is_best and truth == "solvable":
        best = model.enumerate(repaired, shifts=False)
        assert result.objective / objective_unit == pytest.approx(best, rel=1e-3, abs=1e-4)
    return result.optimal and is_best


@pytest.mark.parametrize("kind", CURVED)
@pytest.mark.parametrize(("seed", "powers", "padding"), [(0, 6, 0), (5, 10, 30)])
def test_no_claim_is_false(kind, seed, powers, padding):
    is_complete = judge(Model(kind, seed), powers, padding)
    assert is_complete or powers > 6


@pytest.mark.parametrize("seed", (6, 7))
def test_nor_beside_many_unrelated_variables(seed):
    assert judge(Model("linear", seed), 10, 600)


@pytest.mark.parametrize("metric", ORDERS)
@pytest.mark.parametrize("seed", range(4))
def test_equal_weights_on_rows_of_unlike_units(metric, seed):
    rng = np.random.default_rng(seed)
    row = 10 ** rng.uniform(-7, 7, (6, 1))
    A = row * rng.standard_normal((6, 2))
    b = row[:, 0] * (rng.standard_normal(6) - 1)
    least = np.linalg.norm(np.maximum(POINTS @ A.T - b, 0), ORDERS[metric], axis=1).min()
    z = cp.Variable(2, integer=True, bounds=[-1, 1])
    problem = cp.Problem(cp.Minimize(0), [A @ z <= cp.Parameter(6, value=b)])
    result = tr.repair(problem, metric=metric())
    assert result.optimal and result.cost == pytest.approx(least, rel=1e-3, abs=0)


def test_a_rounding_error_in_the_data_costs_no_proof():
    z = cp.Variable(2, integer=True, bounds=[0, 5])
    rows = [np.array([np.cos(np.pi / 2), 2]) @ z == cp.Parameter(value=2.6)]
    result = tr.repair(cp.Problem(cp.Minimize(0), rows))
    assert result.optimal and result.cost == pytest.approx(0.6)


@pytest.mark.parametrize("metric", [tr.L1(), tr.L2()])
@pytest.mark.parametrize("giga", [1e9, 1e15])
def test_bytes_and_gigabytes(metric, giga):
    x = cp.Variable()
    z = cp.Variable(integer=True)
    cap = cp.Parameter(value=2 * giga)
    disks = cp.Parameter(value=3.0)
    problem = cp.Problem(cp.Minimize(0), [x / giga + z >= 10, z <= disks, x <= cap])
    result = tr.repair(problem, [cap], metric)
    assert result.optimal and result.cost == pytest.approx(5 * giga)
    cap.value = 8 * giga
    assert tr.repair(problem, [disks], metric).status == tr.diagnose(problem).status == "solvable"


@pytest.mark.parametrize("metric", [tr.L1(), tr.L2()])
@pytest.mark.parametrize("tiny", [1e-11, 1e-20])
def test_an_entry_that_no_units_bring_into_sight(metric, tiny):
    x = cp.Variable()
    z = cp.Variable(integer=True)
    rows = [tiny * x + z >= 10, z <= 3, x - z >= 1, x + z >= 2, x <= cp.Parameter(value=1.0)]
    result = tr.repair(cp.Problem(cp.Minimize(0), rows), metric=metric)
    assert result.status in ("repaired", "failed") and result.lower_bound <= 7 / tiny


@pytest.mark.parametrize(
    ("size", "low", "least"), [(cp.square, 1e5, 1e10), (cp.exp, 50, np.exp(50))]
)
def test_a_huge_value_is_not_taken_for_infinite(size, low, least):
    z = cp.Variable(integer=True)
    rows = [size(z) <= cp.Parameter(value=least / 2), z >= low - 0.5]
    result = tr.repair(cp.Problem(cp.Minimize(0), rows))
    assert result.status != "unrepairable" and result.lower_bound <= least / 2 * (1 + 1e-6)
    assert size is cp.exp or result.cost == pytest.approx(least / 2, rel=1e-3)


@pytest.mark.parametrize(("slope", "most"), [(10, 1e6), (20, 1e9)])
def test_an_exponential_cone_far_from_its_first_tangents(slope, most):
    n = cp.Variable(integer=True)
    rows = [n >= 1, n <= cp.Parameter(value=most)]
    result = tr.repair(cp.Problem(cp.Maximize(cp.entr(n) + slope * n), rows))
    is_best = result.objective == pytest.approx(np.exp(slope - 1), rel=1e-6)
    assert is_best or (slope == 20 and "not proved optimal" in result.message)


def test_a_big_m_that_is_too_small():
    bought = cp.Variable(4, nonneg=True)
    sold = cp.Variable(4, nonneg=True)
    sells = cp.Variable(4, boolean=True)
    big = cp.Parameter(value=1e6)
    net = np.array([250, 250, 3.2e6, 250])
    rows = [bought - sold == net, bought <= big * (1 - sells), sold <= big * sells]
    result = tr.repair(cp.Problem(cp.Minimize(0), rows))
    assert result.values[0].item() == pytest.approx(3.2e6, rel=1e-5)
