from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from support import instances_of

import torchrepair as tr
from torchrepair.methods.convex.exact import least_repair
from torchrepair.methods.driver import search
from torchrepair.methods.inside.candidates import Candidates
from torchrepair.methods.inside.noise import denoised
from torchrepair.methods.inside.plain_solve import Acceptance
from torchrepair.methods.inside.solver_check import review
from torchrepair.methods.inside.step import StepInside


def ball(**options):
    """x ≥ (3, 4) and ‖x‖ ≤ radius, which must be 5. The cap is not to blame."""
    x, radius, cap = cp.Variable(2), cp.Parameter(value=1.0), cp.Parameter(value=9.0)
    problem = cp.Problem(cp.Minimize(0), [cp.norm(x) <= radius, x >= [3, 4], x <= cap])
    instances = instances_of(problem, [radius, cap], tr.L1(), **options)
    return instances, least_repair(instances, instances.systems).proposal


def test_the_step_is_slight_and_changes_no_other_entry():
    radius, cap = StepInside(*ball()).best.theta[0]
    assert 5 < radius < 5.0001 and cap == 9


def test_candidates_go_ever_further_in_and_then_end():
    radii = [each.theta[0, 0] for each in Candidates(*ball(), np.ones(1, bool))]
    assert 5 < radii[0] < radii[-1] < 5.1 and radii[-1] - 5 > 1000 * (radii[0] - 5)


class Pretending:
    """Stands in for the plain solve."""

    is_small = True
    compiled = SimpleNamespace(is_rescaled=False)

    def __init__(self, needed, otherwise):
        self.answer = lambda theta: Acceptance.ACCEPTED if theta[0] > needed else otherwise

    def advice(self, theta, answer):
        return answer.name

    def working_solver(self, theta):
        return None

    has_other_cause = working_solver

    def may_suit_default(self, theta):
        return True


def reviewed(needed, otherwise):
    instances, _ = ball()
    found = search(instances)
    advice = review(instances, found, Pretending(needed, otherwise))
    return found.best.theta[0, 0], advice


def test_the_margin_widens_until_a_plain_solve_takes_it():
    assert 5.001 < reviewed(5.001, Acceptance.REFUSED)[0] < 5.02
    radius, advice = reviewed(np.inf, Acceptance.REFUSED)
    assert 5 < radius < 5.001 and advice == "REFUSED"


@pytest.mark.parametrize(("needed", "most"), [(5.0001, 5.002), (5.005, 5.00001)])
def test_the_default_solver_is_suited_only_within_a_budget(needed, most):
    radius, _ = reviewed(needed, Acceptance.DEFAULT_SOLVER_FAILS)
    assert (needed if needed < most else 5) < radius < most


def test_noise_is_removed_but_a_tiny_repair_is_not():
    instances, _ = ball()
    assert denoised(instances, np.array([[5.0, 9 + 1e-8]])).tolist() == [[5, 9]]
    assert denoised(instances, np.array([[1 + 1e-8, 9]]))[0, 0] > 1


@pytest.mark.parametrize(
    "function", [cp.sum, cp.norm, cp.norm1, cp.max, cp.sum_squares, lambda x: 100 * cp.abs(x[0])]
)
def test_a_margin_is_in_the_units_of_the_users_inequality(function):
    x, cap, at = cp.Variable(5), cp.Parameter(value=1.0), np.arange(3.0, 8)
    problem = cp.Problem(cp.Minimize(0), [x == at, function(x) <= cap])
    needed = function(cp.Constant(at)).value + 0.1
    assert tr.repair(problem, margin=0.1).values[0].item() == pytest.approx(needed, abs=1e-3)
    layer = tr.RepairLayer(problem, [cap], [x], margin=0.1)
    assert layer(1.0).values[0].item() == pytest.approx(needed, abs=1e-3)
    loss = tr.SolvabilityLoss(problem, [cap], margin=0.1)
    assert loss(needed + 0.01) == 0 < loss(needed - 0.05)


def test_a_view_on_many_scenarios_needs_only_a_slight_margin():
    """At the least repair, all but a few of the probabilities are zero."""
    n = 300
    returns = np.random.default_rng(0).normal(0, 0.02, n)
    q, tail, view = cp.Variable(n), cp.Variable(n), cp.Parameter(value=0.07)
    rules = [cp.sum(q) == 1, returns @ q == 0, returns**2 @ q <= 0.015**2]
    rules += [tail >= 0, tail <= q / 0.05, cp.sum(tail) == 1]
    most = cp.Problem(cp.Maximize(-returns @ tail), rules).solve(solver=cp.HIGHS)
    entropy = cp.sum(cp.rel_entr(q, np.full(n, 1 / n)))
    result = tr.repair(cp.Problem(cp.Minimize(entropy), [*rules, -returns @ tail == view]))
    assert result.optimal and result.cost == pytest.approx(0.07 - most, rel=1e-3)
