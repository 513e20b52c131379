import cvxpy as cp
import numpy as np
import pytest

from torchrepair.conic.cones.product import cones_of
from torchrepair.conic.data import ConeDims

DIMS = [
    ConeDims(nonneg=3),
    ConeDims(soc=(4,)),
    ConeDims(psd=(3,)),
    ConeDims(exp=1),
    ConeDims(power=(0.3,)),
]
pytestmark = pytest.mark.parametrize("dims", DIMS)


def points(cones, count, decades=0):
    rng = np.random.default_rng(0)
    v = rng.standard_normal((count, cones.size)) * 10 ** rng.uniform(
        -decades, decades, (count, cones.size)
    )
    return v / np.linalg.norm(v, axis=1, keepdims=True)


def test_projection_matches_cvxpy(dims):
    cones = cones_of(dims)
    ((cone, rows),) = cones.kinds
    v, target = cp.Variable(cones.size), cp.Parameter(cones.size)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(v - target)), cone.constraints(v, rows))
    for target.value in points(cones, 30):
        problem.solve(solver=cp.CLARABEL)
        np.testing.assert_allclose(cones.project(target.value[None])[0], v.value, atol=2e-4)


def test_a_point_splits_into_orthogonal_parts_in_the_cone_and_its_dual(dims):
    cones = cones_of(dims)
    v = points(cones, 2000, decades=4)
    s = cones.project(v)
    i, j, values = cones.dual_map
    T = np.zeros((cones.size, cones.size))
    T[i, j] = values
    assert abs((s * (s - v)).sum(1)).max() < 1e-13
    for inside in (s, (s - v) @ T.T, cones.interior[None], cones.interior[None] @ T.T):
        np.testing.assert_allclose(cones.project(inside), inside, atol=1e-10)


def test_jacobian_matches_finite_differences(dims):
    cones = cones_of(dims)
    ((cone, rows),) = cones.kinds
    v = points(cones, 500)[:, rows]
    step = 1e-7 * np.random.default_rng(1).standard_normal(v.shape)
    difference = (cone.project(v + step) - cone.project(v - step)) / 2
    np.testing.assert_allclose((cone.jacobian(v) @ step[..., None])[..., 0], difference, atol=1e-12)
