"""From the boundary of the solvable set, where solvers fail, to a certified point just inside."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..core.arrays import Floats, Indices, Mask
from ..core.cone_data import Status
from ..core.log import log
from ..instances.batch import Instances
from ..instances.proposal import Proposal
from .candidates import Candidates
from .certified import Certified, certified_at, past_rounding

# A convex repair with a margin is feasible by construction. A solver that calls more candidates
# infeasible than the boundary and the first margin is most likely wrong.
_BELIEVED_REFUSALS = 2


class StepInside:
    """Tries ever wider margins. In `best`, each element has the first that is certified."""

    def __init__(self, instances: Instances, boundary: Proposal) -> None:
        self.instances = instances
        self.boundary = boundary
        self.best = Certified.none(instances)
        # A system that the repair left out is infeasible, which no margin mends.
        self.other_system_fails = np.zeros(len(instances), bool)
        self._todo = boundary.found.copy()
        self._candidates = Candidates(instances, boundary, self._todo)
        self._further: list[Floats] = []
        tried = 0
        doubted = np.zeros(len(instances), bool)
        while self._todo.any() and (candidate := next(self._candidates, None)):
            at, theta, description = candidate
            if not tried and self._may_lack_bits():
                theta = past_rounding(instances, theta)
            persist = (instances.is_convex and tried >= _BELIEVED_REFUSALS) or bool(
                doubted[at].any()
            )
            found = certified_at(
                instances.take(at),
                theta,
                boundary.theta[at],
                persist=persist,
                witness=self._witness(at),
            )
            log.debug("margin: %s; %d of %d certified", description, found.ok.sum(), len(at))
            instances.options.tick()
            self.best.improve(at, found)
            # That ends the search, so it must not rest on a first solve's word.
            is_sure = persist or instances.policy.thorough
            blamed = self._fails_elsewhere(found)
            self.other_system_fails[at] = blamed & is_sure
            doubted[at] |= blamed
            self._todo[at] = ~found.ok & ~self.other_system_fails[at]
            tried += 1

    def _may_lack_bits(self) -> bool:
        """On a small LP, the next margin is as good a cure, and as cheap."""
        instances = self.instances
        policy = instances.policy
        is_vertex = self.boundary.exact and not instances.options.grid.epsilon
        return is_vertex and policy.is_large_lp and policy.thorough and len(instances) == 1

    def _witness(self, at: Indices) -> Floats | None:
        """The repair's own vertex, which an ill-conditioned LP may not give a second time."""
        instances = self.instances
        point = self.boundary.points.get(instances.program.systems.primal)
        if point is None or not (self.boundary.exact and instances.policy.is_large_lp):
            return None
        return (point[:, :-1] * instances.units.of_variables(instances.structure))[at]

    def _fails_elsewhere(self, found: Certified) -> Mask:
        statuses = Status.INFEASIBLE, Status.UNBOUNDED
        claims = zip(self.instances.program.systems, statuses, strict=True)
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
