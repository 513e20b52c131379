"""From the boundary of the solvable set, where solvers fail, to a certified point just inside."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...conic.arrays import Floats, Indices, Mask
from ...conic.data import Status
from ...log import log
from ..problem.options import Purpose
from ..problem.problem import RepairProblem
from ..problem.proposal import Proposal
from .candidates import Candidates
from .certified import Certified, certified_at, past_rounding

# A convex repair with a margin is feasible by construction. So a solver's "infeasible" is believed
# only of the first candidates: the boundary, and the first margin.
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
        self._certify_first()

    def _certify_first(self) -> None:
        problem = self.problem
        is_result = problem.policy.purpose is Purpose.RESULT
        # On a small LP, the next margin cures a vertex's last bits as well, and as cheaply.
        is_large_vertex = self.boundary.exact and problem.policy.is_large_lp
        may_lack_bits = is_large_vertex and is_result and not problem.options.grid.epsilon
        suspected = np.zeros(len(problem), bool)  # of failing in the other system
        for tried, (at, theta, description) in enumerate(self._candidates):
            if may_lack_bits and not tried and len(problem) == 1:
                theta = past_rounding(problem, theta)
            verify = bool(
                suspected[at].any() or (problem.is_convex and tried >= _BELIEVED_REFUSALS)
            )
            found = certified_at(
                problem.take(at),
                theta,
                self.boundary.theta[at],
                verify_infeasible=verify,
                witness=self._witness(at) if is_large_vertex else None,
            )
            log.debug("margin: %s; %d of %d certified", description, found.ok.sum(), len(at))
            problem.options.tick()
            self.best.improve(at, found)
            fails_elsewhere = self._fails_elsewhere(found)
            suspected[at] |= fails_elsewhere
            # Failing elsewhere ends the search, so it must not rest on a first solve's word.
            self.other_system_fails[at] = fails_elsewhere & (verify or is_result)
            self._todo[at] = ~found.ok & ~self.other_system_fails[at]
            if not self._todo.any():
                return

    def _witness(self, at: Indices) -> Floats | None:
        """The repair's own vertex, which an ill-conditioned LP may not give a second time."""
        problem = self.problem
        if (point := self.boundary.points.get(problem.program.systems.primal)) is None:
            return None
        return (point[:, :-1] * problem.units.x_unit)[at]

    def _fails_elsewhere(self, found: Certified) -> Mask:
        statuses = Status.INFEASIBLE, Status.UNBOUNDED
        claims = zip(self.problem.program.systems, statuses, strict=True)
        elsewhere = [claim for system, claim in claims if system not in self.boundary.points]
        return ~found.ok & np.isin(found.solution.status, elsewhere)

    def further(self) -> Iterator[Floats]:
        """For one element: the values of θ (1, k) beyond `best`, which are not yet certified."""
        yield from self._further
        self._todo[:] = True
        for candidate in self._candidates:
            self._further.append(candidate.theta)
            yield candidate.theta

    def wide(self, count: int) -> Iterator[Floats]:
        """The values of θ beyond `further`, which add up to the whole cost again."""
        return self._candidates.wide(count)
