"""What must not matter: units, order, repeats, loose bounds, and variables that are unrelated."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from disguises import KINDS, Case, Disguise, by_diagnose, by_layer, by_repair
from hypothesis import given, settings
from hypothesis import strategies as st
from support import tensor

import torchrepair as tr

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

# The policy changes at 60 and at 2,000 stored values, the linear algebra at 250 to 1,000 unknowns,
# and HiGHS's settings at 2,000 and at 20,000 rows.
PADDINGS = (0, 40, 150, 500, 1100)
disguises = st.builds(
    Disguise,
    units=st.sampled_from([0, 6]),
    padding=st.sampled_from(PADDINGS),
    permuted=st.booleans(),
    twice=st.booleans(),
    loose=st.sampled_from([0, 0, 1e13]),
)


def pad(count):
    unrelated = cp.Variable(max(count, 1))
    return [unrelated >= 0, unrelated <= 1]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("call", [by_repair, by_layer, by_diagnose])
@settings(derandomize=True, database=None, deadline=None, max_examples=4)
@given(st.integers(0, 10**6), st.booleans(), disguises)
def test_no_disguise_makes_a_claim_false_or_a_call_fail(kind, call, seed, solvable, disguise):
    assert call(Case(kind, seed, solvable), disguise) not in ("false", "failed")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("solvable", [False, True])
def test_the_loss_and_a_networks_repair_tell_the_same_in_any_disguise(kind, solvable):
    case = Case(kind, 0, solvable)
    problem, b, _ = case.written(Disguise(3, 40, permuted=True, twice=True))
    value = torch.tensor(b.value)
    assert (tr.SolvabilityLoss(problem, [b])(value) == 0) == solvable
    model = torch.nn.Linear(1, len(value), dtype=torch.float64)
    model.bias.data = value
    metric = tr.SquaredL2(1 / case.rows)
    options = {"measure": "outputs", "weights": ["bias"], "progress": False}
    result = tr.repair_model(model, torch.zeros(1, 1).double(), problem, [b], metric, **options)
    assert result.status == ("solvable" if solvable else "repaired")
    assert result.lower_bound == pytest.approx(case.least(cp.sum_squares), rel=1e-3, abs=1e-7)
    assert case.is_feasible(result.values["bias"])


@pytest.mark.parametrize("kind", ["QP", "SOCP"])
@pytest.mark.parametrize("call", [by_repair, by_layer])
@pytest.mark.parametrize("seed", [5, 7, 13, 21])
def test_an_objective_with_terms_far_apart_has_no_bearing(kind, call, seed):
    assert call(Case(kind, seed), Disguise(6)) == "proved"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("call", [by_repair, by_layer])
def test_nor_has_a_bound_that_never_binds(kind, call):
    assert call(Case(kind, 1), Disguise(loose=1e13)) == "proved"


@pytest.mark.parametrize("padding", [*PADDINGS, 10_100])
@pytest.mark.parametrize("weight", [1e-9, 0])
def test_a_cheap_entry_that_must_move_far(padding, weight):
    x, y, p = cp.Variable(), cp.Variable(), cp.Parameter(3, value=[0, 0, 0])
    rows = [x + y / 1e8 >= 1 + p[2], x <= p[0], y <= p[1], *pad(padding)]
    result = tr.repair(cp.Problem(cp.Minimize(0), rows), metric=tr.L1([1, weight, 1]))
    assert result.optimal and result.cost == pytest.approx(1e8 * weight, rel=1e-4)


@pytest.mark.parametrize("padding", [*PADDINGS, 10_100])
def test_a_conflict_among_tiny_data(padding):
    x, low = cp.Variable(2), cp.Parameter(2, value=[1e-10, 2e-10])
    rows = [x >= low, cp.sum(x) <= 2e-10, x <= 1, *pad(padding)]
    problem = cp.Problem(cp.Minimize(cp.sum(x)), rows)
    assert tr.diagnose(problem).status == "infeasible"
    result = tr.repair(problem)
    assert result.status == "repaired" and result.cost == pytest.approx(1e-10, rel=1e-3, abs=0)
    if padding < 500:
        out = tr.RepairLayer(problem, [low], [x], on_failure="mask")(tensor(low.value))
        assert out.status != "solvable"


@pytest.mark.parametrize("unit", [1e-7, 1e-9, 3e-10, 1e-13])
@pytest.mark.parametrize("objective", [cp.sum, cp.sum_squares])
def test_the_same_in_other_units(unit, objective):
    x, low = cp.Variable(2), cp.Parameter(2, value=[unit, 2 * unit])
    rows = [x >= low, cp.sum(x) <= 2 * unit, x <= 1, *pad(500)]
    result = tr.repair(cp.Problem(cp.Minimize(objective(x)), rows))
    assert result.optimal and result.cost == pytest.approx(unit, rel=1e-3, abs=0)


@pytest.mark.parametrize("padding", [0, 500])
@pytest.mark.parametrize("slope", [1e-9, 1e-13])
def test_a_tiny_slope_that_is_unbounded(padding, slope):
    x, y = cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(x - slope * y), [x >= 1, y >= x, *pad(padding)])
    assert tr.diagnose(problem).status != "solvable" != tr.repair(problem).status


@pytest.mark.parametrize("padding", [0, 1100])
def test_a_vertex_that_is_feasible_only_by_the_tolerance_is_not_the_least(padding):
    """A trace of y, which is all but forbidden, would be worth 0.01 of z."""
    v, need = cp.Variable(3), cp.Parameter(value=1.01)
    x, y, z = v[0], v[1], v[2]
    rows = [x + z >= need, x <= 1, 1e-6 * z == y, y + 1e-3 * x <= 1e-3, v >= 0, *pad(padding)]
    result = tr.repair(cp.Problem(cp.Minimize(0), rows), metric=tr.L1(), parameters=[need])
    assert result.status == "solvable"
    rows[3] = y <= 0
    result = tr.repair(cp.Problem(cp.Minimize(0), rows))
    assert result.optimal and result.cost == pytest.approx(0.01, rel=1e-3)


def test_the_layer_says_which_repairs_it_has_not_proved_least():
    x, a, b = cp.Variable(), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(x), [a * x >= b, x <= 1, x >= 0])
    values = tensor([1.0, 1.0]), tensor([0.5, 2.0])
    layers = [{"repair": [b]}, {"repair": [b], "margin": 0.1}, {"repair": [a, b]}]
    optimal = [tr.RepairLayer(problem, [a, b], [x], **each)(*values).optimal for each in layers]
    assert torch.stack(optimal).tolist() == [[True, True], [True, False], [True, False]]


def test_a_bound_is_never_called_the_least_cost():
    x, b = cp.Variable(), cp.Parameter(value=2e4)
    result = tr.repair(cp.Problem(cp.Minimize(0), [cp.square(x) <= 1e8, x >= b]))
    assert result.lower_bound == pytest.approx(1e4) and "least cost" not in str(result)
    assert result.optimal or "No repair costs less than 10000" in str(result)
    assert np.isfinite(result.cost)


def test_a_margin_is_no_wider_than_a_plain_solve_needs():
    """Clarabel takes none of the first margins here, but does take some that lie between them."""
    assert by_repair(Case("power", 1000), Disguise(6)) == "proved"
