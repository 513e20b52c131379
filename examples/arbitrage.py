"""The paper's horse race offers an arbitrage. Which returns are the nearest that do not?"""

import importlib.util

import cvxpy as cp
import numpy as np

import torchrepair as tr

# From Barratt, Angeris and Boyd: a row for each outcome, a column for each wager.
RETURNS = np.array(
    [
        [0.05, 1.74, -0.88],
        [0.08, 0.45, -1.02],
        [0.18, -0.31, 1.29],
        [0.9, -1.17, 0.27],
        [-0.93, 0.17, 2.39],
    ]
)


def betting(returns=RETURNS):
    """A problem that is unbounded exactly if there is an arbitrage, and its parameters."""
    R = cp.Parameter(returns.shape, name="R", value=returns)
    w = cp.Variable(returns.shape[1], name="w")
    return cp.Problem(cp.Maximize(cp.sum(R @ w)), [R @ w >= 0, w >= 0]), [R]


def induced_norm(R):
    """The paper's metric: the largest column sum of the relative changes."""
    return cp.max(cp.sum(cp.abs((R - RETURNS) / RETURNS), axis=0))


if __name__ == "__main__":
    problem, parameters = betting()
    problem.solve()
    print(f"The bettor's problem is {problem.status}.\n")
    method = "global" if importlib.util.find_spec("pyscipopt") else "auto"  # for the proof
    for name, metric, paper in [
        ("Induced 1-norm", induced_norm, 0.142),
        ("Entrywise L1", tr.L1(relative=True), 0.385),
    ]:
        result = tr.repair(problem, parameters, metric, method=method)
        print(f"{name} (the paper's repair costs {paper})\n{result}\n")
    result.apply()
    problem.solve()
    print(f"After apply(), the bettor's problem is {problem.status}.")
