"""Solves that a search spares itself, and those that it spends on the last digits."""

import arbitrage
import cvxpy as cp
import families
import known
import numpy as np
import pytest
import spacecraft
from support import RandomCone, assert_repaired, count_solves, instances_of

import torchrepair as tr
from torchrepair.frontend.compiled import CompiledProblem
from torchrepair.methods.inside.certified import certified_at
from torchrepair.methods.inside.incumbent import Incumbent
from torchrepair.methods.inside.plain_solve import Acceptance, PlainSolve
from torchrepair.methods.inside.solver_check import review
from torchrepair.methods.nonconvex.search import shorten_repair
from torchrepair.methods.nonconvex.trust_region import meetings
from torchrepair.methods.problem.violation import points_at, violation_of


def gain_of(value):
    """The least gain with which x ≤ 1 reaches 2 is 2."""
    x, gain = cp.Variable(), cp.Parameter(value=value)
    return instances_of(cp.Problem(cp.Minimize(0), [gain * x >= 2, x <= 1]), [gain], tr.L1())


def test_a_start_meets_only_an_earlier_one_with_its_theta_and_its_point():
    instances = gain_of(1.0).take(np.zeros(4, int))
    theta = np.array([[1.5], [1.501], [1.5], [1.9]])
    points = {instances.systems[0]: np.array([[1.0, 1], [2, 2], [-1, 1], [1, 1]])}
    assert np.argwhere(meetings(instances, theta, points, 4)[0]).tolist() == [[1, 0]]
    assert not meetings(instances, theta, points, 1).any()  # each is of another element


@pytest.mark.parametrize(
    ("build", "metric", "least", "most"),
    [
        (spacecraft.landing, spacecraft.metric(), 0.68208, 60),
        (arbitrage.betting, tr.L1(relative=True), 0.29750, 170),
    ],
)
def test_starts_that_have_met_are_not_refined_twice(monkeypatch, build, metric, least, most):
    calls = count_solves(monkeypatch)
    assert tr.repair(*build(), metric).cost == pytest.approx(least, rel=1e-3)
    assert sum(count for _, count in calls) <= most


@pytest.mark.parametrize("kind", ["zero", "nonneg", "soc", "psd", "exp", "power"])
def test_a_point_is_without_violation_only_if_it_is_feasible(kind):
    case = RandomCone(kind, 0)
    instances = instances_of(case.problem, [case.b], tr.L1())
    assert case.least(cp.norm1) > 1e-3
    theta0 = instances.theta0
    points = points_at(instances, theta0, instances.systems).points
    assert violation_of(instances, theta0, points, None).violation.sum() > 1e-4
    theta = tr.repair(case.problem, [case.b]).values[0].numpy()[None]
    points = points_at(instances, theta, instances.systems).points
    assert violation_of(instances, theta, points, None).violation.sum() < 1e-6


def with_repairs(instances, gains, boundary=None):
    found = Incumbent(instances)
    for gain in gains:
        theta = np.array([[gain]])
        start = theta if boundary is None else np.array([[boundary]])
        found.accept(np.arange(1), certified_at(instances, theta, start))
    return found


@pytest.mark.parametrize("boundary", [None, 2.0])
def test_a_repair_that_went_too_far_is_taken_back(boundary):
    instances = gain_of(1.0)
    found = with_repairs(instances, [3.7], boundary)
    shorten_repair(instances, found)
    assert 2 <= found.best.theta[0, 0] < 2.001


def test_a_refused_repair_gives_way_to_the_nearest_that_is_taken():
    class Fussy(PlainSolve):
        def answer(self, theta):
            return Acceptance.ACCEPTED if theta[0] > 2.1 else Acceptance.REFUSED

    x, gain = cp.Variable(), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(0), [gain * x >= 2, x <= 1])
    instances = instances_of(problem, [gain], tr.L1())
    found = with_repairs(instances, [3.0, 2.001])
    review(instances, found, Fussy(CompiledProblem(problem, [gain]), instances.settings))
    assert 2.1 < found.best.theta[0, 0] < 2.15


def test_a_decay_rate_that_solvers_certify_only_now_and_then():
    problem, parameters, metric, least = families.decay_rate(1018, 3)
    result = tr.repair(problem, parameters, metric, progress=False)
    assert least * (1 - 1e-5) <= result.cost <= 1.06 * least
    assert_repaired(problem, result)


def test_a_bound_that_forces_a_change_is_in_the_lower_bound():
    problem, parameters = known.reciprocal()
    result = tr.repair(problem, parameters, tr.L1(lower=0.5))
    assert (result.cost, result.lower_bound) == pytest.approx((0.5, 0.5))


@pytest.mark.parametrize("seed", range(4))
def test_a_coefficient_that_must_cancel_does_so_exactly(seed):
    """Only θ = (0.7, 0, 0.7) will do."""
    theta, x = cp.Parameter(3, value=[0.35, 0.3, 0.4]), cp.Variable(3)
    constraints = [x == theta, cp.multiply(theta, x) == 0.7 * x, x @ np.array([1, 2, 4]) == 3.5]
    problem = cp.Problem(cp.Minimize(0), constraints)
    result = tr.repair(problem, seed=seed, progress=False)
    assert result.values[0].tolist() == [0.7, 0, 0.7]
    assert_repaired(problem, result)
