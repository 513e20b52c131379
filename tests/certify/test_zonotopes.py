import itertools

import numpy as np
import pytest

from torchrepair.certify.boxes.zonotopes import Zonotope, rows_outside
from torchrepair.conic.cones.product import cones_of
from torchrepair.conic.data import ConeDims

DIMS = [
    ConeDims(nonneg=3),
    ConeDims(soc=(4,)),
    ConeDims(psd=(3,)),
    ConeDims(exp=1),
    ConeDims(power=(0.3,)),
    ConeDims(nonneg=1, soc=(3, 3), exp=1),
]


def holds(cones, centre, generators, radius=0.0, atol=0.0):
    zonotope = Zonotope(centre, generators, np.broadcast_to(radius, centre.shape))
    return ~rows_outside(cones, zonotope, atol).any(1)


@pytest.mark.parametrize("dims", DIMS)
@pytest.mark.parametrize(("k", "noise"), [(3, 0.0), (3, 0.3), (8, 0.3)])
def test_a_pass_means_that_every_corner_is_its_own_projection(dims, k, noise):
    rng = np.random.default_rng(0)
    cones = cones_of(dims)
    count = 30
    centre = cones.interior + 0.1 * rng.normal(size=(count, cones.size))
    size = np.geomspace(0.02, 2, count)[:, None]
    generators = size[..., None] / k * rng.normal(size=(count, cones.size, k))
    radius = noise * size * rng.random(centre.shape)
    signs = np.array(list(itertools.product((-1, 1), repeat=k)))
    corners = centre[:, None] + signs @ generators.mT
    corners += radius[:, None] * rng.choice([-1, 1], corners.shape)
    flat = corners.reshape(-1, cones.size)
    nearest = cones.project(flat)
    inside = (abs(nearest - flat) < 1e-12).reshape(count, -1).all(1)
    for unit in (1e-6, 1e6):
        passed = holds(cones, unit * centre, unit * generators, unit * radius)
        assert inside[passed].all() and passed.sum() > inside.sum() / 2 and not inside.all()
        assert noise or (passed == inside).all()


def test_equations_give_only_by_atol():
    cones = cones_of(ConeDims(zero=1))
    generators = np.array([1e-8, -1e-6])[:, None, None]
    assert holds(cones, np.zeros((2, 1)), generators, atol=2e-7).tolist() == [True, False]


@pytest.mark.parametrize("dims", DIMS)
def test_the_apex_is_not_strictly_inside_and_nan_is_nowhere(dims):
    cones = cones_of(dims)
    centre = np.array([[0.0], [1.0], [np.nan], [np.inf]]) * (cones.interior + 1e-3)
    none = np.zeros((4, cones.size, 0))
    assert holds(cones, centre, none).tolist() == [dims.polyhedral, True, False, False]
