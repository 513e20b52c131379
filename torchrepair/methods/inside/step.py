"""From the boundary of the solvable set, where solvers fail, to a certified point just inside.

Repairs that stay solvable in a dtype coarser than float64.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...certify.backward_error import POLISHED, is_feasible_but_for_noise
from ...certify.optimality.attainment import is_attained
from ...conic.arrays import Floats, Indices, Mask
from ...conic.data import Solution, Status
from ...frontend.program import ConeProgram
from ...log import log
from ...metrics.cost import Cost
from ...metrics.norms import L1
from ..convex.exact import least_repair
from ..problem.options import Options
from ..problem.problem import RepairProblem
from ..problem.proposal import Proposal
from .candidates import Candidates
from .certified import Certified, certified_at, past_rounding

# A convex repair with a margin is feasible by construction. A solver that calls more candidates
# infeasible than the boundary and the first margin is most likely wrong.
_BELIEVED_REFUSALS = 2


class StepInside:
    """Tries ever wider margins. In `best`, each element has the first that is certified."""

    def __init__(self, problem: RepairProblem, boundary: Proposal) -> None:
        self.problem = problem
        self.boundary = boundary
        self.best = Certified.none(problem)
        # A system that the repair left out is infeasible, which no margin mends.
        self.other_system_fails = np.zeros(len(problem), bool)
        self._todo = boundary.found.copy()
        self._candidates = Candidates(problem, boundary, self._todo)
        self._further: list[Floats] = []
        tried = 0
        doubted = np.zeros(len(problem), bool)
        while self._todo.any() and (candidate := next(self._candidates, None)):
            at, theta, description = candidate
            if not tried and self._may_lack_bits():
                theta = past_rounding(problem, theta)
            verify_infeasible = (problem.is_convex and tried >= _BELIEVED_REFUSALS) or bool(
                doubted[at].any()
            )
            found = certified_at(
                problem.take(at),
                theta,
                boundary.theta[at],
                verify_infeasible=verify_infeasible,
                witness=self._witness(at),
            )
            log.debug("margin: %s; %d of %d certified", description, found.ok.sum(), len(at))
            problem.options.tick()
            self.best.improve(at, found)
            # That ends the search, so it must not rest on a first solve's word.
            is_sure = verify_infeasible or problem.policy.thorough
            blamed = self._fails_elsewhere(found)
            self.other_system_fails[at] = blamed & is_sure
            doubted[at] |= blamed
            self._todo[at] = ~found.ok & ~self.other_system_fails[at]
            tried += 1

    def _may_lack_bits(self) -> bool:
        """On a small LP, the next margin is as good a cure, and as cheap."""
        problem = self.problem
        policy = problem.policy
        is_vertex = self.boundary.exact and not problem.options.grid.epsilon
        return is_vertex and policy.is_large_lp and policy.thorough and len(problem) == 1

    def _witness(self, at: Indices) -> Floats | None:
        """The repair's own vertex, which an ill-conditioned LP may not give a second time."""
        problem = self.problem
        point = self.boundary.points.get(problem.program.systems.primal)
        if point is None or not (self.boundary.exact and problem.policy.is_large_lp):
            return None
        return (point[:, :-1] * problem.units.x_unit)[at]

    def _fails_elsewhere(self, found: Certified) -> Mask:
        statuses = Status.INFEASIBLE, Status.UNBOUNDED
        claims = zip(self.problem.program.systems, statuses, strict=True)
        elsewhere = [claim for system, claim in claims if system not in self.boundary.points]
        return ~found.ok & np.isin(found.solution.status, elsewhere)

    def further(self, *, at_any_cost: bool = False) -> Iterator[Floats]:
        """For one element: the values of θ (1, k) beyond `best`, which are not yet certified."""
        yield from self._further
        self._todo[:] = True
        for candidate in self._candidates:
            self._further.append(candidate.theta)
            yield candidate.theta
        if at_any_cost:
            yield from self._candidates.dear()


@dataclass(frozen=True)
class _Weights:
    """An entry's weight is its size, to which the grid's spacing there is proportional."""

    # Plus this share of the largest, so that an entry near zero is not free.
    floor_share: float = 1e-3
    # Plus this, in case all are zero.
    floor: float = 1e-30


_WEIGHTS = _Weights()


def repair_on_grid(problem: RepairProblem, theta: Floats) -> Certified:
    """For equations that leave no margin, such as supply = demand: round, then let the smallest
    entries, which have the finest spacing, take up the rounding error exactly."""
    log.debug("margin: none survives rounding, so the smallest entries take up its error")
    grid = problem.options.grid
    cost = problem.cost
    start = grid.round(theta)
    may_move = (theta != problem.theta0) & np.isfinite(problem.limits.weight) & ~problem.in_matrix
    size = np.where(may_move, abs(start), 0)
    floor = _WEIGHTS.floor_share * size.max(1, keepdims=True) + _WEIGHTS.floor
    weight = np.where(may_move, size + floor, np.inf)
    again = RepairProblem.of(
        problem.program,
        Cost(L1(), cost.layouts, cost.repairable),
        start,
        problem.options,
        replace(problem.limits, true_weight=weight, weight=weight),
    )
    if not again.systems:
        return Certified.none(problem)
    return certified_at(
        problem, grid.round(least_repair(again, again.systems).proposal.theta), theta
    )


def rounded_onward(
    program: ConeProgram, theta0: Floats, theta: Floats, solution: Solution, options: Options
) -> tuple[Floats, Mask]:
    """For a repair of the constraints' constants alone: θ rounded away from θ0, and where that is
    solvable too. The dual is as it was, so it is enough that x stays feasible, and finite."""
    onward = options.grid.round(theta, np.where(theta > theta0, np.inf, -np.inf))
    data = program.data(onward)
    holds = is_feasible_but_for_noise(data, solution.x, POLISHED)
    if not program.structure.dims.polyhedral and len(at := holds.nonzero()[0]):
        holds[at] = is_attained(data.take(at), solution.take(at), options.settings)
    return onward, holds


def rounded_repair(problem: RepairProblem, theta: Floats, solution: Solution) -> Floats:
    """A certified repair on the dtype's grid: certified there too, if any point near it is."""
    program = problem.program
    out = problem.options.grid.round(theta)
    todo = np.arange(len(problem))
    if problem.is_convex and problem.systems == (program.systems.primal,):
        options = problem.options
        onward, holds = rounded_onward(program, problem.theta0, theta, solution, options)
        holds &= problem.allows(onward)
        out[holds] = onward[holds]
        todo = todo[~holds]
    if len(todo):
        part = problem.take(todo)
        scaled = part.units.scale(solution.take(todo))
        points = {system: system.point(scaled) for system in problem.systems}
        found = StepInside(part, Proposal(theta[todo], np.ones(len(todo), bool), points)).best
        if len(rest := np.flatnonzero(~found.ok)):
            found.improve(rest, repair_on_grid(part.take(rest), theta[todo[rest]]))
        out[todo[found.ok]] = found.theta[found.ok]
    return out
