"""The best certified repair of each element so far. Every method offers its results here."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...certify.evidence import LowerBound
from ...certify.verdict import Verdict, is_least, verdict_on
from ...conic.arrays import Floats, Indices, Mask
from ...conic.systems import Margins
from ...frontend.request import Request
from ..problem.problem import RepairProblem
from ..problem.proposal import BranchAndBound, Proposal, SolvedSubproblem, Step
from .certified import Certified, certified_at
from .noise import denoised
from .rounding import repair_on_grid
from .step import StepInside

_COST_RTOL = 1e-9  # costs that are closer differ only by a solver's error


class Offer(NamedTuple):
    """One element's certified repair, and the way to wider margins if there is one."""

    certified: Certified
    step: StepInside | None

    def thetas(self) -> Iterator[Floats]:
        """Its own θ, and then θ with ever wider margins, which are not yet certified."""
        yield self.certified.theta
        if self.step:
            yield from self.step.further()

    def at(self, problem: RepairProblem, theta: Floats) -> Certified | None:
        """The repair at one of `thetas`, if it is certified."""
        own = self.certified
        repair = own if theta is own.theta else certified_at(problem, theta, own.boundary)
        return repair if repair.ok[0] else None


class Incumbent:
    def __init__(self, problem: RepairProblem) -> None:
        self._theta0 = problem.theta0
        self.best = Certified.none(problem)
        self.bound = LowerBound.none(len(problem))
        self.offers: list[Offer] = []  # for a batch of one: each that was the best in its time
        self.path: list[Step] = []  # to the first element's best
        self.solved: SolvedSubproblem | None = None
        self.margins: Margins = {}  # that the user asked for, so far as each element has them
        self.is_unattained = False  # the first element's point diverges toward the least cost
        self.proof: BranchAndBound | None = None  # of a global search
        self.solution_is_optimal = True  # with integer variables, it may only be feasible
        self.cut_short = False  # by the time limit
        self.uncertified = False  # whether an exact repair failed the checks

    @property
    def optimal(self) -> Mask:
        return is_least(self.best.cost, self.bound.values)

    def verdict(self) -> Verdict:
        best = self.best
        changed = np.any(best.theta != self._theta0, axis=1)
        return verdict_on(best.certificate, changed, best.cost, self.bound)

    def raise_bound(self, problem: RepairProblem, objective: LowerBound) -> None:
        """Given a bound on `problem.objective`, which is a power of the cost."""
        self.bound = self.bound.joined(objective.converted(1.0, power=problem.cost.power))

    def keep_margins(self, margins: Margins | None, index: Indices, kept: Mask) -> None:
        for system, each in (margins or {}).items():
            own = self.margins.setdefault(system, np.zeros((len(self._theta0), system.cones.size)))
            own[index[kept]] = each[kept]

    def accept(self, index: Indices, found: Certified, step: StepInside | None = None) -> None:
        self.best.improve(index, found)
        if len(self._theta0) == 1 and found.ok[0]:
            self.offers.append(Offer(found, step))

    def take_over(self, other: Incumbent) -> None:
        """The repairs of another search, on the same elements."""
        self.best.improve(np.arange(len(self._theta0)), other.best)
        self.offers += other.offers

    def offer(
        self, problem: RepairProblem, proposal: Proposal, index: Indices | None = None
    ) -> StepInside:
        """Certify the proposals that beat the best so far. They are for the elements `index`."""
        index = np.arange(len(problem)) if index is None else index
        counted = problem.cost.counted.any()
        cost = problem.cost_of(denoised(problem, proposal.theta) if counted else proposal.theta)
        promising = proposal.found & (cost + _COST_RTOL * abs(cost) < self.best.cost[index])
        step = StepInside(problem, replace(proposal, found=promising))
        found = step.best
        if problem.options.grid.epsilon and len(rest := np.flatnonzero(promising & ~found.ok)):
            found.improve(rest, repair_on_grid(problem.take(rest), proposal.theta[rest]))
        self.accept(index, found, step)
        if problem.is_convex and (promising & ~found.ok & ~step.other_system_fails).any():
            self.uncertified = True
        return step


class RepairOutcome(NamedTuple):
    request: Request
    problem: RepairProblem
    found: Incumbent
    note: str = ""  # the cause of a failure, or how to solve the repaired problem
