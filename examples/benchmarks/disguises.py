"""Random problems whose least repair is known, written in ways that must not matter."""

import warnings
from collections import Counter
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import torch
from tables import table

import torchrepair as tr

KINDS = ("LP", "QP", "SOCP", "exponential", "semidefinite", "power")
VARIABLES, ROWS = 4, 9
NEAR = 2e-3  # of the least


@dataclass(frozen=True)
class Disguise:
    """`units` is the largest power of ten by which a row, variable or objective is rescaled."""

    units: float = 0
    padding: int = 0  # unrelated variables
    permuted: bool = False
    twice: bool = False  # one constraint is written twice
    loose: float = 0  # a bound that never binds


class Case:
    """Minimize f(x) subject to Ax ≤ b, |x| ≤ 3 and one curved constraint; b may change."""

    def __init__(self, kind, seed, solvable=False):
        random = np.random.default_rng([seed, KINDS.index(kind)])
        self.kind = kind
        self.seed = seed
        self.A = random.standard_normal((ROWS, VARIABLES)) * (
            random.random((ROWS, VARIABLES)) < 0.7
        )
        self.A[np.arange(ROWS), np.arange(ROWS) % VARIABLES] += random.choice([-1, 1], ROWS)
        self.A[-1] = -self.A[:3].sum(0)  # with the b below, these four rows conflict
        self.b = abs(random.standard_normal(ROWS)) + 0.1
        if not solvable:
            self.b -= abs(random.standard_normal(ROWS))
            self.b[-1] = -self.b[:3].sum() - random.uniform(0.1, 1)
        self.c = random.standard_normal(VARIABLES)
        self.F = random.standard_normal((VARIABLES, 3, 3)) / 2

    def curved(self, x, unit=1.0):
        """x = 0 is well inside it."""
        if self.kind == "SOCP":
            return [cp.norm(unit * self.F[:, 0].T @ x) <= unit]
        if self.kind == "exponential":
            return [unit * cp.sum(cp.exp(self.F[:, 0].T @ x)) <= 4 * unit]
        if self.kind == "semidefinite":
            return [unit * (np.eye(3) + sum(x[k] * (F + F.T) for k, F in enumerate(self.F))) >> 0]
        if self.kind == "power":
            v = unit * (self.F[:, 0].T @ x + [1, 1, 0])
            return [cp.PowCone3D(v[0], v[1], v[2], 0.3)]
        return []

    def least(self, norm, b=None):
        """In the plain units, by one CVXPY model."""
        x, change = cp.Variable(VARIABLES), cp.Variable(ROWS)
        rows = [self.A @ x <= (self.b if b is None else b) + change, x <= 3, x >= -3]
        return cp.Problem(cp.Minimize(norm(change)), rows + self.curved(x)).solve(cp.CLARABEL)

    def written(self, disguise):
        """The problem, its Parameter and its Variable; and what its rows were multiplied by."""
        random = np.random.default_rng([self.seed, 1])

        def units(*shape):
            return 10.0 ** random.uniform(-disguise.units, disguise.units, shape)

        self.order = random.permutation(ROWS) if disguise.permuted else np.arange(ROWS)
        self.rows = units(ROWS)
        columns = random.permutation(VARIABLES) if disguise.permuted else np.arange(VARIABLES)
        unit = units(VARIABLES)
        own = cp.Variable(VARIABLES)
        x = cp.multiply(1 / unit, own)[columns]
        b = cp.Parameter(ROWS, value=self.rows * self.b[self.order])
        constraints = [cp.multiply(self.rows, self.A[self.order] @ x) <= b]
        constraints += [own <= 3 * unit, own >= -3 * unit, *self.curved(x, float(units()))]
        constraints += [constraints[0].copy(), *self.curved(x)] if disguise.twice else []
        constraints += [own <= disguise.loose * unit] if disguise.loose else []
        if disguise.padding:
            unrelated = cp.Variable(disguise.padding)
            constraints += [unrelated >= 0, unrelated <= 1]
        # Half of the curved objectives are in the user's units, where their terms are far apart.
        argument = own if self.seed % 2 else x
        objective = self.c @ x
        if self.kind == "QP":
            objective = cp.sum_squares(argument)
        elif self.kind == "SOCP":
            objective = cp.norm(argument)
        return cp.Problem(cp.Minimize(float(units()) * objective), constraints), b, own

    def is_feasible(self, value):
        """Of a value for the Parameter."""
        b = np.empty(ROWS)
        b[self.order] = np.asarray(value) / self.rows
        return self.least(cp.norm_inf, b) < 1e-6


def outcome(case, least, status, cost, value, optimal, bound=0.0):
    """One of "false", "failed", "dear", "near" and "proved"."""
    if status == "failed":
        return "failed"
    is_near = cost <= least * (1 + NEAR) + 1e-7
    is_true = status == ("repaired" if least > 1e-6 else "solvable") and case.is_feasible(value)
    if not is_true or bound > least * (1 + 1e-4) + 1e-7 or (optimal and not is_near):
        return "false"
    return "proved" if optimal else "near" if is_near else "dear"


def by_repair(case, disguise):
    problem, b, _ = case.written(disguise)
    metric, norm = [(tr.L1, cp.norm1), (tr.SquaredL2, cp.sum_squares)][case.seed // 2 % 2]
    found = tr.repair(problem, [b], metric(1 / case.rows), progress=False)
    claims = found.status, found.cost, found.values[0], found.optimal, found.lower_bound
    return outcome(case, case.least(norm), *claims)


def by_layer(case, disguise):
    problem, b, x = case.written(disguise)
    layer = tr.RepairLayer(problem, [b], [x], metric=tr.SquaredL2(1 / case.rows), on_failure="mask")
    out = layer(torch.tensor(b.value))
    claims = out.status, out.cost.item(), out.values[0], bool(out.optimal)
    return outcome(case, case.least(cp.sum_squares), *claims)


def by_diagnose(case, disguise):
    status = tr.diagnose(case.written(disguise)[0]).status
    right = "infeasible" if case.least(cp.norm1) > 1e-6 else "solvable"
    return (
        "proved" if status == right else "failed" if status in ("unknown", "ill_posed") else "false"
    )


def rows(count=40):
    for kind in KINDS:
        # A fifth are solvable as they are.
        cases = [Case(kind, seed, solvable=seed % 5 == 4) for seed in range(1000, 1000 + count)]
        cells = []
        for call in (by_repair, by_layer, by_diagnose):
            seen = Counter(call(case, Disguise(6)) for case in cases)
            cells.append(", ".join(f"{number} {name}" for name, number in seen.most_common()))
        yield kind, *cells


def main():
    warnings.simplefilter("ignore")
    table("Units", ["Problems", "`repair()`", "`RepairLayer`", "`diagnose()`"], rows())
