import cvxpy as cp
import known
import numpy as np
import pytest
import spacecraft
from scipy.optimize import linprog
from support import CONES, ILL_POSED, RandomCone, count_solves, plain_status

import torchrepair as tr
from torchrepair.certify.iis import conflict


def diagnose(*constraints, objective=0, **options):
    return tr.diagnose(cp.Problem(cp.Minimize(objective), constraints), **options)


def blamed(diagnosis, constraints):
    assert diagnosis.status == "infeasible" and diagnosis.irreducible
    place = {id(c): k for k, c in enumerate(constraints)}
    return {place.get(id(c), str(c)): indices for c, indices in diagnosis.conflict}


@pytest.mark.parametrize("objective", [cp.sum, cp.sum_squares, cp.norm2])
def test_only_the_guilty_entries_are_blamed(objective, solver):
    x = cp.Variable(20)
    constraints = [x >= 0, x <= 1, x[7] >= 2]
    assert blamed(diagnose(*constraints, objective=objective(x), solver=solver), constraints) == {
        1: [7],
        2: [0],
    }


def test_matrix_entries_and_nonlinear_constraints():
    X = cp.Variable((3, 4))
    constraints = [cp.abs(X) <= 1, cp.norm(X, axis=0) <= 5, cp.exp(X[0]) <= 9, X[2, 1] >= 2]
    assert blamed(diagnose(*constraints), constraints) == {0: [(2, 1)], 3: [0]}


def test_a_cone_constraint_is_blamed_by_its_cone():
    X = cp.Variable((2, 3))
    constraints = [cp.SOC(np.array([9.0, 1, 9]), X), X[0] >= 2]
    assert blamed(diagnose(*constraints), constraints) == {0: [1], 1: [1]}


def test_attributes_can_be_part_of_a_conflict():
    x, y = cp.Variable(3, nonneg=True, name="x"), cp.Variable(2, bounds=[0, 4], name="y")
    constraints = [x[1] + 5 <= y[0]]
    assert blamed(diagnose(*constraints), constraints) == {0: [0], "0.0 <= x": [1], "y <= 4.0": [0]}
    X = cp.Variable((2, 2), PSD=True)
    diagnosis = diagnose(X[1, 1] == -1)
    assert [type(c).__name__ for c, _ in diagnosis.conflict] == ["Equality", "PSD"]


def test_domains_are_blamed_on_their_owner():
    x = cp.Variable(2, name="x")
    constraints = [cp.sqrt(x) >= -1, x[1] <= -1]
    assert blamed(diagnose(*constraints), constraints) == {0: [1], 1: [0]}
    assert blamed(diagnose(constraints[1], objective=-cp.sum(cp.log(x))), constraints) == {
        1: [0],
        "0.0 <= x": [1],
    }


@pytest.mark.parametrize("seed", range(8))
def test_random_lp_conflicts_are_irreducible(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((40, 6)) * (rng.random((40, 6)) < 0.5), rng.standard_normal(40)
    A, b = A * (scale := 10 ** rng.uniform(-3, 3, 40))[:, None], b * scale
    diagnosis = diagnose(A @ cp.Variable(6) <= b)
    ((_, rows),) = diagnosis.conflict

    def feasible(rows):
        return linprog(np.zeros(6), A[rows], b[rows], bounds=(None, None)).status == 0

    assert diagnosis.irreducible and not feasible(rows)
    assert all(feasible([r for r in rows if r != dropped]) for dropped in rows)


@pytest.mark.parametrize("kind", CONES)
@pytest.mark.parametrize("seed", range(4))
def test_random_cones_agree_with_cvxpy(kind, seed):
    problem = RandomCone(kind, seed).problem
    diagnosis = tr.diagnose(problem)
    assert (
        diagnosis.status
        == {"optimal": "solvable", "infeasible": "infeasible"}[plain_status(problem)]
    )
    if diagnosis.conflict:
        assert (
            plain_status(cp.Problem(cp.Minimize(0), [c for c, _ in diagnosis.conflict]))
            == "infeasible"
        )


def test_the_spacecraft_lacks_fuel_or_thrust():
    problem, _ = spacecraft.landing()
    diagnosis = tr.diagnose(problem)
    assert (
        plain_status(cp.Problem(cp.Minimize(0), [c for c, _ in diagnosis.conflict])) == "infeasible"
    )
    assert all(variable.value is None for variable in problem.variables())


def test_a_conflict_cut_short_is_not_called_irreducible(monkeypatch):
    real, x = conflict.deletion_filter, cp.Variable(5)

    def out_of_time(subsystems, *members):
        subsystems.settings = type(subsystems.settings)(deadline=0)
        return real(subsystems, *members)

    monkeypatch.setattr(conflict, "deletion_filter", out_of_time)
    diagnosis = diagnose(cp.norm(x) <= 1, x >= 1)
    assert diagnosis.status == "infeasible" and not diagnosis.irreducible
    assert diagnose(x >= 1, x <= 0, time_limit=0).status == "unknown"


@pytest.mark.parametrize("curved", [False, True])
def test_an_unbounded_direction_is_sparse_and_valid(curved):
    x, y = cp.Variable(10), cp.Variable((2, 2))
    constraints = [
        x >= 0,
        x[3] <= 2 * y[0, 1],
        x[4:] <= 1,
        x[:3] <= 1,
        cp.norm(y[1]) <= 1 if curved else y[1] == 0,
    ]
    diagnosis = tr.diagnose(cp.Problem(cp.Maximize(cp.sum(x)), constraints))
    assert diagnosis.status == "unbounded"
    np.testing.assert_allclose(diagnosis.direction[x], np.eye(10)[3], atol=1e-7)
    np.testing.assert_allclose(diagnosis.direction[y], [[0, 0.5], [0, 0]], atol=1e-7)
    assert sum(map(np.count_nonzero, diagnosis.direction.values())) == 2


def test_infeasible_comes_before_unbounded():
    assert tr.diagnose(known.both_at_once()[0]).status == "infeasible"
    assert tr.diagnose(known.singular_portfolio()[0]).status == "unbounded"


@pytest.mark.parametrize("name", ILL_POSED)
def test_ill_posed_problems(name):
    diagnosis = tr.diagnose(ILL_POSED[name])
    assert diagnosis.status == "ill_posed"
    assert ("weakly infeasible" in diagnosis.message) == name.startswith("weakly")


@pytest.mark.parametrize("seed", range(6))
def test_badly_scaled_is_solvable(seed):
    assert tr.diagnose(known.unstable_control(seed)[0]).status == "solvable"


def test_well_posed_neighbours_of_ill_posed_problems():
    x, X, p = cp.Variable(), cp.Variable((2, 2), PSD=True), cp.Parameter(value=2.0)
    for diagnosis in (
        diagnose(x <= 15, objective=cp.exp(-x)),
        diagnose(objective=cp.inv_pos(x) + 1e-6 * x),
        diagnose(cp.square(x) <= 0),
        diagnose(X[0, 0] == 0, objective=X[1, 1]),
        diagnose(objective=cp.square(p * p * x - 1)),
        diagnose(),
    ):
        assert diagnosis.status == "solvable"


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_hide_a_conflict(unit):
    x = cp.Variable()
    assert diagnose(unit * x >= 2 * unit, x <= 1).status == "infeasible"
    assert diagnose(x >= 2 * unit, x <= unit).status == "infeasible"


def test_atoms_that_compile_in_their_own_way():
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    assert diagnose(s <= 2, x >= 1, objective=cp.perspective(cp.square(x), s)).status == "solvable"
    assert len(diagnose(x >= 1, objective=x + cp.transforms.indicator([x <= 0])).conflict) == 2


def test_a_long_conflict_needs_no_solve_for_each_entry(monkeypatch):
    x, calls = cp.Variable(1000), count_solves(monkeypatch)
    constraints = [x[0] >= 1, x[1:] >= x[:-1], x[600] <= 0]
    assert blamed(diagnose(*constraints), constraints) == {0: [0], 1: list(range(600)), 2: [0]}
    assert len(calls) < 10


def test_a_conflict_through_the_objectives_domain_at_a_large_scale():
    x, price = cp.Variable(5), np.array([0.9, 1.7, 0.6, 1.2, 1.9])
    diagnosis = diagnose(price @ x <= 1000, x[0] >= 3000, objective=-cp.sum(cp.log(x)))
    assert [indices for _, indices in diagnosis.conflict] == [[0], [0], [1, 2, 3, 4]]


def test_a_row_with_a_tiny_multiplier_is_still_needed():
    x, z = cp.Variable(), cp.Variable()
    constraints = [x + z >= 1, x + (1 - 1e-7) * z <= 0, z <= 1]  # z = 1e7 meets the first two
    assert set(blamed(diagnose(*constraints), constraints)) == {0, 1, 2}
