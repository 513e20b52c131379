import cvxpy as cp
import numpy as np
import pytest
from support import assert_repaired

import torchrepair as tr

x, X = cp.Variable(3), cp.Variable((2, 2), symmetric=True)


@pytest.mark.parametrize(
    ("soft", "hard", "least"),
    [
        (x <= 1, x == [2, 0, 3], 3),
        (x >= 1, x == [2, 0, 3], 1),
        (x == 1, x >= [2, 0, 3], 3),
        (cp.NonNeg(x), x == [-2, 0, 3], 2),
        (cp.Zero(x), x == [-2, 0, 3], 5),
        (cp.norm(x) <= 1, x == [3, 4, 0], 4),
        (cp.SOC(x[0], x[1:]), x == [1, 3, 4], 4),
        (X >> 0, np.array([[1, 3], [3, 1]]) == X, 2),
        (cp.ExpCone(x[0], x[1], x[2]), x == [1, 0, 0], 1),
        (cp.PowCone3D(x[0], x[1], x[2], 0.3), x == [1, 1, 3], 2),
        (cp.PowConeND(x[:2], x[2], np.array([0.3, 0.7])), x == [1, 1, 3], 2),
    ],
)
def test_each_kind_of_constraint_gives_by_its_shift(soft, hard, least):
    problem = cp.Problem(cp.Minimize(0), [soft, hard])
    relaxed, shifts = tr.relax(problem, [soft])
    assert (
        relaxed.constraints[1] is hard and not problem.parameters() and not np.any(shifts[0].value)
    )
    result = tr.repair(relaxed, shifts)
    assert result.cost == pytest.approx(least, rel=1e-5)
    assert_repaired(relaxed, result)


def test_the_report_speaks_of_the_users_constraints():
    y, need = cp.Variable(3, name="y"), cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Minimize(0), [(y <= 1).set_label("capacity"), y[1] >= need])
    text = str(tr.repair(*tr.relax(problem), tr.SquaredL2()))
    assert "capacity[1]" in text and "#1: " in text and "y[1]" in text


def test_constraints_left_out_stay_hard():
    constraints = [x <= 1, x >= 2, cp.sum(x) <= 9]
    assert (
        tr.repair(*tr.relax(cp.Problem(cp.Minimize(0), constraints), constraints[2:])).status
        == "unrepairable"
    )
