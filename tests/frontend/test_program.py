"""The compiled program is the user's problem: the same optimum, variables and duals."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from support import interval

import torchrepair as tr
from torchrepair.frontend import compiled

RNG = np.random.default_rng(0)
M = RNG.standard_normal((3, 3))


def matrix_parameter():
    X, C = cp.Variable((2, 3)), cp.Parameter((2, 3), value=M[:2])
    return cp.Minimize(cp.sum_squares(X - C)), [X >= 0, cp.sum(X, axis=0) == 1]


def three_dimensions():
    X, C = cp.Variable((2, 3, 2)), cp.Parameter((2, 3, 2), value=RNG.standard_normal((2, 3, 2)))
    return cp.Minimize(cp.sum_squares(X - C)), [X <= 0.3]


def semidefinite():
    X, C = cp.Variable((3, 3), symmetric=True), cp.Parameter((3, 3), symmetric=True, value=M + M.T)
    return cp.Maximize(cp.trace(C @ X)), [X >> 0, cp.trace(X) == 1]


def cones_by_row():
    X, t = cp.Variable((2, 3)), cp.Parameter(2, value=[1.0, 2.0])
    return cp.Maximize(cp.sum(cp.multiply(M[:2], X))), [cp.SOC(t, X, axis=1)]


def exponential_and_power():
    x, z, p = cp.Variable(2), cp.Variable(3), cp.Parameter(2, value=[2.0, 3.0])
    constraints = [cp.ExpCone(x, np.ones(2), p), cp.PowCone3D(z[0], z[1], z[2], 0.3), z[:2] <= p]
    return cp.Maximize(cp.sum(x) + z[2]), constraints


def general_power():
    x, z, p = cp.Variable(3), cp.Variable(), cp.Parameter(3, value=[1.0, 2.0, 3.0])
    return cp.Maximize(z), [x <= p, cp.PowConeND(x, z, np.array([0.2, 0.3, 0.5]))]


def attributes():
    high, D = (
        cp.Parameter(3, value=[0.1, 2, 3]),
        cp.Parameter((3, 3), diag=True, value=np.diag([1.0, -2, 3])),
    )
    x, Y = cp.Variable(3, bounds=[-1, high]), cp.Variable((3, 3), diag=True)
    Z = cp.Variable((3, 3), sparsity=([0, 2], [1, 0]))
    return cp.Minimize(
        cp.sum_squares(x - D @ np.ones(3)) + cp.sum_squares(Y - M) + cp.sum_squares(Z - M)
    ), []


def sparse_data():
    S, x = cp.Parameter((3, 3), sparsity=([0, 1, 2], [2, 0, 1])), cp.Variable(3)
    S.value_sparse = sp.coo_array(([1.0, 2, 3], ([0, 1, 2], [2, 0, 1])))
    return cp.Minimize(cp.norm(x)), [S @ x >= 1, sp.eye_array(3) @ x <= 5]


def parametric_quadratic():
    P, x = cp.Parameter((3, 3), PSD=True, value=M @ M.T), cp.Variable(3)
    return cp.Minimize(cp.quad_form(x, P)), [cp.sum(x) == 1]


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
@pytest.mark.parametrize(
    "build",
    [
        matrix_parameter,
        three_dimensions,
        semidefinite,
        cones_by_row,
        exponential_and_power,
        general_power,
        attributes,
        sparse_data,
        parametric_quadratic,
    ],
)
def test_solution_matches_cvxpy(build, solver):
    problem = cp.Problem(*build())

    def dense(value):
        return value.toarray() if sp.issparse(value) else np.array(value)

    duals = [v for c in problem.constraints if build is not general_power for v in c.dual_variables]
    wanted = [*problem.variables(), *duals]
    layer = tr.RepairLayer(problem, problem.parameters(), wanted, solver=solver)
    out = layer(*(torch.tensor(dense(p.value)) for p in problem.parameters()))
    result = tr.repair(problem, solver=solver)
    problem.solve(solver=cp.CLARABEL)
    assert out.status == result.status == "solvable"
    assert result.objective == pytest.approx(problem.value, abs=1e-6)
    for variable, value in zip(wanted, out, strict=True):
        np.testing.assert_allclose(value, dense(variable.value).reshape(variable.shape), atol=2e-4)


def test_a_constant_that_breaks_dpp_follows_its_value():
    x, Sigma = cp.Variable(2), cp.Parameter((2, 2), PSD=True, value=np.eye(2))
    least = cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Minimize(0), [cp.quad_form(x, Sigma) <= 1, x[0] >= least])
    loss, layer = (
        tr.SolvabilityLoss(problem, [least]),
        tr.RepairLayer(problem, [least], [x], metric=tr.L1()),
    )
    assert loss(2.0) > 0.1
    assert layer(2.0).cost == pytest.approx(1, rel=1e-5) == tr.repair(problem, [least]).cost
    Sigma.value = np.array([[0.2, 0.1], [0.1, 0.3]])
    assert loss(2.0) == 0
    assert layer(2.0).status == "solvable"


def test_a_new_value_of_a_dpp_constant_needs_no_compilation(monkeypatch):
    problem, (low, high) = interval()
    high.value = 1.0
    loss = tr.SolvabilityLoss(problem, [low])
    monkeypatch.setattr(compiled, "canonicalize", None)
    assert loss(3.0) == pytest.approx(2 / np.sqrt(2))
    high.value = 2.0
    assert loss(3.0) == pytest.approx(1 / np.sqrt(2))


def test_constants_in_exponents_and_variable_bounds():
    power, cap, least = cp.Parameter(value=2.0), cp.Parameter(value=3.0), cp.Parameter(value=5.0)
    x = cp.Variable(bounds=[0, cap])
    assert tr.repair(
        cp.Problem(cp.Minimize(power * power * x), [x >= least]), [least]
    ).cost == pytest.approx(2)
    assert tr.repair(cp.Problem(cp.Minimize(x), [x >= least]), [cap]).cost == pytest.approx(2)
