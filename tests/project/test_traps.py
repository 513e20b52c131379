"""What our dependencies get wrong, or do in a surprising way."""

import copy

import cvxpy as cp
import known
import numpy as np
import pytest
import torch
from support import budget, closure_of, interval, tensor

import torchrepair as tr
from torchrepair.frontend.compiled import CompiledProblem
from torchrepair.frontend.layout import current_theta
from torchrepair.frontend.plain_status import default_solver


def test_sign_constraints_are_not_dropped(solver):
    """`CvxpyLayer(solver="MOREAU")` drops constraints such as x >= 0, so it gets our own solver."""
    x, point = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [x >= 0])
    assert tr.RepairLayer(problem, [point], [x], solver=solver)([-3, 4])[
        0
    ].tolist() == pytest.approx([0, 4], abs=1e-6)
    problem = cp.Problem(cp.Minimize(0), [x >= 0, x == point])
    assert tr.SolvabilityLoss(problem, [point], solver=solver)([-3, 4]).item() == pytest.approx(
        3 / np.sqrt(2)
    )


def test_an_unsolvable_element_gives_no_plausible_numbers(solver):
    """diffcp returns plausible numbers for an infeasible program, or raises for the whole batch."""
    x, price, low = cp.Variable(), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(price * x), [x >= low, low <= 1])
    layer = tr.RepairLayer(problem, [price, low], [x], repair=[], on_failure="mask", solver=solver)
    shared = tensor(0.5)
    out = layer([1, -1, 1], shared + torch.tensor([0, 0, 2]))
    out[0].sum().backward()
    assert out.status == ("solvable", "unrepairable", "unrepairable") and out[0][1:].isnan().all()
    assert shared.grad.item() == pytest.approx(1)


@pytest.mark.parametrize("gap", [1e-4, 1e-6])
def test_a_slight_infeasibility_is_seen(solver, gap):
    """At its defaults, SCS "solves" l ≤ x ≤ u with l - u = 1e-4, so every point is checked."""
    result = tr.repair(*interval(), values=[1 + gap, 1], solver=solver)
    assert result.status == "repaired" and result.cost == pytest.approx(gap, rel=1e-2)


def test_a_zero_in_the_matrix_still_has_a_gradient(solver):
    """diffcp drops explicit zeros, and has no power cone and no exact derivative in P. So we
    differentiate the KKT conditions ourselves, alike for every back end."""
    x, a = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [a @ x <= 0])
    value = tensor([1.0, 0.0])
    tr.RepairLayer(problem, [a], [x], solver=solver)(value)[0][0].backward()
    assert value.grad.tolist() == pytest.approx([0, -1], abs=1e-6)


def test_psd_entries_and_symmetric_parameters_keep_their_places(solver):
    """SCS orders the entries of a PSD block differently, and CVXPY stores a symmetric Parameter as
    a triangle under a new id."""
    X, C = cp.Variable((4, 4), PSD=True), cp.Parameter((4, 4), symmetric=True)
    layer = tr.RepairLayer(cp.Problem(cp.Minimize(cp.sum_squares(X - C))), [C], [X], solver=solver)
    M = tensor(np.random.default_rng(0).standard_normal((4, 4)))
    values, Q = torch.linalg.eigh(M + M.T)
    ours, exact = layer(M + M.T)[0], Q * values.relu() @ Q.T
    torch.testing.assert_close(ours, exact)
    torch.testing.assert_close(*(torch.autograd.grad(v[0, 2], M) for v in (ours, exact)))


def test_dtype_and_attributes_are_kept():
    """`CvxpyLayer` returns float64 for float32, and ignores the Parameters' attributes."""
    x, high = cp.Variable(), cp.Parameter(nonneg=True, name="high")
    problem = cp.Problem(cp.Maximize(x), [x <= high])
    out = tr.RepairLayer(problem, [high], [x])(torch.tensor([1.0, -1.0]))
    assert out[0].dtype == torch.float32 and out.status == ("solvable", "repaired")
    assert out.values[0].tolist() == pytest.approx([1, 0], abs=1e-6)
    with pytest.raises(tr.RepairError, match=r"element 1.*high breaks"):
        tr.RepairLayer(problem, [high], [x], repair=[])(torch.tensor([1.0, -1.0]))


def test_an_interior_point_ray_blames_no_innocent_constraint():
    """An interior-point method's ray is dense, so constraints are deleted until an IIS is left."""
    x = cp.Variable()
    constraints = [x >= 0, x <= 1, x >= 2]
    found = tr.diagnose(cp.Problem(cp.Minimize(0), constraints), solver="clarabel").conflict
    assert any(c is constraints[2] for c, _ in found) and all(
        c is not constraints[0] for c, _ in found
    )


def test_the_run_keeps_its_numbers_through_a_load_and_a_copy():
    """`Optimizer.load_state_dict` casts `state`, and `__getstate__` drops attributes."""
    low, loss = (
        torch.ones(2, dtype=torch.float16, requires_grad=True),
        tr.SolvabilityLoss(*budget()[:2]),
    )
    optimizer, fresh = tr.ProxPenaltyOptimizer([low]), tr.ProxPenaltyOptimizer([low])
    optimizer.step(closure_of(optimizer, lambda: loss(low, 1.0)))
    fresh.load_state_dict(optimizer.state_dict())
    for other in (fresh, copy.deepcopy(optimizer)):
        assert (other.status, other.cost, other.param_groups[0]["lam"]) == (
            "running",
            optimizer.cost,
            optimizer.param_groups[0]["lam"],
        )


def test_a_long_elementwise_product_compiles_in_linear_memory():
    """CVXPY compiles `multiply(parameter, x)` in memory that is quadratic in its size."""
    size = 60_000
    x, a = cp.Variable(size), cp.Parameter(size)
    model = CompiledProblem(cp.Problem(cp.Minimize(0), [cp.multiply(a, x[::-1]) <= 1]), [a])
    data = model.program().data(np.arange(size, dtype=float)[None])
    assert np.array_equal(data.A[0], np.arange(size))
    assert np.array_equal(data.structure.A.cols, np.arange(size)[::-1])


@pytest.mark.parametrize("name", known.CASES)
def test_a_program_that_stands_in_for_cvxpys_has_its_very_entries(name):
    """CVXPY takes longer to compile a small problem than we take to repair it. So the solver check
    runs on our own program, wherever that is CVXPY's entry for entry."""
    problem, parameters = known.CASES[name].build()
    compiled = CompiledProblem(problem, parameters)
    theta = current_theta(compiled.layouts)[None]
    ours = compiled.program().data(theta)
    assert default_solver(problem) == problem.get_problem_data(None)[1].solver.name()
    for solver in (cp.CLARABEL, cp.HIGHS):
        if compiled.is_as_cvxpy_has_it(theta, solver):
            theirs, A = (
                problem.get_problem_data(solver)[0],
                ours.structure.A.csc(ours.A[0], zeros=True),
            )
            assert np.array_equal(theirs["A"].indices, A.indices)
            for own, other in (
                (A.data, theirs["A"].data),
                (ours.b[0], theirs["b"]),
                (ours.c[0], theirs["c"]),
            ):
                assert own == pytest.approx(other, rel=1e-14, abs=0)


def test_a_qp_on_which_interior_point_steps_cycle():
    """Clarabel and moreau can both cycle on a small, well-posed QP."""
    A = np.array([[-1.00109, 1.32083], [0.36187, 0.31496], [0.14832, 0.55825]])
    b = np.array([-0.36169, -0.41277, 0.95613])
    u, matrix, bound = cp.Variable(2), cp.Parameter((3, 2)), cp.Parameter(3)
    objective = cp.Minimize(cp.sum_squares(u - np.array([0.5, 0])))
    problem = cp.Problem(objective, [matrix @ u <= bound, u >= -1, u <= 1])
    out = tr.RepairLayer(problem, [matrix, bound], [u], repair=[bound])(A, b)
    nearest = [0.5, 0] - A[1] * (A[1, 0] / 2 - b[1]) / (A[1] @ A[1])
    assert (A @ nearest <= b + 1e-12).all()
    assert out.status == "solvable" and out[0].numpy() == pytest.approx(nearest, abs=1e-6)
