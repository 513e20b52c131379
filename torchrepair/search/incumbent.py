"""The best certified repair of each element so far. Every method offers its results here."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..conic.systems import Margins
from ..core.arrays import Indices, Mask
from ..instances.batch import Instances
from ..instances.proposal import Proof, Proposal, SolvedSubproblem, Step
from ..margin.certified import Certified
from ..margin.denoise import denoised
from ..margin.rounding import repair_on_grid
from ..margin.step_inside import step_inside

OPTIMALITY_GAP = 1e-3  # costs within this share count as equal, which allows for the margin
_LEAST_GAIN = 1e-9  # a proposal that saves a smaller share differs only by a solver's error


class Incumbent:
    def __init__(self, instances: Instances) -> None:
        self.best = Certified.none(instances)
        self.bound = np.full(len(instances), -np.inf)  # no repair costs less
        self.path: list[Step] = []  # to the first element's best
        self.solved: SolvedSubproblem | None = None
        self.margins: Margins = {}  # that the user asked for, so far as each element has them
        self.is_approached = False  # the first element's least cost is, as its point runs away
        self.proof: Proof | None = None  # of a global search
        self.solution_is_optimal = True  # with integer variables, it may only be feasible
        self.cut_short = False  # by the time limit
        self.uncertified = False  # whether an exact repair failed the checks
        self.was_refused = False  # whether a plain solve refused some candidate
        self.solver_advice = ""  # if a plain solve will fail on the best

    @property
    def optimal(self) -> Mask:
        cost = np.where(self.best.ok, self.best.cost, 0)
        return self.best.ok & (cost <= self.bound + OPTIMALITY_GAP * abs(cost))

    def raise_bound(self, instances: Instances, objective: float) -> None:
        """For one element, given a bound on `instances.objective`, which is a power of the cost."""
        power = instances.cost.power
        cost = objective if power == 1 else max(objective, 0) ** (1 / power)
        self.bound[0] = max(self.bound[0], cost)

    def keep_margins(self, margins: Margins | None, index: Indices, kept: Mask) -> None:
        for system, each in (margins or {}).items():
            own = self.margins.setdefault(system, np.zeros((len(self.bound), system.cones.size)))
            own[index[kept]] = each[kept]

    def offer(
        self, instances: Instances, proposal: Proposal, index: Indices | None = None
    ) -> Certified:
        """Certify the proposals that beat the best so far. They are for the elements `index`."""
        index = np.arange(len(instances)) if index is None else index
        counted = instances.cost.counted.any()
        cost = instances.cost_of(denoised(instances, proposal.theta) if counted else proposal.theta)
        promising = proposal.found & (cost + _LEAST_GAIN * abs(cost) < self.best.cost[index])
        found = step_inside(instances, replace(proposal, found=promising))
        if instances.options.grid.epsilon and len(rest := np.flatnonzero(promising & ~found.ok)):
            found.improve(rest, repair_on_grid(instances.take(rest), proposal.theta[rest]))
        self.best.improve(index, found)
        self.was_refused |= found.was_refused
        if instances.is_convex and (promising & ~found.ok & ~found.other_system_fails).any():
            self.uncertified = True
        return found
