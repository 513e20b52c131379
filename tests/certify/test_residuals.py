import numpy as np
import pytest
from support import cone_data, point

from torchrepair.certify.infeasibility.rays import checked_direction, checked_ray
from torchrepair.certify.residuals import residual_error
from torchrepair.conic.data import ConeDims


def interval(low, high, unit=1.0):
    """Minimize x subject to low ≤ x ≤ high, with the first row in other units."""
    return cone_data([[-unit], [1]], [-unit * low, high], [1], ConeDims(nonneg=2))


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize(
    ("x", "y", "passes"),
    [
        (1, [1, 0], True),
        (1 - 1e-9, [1, 0], True),
        (1 - 1e-5, [1, 0], False),  # infeasible
        (1.5, [1, 0], False),  # a gap
        (1, [1.001, 0], False),  # dual infeasible
        (2, [0, -1], False),  # a maximizer, with a negative multiplier
    ],
)
def test_each_condition_is_checked_in_any_units(unit, x, y, passes):
    error = residual_error(interval(1, 2, unit), point([x], [y[0] / unit, y[1]]), 1e-7)
    assert (error[0] <= 1) == passes


def test_large_terms_that_cancel_excuse_no_violation():
    data = cone_data([[1, -1], [-1, 1]], [0, -0.1], [0, 0], ConeDims(nonneg=2))
    assert residual_error(data, point([1e9, 1e9], [0, 0]), 1e-7)[0] > 1


@pytest.mark.parametrize(
    ("high", "y", "passes"),
    [(1, [1, 1], True), (1, [1, 1.001], False), (3, [1, 1], False), (3, [-1, -1], False)],
)
def test_only_a_true_farkas_ray_passes(high, y, passes):
    assert checked_ray(interval(2, high), np.array([y], float)).any() == passes


@pytest.mark.parametrize(("d", "passes"), [([1, 0], True), ([1, 0.1], False), ([-1, 0], False)])
def test_only_a_true_direction_passes(d, passes):
    data = cone_data([[-1, 0], [0, 1]], [0, 1], [-1, 0], ConeDims(nonneg=2))
    assert checked_direction(data, np.array([d], float)).any() == passes
