"""Oracles and problems that the tests share. The oracles never call torchrepair."""

import cvxpy as cp
import numpy as np
import torch

from torchrepair import solvers
from torchrepair.conic.data import ConeData, Solution, Status, Structure
from torchrepair.conic.pattern import Pattern
from torchrepair.frontend.compiled import CompiledProblem
from torchrepair.frontend.layout import current_theta
from torchrepair.methods.problem.options import Options, Policy
from torchrepair.methods.problem.problem import RepairProblem
from torchrepair.metrics.cost import Cost
from torchrepair.solvers.daqp import DAQP, PROXIMAL_DAQP

CONES = ["zero", "nonneg", "soc", "psd", "exp", "power"]


def tensor(value, **options):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True, **options)


def plain_status(problem):
    problem.solve(solver=cp.HIGHS if problem.is_lp() else cp.CLARABEL)
    return problem.status


def assert_repaired(problem, result):
    assert result.status == "repaired", result.message
    result.apply()
    assert plain_status(problem) == cp.OPTIMAL


def in_cone(kind, v):
    """The six entries of v lie in cones of one kind."""
    return {
        "zero": lambda: [v == 0],
        "nonneg": lambda: [v >= 0],
        "soc": lambda: [cp.SOC(v[0], v[1:3]), cp.SOC(v[3], v[4:])],
        "psd": lambda: [v[np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]])] >> 0],
        "exp": lambda: [cp.ExpCone(v[:2], v[2:4], v[4:])],
        "power": lambda: [cp.PowCone3D(v[:2], v[2:4], v[4:], np.array([0.3, 0.6]))],
    }[kind]()


class RandomCone:
    """Minimize cᵀx subject to b - Ax in a cone and |x| ≤ 1: infeasible for most seeds."""

    def __init__(self, kind, seed):
        rng = np.random.default_rng(seed)
        self.kind, self.x = kind, cp.Variable(2)
        self.A = cp.Parameter((6, 2), name="A", value=rng.standard_normal((6, 2)))
        self.b = cp.Parameter(6, name="b", value=2 * rng.standard_normal(6) - 1)
        self.c = cp.Parameter(2, name="c", value=rng.standard_normal(2))
        self.problem = cp.Problem(cp.Minimize(self.c @ self.x), self.constraints(self.A, self.b))

    def constraints(self, A, b):
        return [*in_cone(self.kind, b - A @ self.x), self.x <= 1, self.x >= -1]

    def least(self, norm):
        change = cp.Variable(6)
        constraints = self.constraints(self.A.value, self.b.value + change)
        return cp.Problem(cp.Minimize(norm(change)), constraints).solve(solver=cp.CLARABEL)


def interval():
    """low ≤ x ≤ high, where t* = max(low - high, 0) / √2."""
    low, high, x = cp.Parameter(name="low"), cp.Parameter(name="high"), cp.Variable(name="x")
    return cp.Problem(cp.Minimize(0), [x >= low, x <= high]), [low, high]


def budget():
    """The point nearest 0 with x ≥ low and Σx ≤ total."""
    low, total = cp.Parameter(2, name="low"), cp.Parameter(name="total")
    x = cp.Variable(2, name="x")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= low, cp.sum(x) <= total])
    return problem, [low, total], x


def closure_of(optimizer, function):
    def closure():
        optimizer.zero_grad()
        t = function()
        t.backward()
        return t

    return closure


def run(optimizer, function):
    closure = closure_of(optimizer, function)
    while not optimizer.converged:
        optimizer.step(closure)


def count_solves(monkeypatch):
    """A list that gets (back end, batch size) for each call of a back end."""
    calls = []
    variants = solvers.FEW_PIVOTS, solvers.BACK_ENDS["highs"].without_presolve, DAQP, PROXIMAL_DAQP
    for module in (*solvers.BACK_ENDS.values(), *variants):

        def counted(data, settings, name=module.name, solve=module.solve):
            calls.append((name, len(data)))
            return solve(data, settings)

        monkeypatch.setattr(module, "solve", counted)
    return calls


def _ill_posed():
    x, y, X = cp.Variable(), cp.Variable(), cp.Variable((3, 3), PSD=True)
    gap = [X[0, 0] == 0, X[2, 2] == 1 + X[0, 1], X[0, 2] == 0, X[1, 2] == 0]
    w, signed = cp.Variable(2), np.array([[1.0, 0.2], [0.8, -0.5], [0.3, 1.0]])
    return {
        "xy ≥ 1": cp.Problem(cp.Minimize(x), [cp.geo_mean(cp.hstack([x, y])) >= 1]),
        "1/x": cp.Problem(cp.Minimize(cp.inv_pos(x))),
        "x to the -6": cp.Problem(cp.Minimize(cp.power(x, -6))),
        "exp": cp.Problem(cp.Minimize(cp.exp(-x))),
        "separable": cp.Problem(cp.Minimize(cp.sum(cp.logistic(-signed @ w)))),
        "log": cp.Problem(cp.Maximize(cp.log(x))),
        "weakly infeasible": cp.Problem(cp.Minimize(0), [cp.norm(cp.hstack([1, x])) <= x]),
        "weakly infeasible, small": cp.Problem(
            cp.Minimize(0), [cp.norm(cp.hstack([1e-3, x])) <= x]
        ),
        "weakly infeasible SDP": cp.Problem(cp.Minimize(0), [X[0, 0] == 0, X[0, 1] == 1]),
        "no multipliers": cp.Problem(cp.Minimize(x), [cp.square(x) <= 0]),
        "duality gap": cp.Problem(cp.Minimize(X[0, 1]), gap),
    }


ILL_POSED = _ill_posed()


def cone_data(A, b, c, dims, P=None):
    """One program, from dense matrices."""
    A = np.array(A, float)
    P = np.zeros((A.shape[1],) * 2) if P is None else np.array(P, float)
    patterns = [Pattern(*np.nonzero(M), M.shape) for M in (P, A)]
    values = np.concatenate([P[P != 0], A[A != 0], b, c])
    return ConeData(Structure(*patterns, dims), values[None])


def point(x, y):
    return Solution(np.array([x], float), np.array([y], float), np.array([Status.SOLVED]))


def instances_of(problem, parameters, metric, **options):
    compiled = CompiledProblem(problem, parameters)
    cost, theta0 = Cost(metric, compiled.layouts, compiled.layouts), current_theta(compiled.layouts)
    options = Options(solvers.Settings(), Policy(), **options)
    return RepairProblem.of(compiled.program(), cost, theta0[None], options)
