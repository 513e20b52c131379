import cvxpy as cp
import numpy as np
import pytest
from support import instances_of

import torchrepair as tr
from torchrepair.methods.convex.exact import least_repair


@pytest.fixture
def instances():
    x, gain, target = cp.Variable(), cp.Parameter(value=2.0), cp.Parameter(2, value=[10.0, 7.0])
    problem = cp.Problem(cp.Minimize(0), [gain * x >= target[0], x <= 4])
    return instances_of(problem, [gain, target], tr.L1([3, 1, 1]))


def test_only_coordinates_that_reach_the_program_are_free(instances):
    assert instances.free.index.tolist() == [0, 1] and instances.in_matrix.tolist() == [1, 0, 0]


def test_holding_the_matrix_leaves_a_convex_repair(instances):
    held = instances.with_matrix_fixed().take(np.zeros(2, int))
    proposal, bound, _ = least_repair(held, held.systems, prove=True)
    assert held.is_convex and not instances.is_convex
    np.testing.assert_allclose(bound.values, 2)
    np.testing.assert_allclose(proposal.theta, [[2, 8, 7]] * 2)


def test_other_weights_change_the_objective_and_not_the_cost(instances):
    other, theta = instances.reweighted(np.full((1, 3), 5.0)), np.array([[3.0, 9, 7]])
    assert (other.objective(theta)[0], other.cost_of(theta)[0]) == (10, 4)
