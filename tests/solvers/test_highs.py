"""LPs on which HiGHS is easily made to take long."""

import cvxpy as cp
import highspy
import numpy as np
import pytest
from scipy.optimize import linprog
from support import assert_repaired, cone_data, count_solves

import torchrepair as tr
from torchrepair import solvers
from torchrepair.conic.data import ConeDims, Status
from torchrepair.frontend.compiled import CompiledProblem
from torchrepair.solvers.highs import HighsModel


def inseparable(seed, m=300, n=20):
    """Ax ≤ b asks a plane to part two classes of points that overlap. x has no bounds."""
    rng = np.random.default_rng(seed)
    points = rng.standard_normal((m, n)) * 10 ** rng.uniform(0, 4, n)
    return rng.choice([-1.0, 1.0], (m, 1)) * np.c_[points, np.ones(m)], -np.ones(m)


def by_highs(A, b, c):
    data = cone_data(A, b, c, ConeDims(nonneg=len(b)))
    return solvers.solve_with(solvers.BACK_ENDS["highs"], data, solvers.Settings())


@pytest.mark.parametrize("seed", range(4))
def test_an_lp_with_free_variables_is_called_infeasible(seed):
    A, b = inseparable(seed)
    zero = np.zeros(A.shape[1])
    assert linprog(zero, A, b, bounds=(None, None), method="highs-ipm").status == 2
    assert by_highs(A, b, zero).status[0] == Status.INFEASIBLE


def test_a_tiny_coefficient_is_kept():
    assert by_highs([[-1e-10]], [-1], [1]).x[0, 0] == pytest.approx(1e10)


def test_the_interior_point_method_takes_over_if_the_simplex_method_gives_up(monkeypatch):
    A, b = inseparable(0)
    data = cone_data(A, b, np.zeros(A.shape[1]), ConeDims(nonneg=len(b)))
    real = highspy.Highs.getModelStatus

    def undecided(highs):
        by_simplex = highs.getOptionValue("solver")[1] != "ipm"
        return highspy.HighsModelStatus.kUnknown if by_simplex else real(highs)

    monkeypatch.setattr(highspy.Highs, "getModelStatus", undecided)
    assert HighsModel(data, solvers.Settings()).run() == Status.FAILED
    assert HighsModel(data, solvers.Settings()).run_to_a_verdict() == Status.INFEASIBLE


def test_loose_bounds_cost_no_second_compilation_and_no_margin(monkeypatch):
    rng, x = np.random.default_rng(0), cp.Variable((30, 40))
    supply = cp.Parameter(30, value=np.full(30, 4.0))
    demand = cp.Parameter(40, value=rng.uniform(3, 4, 40))
    constraints = [cp.sum(x, 1) <= supply, cp.sum(x, 0) >= demand, x >= 0, x <= 1e15]
    problem = cp.Problem(cp.Minimize(cp.vdot(rng.uniform(1, 9, x.shape), x)), constraints)
    monkeypatch.delattr(CompiledProblem, "twin")
    calls = count_solves(monkeypatch)
    result = tr.repair(problem, progress=False)
    assert result.cost == pytest.approx(demand.value.sum() - 120) and len(calls) <= 6
    assert_repaired(problem, result)
