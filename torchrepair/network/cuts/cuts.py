"""Half-spaces in θ that hold the solvable set, and leave out a θ that is not well inside it.

Most come from the depth t(θ): the largest t with H(θ) p - margin - t e ∈ K. Where θ reaches only
b and c, t is concave, so its tangent is a cut that stays true (Kelley, "The cutting-plane method
for solving convex programs", 1960). Elsewhere a tangent is true only nearby.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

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
from ...metrics.cost import Cost
from ...metrics.norms import SquaredL2
from ...solvers import Settings
from .output_metric import OutputMetric


@dataclass(frozen=True)
class _Tolerances:
    # Where θ multiplies variables, they stay this small, in scaled units, so that t is continuous.
    reach: float = 1e3
    # If t moves by less when θ moves by its own size, its gradient is the solver's noise.
    least_slope: float = 1e-6
    # A share of each output's size that counts as rounding error in any dtype. It is the
    # certificate's tolerance, below which solvers cannot tell inside from outside.
    least_noise: float = TOLERANCE
    # Half precision and TF32 have more than this share, and float32 has far less.
    coarse_noise: float = 3e-4
    # The scales are taken again once rounding errors have grown by this factor,
    noise_growth: float = 2.0
    # or an output has shrunk by this one, as that of an exponential head can.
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

    def explain(self, theta: Floats) -> Mask:
        """Marks each θ that lies outside one of its cuts."""
        return np.isin(np.arange(len(theta)), self.owner[self.violation(theta, 0.0) > 0])

    def moves(self, theta: Floats, ease: Floats) -> Floats:
        """For each θ, the shortest move onto the cut that it is furthest outside; (B, k).

        `ease` (B, k) is the reciprocal of each coordinate's weight, or 0 if it cannot move.
        """
        normal = self.normal * ease[self.owner]
        length = divisor(np.linalg.norm(normal, axis=1))
        distance = np.maximum(self.violation(theta, 0.0), 0) / length
        order = distance.argsort()  # the last to be written is the furthest
        moves = np.zeros(theta.shape)
        moves[self.owner[order]] = (normal * (distance / length)[:, None])[order]
        return moves * ease


class Separator:
    """Judges values of θ, and gives cuts for them. `calibrate` must come before any cut.

    The metric's bounds count as constraints. With `by_metric`, nearness is by its weights too.
    """

    def __init__(
        self,
        compiled: CompiledProblem,
        settings: Settings,
        metric: OutputMetric,
        *,
        by_metric: bool,
    ) -> None:
        self.compiled = compiled
        self.program = compiled.program()
        self.metric = metric
        self.options = Options(settings, policy_without_bound(compiled.structure))
        self._by_metric = by_metric
        self._cost = Cost(SquaredL2(), compiled.layouts, compiled.layouts)
        # Outputs are kept solvable under a change this large, as they are under rounding; (k,).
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
        self.is_convex = self._problem(sample).is_convex
        unheld = self._problem(sample, held=False).with_options(margin=margin)
        self.inward, self._margins, self.margin_is_reduced, hopeless = attainable_margins(unheld)
        self._reached = [
            system
            for system in self._problem(sample).systems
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
        self._rounding = np.maximum(scales.noise, _TOL.least_noise * self._size)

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

    def _problem(self, theta: Floats, *, held: bool = True) -> RepairProblem:
        weight = self.weights(theta) if held else np.where(np.isinf(theta), np.inf, 1 / self._size)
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
                sloped = np.isfinite(found.offset) & (abs(found.normal) @ reach > _TOL.least_slope)
                cuts = cuts.joined(self.normalized(replace(found, owner=usable).take(sloped)))
        return cuts

    def _tangents(self, system: System, theta: Floats, data: ConeData, units: Units) -> Cuts:
        """By the envelope theorem."""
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
        """The planes through the nearest solvable θ. They are dearer to find than tangents, but
        also see equations, attributes, and a repair that lies beyond a change of sign."""
        owners = owners[~self.program.data(theta[owners]).broken]
        if not len(owners):
            return Cuts.none(theta.shape[1])
        problem = self._problem(theta[owners])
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
        return self.normalized(cuts.take(best.ok & normal.any(1)))

    def normalized(self, cuts: Cuts) -> Cuts:
        unit = abs(cuts.normal) @ self.noise
        return replace(
            cuts,
            normal=cuts.normal / unit[:, None],
            offset=cuts.offset / unit,
            tightening=cuts.tightening / unit,
        )
