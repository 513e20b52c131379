"""The least repair for many scenarios, by one plain model that holds them all."""

import itertools

import cvxpy as cp
import numpy as np


def least_for_all(constraints, start, scenarios, cost=cp.norm1, solver=cp.CLARABEL):
    """`constraints(repaired, scenario)` makes new variables each time."""
    change = cp.Variable(np.shape(start))
    every = [each for scenario in scenarios for each in constraints(start + change, scenario)]
    return cp.Problem(cp.Minimize(cost(change)), every).solve(solver=solver)


def corners(lower, upper):
    return np.array(list(itertools.product(*zip(lower, upper, strict=True))))


def statuses(problem, parameter, values):
    """Of the user's own solve, at each value."""
    found = set()
    for value in values:
        parameter.value = value
        problem.solve(solver=cp.HIGHS if problem.is_lp() else cp.CLARABEL)
        found.add(problem.status)
    return found
