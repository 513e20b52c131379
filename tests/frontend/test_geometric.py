"""Geometric programs, judged by closed forms and by CVXPY's own gp=True."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import tensor

import torchrepair as tr


def box(unit=1.0):
    """An area of 4 does not fit in a square of side 1."""
    sides = cp.Variable(2, pos=True, name="sides")
    area = cp.Parameter(pos=True, name="area", value=4 * unit**2)
    longest = cp.Parameter(2, pos=True, name="longest", value=[unit, unit])
    constraints = [sides[0] * sides[1] >= area, sides <= longest]
    return cp.Problem(cp.Minimize(cp.sum(sides)), constraints), area, longest, sides


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_repair_is_measured_in_logarithms_and_reported_in_units(unit):
    problem, _, longest, sides = box(unit)
    result = tr.repair(problem, [longest], tr.L2(), gp=True)
    assert result.optimal and result.cost == pytest.approx(np.sqrt(2) * np.log(2), rel=1e-3)
    assert result.values[0].tolist() == pytest.approx([2 * unit] * 2, rel=1e-3)
    assert result.solution[sides].tolist() == pytest.approx([2 * unit] * 2, rel=1e-2)
    assert result.objective == pytest.approx(4 * unit, rel=1e-3)
    result.apply()
    problem.solve(gp=True, solver=cp.CLARABEL)
    assert problem.status == "optimal"


@settings(derandomize=True, database=None, deadline=None, max_examples=10)
@given(st.integers(0, 10**6))
def test_posynomial_limits_against_a_model_written_by_hand(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(2, pos=True)
    powers = rng.integers(-2, 3, (4, 2, 2)).astype(float)
    rows = cp.hstack([sum(x[0] ** a * x[1] ** b for a, b in row) for row in powers])
    limit, factor = (
        cp.Parameter(4, pos=True, value=rng.uniform(0.3, 2, 4)),
        cp.Variable(4, pos=True),
    )
    inside = [x <= 3, x >= 1 / 3]
    by_hand = [rows <= cp.multiply(limit, factor), factor >= 1, *inside]
    least = np.log(cp.Problem(cp.Minimize(cp.prod(factor)), by_hand).solve(cp.CLARABEL, gp=True))
    problem = cp.Problem(cp.Minimize(x[0]), [rows <= limit, *inside])
    result = tr.repair(problem, gp=True)
    assert result.cost == pytest.approx(least, rel=1e-3, abs=1e-6)
    result.apply()
    problem.solve(cp.CLARABEL, gp=True)
    assert problem.status == "optimal" and tr.repair(problem, gp=True).status == "solvable"


def test_bounds_of_a_metric_are_in_the_users_units():
    problem, _, longest, _ = box()
    result = tr.repair(problem, [longest], tr.L2(upper=[1.25, 10]), gp=True)
    assert result.values[0].tolist() == pytest.approx([1.25, 3.2], rel=1e-3)


def test_diagnose_and_relax():
    problem, *_ = box()
    fits, short = problem.constraints
    assert tr.diagnose(problem, gp=True).conflict == [(fits, [0]), (short, [0, 1])]
    result = tr.repair(*tr.relax(problem, [fits], gp=True), gp=True)
    assert result.values[0].item() == pytest.approx(4, rel=1e-3)


def test_the_flag_is_suggested():
    for call in (tr.repair, tr.diagnose):
        with pytest.raises(ValueError, match="gp=True"):
            call(box()[0])


def test_the_layer():
    problem, area, longest, sides = box()
    layer = tr.RepairLayer(problem, [area, longest], [sides], gp=True, repair=[longest])
    areas = tensor([0.25, 4.0])
    out = layer(areas, torch.ones(2))
    assert out.repaired.tolist() == [False, True]
    assert out[0].detach().numpy() == pytest.approx(np.array([[0.5, 0.5], [2, 2]]), rel=1e-2)
    out[0].sum().backward()  # of 2 √area
    assert areas.grad.tolist() == pytest.approx([2, 0.5], rel=1e-2)


x, X = cp.Variable(2, pos=True), cp.Variable((2, 2), pos=True)
ATOMS = {
    "cumprod": lambda: cp.cumprod(x),
    "diff_pos": lambda: cp.diff_pos(x[1], x[0]) ** -1,
    "eye_minus_inv": lambda: cp.eye_minus_inv(X),
    "gmatmul": lambda: cp.gmatmul(np.array([[1.0, -2], [0.5, 1]]), x),
    "one_minus_pos": lambda: cp.one_minus_pos(x) ** -1,
    "pf_eigenvalue": lambda: cp.pf_eigenvalue(X),
    "prod": lambda: cp.prod(x),
    "resolvent": lambda: cp.resolvent(X, 2),
}


@pytest.mark.parametrize("name", ATOMS)
def test_an_atom_of_geometric_programs(name):
    x.value, X.value = np.array([0.3, 0.8]), np.array([[0.1, 0.3], [0.2, 0.4]])
    size, limit = cp.sum(ATOMS[name]()), cp.Parameter(pos=True, value=0.01)
    problem = cp.Problem(cp.Minimize(1), [size <= limit, x == x.value, X.value == X])
    assert tr.diagnose(problem, gp=True).status == "infeasible"
    assert tr.repair(problem, gp=True).values[0].item() == pytest.approx(size.value, rel=1e-3)


def test_an_integer_variable_is_refused():
    count = cp.Variable(pos=True, integer=True, name="count")
    with pytest.raises(ValueError, match="count is an integer"):
        tr.diagnose(cp.Problem(cp.Minimize(count), [count >= 2.2, count <= 2.8]), gp=True)
