"""Half-spaces in θ that hold the solvable set, and leave out a θ that is not well inside it.

Most come from the depth t(θ): the largest t with H(θ) p - margin - t e ∈ K. Where θ reaches only
b and c, t is concave, so its tangent is a cut that stays true (Kelley, "The cutting-plane method
for solving convex programs", 1960). Elsewhere a tangent is true only nearby.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..certify.certificate import certify
from ..certify.interior import depth
from ..certify.residuals import TOLERANCE
from ..conic.systems import System
from ..core.arrays import Floats, Indices, Mask, PerElement, divisor, finite_part, no_indices
from ..core.cone_data import ConeData
from ..exact.instances import Instances
from ..exact.options import Options
from ..exact.policy import policy_without_bound
from ..exact.units import Units
from ..frontend.compiled import CompiledProblem
from ..metrics.cost import Cost
from ..metrics.norms import SquaredL2
from ..search.attainable import attainable_margins
from ..search.choice import search
from ..solvers import Settings


@dataclass(frozen=True)
class _Tolerances:
    # Where θ multiplies variables, they stay this small, in scaled units, so that t is continuous.
    reach: float = 1e3
    # If t moves by less when θ moves by its own size, its gradient is the solver's noise.
    least_slope: float = 1e-6
    # A share of each output's size that counts as rounding error in any dtype. It is the
    # certificate's tolerance, below which solvers cannot tell inside from outside.
    least_noise: float = TOLERANCE


_TOL = _Tolerances()


@dataclass(frozen=True)
class Cuts(PerElement):
    """normal·θ ≥ offset. Each is scaled so that rounding can move normal·θ by at most 1."""

    owner: Indices  # the input that it is for
    normal: Floats  # (cuts, k)
    offset: Floats
    has_interior: Mask  # false for one side of an equation, which leaves no space to go further

    @classmethod
    def none(cls, size: int) -> Cuts:
        return cls(no_indices(), np.zeros((0, size)), np.zeros(0), np.zeros(0, bool))

    def __len__(self) -> int:
        return len(self.owner)

    def shortfall(self, theta: Floats, clearance: float = 1.0) -> Floats:
        """How far each owner's θ is from lying `clearance` inside its cut."""
        value = (self.normal * finite_part(theta[self.owner])).sum(1)
        return self.offset + clearance * self.has_interior - value


class Separator:
    """Judges values of θ, and gives cuts for them. `calibrate` must come before any cut."""

    def __init__(self, compiled: CompiledProblem, settings: Settings, margin: float) -> None:
        self.compiled, self.program, self.margin = compiled, compiled.program(), margin
        self.options = Options(settings, policy_without_bound(compiled.structure))

    def is_solvable(self, theta: Floats) -> Mask:
        data, layouts = self.program.data(theta), self.compiled.layouts
        obeyed = [layout.obeys_attributes(theta[:, layout.slice]) for layout in layouts]
        solvable = np.all([~data.broken, *obeyed], axis=0)
        if len(at := np.flatnonzero(solvable)):
            solvable[at] = certify(data.take(at), self.options.settings).passed
        return solvable

    def calibrate(self, sample: Floats, size: Floats, noise: Floats) -> bool:
        """Learn from one θ (1, k) which blocks can have a margin. False if no θ is solvable.

        `size` and `noise` (k,) are each coordinate's largest value and its rounding error.
        """
        layouts = self.compiled.layouts
        largest = np.concatenate(
            [np.full(lay.size, size[lay.slice].max() or 1.0) for lay in layouts]
        )
        self._size = np.where(size > 0, size, largest)
        self.noise = np.maximum(noise, _TOL.least_noise * self._size)
        scales = [abs(a.scatter(self._size[None, a.slice])).reshape(a.shape) for a in layouts]
        self._cost = Cost([SquaredL2(1 / np.where(s > 0, s, 1)) for s in scales], layouts, layouts)
        instances = self._instances(sample)
        self.is_convex = instances.is_convex
        self._inward, self._margins, self.margin_is_reduced, hopeless = attainable_margins(
            instances.with_options(margin=self.margin)
        )
        return not hopeless

    def _instances(self, theta: Floats) -> Instances:
        return Instances.of(self.program, self._cost, theta, self.options)

    def tangent_cuts(self, theta: Floats) -> Cuts:
        """For each θ and each system, the tangent of the depth, wherever that has a slope."""
        cuts, data = Cuts.none(theta.shape[1]), self.program.data(theta)
        if len(usable := np.flatnonzero(~data.broken)):
            theta, units = theta[usable], Units.at(self.program, theta[usable])
            for system in self._inward:
                t, slope = self._depth(system, theta, units.of_data(data.take(usable)), units)
                offset = (slope * finite_part(theta)).sum(1) - t
                found = Cuts(usable, slope, offset, np.ones(len(theta), bool))
                sloped = np.isfinite(t) & (abs(slope) @ self._size > _TOL.least_slope)
                cuts = cuts.joined(self._normalized(found.take(sloped)))
        return cuts

    def _depth(
        self, system: System, theta: Floats, data: ConeData, units: Units
    ) -> tuple[Floats, Floats]:
        """t, and by the envelope theorem its gradient in θ."""
        structure, reach = self.program.structure, None if self.is_convex else _TOL.reach
        margin = self._margins[system] * units.of_rows(structure, system)
        found = depth(
            system,
            data,
            self._inward[system] != 0,
            self.options.settings,
            reach=reach,
            margin=margin,
        )
        values = system.pullback(found.multipliers, found.point, structure.size)
        return found.t, self.program.pullback(theta, values * units.factors)

    def projection_cuts(self, theta: Floats, owners: Indices) -> Cuts:
        """The planes through the nearest solvable θ. They are dearer to find than tangents, but
        also see equations, attributes, and a repair that lies beyond a change of sign."""
        owners = owners[~self.program.data(theta[owners]).broken]
        if not len(owners):
            return Cuts.none(theta.shape[1])
        best, old = search(self._instances(theta[owners])).best, finite_part(theta[owners])
        # Where a boundary is thin, as that of θx = 1 is, only the step inside gives a direction.
        nearest = finite_part(best.boundary if self.is_convex else best.theta)
        normal = (nearest - old) / self._size**2
        beyond = (
            best.theta
            + normal * ((self.noise @ abs(normal).T) / divisor((normal**2).sum(1)))[:, None]
        )
        cuts = Cuts(owners, normal, (normal * nearest).sum(1), self.is_solvable(beyond))
        return self._normalized(cuts.take(best.ok & normal.any(1)))

    def _normalized(self, cuts: Cuts) -> Cuts:
        unit = abs(cuts.normal) @ self.noise
        return replace(cuts, normal=cuts.normal / unit[:, None], offset=cuts.offset / unit)
