"""Against the projection of q onto a ball or an orthant, whose solution is a closed form."""

import numpy as np
import pytest
import torch
from support import cone_data, point

from torchrepair.conic.data import ConeDims
from torchrepair.conic.kkt import adjoint, data_gradient, polish


def ball(size):
    """Minimize ‖x‖²/2 + cᵀx subject to ‖x‖ ≤ 1."""
    c = 3 * np.random.default_rng(0).standard_normal(size)
    A, b = np.eye(size + 1, size, -1), np.eye(size + 1)[0]
    x, length = -c / np.linalg.norm(c), np.linalg.norm(c)
    data = cone_data(A, b, c, ConeDims(soc=(size + 1,)), np.eye(size))
    return data, point(x, (length - 1) * np.append(1, x)), lambda c: -c / c.norm()


def orthant(size):
    """The same subject to x ≥ 0."""
    c = np.random.default_rng(0).standard_normal(size)
    data = cone_data(-np.eye(size), np.zeros(size), c, ConeDims(nonneg=size), np.eye(size))
    return data, point(np.maximum(-c, 0), np.maximum(c, 0)), lambda c: (-c).relu()


pytestmark = [
    pytest.mark.parametrize("case", [ball, orthant]),
    pytest.mark.parametrize("size", [4, 200]),
]


def test_polish_reaches_rounding_error(case, size):
    data, exact, _ = case(size)
    noise = 1e-5 * np.random.default_rng(1).standard_normal(size)
    found = polish(data, point(exact.x[0] + noise, exact.y[0] * (1 + 1e-5)))
    np.testing.assert_allclose(found.x, exact.x, atol=1e-12)
    np.testing.assert_allclose(found.y, exact.y, atol=1e-11)


def test_the_adjoint_is_the_closed_forms_gradient(case, size):
    data, exact, solution = case(size)
    c, dx = torch.tensor(data.c[0], requires_grad=True), np.linspace(-1, 2, size)
    solution(c).backward(torch.tensor(dx))
    np.testing.assert_allclose(adjoint(data, exact, dx[None], 0 * exact.y).dc[0], c.grad, atol=1e-9)


def test_scaling_the_objective_or_the_rows_moves_nothing(case, size):
    data, exact, _ = case(size)
    gradient = data_gradient(data, exact, np.linspace(-1, 2, size)[None], 0 * exact.y)
    P, A, b, c = ((gradient * data.values)[:, part].sum() for part in data.structure.parts)
    assert abs(gradient).max() > 0.01 and (P + c, A + b) == pytest.approx((0, 0), abs=1e-8)
