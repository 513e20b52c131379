import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CONES, RandomCone, in_cone, plain_status

import torchrepair as tr

NORMS = {tr.L1: cp.norm1, tr.L2: cp.norm2, tr.SquaredL2: cp.sum_squares, tr.Linf: cp.norm_inf}
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=12)
seeds, metrics = st.integers(0, 10**6), st.sampled_from(list(NORMS))
pytestmark = pytest.mark.parametrize("kind", CONES)


@seeded
@given(seeds, metrics)
def test_a_convex_repair_is_least_solvable_and_final(kind, seed, metric):
    case = RandomCone(kind, seed)
    before = case.b.value.copy()
    result = tr.repair(case.problem, [case.b], metric())
    assert (
        np.array_equal(case.b.value, before)
        and case.x.value is None
        and case.problem.status is None
    )
    assert result.cost == pytest.approx(case.least(NORMS[metric]), rel=1e-3, abs=1e-6)
    result.apply()
    assert plain_status(case.problem) == "optimal"
    again = tr.repair(case.problem, [case.b], metric())
    assert again.status == "solvable" and np.array_equal(again.values[0], case.b.value)


@settings(seeded, max_examples=4)
@given(seeds, metrics)
def test_a_nonconvex_repair_is_solvable_and_final(kind, seed, metric):
    case = RandomCone(kind, seed)
    result = tr.repair(case.problem, metric=metric(), starts=3)
    assert result.cost <= case.least(NORMS[metric]) * (1 + 1e-3) + 1e-6
    result.apply()
    assert plain_status(case.problem) == "optimal"
    assert tr.repair(case.problem).status == "solvable"


@seeded
@given(seeds, metrics, st.integers(-5, 5), st.integers(-4, 4))
def test_scale_and_order_of_constraints_do_not_matter(kind, seed, metric, cone_scale, box_scale):
    case = RandomCone(kind, seed)
    x, box = case.x, 10.0**box_scale
    constraints = [
        box * x >= -box,
        *in_cone(kind, 10.0**cone_scale * (case.b - case.A @ x))[::-1],
        x / box <= 1 / box,
    ]
    result = tr.repair(cp.Problem(case.problem.objective, constraints), [case.b], metric())
    assert result.cost == pytest.approx(case.least(NORMS[metric]), rel=1e-3, abs=1e-6)
