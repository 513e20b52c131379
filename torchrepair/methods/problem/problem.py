"""A batch of instances of the repair problem, equation (2): one program, and a θ0 for each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...conic.arrays import Floats, Indices, Mask, PerElement
from ...conic.data import ConeData, Structure
from ...conic.systems import System
from ...frontend.program import ConeProgram
from ...metrics.cost import Cost
from ...solvers import BACK_ENDS, Algorithm, Settings
from .free import FreeCoordinates, Slopes, Units
from .options import SMALL_SIZE, Options, Policy

# A change that moves the scaled data by less is within a solver's accuracy, and so is none.
_NO_CHANGE = 1e-9


@dataclass(frozen=True)
class CoordinateLimits(PerElement):
    """What the metric and the attributes say of each coordinate of each element; all (B, k)."""

    lower: Floats
    upper: Floats
    true_weight: Floats  # the user's; infinite if the coordinate cannot change
    weight: Floats  # the one to search under


@dataclass(frozen=True)
class RepairProblem:
    program: ConeProgram
    cost: Cost
    options: Options
    theta0: Floats  # (B, k)
    limits: CoordinateLimits
    units: Units
    free: FreeCoordinates

    @classmethod
    def of(
        cls,
        program: ConeProgram,
        cost: Cost,
        theta0: Floats,
        options: Options,
        limits: CoordinateLimits | None = None,
        units: Units | None = None,
    ) -> RepairProblem:
        if limits is None:
            weight = cost.weights(theta0)
            lower, upper = options.grid.within(cost.bounds(theta0))
            lower = np.where(np.isinf(weight), -np.inf, lower)
            upper = np.where(np.isinf(weight), np.inf, upper)
            limits = CoordinateLimits(lower, upper, weight, weight)
        units = units or Units.at(program, theta0)
        tied = ~cost.separable | _out_of_bounds(theta0, limits).any(0)
        free = FreeCoordinates.find(program, theta0, units, np.isfinite(limits.weight), tied)
        return cls(program, cost, options, theta0, limits, units, free)

    def __len__(self) -> int:
        return len(self.theta0)

    def take(self, index: Indices) -> RepairProblem:
        """Some of the elements; they may repeat."""
        return replace(
            self,
            theta0=self.theta0[index],
            limits=self.limits.take(index),
            units=self.units.take(index),
            free=self.free.take(index),
        )

    def reweighted(self, weight: Floats) -> RepairProblem:
        """The same problem, searched under other weights. `cost_of` still tells the true cost."""
        limits = replace(self.limits, weight=weight)
        return RepairProblem.of(
            self.program, self.cost, self.theta0, self.options, limits, self.units
        )

    def only(self, allowed: Mask) -> RepairProblem:
        """The same problem, with only some coordinates of θ free to change."""
        allowed = allowed | _out_of_bounds(self.theta0, self.limits)
        return self.reweighted(np.where(allowed, self.limits.weight, np.inf))

    def with_matrix_fixed(self) -> RepairProblem:
        """The same problem, with no change to a coordinate that multiplies a variable."""
        return self.only(~self.in_matrix)

    def with_options(self, **changes: Any) -> RepairProblem:
        return replace(self, options=replace(self.options, **changes))

    def with_settings(self, **changes: Any) -> RepairProblem:
        return self.with_options(settings=replace(self.settings, **changes))

    def with_time_fraction(self, fraction: float) -> RepairProblem:
        return self.with_options(settings=self.settings.with_time_fraction(fraction))

    @property
    def settings(self) -> Settings:
        return self.options.settings

    @property
    def policy(self) -> Policy:
        return self.options.policy

    @property
    def structure(self) -> Structure:
        return self.program.structure

    @property
    def in_matrix(self) -> Mask:
        """Marks, over all of θ, the free coordinates that multiply a variable."""
        return np.isin(np.arange(self.theta0.shape[1]), self.free.index[self.free.in_matrix])

    @property
    def is_convex(self) -> bool:
        return not self.free.in_matrix.any()

    @property
    def systems(self) -> tuple[System, ...]:
        """The systems that θ reaches. With no objective, y = 0 is always dual feasible."""
        reached = [system for system in self.program.systems if len(self.free.slopes[system].k)]
        return tuple(s for s in reached if not s.is_dual or self.program.has_objective)

    @property
    def uses_simplex(self) -> bool:
        """Whether the subproblems are LPs that go to a simplex method."""
        linear = self.structure.dims.polyhedral and self.cost.is_polyhedral
        first = self.settings.solver
        return linear and (first is None or BACK_ENDS[first].algorithm is Algorithm.SIMPLEX)

    @property
    def is_small(self) -> bool:
        return self.structure.size <= SMALL_SIZE

    @property
    def refines_by_simplex(self) -> bool:
        """Whether refinement's LPs go to a simplex method. Small ones go to an interior-point
        method, which solves all starts as one batch."""
        return self.uses_simplex and not self.is_small

    def binding_rows(self, system: System) -> Mask | None:
        """None if all bind. The objective has no bearing on which θ are feasible."""
        return self.program.binding_rows if self.is_convex and not system.is_dual else None

    def normal(self, system: System, point: Floats) -> Floats:
        """n with ⟨n, point⟩ = 1, to fix the scale of points near this one, which has length 1.

        A dense row slows a simplex method on a large LP, so there n picks out the largest entry.
        """
        if not self.refines_by_simplex:
            return point
        largest = np.arange(system.width) == abs(point).argmax(1)[:, None]
        return largest / np.where(largest, point, 1)

    def slopes(self, system: System, theta: Floats | None) -> Slopes:
        """The derivatives of a system's H at θ, or at θ0."""
        slopes = self.free.slopes[system]
        lift = self.program.lift
        return slopes if lift is None or theta is None else slopes.at(lift.jacobian(theta))

    def scaled(self, theta: Floats) -> ConeData:
        """The programs at θ, under the scaling of θ0."""
        return self.units.apply(self.program.data(theta))

    def matrix(self, system: System, theta: Floats) -> Floats:
        """The entries of a system's H at θ, under the scaling of θ0."""
        return system.matrix(self.scaled(theta).values)

    def allows(self, theta: Floats) -> Mask:
        """Whether θ has the attributes of the Parameters that may change."""
        obeyed = [lay.obeys_attributes(theta[:, lay.slice]) for lay in self.cost.repairable]
        defined = (
            np.isfinite(self.program.lift(theta)).all(1)
            if self.program.lift
            else np.ones(len(theta), bool)
        )
        return np.all([defined, *obeyed], axis=0)

    def change(self, theta: Floats) -> Floats:
        """θ - θ0 on the free coordinates; (B, f)."""
        index = self.free.index
        movable = self.free.movable
        moved = np.zeros(movable.shape)
        return np.subtract(theta.take(index, 1), self.theta0.take(index, 1), moved, where=movable)

    def has_moved(self, theta: Floats) -> Mask:
        return np.any(abs(self.change(theta)) > _NO_CHANGE * self.free.unit, axis=1)

    def changed_by(self, change: Floats) -> Floats:
        """θ0 + change, within the bounds. A coordinate with no change keeps its bits."""
        index = self.free.index
        theta = self.theta0.copy()
        old = theta.take(index, 1)
        new = np.where(self.free.movable & (change != 0), old + change, old)
        limits = self.limits
        theta[:, index] = new.clip(limits.lower.take(index, 1), limits.upper.take(index, 1))
        return theta

    def cost_of(self, theta: Floats) -> Floats:
        """r(θ); (B,)."""
        return self.cost.value(theta, self.theta0, self.limits.true_weight)

    def objective(self, theta: Floats) -> Floats:
        """What the subproblems minimize: r, with each term's surrogate in its place."""
        return self.cost.value(theta, self.theta0, self.limits.weight, surrogate=True)

    @property
    def free_weight(self) -> Floats:
        """The weights of the free coordinates, (B, f); zero where one cannot move."""
        return np.where(self.free.movable, self.limits.weight[:, self.free.index], 0)

    def typical_objective(self, quantile: float, distance: float = 1.0) -> Floats:
        """A guess at the objective: that of moving one free coordinate by `distance` units."""
        if not len(self.free):
            return np.full(len(self), distance)
        weight = self.free_weight
        prices = np.where(weight > 0, weight * self.free.unit * distance, np.nan)
        prices = np.sort(prices ** (1 + self.cost.squared[self.free.index]), axis=1)  # NaN is last
        count = np.isfinite(prices).sum(1)
        chosen = prices[np.arange(len(self)), (quantile * np.maximum(count - 1, 0)).astype(int)]
        return np.where(count > 0, chosen, distance)


def _out_of_bounds(theta0: Floats, limits: CoordinateLimits) -> Mask:
    return (theta0 < limits.lower) | (theta0 > limits.upper)
