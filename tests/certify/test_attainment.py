"""On xy ≥ 1, written as ‖(x - y, 2)‖ ≤ x + y."""

import numpy as np
import pytest
from support import cone_data, point

from torchrepair.certify.interior import has_interior
from torchrepair.certify.optimality.attainment import is_attained
from torchrepair.conic.data import ConeDims
from torchrepair.conic.systems import systems_of
from torchrepair.solvers import Settings


def hyperbola(price):
    """Minimize x + price y."""
    return cone_data([[-1, -1], [-1, 1], [0, 0]], [0, 0, 2], [1, price], ConeDims(soc=(3,)))


def solution(price):
    root = np.sqrt(price)
    return point([root, 1 / root], [(1 + price) / 2, (1 - price) / 2, -root])


@pytest.mark.parametrize("price", [1, 1e-3, 1e-6])
def test_a_far_solution_is_attained(price):
    assert is_attained(hyperbola(price), solution(price), Settings())[0]


@pytest.mark.parametrize("price", [1e-8, 1e-12])
def test_a_point_on_its_way_to_infinity_is_not(price):
    assert not is_attained(hyperbola(0), solution(price), Settings())[0]


def test_only_the_dual_of_the_unattained_problem_lacks_an_interior():
    data = hyperbola(0)
    found = [has_interior(system, data, Settings())[0] for system in systems_of(data.structure)]
    assert found == [True, False]
