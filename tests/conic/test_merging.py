"""Merging a row's own variables changes no solution. Clarabel on the whole program is the judge."""

import cvxpy as cp
import numpy as np
import pytest
from support import cone_data

from torchrepair.conic.data import ConeDims
from torchrepair.conic.merging import Merging
from torchrepair.solvers import Settings, solve


@pytest.mark.parametrize(("bound", "binds"), [(10.0, False), (0.05, True)])
def test_the_smaller_program_has_the_same_solution_unless_a_bound_binds(bound, binds):
    rng, rows, each = np.random.default_rng(0), 8, 20
    count = rows * each
    own = np.kron(np.eye(rows), np.ones(each)) * rng.standard_normal(count)
    A = np.block([[rng.standard_normal((rows, 2)), own], [np.zeros((count, 2)), np.eye(count)]])
    b = np.append(rng.standard_normal(rows) - 2, np.full(count, bound))
    curvature, c = np.append([0, 1], rng.uniform(1, 2, count)), 0.1 * rng.standard_normal(count + 2)
    merging = Merging(cone_data(A, b, c, ConeDims(zero=3, nonneg=len(b) - 3), np.diag(curvature)))
    assert merging.pays and merging.smaller().structure.n == 2 + rows
    found, holds = merging.expanded(solve(merging.smaller(), Settings()))
    assert holds[0] != binds

    if not binds:
        x = cp.Variable(count + 2)
        constraints = [A[:3] @ x == b[:3], A[3:] @ x <= b[3:]]
        cp.Problem(cp.Minimize(curvature @ x**2 / 2 + c @ x), constraints).solve(solver=cp.CLARABEL)
        assert found.x[0] == pytest.approx(x.value, abs=1e-5)
        assert found.y[0] == pytest.approx(
            np.concatenate([c.dual_value for c in constraints]), abs=1e-5
        )
