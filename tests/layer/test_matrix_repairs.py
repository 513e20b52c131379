"""A layer whose repairs change coefficients."""

import warnings

import batches
import cvxpy as cp
import numpy as np
import pytest
import torch
from batches import OUTPUTS, share_of_true_gradients
from support import tensor

import torchrepair as tr

x, G, h = cp.Variable(2), cp.Parameter((2, 2), name="G"), cp.Parameter(2, name="h")
PROBLEM = cp.Problem(cp.Minimize(cp.sum_squares(x)), [G @ x <= h])


@pytest.mark.parametrize(
    ("family", "count"), [(batches.qp, 10), (batches.socp, 64), (batches.sdp, 128)]
)
def test_the_solutions_gradient_is_true(family, count):
    problem, parameters, variable, tensors = family(count, seed=3)
    layer = tr.RepairLayer(problem, parameters, [variable], repair=parameters)
    assert share_of_true_gradients(layer, tensors, OUTPUTS["x"], step=1e-5) >= 0.95


def test_where_x_would_run_away_the_matrix_is_held():
    layer = tr.RepairLayer(PROBLEM, [G, h], [x], repair=[G, h])
    G_t, h_t = tensor([[1.0, 0], [-1, 0]]), tensor([-0.1, -0.1])
    out = layer(G_t, h_t)
    assert torch.equal(out.values[0], G_t) and out.cost.item() == pytest.approx(0.02)
    np.testing.assert_allclose(out[0].detach(), 0, atol=1e-7)
    # Both bounds give by half of their sum, so x[0] = (h[0] - h[1]) / 2.
    assert torch.autograd.grad(out[0][0], h_t)[0].tolist() == pytest.approx([0.5, -0.5])


def test_with_no_other_repair_the_far_one_stands():
    out = tr.RepairLayer(PROBLEM, [G, h], [x], repair=[G])([[1.0, 0], [-1, 0]], [-0.1, -0.1])
    assert out.status == "repaired" and (out.values[0] @ out[0] <= -0.1 + 1e-6).all()


def test_only_the_default_with_a_coefficient_warns():
    with pytest.warns(UserWarning, match="G multiplies.*repair=") as caught:
        tr.RepairLayer(PROBLEM, [G, h], [x])([[1.0, 0], [0, 1]], [1, 1])
    assert len(caught) == 1 and caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tr.RepairLayer(PROBLEM, [G, h], [x], repair=[G, h])
        tr.RepairLayer(cp.Problem(cp.Minimize(h @ x), [x >= h]), [h], [x])
