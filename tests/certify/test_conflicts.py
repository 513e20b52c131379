"""Conflicts at size, each judged by an independent solve."""

import conflicts as models
import cvxpy as cp
import grids
import numpy as np
import pytest
import scipy.sparse as sp
from support import cone_data, count_solves

import torchrepair as tr
from torchrepair.certify.iis.circuits import _Circuit
from torchrepair.certify.iis.conflict import Shrinking
from torchrepair.conic.data import ConeDims
from torchrepair.solvers import highs


def count_calls(monkeypatch, owner, name, calls):
    real = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or real(*a, **k))
    return calls


def entries_of(diagnosis):
    return [(constraint, k) for constraint, entries in diagnosis.conflict for k in entries]


def is_feasible(entries):
    chosen = {}
    for constraint, k in entries:
        chosen.setdefault(constraint.id, (constraint, []))[1].append(k)
    parts = [(c, cp.vec(c.expr, order="F")[k]) for c, k in chosen.values()]
    rules = [e == 0 if isinstance(c, cp.constraints.Equality) else e <= 0 for c, e in parts]
    problem = cp.Problem(cp.Minimize(0), rules)
    problem.solve(solver=cp.HIGHS)
    return problem.status == "optimal"


def assert_irreducible(diagnosis, samples=6):
    entries = entries_of(diagnosis)
    assert diagnosis.irreducible and not is_feasible(entries)
    for k in np.random.default_rng(0).permutation(len(entries))[:samples]:
        assert is_feasible(entries[:k] + entries[k + 1 :])


def test_storage_blames_its_three_rules_at_once(monkeypatch):
    problem, solves = models.storage(500), count_solves(monkeypatch)
    diagnosis = tr.diagnose(problem)
    assert len(solves) <= 2
    assert {id(c) for c, _ in diagnosis.conflict} == set(map(id, problem.constraints[-3:]))
    assert_irreducible(diagnosis)


@pytest.mark.parametrize("style", ["two rows", "abs", "flow variables"])
def test_a_congested_grid_however_it_is_written(style, monkeypatch):
    grid = grids.RandomGrid(300)
    grid.most, grid.rating = 3 * grid.most, grid.rating + 500
    power, angle = cp.Variable(len(grid.price)), cp.Variable(300)
    flow, rules = cp.multiply(grid.susceptance, grid.incidence @ angle), []
    if style == "flow variables":
        rules, flow = [(own := cp.Variable(flow.size)) == flow], own
    limits = (
        [cp.abs(flow) <= grid.rating]
        if style == "abs"
        else [flow <= grid.rating, -flow <= grid.rating]
    )
    rules += [grid.placed @ power - 4 * grid.load == grid.incidence.T @ flow, power <= grid.most]
    solves = count_solves(monkeypatch)
    diagnosis = tr.diagnose(cp.Problem(cp.Minimize(cp.sum_squares(power)), rules + limits))
    assert len(solves) < 60
    assert_irreducible(diagnosis)


def test_points_that_no_plane_separates():
    rng, w = np.random.default_rng(0), cp.Variable(12)
    signed = rng.normal(size=(1500, 12)) * rng.choice([-1, 1], (1500, 1))
    diagnosis = tr.diagnose(cp.Problem(cp.Minimize(0), [signed @ w >= 1]))
    assert len(entries_of(diagnosis)) == 13
    assert_irreducible(diagnosis)


def test_dependent_rows_are_not_taken_for_a_circuit():
    A = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])
    two = cone_data(A, -np.ones(4), np.zeros(2), ConeDims(nonneg=4))
    assert not _Circuit(two, np.ones(4), np.inf).has_full_rank()
    assert _Circuit(two, np.array([1.0, 1, 0, 0]), np.inf).has_full_rank()


def test_dense_rows_leave_memory_to_the_nonzeros(monkeypatch):
    widest, real = [0], sp.csr_array.__matmul__

    def product(left, right):
        out = real(left, right)
        widest.append(out.nnz if sp.issparse(out) else 0)
        return out

    monkeypatch.setattr(sp.csr_array, "__matmul__", product)
    assert tr.diagnose(models.pooling(600)).status == "infeasible"
    assert max(widest) < 50 * 600


def test_time_that_ends_the_search_leaves_the_best_conflict_so_far(monkeypatch):
    real = Shrinking.run

    def run(search):
        best = real(search)
        monkeypatch.setattr(type(search._subsystems.settings), "seconds_left", 0.0)
        return best

    monkeypatch.setattr(Shrinking, "run", run)
    diagnosis = tr.diagnose(models.storage(100))
    assert not diagnosis.irreducible and len(entries_of(diagnosis)) == 3


def test_a_long_conflict_shows_its_odd_constraints_first():
    lines = str(tr.diagnose(models.lander(12))).splitlines()
    target = next(k for k, line in enumerate(lines) if "r12 == [5000." in line)
    assert target < min(k for k, line in enumerate(lines) if "like it" in line)


def test_a_semidefinite_conflict_is_followed_onto_its_face():
    """X₀₀ = 0 forces X₀₁ = 0, so the second equation asks for X₂₂ = -1. With the third, a ray
    shows that, but the first two conflict without it."""
    X = cp.Variable((4, 4), PSD=True)
    rules = [X[0, 0] == 0, X[2, 2] + X[0, 1] == -1, X[1, 1] + X[3, 3] == 1]
    diagnosis = tr.diagnose(cp.Problem(cp.Minimize(0), rules))
    blamed = {id(c) for c, _ in diagnosis.conflict} & set(map(id, rules))
    assert diagnosis.irreducible and blamed == {id(rules[0]), id(rules[1])}


def test_progress_is_shown_on_request(capsys):
    tr.diagnose(models.storage(24), progress=True)
    assert "diagnose" in capsys.readouterr().err


def ramp(steps):
    """Every step's limit is needed, and each brings a row that the ray does not use."""
    x = cp.Variable(steps + 1)
    return cp.Problem(cp.Minimize(0), [x[0] == 0, cp.abs(cp.diff(x)) <= 1, x[-1] >= steps + 1])


def test_a_long_conflict_with_abs_is_proved_from_two_points(monkeypatch):
    points = count_calls(monkeypatch, _Circuit, "point_without", [])
    diagnosis = tr.diagnose(ramp(400))
    assert len(points) <= 2 and len(entries_of(diagnosis)) == 402
    assert_irreducible(diagnosis, samples=3)


@pytest.mark.parametrize("seed", range(6))
def test_rows_that_the_ray_leaves_unused_can_make_a_member_needless(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(8)
    A = rng.normal(size=(6, 8)) * (rng.random((6, 8)) < 0.6)
    size = [cp.norm_inf, cp.norm1][seed % 2]
    rules = [A @ x == 3 * rng.normal(size=6), size(x) <= 1, cp.abs(cp.diff(x)) <= 0.5]
    assert_irreducible(tr.diagnose(cp.Problem(cp.Minimize(0), rules)), samples=20)


def test_a_simplex_method_that_takes_too_many_pivots_gives_way(monkeypatch):
    monkeypatch.setattr(highs, "_TUNING", highs._Tuning(stall_rows=0, pivots=1, few_pivots_each=0))
    rng, w = np.random.default_rng(0), cp.Variable(6)
    diagnosis = tr.diagnose(cp.Problem(cp.Minimize(0), [rng.normal(size=(80, 6)) @ w >= 1]))
    assert len(entries_of(diagnosis)) == 7
    assert_irreducible(diagnosis)


def test_a_search_that_finds_no_conflict_takes_few_solves(monkeypatch):
    solves, x = count_solves(monkeypatch), cp.Variable(2)
    assert tr.diagnose(cp.Problem(cp.Maximize(x[0]), [x[1] <= x[0]])).status == "unbounded"
    assert len(solves) <= 7


def test_subsystems_that_only_just_meet_an_entropy_bound():
    """Interior-point solvers fail on many of them, unless they are asked for the deepest point."""
    A = np.random.default_rng(0).normal(size=(30, 200))
    x = cp.Variable(200)
    views, least = A @ x <= -0.1, np.log(200) - 0.1
    found = tr.diagnose(
        cp.Problem(cp.Minimize(0), [cp.sum(x) == 1, views, cp.sum(cp.entr(x)) >= least])
    )
    rows = next(np.ravel(indices) for constraint, indices in found.conflict if constraint is views)

    def entropy(rows):
        kept = [cp.sum(x) == 1, A[rows] @ x <= -0.1]
        return cp.Problem(cp.Maximize(cp.sum(cp.entr(x))), kept).solve(solver=cp.CLARABEL)

    assert entropy(rows) < least < min(entropy(np.delete(rows, k)) for k in range(len(rows)))
