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
    """Assert that no claim is false, and tell whether every true one was made."""
    problem, bounds, row, objective_unit = model.disguised(powers, padding)
    truth = "solvable" if model.least < 1e-6 else "infeasible"
    status = tr.diagnose(problem).status
    assert status == truth or status not in ("solvable", "infeasible", "unbounded")

    result = tr.repair(problem, [bounds], model.metric(objective_unit / row))
    assert result.status != "solvable" or truth == "solvable"
    assert result.status != "unrepairable" or model.least == np.inf
    assert result.lower_bound / objective_unit <= model.least * (1 + 1e-4) + 1e-7
    if not result.ok:
        return status == truth and result.status == "unrepairable"
    assert not result.optimal or result.cost / objective_unit <= model.least * 1.002 + 1e-7
    repaired = result.values[0].numpy() / row
    assert model.enumerate(repaired, shifts=True) < 1e-6
    is_best = "not proved optimal" not in result.message
    if is_best and truth == "solvable":
        best = model.enumerate(repaired, shifts=False)
        assert result.objective / objective_unit == pytest.approx(best, rel=1e-3, abs=1e-4)
    return status == truth and result.optimal and is_best
