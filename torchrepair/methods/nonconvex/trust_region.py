"""The rules of a trust-region method on the exact penalty r + ρ v, for many starts at once.

They decide acceptance, the radius, ρ, and which starts have met. See Nocedal and Wright, "Numerical
optimization", 2006: algorithm 4.1 for the radius, and section 18.5 for trust-region SQP methods.
Every array has one entry for each start.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...conic.arrays import Floats, Indices, Mask, divisor
from ...conic.data import Status
from ...conic.systems import Points
from ..problem.problem import RepairProblem


@dataclass(frozen=True)
class _Radius:
    """The ratio is the actual gain over the predicted one."""

    # Any real gain is worth keeping, since the step has been paid for.
    accept_ratio: float = 0.05
    # Above `fair_ratio` the radius stays.
    fair_ratio: float = 0.25
    # Above `good_ratio` the radius grows to `growth` times the step's length.
    good_ratio: float = 0.6
    growth: float = 3.0
    # The radius after a poor step and after a rejected one, as fractions of the step's length.
    poor_fraction: float = 0.5
    rejected_fraction: float = 0.25
    # A step counts as at least `min_step` times the radius, so that one cannot close the region.
    min_step: float = 0.01
    # A region that holds no allowed θ at all is far too small.
    infeasible_growth: float = 10.0


@dataclass(frozen=True)
class _Steering:
    """ρ must exceed the multipliers, and steps shorten if it exceeds them by much."""

    # ρ is multiplied by `growth` while a step chooses to stay infeasible: while it uses under
    # `most` of the radius, or leaves over `most` of the violation.
    growth: float = 5.0
    most: float = 0.9
    # Otherwise ρ falls toward `over_multiplier` times the largest multiplier, but in one step
    # to no less than `max_fall` ρ.
    over_multiplier: float = 10.0
    max_fall: float = 0.25
    # Removing a unit of violation costs about `removal_over_multiplier` times the multiplier, and
    # at least `min_removal` ρ.
    removal_over_multiplier: float = 1.1
    min_removal: float = 0.05


_RADIUS = _Radius()
_STEERING = _Steering()


@dataclass(frozen=True)
class Prediction:
    """What the subproblem said of a step, and what came of it."""

    status: Indices  # of the subproblem
    solved: Mask
    length: Floats  # of the step, in the norm of the trust region
    saving: Floats  # the fall of the objective
    before: Floats  # v at the old θ
    predicted: Floats  # v at the new θ, by the linearization
    after: Floats  # v at the new θ
    multiplier: Floats  # the largest; 0 if nothing binds

    def gain(self, price: Floats) -> Floats:
        """The predicted fall of r + price v."""
        with np.errstate(invalid="ignore"):
            return self.saving + price * (self.before - self.predicted)

    def removal_price(self, rho: Floats) -> Floats:
        """What a unit of violation would cost to remove."""
        price = _STEERING.removal_over_multiplier * self.multiplier
        least = _STEERING.min_removal * rho
        return np.where(self.multiplier > 0, np.clip(price, least, rho), rho)

    def ratio(self, rho: Floats) -> Floats:
        """The actual gain over the predicted one, under the kinder of two prices.

        The full ρ punishes the second-order violation of a good step, and so keeps steps along a
        curved boundary short: the Maratos effect.
        """
        return np.maximum(self._ratio(rho), self._ratio(self.removal_price(rho)))

    def _ratio(self, price: Floats) -> Floats:
        gain = self.gain(price)
        with np.errstate(invalid="ignore", divide="ignore"):
            ratio = (self.saving + price * (self.before - self.after)) / gain
        return np.where(self.solved & (gain > 0), np.where(np.isnan(ratio), 1, ratio), 0)


def is_acceptable(ratio: Floats) -> Mask:
    return ratio >= _RADIUS.accept_ratio


def next_radius(radius: Floats, step: Prediction, ratio: Floats, keep: Mask) -> Floats:
    length = np.maximum(step.length, _RADIUS.min_step * radius)
    rules = [
        (step.status == Status.INFEASIBLE, _RADIUS.infeasible_growth * radius),
        (~step.solved, _RADIUS.rejected_fraction * radius),
        (keep, radius),
        (ratio > _RADIUS.good_ratio, np.maximum(radius, _RADIUS.growth * length)),
        (ratio > _RADIUS.fair_ratio, radius),
        (is_acceptable(ratio), _RADIUS.poor_fraction * length),
    ]
    chosen = _RADIUS.rejected_fraction * length
    for condition, choice in reversed(rules):  # the first that applies
        chosen = np.where(condition, choice, chosen)
    return chosen


def neglects_violation(step: Prediction, radius: Floats, noise: float) -> Mask:
    """Whether the step leaves a violation by choice, because ρ is too small."""
    unhindered = step.length < _STEERING.most * radius
    return (step.predicted > noise) & (unhindered | (step.predicted > _STEERING.most * step.before))


def next_rho(rho: Floats, step: Prediction, too_small: Mask) -> Floats:
    wanted = np.clip(_STEERING.over_multiplier * step.multiplier, _STEERING.max_fall * rho, rho)
    return np.where(too_small, _STEERING.growth * rho, np.where(step.multiplier > 0, wanted, rho))


# The relative distance within which two starts have met: a tenth of the first trust region.
_MEETING_RTOL = 0.02
# In scaled units, a smaller change of θ is a solver's error.
_MEETING_ATOL = 1e-5


def meetings(problem: RepairProblem, theta: Floats, points: Points, count: int) -> Mask:
    """(groups, count, count): whether a start is where an earlier one of its group is.

    Then both go the same way, as the next subproblem is built from θ and from the entries of p that
    θ multiplies.
    """
    change = problem.change(theta) / problem.free.unit
    same = _are_near(change, count, _MEETING_ATOL) & np.tri(count, k=-1, dtype=bool)
    for system, point in points.items() if same.any() else ():
        is_multiplied = np.bincount(problem.free.slopes[system].col, minlength=system.width) > 0
        multiplied = point * is_multiplied
        same &= _are_near(multiplied / divisor(abs(multiplied).max(1, keepdims=True)), count)
    return same


def _are_near(vectors: Floats, count: int, atol: float = 0.0) -> Mask:
    vectors = vectors.reshape(len(vectors) // count, count, -1)
    products = vectors @ vectors.mT
    squares = products.diagonal(axis1=1, axis2=2)[:, :, None]
    return squares + squares.mT - 2 * products <= _MEETING_RTOL**2 * squares + atol**2
