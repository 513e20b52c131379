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

    return least_over_prices(cost, len(R))


def least_over_prices(cost, states):
    rng = np.random.default_rng(0)
    p = rng.dirichlet(np.full(states, 0.3), 20_000)
    p = p[cost(p).argsort()[:60]]
    for spread in np.geomspace(0.3, 1e-5, 120):
        trials = np.maximum(p[:, None] + spread * rng.standard_normal((len(p), 30, states)), 0)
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


def least_l1_for_inequalities(A, b):
    """With M = [A -b], the least Σ(Mz)₊ over max |z| = 1: one LP for each face of that cube."""
    M, best = np.column_stack([A, -b]), np.inf
    m, n = M.shape
    for j, sign in [*itertools.product(range(n - 1), (1, -1)), (n - 1, 1)]:
        bounds = [(-1, 1)] * (n - 1) + [(0, 1)] + [(0, None)] * m
        bounds[j] = sign, sign
        face = linprog(
            np.r_[np.zeros(n), np.ones(m)], np.c_[M, -np.eye(m)], np.zeros(m), bounds=bounds
        )
        best = min(best, face.fun)
    return best


def dense_inequalities(seed, m, n):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((m, n)), rng.normal(-0.5, 1, m)
    return *inequalities(A, b), tr.L1(), least_l1_for_inequalities(A, b)


def total_least_squares(seed, m, n):
    M = np.random.default_rng(seed).standard_normal((m, n + 1))
    A, b = cp.Parameter((m, n), value=M[:, :-1]), cp.Parameter(m, value=M[:, -1])
    return (
        cp.Problem(cp.Minimize(0), [A @ cp.Variable(n) == b]),
        [A, b],
        tr.L2(),
        np.linalg.svd(M)[1][-1],
    )


def lyapunov(A, rate):
    X = cp.Variable(A.shape, symmetric=True)
    constraints = [X >> np.eye(A.shape[0]), A @ X + X @ A.T + rate * X << 0]
    return cp.Problem(cp.Minimize(cp.trace(X)), constraints)


def decay_rate(seed, n):
    """A certified rate can come near twice the slowest pole's, but X runs away as it does."""
    rng = np.random.default_rng(seed)
    A = np.triu(rng.standard_normal((n, n)), 1) - np.diag(10 ** rng.uniform(-2.3, -1, n))
    most = -2 * np.diag(A).max()
    rate = cp.Parameter(value=most * rng.uniform(2, 10))
    return lyapunov(A, rate), [rate], tr.L1(), rate.value - most


def nearest_stable(seed):
    """A 2 × 2 matrix is stable if in some orthonormal basis it is triangular with no positive
    diagonal entry, or if its trace is 0 and its determinant is not negative."""
    rng = np.random.default_rng(seed)
    while np.linalg.eigvals(M := rng.standard_normal((2, 2))).real.max() < 0.05:
        pass
    angle = np.linspace(0, np.pi, 200_001)
    Q = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).transpose(
        2, 0, 1
    )
    T = Q.mT @ M @ Q
    least = np.sqrt((np.maximum(T[:, [0, 1], [0, 1]], 0) ** 2).sum(1) + T[:, 1, 0] ** 2).min()
    if np.linalg.det(M - np.trace(M) / 2 * np.eye(2)) >= 0:
        least = min(least, abs(np.trace(M)) / np.sqrt(2))
    A = cp.Parameter((2, 2), value=M)
    return lyapunov(A, 0), [A], tr.L2(), least


def capped_returns(seed):
    """An arbitrage among wagers with ‖w‖ ≤ 0.7 Σw. Under state prices p, their values pᵀR must lie
    in that cone's polar, and under L2 a change costs its distance from there, over ‖p‖."""
    rng, cap, w = np.random.default_rng(seed), 0.7, cp.Variable(4)
    while True:
        R = cp.Parameter((6, 4), value=rng.standard_normal((6, 4)) + 0.3)
        problem = cp.Problem(
            cp.Maximize(cp.sum(R @ w)), [R @ w >= 0, cp.norm(w) <= cap * cp.sum(w)]
        )
        if (
            cp.Problem(cp.Maximize(cp.min(R @ w)), [*problem.constraints, cp.sum(w) <= 1]).solve()
            > 0.02
        ):
            break

    def cost(p):
        """The length of the values' projection onto the cone, whose axis is the vector of ones."""
        value = p @ R.value
        angle = np.arccos(np.clip(value.sum(-1) / 2 / np.linalg.norm(value, axis=-1), -1, 1))
        beyond = np.clip(angle - np.arccos(1 / (2 * cap)), 0, np.pi / 2)
        return np.linalg.norm(value, axis=-1) * np.cos(beyond) / np.linalg.norm(p, axis=-1)

    return problem, [R], tr.L2(), least_over_prices(cost, 6)


FAMILIES = {
    "7 × 3 inequalities": random_inequalities,
    "6 × 4 returns": random_returns,
    "landings": random_landing,
}
