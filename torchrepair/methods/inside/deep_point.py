"""A θ that is deep inside the solvable set, with whatever margin each block can have."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...certify.checked_solve import solve_checked
from ...conic.arrays import Floats, Indices
from ...conic.builder import Builder
from ...conic.cones.product import Cones
from ...conic.kkt import polish
from ...conic.systems import Margins, System
from ..problem.options import Purpose
from ..problem.problem import RepairProblem
from ..problem.proposal import Proposal
from ..problem.subproblem import Normalization, Subproblem


@dataclass(frozen=True)
class _Tolerances:
    # The reward for a block's full margin, against a cost near 1: it buys any that can be had.
    reward: float = 1e3
    # The trust region's radius over the depth: small enough for the linearization to hold.
    radius_over_depth: float = 30.0
    # tau_min as a fraction of the point's own τ, so that no margin is bought by diverging.
    tau_fraction: float = 0.5
    # Only a small step toward the point is taken, so it needs fewer digits than a repair does.
    accuracy: float = 1e-8
    tol: float = 1e-5


_TOL = _Tolerances()


class DeepPoint(NamedTuple):
    theta: Floats  # NaN where none was found
    margins: Margins  # that it has
    fractions: dict[System, Floats]  # the margins, as fractions of those that were asked for


def deep_point(
    problem: RepairProblem, boundary: Proposal, depth: float, *, absolute: bool = False
) -> DeepPoint:
    """θ with a margin of `depth` in each block that can have one.

    The margin is relative to the size of each row's terms or, if `absolute`, in the user's units.
    """
    size = np.maximum(abs(problem.objective(boundary.theta)), problem.typical_objective(1.0, depth))
    sub = Subproblem(problem, np.where(np.isfinite(size), size, 1))
    fractions = {}
    wanted = {}
    for system, point in boundary.points.items():
        point = np.where(point[:, -1:] > 0, point, 1)  # an element with no repair has no point
        # A normalization bounds the point, and with it a margin that may be far from small.
        point = _add_system(sub, system, boundary.theta, point, homogenize=not absolute)
        tau = point[:, -1:]
        if absolute:
            inward = system.cones.interior * problem.program.takes_margin(system)
            scale = problem.units.of_rows(problem.structure, system) * tau * inward
        else:
            scale = system.inward(problem.matrix(system, boundary.theta), point)
        if (binding := problem.binding_rows(system)) is not None:
            scale = scale * binding
        rows = sub.systems[system].rows
        fractions[system] = reward_margin(sub.builder, system.cones, rows, depth * scale)
        wanted[system] = depth * scale / tau
    for cones, rows in sub.definite:
        reward_margin(sub.builder, cones, rows, depth * cones.interior[None])
    if not problem.is_convex:
        sub.trust(boundary.theta, np.full(len(problem), _TOL.radius_over_depth * depth))

    data = sub.builder.build()
    settings = replace(problem.settings, accuracy=_TOL.accuracy, quickest=False)
    found = solve_checked(data, settings, _TOL.tol, verify_infeasible=problem.is_convex).solution
    if problem.policy.purpose is Purpose.GRADIENT and not data.structure.dims.polyhedral:
        found = polish(data, found)  # x moves as the root of the margin, and so does its noise
    got = {
        s: np.clip(found.x[:, fraction], 0, 1) * (wanted[s] != 0)
        for s, fraction in fractions.items()
    }
    margins = {system: fraction * wanted[system] for system, fraction in got.items()}
    return DeepPoint(np.where(found.has_point[:, None], sub.theta(found), np.nan), margins, got)


def requested_margins(problem: RepairProblem, boundary: Proposal) -> Margins | None:
    """The margin that the user asked for, so far as each block can have it."""
    if not problem.options.margin or not boundary.found.any():
        return None
    return deep_point(problem, boundary, problem.options.margin, absolute=True).margins


def _add_system(
    sub: Subproblem, system: System, theta: Floats, point: Floats, *, homogenize: bool
) -> Floats:
    """Add the system, linearized if need be. Gives the point as the subproblem normalizes it."""
    if sub.problem.is_convex:
        sub.add_system(system)
    elif not homogenize:
        sub.add_system(system, theta, point)
    else:
        point = point / np.linalg.norm(point, axis=1, keepdims=True)
        tau_min = _TOL.tau_fraction * point[:, -1:]
        sub.add_system(
            system,
            theta,
            point,
            normalization=Normalization(sub.problem.normal(system, point), tau_min),
        )
    return point


def reward_margin(builder: Builder, cones: Cones, rows: Indices, wanted: Floats) -> Indices:
    """Reward each block for its part of `wanted`; give the variable for each row's fraction."""
    inward = np.flatnonzero(wanted.any(0))
    blocks, block = np.unique(cones.block[inward], return_inverse=True)
    fraction = builder.nonnegative(len(blocks))
    builder.at_most(fraction, 1.0)
    builder.minimize(fraction, -_TOL.reward)
    builder.add(rows[inward], fraction[block], -wanted[:, inward])
    variable = np.zeros(cones.size, int)
    variable[inward] = fraction[block]
    return variable
