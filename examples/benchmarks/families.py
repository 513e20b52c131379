"""Seeded families of nonconvex repairs, each with a global oracle that does not use torchrepair.

A family maps a seed to (problem, parameters, metric, least cost).
"""

import itertools

import arbitrage
import cvxpy as cp
import numpy as np
import spacecraft
from known import inequalities
from scipy.optimize import linprog, minimize

import torchrepair as tr


def least_for_inequalities(A, b):
    """With z = (x, -1) normalized, the cost is ‖([A b] z)₊‖². Try each set of violated rows."""
    M, best = np.column_stack([A, b]), np.inf
    for size in range(1, len(M) + 1):
        for rows in itertools.combinations(range(len(M)), size):
            part = M[list(rows)]
            candidates = list(np.linalg.eigh(part.T @ part)[1].T)
            candidates += [
                np.append(v, 0) for v in np.linalg.eigh(part[:, :-1].T @ part[:, :-1])[1].T
            ]
            for z in (sign * z for z in candidates for sign in (1, -1)):
                if z[-1] <= 0:  # 0 is the limit of x running away
                    best = min(best, (np.maximum(M @ z, 0) ** 2).sum())
    return best


def random_inequalities(seed):
    rng = np.random.default_rng(seed)
    while True:
        A, b = rng.standard_normal((7, 3)), rng.standard_normal(7) - 0.5
        if linprog(np.zeros(3), A, b, bounds=(None, None)).status == 2:
            return *inequalities(A, b), tr.SquaredL2(), least_for_inequalities(A, b)


def least_for_returns(R):
    """There is no arbitrage if some state prices p > 0 give every wager a value pᵀR ≤ 0.

    Given p, a wager's value is cheapest to remove through its largest term p[i] |R[i, j]|.
    """

    def cost(p):
        return (np.maximum(p @ R, 0) / np.maximum((p[..., None] * abs(R)).max(-2), 1e-300)).sum(-1)

    rng = np.random.default_rng(0)
    p = rng.dirichlet(np.full(len(R), 0.3), 20_000)
    p = p[cost(p).argsort()[:60]]
    for spread in np.geomspace(0.3, 1e-5, 120):
        trials = np.maximum(p[:, None] + spread * rng.standard_normal((len(p), 30, len(R))), 0)
        trials[:, 0] = p
        trials += 1e-12  # prices are positive
        p = trials[np.arange(len(p)), cost(trials).argmin(1)]
        p /= p.sum(1, keepdims=True)
    return cost(p).min()


def random_returns(seed):
    rng = np.random.default_rng(seed)
    while True:
        R = rng.standard_normal((6, 4)) + 0.2
        if linprog(np.zeros(4), -R, -np.full(6, 0.02), bounds=(0, 1)).status == 0:
            return *arbitrage.betting(R), tr.L1(relative=True), least_for_returns(R)


def least_for_landing(position, velocity):
    """A grid over mass and gimbal, then a local search; the rest is one convex problem."""
    problem, (mass, fuel, thrust, gimbal) = spacecraft.landing(position, velocity)
    extra = cp.Variable(2, nonneg=True)
    raised = {id(fuel): 200 * (1 + extra[0]), id(thrust): 50 * (1 + extra[1])}
    rest = cp.Problem(
        cp.Minimize(cp.sum(extra)), [c.tree_copy(raised) for c in problem.constraints]
    )

    def cost(point):
        mass.value, gimbal.value = point = np.maximum(point, [9, 0])
        try:
            return rest.solve(solver=cp.CLARABEL) + abs(point / [12, 0.5] - 1).sum()
        except cp.SolverError:
            return np.inf

    start = min(itertools.product(np.linspace(9, 12, 4), np.linspace(0, 0.5, 6)), key=cost)
    simplex = np.array(start) + np.array([[0, 0], [0.4, 0], [0, -0.04]])
    options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-5}
    return minimize(cost, start, method="Nelder-Mead", options=options).fun


def random_landing(seed):
    rng = np.random.default_rng(seed)
    while True:
        position = rng.uniform([-40, -40, 20], [40, 40, 80])
        velocity = rng.uniform([-12, -12, -15], [12, 12, 0])
        problem, _ = spacecraft.landing(position, velocity)
        problem.solve(solver=cp.CLARABEL)
        if problem.status == cp.INFEASIBLE and (least := least_for_landing(position, velocity)) < 5:
            return *spacecraft.landing(position, velocity), spacecraft.metric(), least


FAMILIES = {
    "7 × 3 inequalities": random_inequalities,
    "6 × 4 returns": random_returns,
    "landings": random_landing,
}
