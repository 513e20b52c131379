"""The lower bound where a function of the parameters is a right-hand side."""

import cvxpy as cp
import numpy as np
import pytest

import torchrepair as tr
from torchrepair.frontend.lift import Range, range_of

S = np.diag([0.04, 0.09, 0.16]) + 0.01
LEAST_VARIANCE = 1 / np.linalg.inv(S).sum()


@pytest.mark.parametrize("metric", [tr.L1(), tr.SquaredL2(relative=True)])
@pytest.mark.parametrize(
    ("bound", "start", "signs", "least"),
    [
        (cp.square, 0.05, {"nonneg": True}, LEAST_VARIANCE**0.5),
        (cp.square, 0.05, {}, LEAST_VARIANCE**0.5),
        (lambda p: 1 / p, 50.0, {"pos": True}, 1 / LEAST_VARIANCE),
        (lambda p: cp.exp(p) - 1, 0.01, {}, np.log1p(LEAST_VARIANCE)),
    ],
)
def test_a_monotone_bound_in_one_number_is_proved(bound, start, signs, least, metric):
    w, p = cp.Variable(3), cp.Parameter(value=start, **signs)
    problem = cp.Problem(cp.Maximize(w[2]), [cp.quad_form(w, S) <= bound(p), cp.sum(w) == 1])
    result = tr.repair(problem, metric=metric)
    cost = (least / start - 1) ** 2 if metric.relative else abs(least - start)
    assert result.optimal and result.lower_bound <= cost <= result.cost * (1 + 1e-7)


def test_a_local_minimum_is_not_proved():
    """The nearer repair lies beyond the hump, at p = -1."""
    x, p = cp.Variable(), cp.Parameter(value=0.3)
    bound = cp.maximum(0.1 * cp.abs(p), cp.square(p) * cp.pos(-p))
    result = tr.repair(cp.Problem(cp.Minimize(0), [x >= 1, x <= bound]), starts=1)
    assert result.lower_bound <= 1.3


@pytest.mark.parametrize(
    "function",
    [
        cp.square,
        cp.inv_pos,
        cp.entr,
        cp.cumprod,
        lambda p: 1 / p,
        lambda p: p[0] * p[1] - cp.sqrt(p[2]),
        lambda p: cp.abs(p - 1) / cp.sum(p),
        lambda p: np.array([1.0, -1, 2]) @ cp.exp(p),
        lambda p: -2 * cp.log(p) + p**3,
    ],
)
def test_a_range_holds_every_value(function):
    rng = np.random.default_rng(0)
    p = cp.Parameter(3)
    expression = function(p)
    for shift in (-2, 0, 0.5, 1, 3):
        low, high = np.sort(shift + rng.uniform(-1, 1, (2, 3)), axis=0)
        with np.errstate(all="ignore"):
            found = range_of(expression, {p.id: Range(low, high)})
            for _ in range(20 if found else 0):
                p.value = rng.uniform(low, high)
                assert np.all((found.low <= expression.value) & (expression.value <= found.high))
