"""Half-spaces in θ that hold the solvable set, and leave out a θ that is not well inside it.

Most come from the depth t(θ): the largest t with H(θ) p - margin - t e ∈ K. Where θ reaches only
b and c, t is concave, so its tangent is a cut that stays true (Kelley, "The cutting-plane method
for solving convex programs", 1960). Elsewhere a tangent is true only nearby.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple, Self

import numpy as np

from ...certify.interior import depth
from ...certify.optimality.certificate import certify
from ...certify.residuals import TOLERANCE
from ...conic.arrays import Floats, Indices, Mask, PerElement, divisor, finite_part, no_indices
from ...conic.builder import with_rows_cleared
from ...conic.data import ConeData
from ...conic.systems import System
from ...frontend.compiled import CompiledProblem
from ...methods.driver import search
from ...methods.margins import attainable_margins
from ...methods.problem.free import Units
from ...methods.problem.options import Options, policy_without_bound
from ...methods.problem.problem import CoordinateLimits, RepairProblem
from ...metrics.base import MetricLike
from ...metrics.cost import Cost
from ...metrics.norms import L2, SquaredL2
from ...solvers import Settings
from .output_metric import OutputMetric


@dataclass(frozen=True)
class _Tolerances:
    # Where θ multiplies variables, their scaled values stay under `reach`, so t is continuous.
    reach: float = 1e3
    # If t moves by under `min_slope` when θ moves by its own size, its gradient is solver noise.
    min_slope: float = 1e-6
    # In any dtype, an output's rounding error is taken as at least `min_noise` times its size.
    # Within the certificate's tolerance, solvers cannot tell inside from outside.
    min_noise: float = TOLERANCE
    # The relative rounding error exceeds `coarse_noise` in half precision and TF32, not in float32.
    coarse_noise: float = 3e-4
    # The scales are renewed once a rounding error has grown by the factor `noise_growth`, or the
    # outputs have shrunk by the factor `shrinkage`, as those of an exponential head can.
    noise_growth: float = 2.0
    shrinkage: float = 30.0


_TOL = _Tolerances()


class Rescaling(Enum):
    GROWN = auto()
    SHRUNK = auto()


class Scales(NamedTuple):
    """Each coordinate's largest value, and its rounding error; (k,)."""

    size: Floats
    noise: Floats

    @classmethod
    def of(cls, theta: Floats, noise: Floats) -> Scales:
        return cls(abs(finite_part(theta)).max(0, initial=0), noise)

    def joined(self, other: Scales) -> Scales:
        return Scales(np.maximum(self.size, other.size), np.maximum(self.noise, other.noise))


@dataclass(frozen=True)
class Cuts(PerElement):
    """normal·θ ≥ offset. Each is scaled so that rounding can move normal·θ by at most 1."""

    owner: Indices  # the input that it is for
    normal: Floats  # (cuts, k)
    offset: Floats
    has_interior: Mask  # false for one side of an equation, which leaves no space to go further
    tightening: Floats  # how fast the offset rises with the user's margin

    @classmethod
    def none(cls, size: int) -> Cuts:
        return cls(no_indices(), np.zeros((0, size)), np.zeros(0), np.zeros(0, bool), np.zeros(0))

    def __len__(self) -> int:
        return len(self.owner)

    def violation(self, theta: Floats, clearance: float = 1.0) -> Floats:
        """How far each owner's θ is from lying `clearance` inside its cut."""
        value = (self.normal * finite_part(theta[self.owner])).sum(1)
        return self.offset + clearance * self.has_interior - value

    def cut_off(self, theta: Floats) -> Mask:
        """Marks each θ that lies outside one of its cuts."""
        return np.isin(np.arange(len(theta)), self.owner[self.violation(theta, 0.0) > 0])

    def largest(self, values: Floats, count: int) -> Floats:
        """For each of `count` inputs, the largest value among its cuts; -inf if it has none."""
        largest = np.full(count, -np.inf)
        np.maximum.at(largest, self.owner, values)
        return largest

    def normalized(self, noise: Floats) -> Self:
        """Scaled for the rounding errors `noise` (k,)."""
        scale = abs(self.normal) @ noise
        return replace(
            self,
            normal=self.normal / scale[:, None],
            offset=self.offset / scale,
            tightening=self.tightening / scale,
        )

    def moves(self, theta: Floats, inverse_weight: Floats) -> Floats:
        """For each θ, the shortest move onto the cut that it is furthest outside; (B, k).

        `inverse_weight` (B, k) is 0 for a coordinate that cannot move.
        """
        normal = self.normal * inverse_weight[self.owner]
        length = divisor(np.linalg.norm(normal, axis=1))
        distance = np.maximum(self.violation(theta, 0.0), 0) / length
        order = distance.argsort()  # the last to be written is the furthest
        moves = np.zeros(theta.shape)
        moves[self.owner[order]] = (normal * (distance / length)[:, None])[order]
        return moves * inverse_weight


class Separator:
    """Judges values of θ, and gives cuts for them. `calibrate` must come before any cut.

    `metric` is the user's metric of the outputs, whose bounds count as constraints. It is None if
    the weights are measured, and distances are then relative to each output's size.
    """

    def __init__(
        self, compiled: CompiledProblem, settings: Settings, metric: MetricLike | None
    ) -> None:
        self.compiled = compiled
        self.program = compiled.program()
        self.metric = OutputMetric(L2() if metric is None else metric, compiled.layouts)
        self.options = Options(settings, policy_without_bound(compiled.structure))
        self._by_metric = metric is not None
        self._cost = Cost(SquaredL2(), compiled.layouts, compiled.layouts)
        # (k,); outputs are kept solvable under a change of ±cushion, as they are under rounding.
        self.cushion = np.zeros(self.program.linear.shape[1])

    @property
    def noise(self) -> Floats:
        return np.maximum(self._rounding, self.cushion)

    def is_broken(self, theta: Floats) -> Mask:
        """Whether θ holds NaN, or an infinity that is no loose bound."""
        return np.logical_or(np.isnan(theta).any(1), self.program.data(theta).broken)

    def is_solvable(self, theta: Floats) -> Mask:
        data = self.program.data(theta)
        layouts = self.compiled.layouts
        obeyed = [layout.obeys_attributes(theta[:, layout.slice]) for layout in layouts]
        if self.metric.has_bounds:
            lower, upper = self.metric.cost.bounds(theta)
            obeyed.append(
                np.all(((lower <= theta) & (theta <= upper)) | self.metric.constant, axis=1)
            )
        solvable = np.all([~data.broken, ~np.isnan(theta).any(1), *obeyed], axis=0)
        if len(at := np.flatnonzero(solvable)):
            solvable[at] = certify(data.take(at), self.options.settings).passed
        return solvable

    def calibrate(self, sample: Floats, scales: Scales, margin: float) -> bool:
        """Learn from one θ (1, k) which blocks can have a margin. False if no θ is solvable."""
        self.margin = margin
        self._set_scales(scales)
        problem = self._problem(sample, self.weights(sample))
        self.is_convex = problem.is_convex
        all_free = self._problem(sample, np.where(np.isinf(sample), np.inf, 1 / self._size))
        all_free = all_free.with_options(margin=margin)
        self.inward, self._margins, self.margin_is_reduced, hopeless = attainable_margins(all_free)
        self._reached = [
            system
            for system in problem.systems
            if not (system.is_dual and self._is_always_bounded(sample))
        ]
        return not hopeless

    def _is_always_bounded(self, sample: Floats) -> bool:
        """Whether the objective is bounded even without the rows whose matrix θ reaches."""
        data = self.program.data(sample)
        structure = data.structure
        parts = structure.parts
        is_reached = abs(self.program.linear).sum(axis=1) > 0
        if not structure.dims.polyhedral or is_reached[parts.P].any() or is_reached[parts.c].any():
            return False
        rows = np.isin(np.arange(structure.m), structure.A.rows[is_reached[parts.A]])
        others = with_rows_cleared(data, rows)
        others.b[:] = 0
        return bool(certify(others, self.options.settings).passed[0])

    def _set_scales(self, scales: Scales) -> None:
        size = scales.size
        largest = [np.full(lay.size, size[lay.slice].max() or 1.0) for lay in self.compiled.layouts]
        self._size = np.where(size > 0, size, np.concatenate(largest))
        self._rounding = np.maximum(scales.noise, _TOL.min_noise * self._size)

    def follow(self, scales: Scales) -> Rescaling | None:
        """Take new scales if the outputs have left the old ones."""
        has_grown = scales.noise > _TOL.noise_growth * self._rounding
        has_shrunk = scales.size.max() < self._size.max() / _TOL.shrinkage and scales.size.any()
        if has_shrunk:
            self._set_scales(scales)
            return Rescaling.SHRUNK
        if has_grown.any():
            self._set_scales(scales.joined(Scales(self._size, self._rounding)))
            return Rescaling.GROWN
        return None

    @property
    def is_coarse(self) -> bool:
        """Whether lucky rounding could beat a bound that takes the outputs as exact."""
        return bool(np.median(self._rounding / self._size) > _TOL.coarse_noise)

    def weights(self, theta: Floats) -> Floats:
        """(B, k), by which nearness is judged; infinite for a coordinate that cannot move."""
        own = self.metric.positive_weights(theta) if self._by_metric else 1 / self._size
        return np.where(np.isfinite(theta) & ~self.metric.constant, own, np.inf)

    def _problem(self, theta: Floats, weight: Floats) -> RepairProblem:
        """The projection of θ onto the solvable set, in the norm with these weights."""
        lower, upper = self.metric.cost.bounds(theta)
        lower[np.isinf(weight)] = -np.inf
        upper[np.isinf(weight)] = np.inf
        limits = CoordinateLimits(lower, upper, weight, weight)
        return RepairProblem.of(self.program, self._cost, theta, self.options, limits)

    def tangent_cuts(self, theta: Floats) -> Cuts:
        """For each θ and each system, the tangent of the depth, wherever that has a slope."""
        cuts = Cuts.none(theta.shape[1])
        data = self.program.data(theta)
        if len(usable := np.flatnonzero(~data.broken)):
            theta = theta[usable]
            units = Units.at(self.program, theta)
            reach = self._size * ~self.metric.constant
            for system in self._reached:
                found = self._tangents(system, theta, units.apply(data.take(usable)), units)
                sloped = np.isfinite(found.offset) & (abs(found.normal) @ reach > _TOL.min_slope)
                cuts = cuts.joined(replace(found, owner=usable).take(sloped))
        return cuts.normalized(self.noise)

    def _tangents(self, system: System, theta: Floats, data: ConeData, units: Units) -> Cuts:
        """The depth's gradient is that of its Lagrangian, by the envelope theorem."""
        structure = self.program.structure
        unit = units.of_rows(structure, system)
        found = depth(
            system,
            data,
            self.inward[system] != 0,
            self.options.settings,
            reach=None if self.is_convex else _TOL.reach,
            margin=self._margins[system] * unit,
        )
        values = system.pullback(found.multipliers, found.point, structure.size)
        slope = self.program.pullback(theta, values * units.factors)
        offset = (slope * finite_part(theta)).sum(1) - found.t
        tightened = self.inward[system] * self.program.takes_margin(system)
        tightening = (found.multipliers * unit) @ tightened
        return Cuts(np.arange(len(theta)), slope, offset, np.ones(len(theta), bool), tightening)

    def projection_cuts(self, theta: Floats, owners: Indices) -> Cuts:
        """The planes through the nearest solvable θ. They are costlier to find than tangents, but
        also see equations, attributes, and a repair that lies beyond a change of sign."""
        owners = owners[~self.program.data(theta[owners]).broken]
        if not len(owners):
            return Cuts.none(theta.shape[1])
        problem = self._problem(theta[owners], self.weights(theta[owners]))
        best = search(problem).best
        # Where a boundary is thin, as that of θx = 1 is, only the step inside gives a direction.
        nearest = finite_part(best.boundary if self.is_convex else best.theta)
        normal = (nearest - finite_part(theta[owners])) * finite_part(problem.limits.weight) ** 2
        beyond = (
            best.theta
            + normal * ((self.noise @ abs(normal).T) / divisor((normal**2).sum(1)))[:, None]
        )
        offset = (normal * nearest).sum(1)
        cuts = Cuts(owners, normal, offset, self.is_solvable(beyond), np.zeros(len(owners)))
        return cuts.take(best.ok & normal.any(1)).normalized(self.noise)
