"""Newton's method on the KKT conditions of a nonconvex repair.

Refinement leaves out the curvature of the bilinear terms, so it converges only linearly. With that
curvature, the subproblem is the quadratic model of local SQP (Nocedal and Wright, "Numerical
optimization", section 18.1). Its steps take a repair to rounding error, and its derivatives are
the repair's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...certify.checked_solve import solve_checked
from ...certify.verdict import OPTIMALITY_GAP
from ...conic.arrays import Floats, Mask
from ...conic.data import ConeData, Solution
from ...conic.kkt import polish
from ...conic.systems import Margins, Points, System, take_margins
from ...log import log
from ..problem.problem import RepairProblem
from ..problem.proposal import Proposal
from ..problem.subproblem import SUBPROBLEM_TOL, Normalization, Subproblem
from ..problem.violation import TAU_MIN


@dataclass(frozen=True)
class _Tolerances:
    # The proximal weight of the points, against 1 for θ: just enough to make them unique.
    point_pull: float = 1e-2
    # Convergence is quadratic, so a step shorter than `last_step` leaves only rounding error.
    last_step: float = 1e-8
    # The limit on steps: if a few do not converge, more will not.
    steps: int = 6


_TOL = _Tolerances()


class LocalModel:
    """The subproblem, linearized at θ and at homogeneous points."""

    def __init__(
        self,
        problem: RepairProblem,
        size: Floats,
        theta: Floats,
        points: Points,
        normalizations: dict[System, Normalization],
        margins: Margins | None,
    ) -> None:
        self.sub = Subproblem(problem, size)
        self._theta = theta
        self._points = points
        for system, point in points.items():
            rows = self.sub.add_system(system, theta, point, normalization=normalizations[system])
            if margins and system in margins:
                self.sub.builder.add(rows, self.sub.systems[system].p[-1:], -margins[system])
        self.normalizations = normalizations

    @classmethod
    def at(
        cls,
        problem: RepairProblem,
        size: Floats,
        theta: Floats,
        points: Points,
        margins: Margins | None,
    ) -> LocalModel:
        points = {s: p / np.linalg.norm(p, axis=1, keepdims=True) for s, p in points.items()}
        normalizations = {
            system: Normalization(p, np.minimum(p[:, -1:], TAU_MIN)) for system, p in points.items()
        }
        return cls(problem, size, theta, points, normalizations, margins)

    def solve_nearby(self) -> Solution:
        """A solution close to the point of linearization, with its multipliers.

        A linearization has no curvature, so a proximal term keeps its solution from sliding away.
        """
        sub = self.sub
        problem = self.sub.problem
        z = problem.change(self._theta) / sub.unit
        split = sub.down >= 0
        cols = [*(placed.p for placed in sub.systems.values()), sub.up, sub.down[split]]
        targets = [
            *self._points.values(),
            np.where(split, np.maximum(z, 0), z),
            np.maximum(-z[:, split], 0),
        ]
        pulled = np.concatenate(cols)
        weight = np.where(
            np.arange(len(pulled)) < sum(s.width for s in sub.systems), _TOL.point_pull, 1.0
        )
        builder = sub.builder.copy()
        builder.minimize_quadratic(pulled, pulled, weight)
        builder.minimize(pulled, -weight * np.concatenate(targets, axis=1))
        data = builder.build()
        settings = replace(problem.settings, quickest=False)
        return polish(data, solve_checked(data, settings, SUBPROBLEM_TOL).solution)

    def with_curvature(self, at: Solution) -> ConeData:
        """The model about a solution, with the Lagrangian's second derivative in (θ, p)."""
        sub = self.sub
        free = self.sub.problem.free
        builder = self.sub.builder.copy()
        y = at.y[:, builder.position]
        for system, (p, rows) in sub.systems.items():
            slopes = free.slopes[system]
            value = -y[:, rows[slopes.row]] * slopes.value * (sub.unit * free.movable)[:, slopes.k]
            for sign, z in ((1, sub.up[slopes.k]), (-1, sub.down[slopes.k])):
                i = z[z >= 0]
                j = p[slopes.col[z >= 0]]
                part = sign * value[:, z >= 0]
                for row, col in ((i, j), (j, i)):
                    builder.minimize_quadratic(row, col, part)
                    builder.minimize(row, -part * at.x[:, col])
        return builder.build()


class LocalOptimum(NamedTuple):
    model: LocalModel  # made at the solution, but for the last step
    solution: Solution
    converged: Mask


def local_optimum(
    problem: RepairProblem, size: Floats, theta: Floats, points: Points, margins: Margins | None
) -> LocalOptimum:
    """Newton steps from a repair that is nearly optimal, and from its points."""
    model = LocalModel.at(problem, size, theta, points, margins)
    solution = model.solve_nearby()
    todo = np.flatnonzero(solution.has_point)
    for _ in range(_TOL.steps):
        if not len(todo) or not problem.settings.seconds_left:
            break
        # All elements are modelled, since the layout of the rows depends on which are present.
        theta = model.sub.theta(solution)
        points = model.sub.points(solution)
        model = LocalModel(problem, size, theta, points, model.normalizations, margins)
        old = solution.take(todo)
        new = polish(model.with_curvature(solution).take(todo), old)
        solution.put(todo, new)
        todo = todo[abs(new.x - old.x).max(1) > _TOL.last_step]
    return LocalOptimum(model, solution, solution.has_point & ~np.isin(np.arange(len(size)), todo))


def polished(problem: RepairProblem, proposal: Proposal, margins: Margins | None) -> Proposal:
    """The same repairs at rounding error, wherever Newton's method converges to them."""
    if not len(index := np.flatnonzero(proposal.found)):
        return proposal
    problem = problem.take(index)
    start = proposal.take(index)
    margins = take_margins(margins, index)
    before = problem.objective(start.theta)
    size = np.where(before != 0, abs(before), 1)
    model, solution, good = local_optimum(problem, size, start.theta, start.points, margins)
    theta = model.sub.theta(solution)
    points = model.sub.points(solution)
    good &= problem.objective(theta) <= before + OPTIMALITY_GAP * size
    good &= np.all([point[:, -1] > 0 for point in points.values()], axis=0)
    log.debug("newton: %d of %d repairs are at rounding error", good.sum(), len(good))
    proposal.theta[index[good]] = theta[good]
    for system, point in points.items():
        proposal.points[system][index[good]] = point[good] / point[good, -1:]
    return proposal
