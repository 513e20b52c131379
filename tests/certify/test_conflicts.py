"""Conflicts at size, each judged by an independent solve."""

import conflicts as models
import cvxpy as cp
import grids
import numpy as np
import pytest
import scipy.sparse as sp
from support import cone_data, count_solves

import torchrepair as tr
from torchrepair.certify.circuits import _Circuit
from torchrepair.certify.shrinking import Shrinking
from torchrepair.core.cone_dims import ConeDims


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
