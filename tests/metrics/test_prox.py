import cvxpy as cp
import numpy as np
import pytest
import torch

import torchrepair as tr
from torchrepair.metrics.prox import bind

NORMS = {tr.L1: cp.norm1, tr.L2: cp.norm2, tr.SquaredL2: cp.sum_squares, tr.Linf: cp.norm_inf}


@pytest.mark.parametrize("kind", NORMS)
@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_prox_with_weights_and_bounds_matches_cvxpy(kind, relative, seed):
    rng = np.random.default_rng(seed)
    theta0, weight, step = (
        rng.standard_normal(7),
        rng.uniform(0.2, 3, 7),
        10 ** rng.uniform(-1.5, 1),
    )
    point = theta0 + 2 * rng.standard_normal(7)
    lower = theta0 - rng.uniform(-0.3 * (seed % 2), 2, 7)  # odd seeds start outside the box
    upper = np.maximum(lower, theta0) + rng.uniform(0, 2, 7)
    weight[:2], lower[0], upper[2] = [np.inf, 0], -np.inf, np.inf
    metric = kind(weight, relative, lower, upper)
    prox = bind(
        metric, [torch.tensor(theta0[:3]), torch.tensor(theta0[3:]).reshape(2, 2)], ["a", "b"]
    )
    found = prox.prox(torch.tensor(point), step)

    theta = cp.Variable(7)
    r = NORMS[kind](
        cp.multiply((weight / (abs(theta0) if relative else 1))[1:], (theta - theta0)[1:])
    )
    objective = step * r + cp.sum_squares(cp.multiply(prox.scale.numpy(), theta - point)) / 2
    limits = [theta[0] == theta0[0], theta >= lower, theta <= upper]
    least = cp.Problem(cp.Minimize(objective), limits).solve(solver=cp.CLARABEL)
    theta.value = found.numpy()
    assert all(limit.value(0) for limit in limits)
    assert objective.value == pytest.approx(least, rel=1e-7)
    assert prox.value(found).item() == pytest.approx(r.value)


def test_prox_of_l0_keeps_only_large_changes():
    prox = bind(tr.L0(upper=[9, 9, 0.1]), [torch.zeros(3)], ["a"])
    assert prox.prox(torch.tensor([0.9, 1.1, 2.0]), 0.5).tolist() == pytest.approx([0, 1.1, 0])


def test_prox_of_a_function_matches_the_closed_form():
    prox = bind(lambda v: (cp.norm1(v - 1), [v <= 3]), [torch.ones(3, dtype=torch.float64)], ["a"])
    found = prox.prox(torch.tensor([1.2, -1.0, 9.0], dtype=torch.float64), 0.5)
    assert found.tolist() == pytest.approx([1, -0.5, 3], abs=1e-7)
