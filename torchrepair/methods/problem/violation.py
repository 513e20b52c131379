"""v(θ) = min Σ s over p and s ≥ 0, with H(θ) p + s e ∈ K: how far the systems are from feasible.

Each block that θ reaches has an elastic variable s, along the block's interior direction e. The
points p are homogeneous: they reach infinity as their last entry τ falls to zero.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...conic.arrays import Floats, Indices, Mask
from ...conic.builder import Builder
from ...conic.data import Solution
from ...conic.systems import Margins, Placement, Points, System
from ...solvers import cone_solver, solve
from .problem import RepairProblem
from .subproblem import Normalization, add_normalization

# The first lower bound on τ. An unattained infimum is missed by about TAU_MIN, relatively.
TAU_MIN = 1e-4
# A start whose τ is heading for tau_min can stop short of it, at tau_min / _NEAR_TAU_MIN.
_NEAR_TAU_MIN = 0.2


def diverges(point: Floats, tau_min: float = TAU_MIN) -> Mask:
    """Whether a point with τ = 1 is so large that only τ ≥ tau_min has stopped it."""
    return np.linalg.norm(point, axis=1) * tau_min > _NEAR_TAU_MIN


def unit_tau(system: System, count: int) -> Normalization:
    """The normalization on which τ = 1."""
    normal = np.zeros((count, system.width))
    normal[:, -1] = 1
    return Normalization(normal, np.zeros((count, 1)))


@dataclass(frozen=True)
class _Tolerances:
    # A price on the size of a first point. Without it, an interior point may drift far along a
    # direction that is free, and drown out the rest; with much more, it is not the least violation.
    drift_price: float = 1e-4
    # The accuracy of a batch of small programs, and of a large one, which a tighter one can stall.
    batch_accuracy: float = 1e-9
    large_accuracy: float = 1e-8
    # An elastic variable moves a nonlinear block along the cone's axis, which is about `slant`
    # times as far as the shortest way in.
    slant: float = 2**0.5


_TOL = _Tolerances()


class ViolatedPoints(NamedTuple):
    points: Points  # that violate the systems least
    violation: Floats  # (B, systems); infinite where the solve failed


def make_elastic(
    builder: Builder, problem: RepairProblem, system: System, at: Placement, margins: Margins | None
) -> Indices:
    """Let the blocks that θ reaches be violated; give the elastic variables that say how far."""
    p, rows = at
    if margins and system in margins:
        builder.add(rows, p[-1:], -margins[system])
    return builder.elastic(rows, where=problem.free.touched(system))


def solve_roughly(
    problem: RepairProblem, builder: Builder, start: Solution | None = None
) -> Solution:
    """Solve with no certificate. The warm start `start` is used if it has the right shape."""
    settings = problem.settings
    solver = settings.solver or (cone_solver() if problem.is_small else None)
    accuracy = _TOL.batch_accuracy if problem.is_small else _TOL.large_accuracy
    data = builder.build()
    start = start if start and start.fits(data) else None
    settings = replace(settings, solver=solver, quickest=False, accuracy=accuracy, start=start)
    return solve(data, settings)


def least_violation(
    problem: RepairProblem,
    theta: Floats,
    normalizations: dict[System, Normalization],
    margins: Margins | None = None,
    bias: Callable[[int], Floats] | None = None,
) -> ViolatedPoints:
    """v(θ), system by system."""
    builder = Builder(len(problem))
    parts = {}
    for system, normalization in normalizations.items():
        p, rows = system.add_to(builder, problem.matrix(system, theta), free_tau=True)
        add_normalization(builder, p, normalization)
        slack = make_elastic(builder, problem, system, Placement(p, rows), margins)
        builder.minimize(slack, bias(len(slack)) if bias else 1.0)
        if bias and not problem.refines_by_simplex:
            builder.minimize_quadratic(p, p, _TOL.drift_price * (normalization.tau_min == 0))
        parts[system] = p, slack
    found = solve_roughly(problem, builder)
    solved = found.has_point[:, None]
    violation = np.stack([found.x[:, slack].sum(1) for _, slack in parts.values()], axis=1)
    points = {
        system: np.where(solved, found.x[:, p], normalizations[system].normal)
        for system, (p, _) in parts.items()
    }
    return ViolatedPoints(points, np.where(solved, np.maximum(violation, 0), np.inf))


def violation_of(
    problem: RepairProblem, theta: Floats, points: Points, margins: Margins | None
) -> ViolatedPoints:
    """The given points' violation, which takes no solve. On nonlinear cones it is an estimate."""
    values = problem.scaled(theta).values
    totals = []
    for system, point in points.items():
        cones = system.cones
        slack = system.pattern.dot(system.matrix(values), point)
        if margins and system in margins:
            slack = slack - point[:, -1:] * margins[system]
        outside = (cones.project(slack) - slack) * problem.free.touched(system)
        outside = outside * np.where(cones.nonlinear, _TOL.slant, 1)
        totals.append(np.sqrt(cones.by_block.sum(outside**2)).sum(1))
    return ViolatedPoints(points, np.stack(totals, axis=1))


def points_at(
    problem: RepairProblem,
    theta: Floats,
    systems: tuple[System, ...],
    margins: Margins | None = None,
) -> ViolatedPoints:
    """`least_violation`, with τ = 1."""
    return least_violation(
        problem, theta, {system: unit_tau(system, len(problem)) for system in systems}, margins
    )
