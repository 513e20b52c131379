"""Sparse factors are accurate, and none is begun that could pass the deadline."""

import time

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from support import tensor

import torchrepair as tr
from torchrepair.conic import factors


def saddle(A, deadline):
    m, n = A.shape
    upper = sp.block_array([[sp.eye_array(n), A.T], [None, sp.eye_array(m)]], format="csc")
    upper.sort_indices()
    upper.data[upper.indptr[1:] - 1] = 0
    return factors.Sparse(upper, np.repeat([1.0, -1.0], [n, m]), deadline)


@pytest.fixture
def lus(monkeypatch):
    calls, real = [], factors.splu
    monkeypatch.setattr(factors, "splu", lambda matrix: calls.append(matrix) or real(matrix))
    return calls


@pytest.mark.parametrize("seconds", [10, np.inf])
def test_hubs_are_factored_in_good_time_and_get_no_lu(seconds, lus):
    """The LDLᵀ takes hundredths of a second here, and an LU takes many seconds."""
    rng = np.random.default_rng(0)
    A = sp.vstack(
        [sp.eye_array(6000), sp.random_array((200, 6000), density=0.02, random_state=rng)]
    )
    b = rng.normal(size=6200)
    rhs = np.append(np.zeros(6000), b)[None]
    x = saddle(A, time.monotonic() + seconds).least_squares(rhs)[0, :6000]
    assert not lus and abs(A.T @ (A @ x - b)).max() < 1e-5


def test_no_lu_is_begun_after_the_deadline(lus, monkeypatch):
    A, rhs = sp.csr_array([[1.0], [1.0]]), np.array([[0, 1.0, 3.0]])
    deadline = time.monotonic() + 100
    early, late = saddle(A, deadline), saddle(A, deadline)
    assert early.least_squares(rhs)[0, 0] == pytest.approx(2) and len(lus) == 1
    monkeypatch.setattr(factors.time, "monotonic", lambda: deadline + 1)
    assert late.least_squares(rhs)[0, 0] == pytest.approx(2) and len(lus) == 1


def test_an_ill_conditioned_chain_has_its_true_gradient():
    """A double integrator's KKT matrix has eigenvalues under the shift of the LDLᵀ."""
    steps = 400
    x, u, end = cp.Variable(steps + 2), cp.Variable(steps), cp.Parameter()
    constraints = [cp.diff(x, 2) == u, x[:2] == 0, x[-1] == end]
    problem = cp.Problem(cp.Minimize(steps**3 * cp.sum_squares(u)), constraints)
    value = tensor(1.0)
    middle = tr.RepairLayer(problem, [end], [x], repair=[])(value)[0][steps // 2]
    middle.backward()
    assert value.grad.item() == pytest.approx(middle.item(), rel=1e-2)  # x is linear in `end`
