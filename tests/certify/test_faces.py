"""Constraints with no interior. Whether each can be met is known from how it is built."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import cone_data, count_solves, point

import torchrepair as tr
from torchrepair.certify.optimality.attainment import is_attained
from torchrepair.conic.cones.exponential import Exponential
from torchrepair.conic.cones.power import Power
from torchrepair.conic.cones.second_order import SecondOrder
from torchrepair.conic.cones.semidefinite import Semidefinite
from torchrepair.conic.data import ConeDims
from torchrepair.solvers import Settings


def chain_equations(order, form, seed, last=1.0):
    """X₀₀ = 0, Xₖₖ = Xₖ₋₁,ₙ and Xₙ₋₁,ₙ = last. Each zero on the diagonal empties its row, and so
    makes the next: a PSD X exists only if `last` is 0. No `form` changes that."""
    rng = np.random.default_rng(seed)
    unit = np.eye(order)

    def entry(i, j):
        return (np.outer(unit[i], unit[j]) + np.outer(unit[j], unit[i])) / 2

    links = [entry(k, k) - entry(k - 1, -1) for k in range(1, order - 1)]
    A = np.array([entry(0, 0), *links, entry(-2, -1)])
    b = last * unit[-1]
    if "bounded" in form:
        A = np.append(A, [entry(-1, -1)], axis=0)
        b = np.append(b, 3)
    T = unit
    if "congruent" in form:
        T = rng.normal(size=(order, order))
    if "rotated" in form:
        T = np.linalg.qr(rng.normal(size=(order, order)))[0]
    if "rescaled" in form:  # and permuted
        T = np.diag(10 ** rng.uniform(-2, 2, order))[rng.permutation(order)]
    M = rng.normal(size=(len(b), len(b))) if "mixed" in form else np.eye(len(b))
    return M @ (T @ A @ T.T).reshape(len(b), -1), M @ b


def chain(A, b, *, priced=False, padding=0):
    X = cp.Variable((round(A.shape[1] ** 0.5),) * 2, PSD=True)
    constraints = [A @ cp.vec(X, order="C") == b]
    if padding:
        z = cp.Variable(padding)
        constraints += [z >= 0, z <= 1]
    return cp.Problem(cp.Minimize(cp.trace(X) if priced else 0), constraints)


def status(*constraints, objective=0):
    return tr.diagnose(cp.Problem(cp.Minimize(objective), list(constraints))).status


@pytest.mark.parametrize(
    ("order", "form", "seed", "priced", "padding"),
    [
        (4, "", 0, False, 0),
        (6, "", 0, False, 0),
        (6, "", 0, True, 500),
        (8, "mixed", 0, False, 5000),
        (12, "", 0, True, 0),
        (7, "congruent", 0, False, 0),
        (9, "congruent mixed", 0, True, 0),
        (12, "rotated mixed", 0, False, 0),
        (8, "bounded rotated mixed", 8, True, 0),
        (7, "bounded rotated mixed", 3, False, 0),  # only one eigenvalue of its point is tiny
        (8, "rescaled", 0, True, 0),
        (6, "rescaled mixed", 6, False, 0),  # nearly dependent equations feign an interior
        (12, "rescaled mixed", 17, True, 0),  # and so does balancing
        (11, "rescaled mixed", 25, False, 0),  # they keep its point well inside the cone
        (11, "rescaled mixed", 43, False, 0),  # they magnify the error of a face
    ],
)
def test_a_semidefinite_chain_is_not_solvable(order, form, seed, priced, padding):
    problem = chain(*chain_equations(order, form, seed), priced=priced, padding=padding)
    assert tr.diagnose(problem).status in ("ill_posed", "infeasible", "unknown")


def test_a_clean_chain_is_called_ill_posed():
    diagnosis = tr.diagnose(chain(*chain_equations(6, "", 0)))
    assert diagnosis.status == "ill_posed"
    assert "weakly infeasible" in diagnosis.message


@pytest.mark.parametrize("form", ["", "rotated mixed"])
def test_a_repair_and_the_layer_move_a_chain(form):
    A, values = chain_equations(6, form, 0)
    b = cp.Parameter(6, value=values)
    problem = chain(A, b)
    result = tr.repair(problem)
    assert result.status == "repaired"
    assert 0 < result.cost < 1e-3  # any loosening of X₀₀ = 0 is enough
    layer = tr.RepairLayer(problem, [b], problem.variables(), on_failure="mask")
    assert layer(torch.tensor(values)).status != "solvable"


@pytest.mark.parametrize("length", [4, 8, 12])
@pytest.mark.parametrize("kind", ["second-order", "power"])
def test_a_chain_of_squares_is_solvable_only_at_zero(length, kind):
    x = cp.Variable(length)
    links = cp.square(x[1:]) <= x[:-1]
    if kind == "power":
        links = cp.PowCone3D(x[:-1], np.ones(length - 1), x[1:], 0.5)
    assert status(links, x[0] <= 0, x[-1] >= 0.5) in ("ill_posed", "infeasible")
    assert status(links, x[0] <= 0, x[-1] >= 0) == "solvable"


@pytest.mark.parametrize(
    ("order", "form", "priced"),
    [
        (6, "", False),
        (12, "", True),
        (8, "congruent mixed", False),
        (12, "rotated mixed", True),
        (8, "rescaled", False),
    ],
)
def test_a_consistent_chain_is_solvable(order, form, priced):
    """The trace has multipliers only under a rotation, which leaves it as it is."""
    A, b = chain_equations(order, f"bounded {form}", order, last=0.0)
    assert tr.diagnose(chain(A, b, priced=priced)).status == "solvable"


@pytest.mark.parametrize(("order", "mixed"), [(3, False), (5, True), (40, False)])
def test_a_matrix_with_a_known_kernel_is_solvable(order, mixed):
    X = cp.Variable((order, order), PSD=True)
    v = np.random.default_rng(0).normal(size=order) if mixed else np.eye(order)[0]
    assert status(v @ X @ v == 0, cp.trace(X) == 1 + mixed * (v @ X @ v)) == "solvable"


_x = cp.Variable(3)
_center = np.array([1, 2, 2])
DEGENERATE = {
    "square": [_x[0] ** 2 <= 0],
    "square beside a far point": [_x[0] ** 2 <= 0, cp.log(_x[1]) >= 15 + _x[0]],
    "tangent balls": [cp.norm(_x) <= 1, cp.norm(_x - _center) <= 2],
    "tangent balls, squared": [cp.sum_squares(_x) <= 1, cp.sum_squares(_x - _center) <= 4],
    "apex": [cp.norm(_x - _center) <= 0],
    "entropy at a zero": [_x[0] == 0, cp.sum(_x) == 1, cp.sum(cp.entr(_x)) >= 0.1],
    "greatest entropy": [cp.sum(_x) == 1, cp.sum(cp.entr(_x)) >= np.log(3)],
    "tangent of exp": [cp.exp(_x[0]) <= 1 + _x[0]],
    "power at a zero": [cp.PowCone3D(*_x, 0.3), _x[0] == 0, _x[1] <= 2],
    "tangent of a power": [cp.PowCone3D(*_x, 0.3), 0.3 * _x[0] + 0.7 * _x[1] <= 1, _x[2] >= 1],
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_constraints_that_can_be_met_are_solvable(name):
    assert status(*DEGENERATE[name]) == "solvable"


@pytest.mark.parametrize(
    ("cone", "y", "inside", "outside"),
    [
        (SecondOrder(3), [5, 3, 4], [5, -3, -4], [5, 3, 4]),
        (Semidefinite(2), [1, 2**0.5, 1], [1, -(2**0.5), 1], [1, 0, 1]),
        (Exponential(), [-1, 1, np.exp(-2)], [2, 1, np.exp(2)], [0, 1, 1]),
        (Exponential(), [0, 1, 0], [-1, 0, 1], [0, 1, 1]),
        (Exponential(), [0, 0, 1], [-1, 0, 0], [-1, 0, 1]),
        (Power(0.5), [0.25, 1, -1], [4, 1, 2], [1, 1, 1]),
        (Power(0.3), [1, 0, 0], [0, 1, 0], [1, 1, 0]),
    ],
)
def test_a_face_holds_what_is_orthogonal_to_its_multiplier(cone, y, inside, outside):
    face = cone.exposed(np.array(y, float), 1e-3)
    _, entries, factors = face.remainder(face.start)
    assert face.normal(face.start) == pytest.approx(y)
    assert face.equations(face.start) @ inside == pytest.approx(0)
    assert abs(face.equations(face.start) @ outside).max() > 0.1
    assert (np.array(inside)[entries] * factors > 0).all()


def test_an_ordinary_corner_costs_no_solve(monkeypatch):
    """Maximize y in the unit discs around (±0.6, 0)."""
    disc = [[0, 0], [-1, 0], [0, -1]]
    data = cone_data(2 * disc, [1, -0.6, 0, 1, 0.6, 0], [0, -1], ConeDims(soc=(3, 3)))
    corner = point([0, 0.8], np.array([1, 0.6, -0.8, 1, -0.6, -0.8]) / 1.6)
    calls = count_solves(monkeypatch)
    assert is_attained(data, corner, Settings())[0]
    assert not calls


@pytest.mark.parametrize("floor", [1, 100, 1e4])
def test_a_badly_scaled_matrix_inequality_is_solvable(floor):
    """The pair (A, e₅) is controllable, so some X is feasible, and the trace bounds it."""
    A = np.diag([-0.005, -0.021, -0.05, -0.019, -0.019]) + np.diag([180, 8.8e-5, 0.45, 0.019], 1)
    X = cp.Variable((5, 5), symmetric=True)
    G = A @ X + np.eye(5)[:, 4:] @ cp.Variable((1, 5))
    constraints = [X >> floor * np.eye(5), G + G.T + 0.005 * X << 0]
    assert status(*constraints, objective=cp.trace(X)) == "solvable"
