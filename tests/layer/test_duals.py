"""The duals of cones that CVXPY rewrites, judged by stationarity: the objective's gradient."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchrepair as tr


@pytest.mark.parametrize(
    ("shape", "axis"), [((2,), 0), ((5,), 0), ((2, 3), 0), ((3, 2), 0), ((2, 5), 1), ((3, 2), 1)]
)
def test_a_general_power_cone(shape, axis):
    rng = np.random.default_rng(0)
    alpha = rng.uniform(1, 2, shape)
    alpha /= alpha.sum(axis, keepdims=True)
    W, z = cp.Variable(shape), cp.Variable(alpha.sum(axis).shape)
    w0, z0 = cp.Parameter(shape), rng.uniform(3, 4, z.shape)
    cone = cp.PowConeND(W, z, alpha, axis)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(W - w0) + cp.sum_squares(z - z0)), [cone])
    given = torch.tensor(rng.uniform(size=shape))
    W, z, of_W, of_z = tr.RepairLayer(problem, [w0], [W, z, *cone.dual_variables])(given)
    assert of_W.numpy() == pytest.approx(2 * (W - given).numpy(), abs=1e-5)
    assert of_z.numpy().ravel() == pytest.approx(2 * (z.numpy() - z0).ravel(), abs=1e-5)


@pytest.mark.parametrize("stack", [(2,), (2, 3)])
def test_a_stack_of_semidefinite_cones(stack):
    X, C = cp.Variable((*stack, 3, 3)), cp.Parameter((*stack, 3, 3))
    cone = cp.PSD(X)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cone])
    root = torch.tensor(np.random.default_rng(0).standard_normal(X.shape))
    values, vectors = torch.linalg.eigh(given := root + root.mT)
    (dual,) = tr.RepairLayer(problem, [C], cone.dual_variables)(given)
    expected = -2 * vectors * values.clamp(max=0)[..., None, :] @ vectors.mT
    torch.testing.assert_close(dual, expected, rtol=0, atol=1e-5)


def test_a_constraint_with_a_frozen_parameter():
    x, low, scale = cp.Variable(), cp.Parameter(), cp.Parameter(value=2.0)
    bound = scale * scale * x >= low
    layer = tr.RepairLayer(cp.Problem(cp.Minimize(x), [bound]), [low], bound.dual_variables)
    assert layer(torch.tensor(1.0))[0].item() == pytest.approx(0.25)
