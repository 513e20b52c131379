"""Constraint generation: repair for a few cases, check all, and add the worst, until none fails.

Each repair for a working set bounds the cost from below. See Blankenship and Falk, "Infinitely
constrained optimization problems", 1976.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import cvxpy as cp
import numpy as np

from ...certify.boxes.coverage import Coverage
from ...certify.evidence import LowerBound
from ...conic.arrays import Floats, finite_part
from ...frontend.compiled import CompiledProblem
from ...log import log
from ..driver import search
from ..inside.incumbent import Incumbent, RepairOutcome
from ..problem.options import Options, policy_without_bound
from ..problem.problem import RepairProblem
from .boxes import rule_program
from .checker import Checker
from .family import Family
from .for_all import Cases
from .inspection import Inspection


@dataclass(frozen=True)
class _Effort:
    # A round adds this number of cases, or doubles the working set if that is more.
    added: int = 4
    # The fractions of the time left for a search that could use any amount: little at first, as
    # more rounds may follow, and most of the rest if that finds nothing.
    time_fractions: tuple[float, ...] = (0.3, 0.9)
    # A case is active if it fails once this fraction of the change is taken back. It is twice the
    # gap that `optimal` allows for the margin.
    taken_back: float = 2e-3
    # Two costs are equal within this relative tolerance, which margins may account for.
    same_cost: float = 2e-4
    # The budget, in stored values, for the repairs that show each worst case to be needed.
    pruned_values: int = 10_000


_EFFORT = _Effort()


class Repairer(Protocol):
    """The ordinary repair, in its two halves."""

    def search(self, model: cp.Problem, time_fraction: float) -> RepairOutcome: ...

    def review(
        self, problem: RepairProblem, found: Incumbent, cases: Sequence[CompiledProblem]
    ) -> str:
        """Make `found.best` pass the solver check in each case, or else give advice."""


class WorkingSet:
    """`run` fills in the attributes.

    Attributes:
        cases: Those that were repaired for.
        outcome: Of their repair.
        bound: On the cost of a repair for all cases.
        inspection: The last one.
        proved: The last that covered all cases, if any did. Its θ is the repair.
        is_ruled: Whether the last θ was chosen to allow an affine rule.
        advice: On how to solve the repaired cases.
    """

    outcome: RepairOutcome

    def __init__(self, family: Family, repairer: Repairer, options: Options) -> None:
        self.family = family
        self._repairer = repairer
        self._options = options
        self.cases = family.for_all.cases(np.arange(0))
        self.bound = LowerBound.none(1)
        self._ruled: list[int] = []  # the scenarios whose boxes get a rule
        self.is_ruled = False
        self.proved: Inspection | None = None
        self.advice = ""
        self._margined: set[bool] = set()
        self.inspection = Inspection(self._checker(family.first.theta0)).run()

    def run(self) -> None:
        new = self.inspection.failing if len(self.inspection.failing) else self.family.reference
        while len(new):
            most = len(new) if self.inspection.checker.cannot_check_margin else _EFFORT.added
            self.cases = self.cases.joined(new.take(slice(max(most, len(self.cases)))))
            log.debug("for_all: repair for %d cases", len(self.cases))
            self.outcome = self.solve(self.cases)
            _, problem, found, _ = self.outcome
            self.bound = self.bound.joined(found.bound)
            if not found.best.ok[0]:
                return
            has_margin = self._options.margin and self._is_changed
            self._margined = {system.is_dual for system in problem.systems if has_margin}
            self.is_ruled = False
            self.separate(found.best.theta)
            while self._is_newly_unproved and (ruled := self._repair_with_rules()):
                self.is_ruled = True
                problem, found = ruled
                self.separate(found.best.theta)
            if self.inspection.coverage.is_complete:
                self._review(problem, found)
            new = self.inspection.failing.without(self.cases)

    def _review(self, problem: RepairProblem, found: Incumbent) -> None:
        """The solver check is slow, so it sees only a proved repair, and only its active cases."""
        self.proved = self.inspection
        if not found.offers:
            return
        active = self._active(problem, found) or self.cases
        cases = [self.family.request(case).compiled for case in active.each()]
        self.advice = self._repairer.review(problem, found, cases)
        if found.best.ok[0]:
            self.separate(found.best.theta)
        if self.inspection.coverage.is_complete:
            self.proved = self.inspection if found.best.ok[0] else None

    @property
    def _is_changed(self) -> bool:
        return bool((self.outcome.found.best.theta != self.family.first.theta0).any())

    @property
    def _is_newly_unproved(self) -> bool:
        unproved = self.inspection.unproved
        return unproved is not None and not (self.is_ruled and unproved in self._ruled)

    def solve(self, cases: Cases) -> RepairOutcome:
        """The repair for these cases, side by side."""
        problem = self.family.side_by_side(cases)
        settings = self._options.settings
        for fraction in _EFFORT.time_fractions:
            outcome = self._repairer.search(problem, fraction)
            is_settled = outcome.found.best.ok[0] or outcome.found.bound.is_infinite[0]
            if is_settled or not (outcome.found.cut_short and settings.seconds_left):
                break
        return outcome

    def _checker(self, theta: Floats) -> Checker:
        return Checker(self.family, theta, self._options, self.cases, self._margined)

    def separate(self, theta: Floats) -> None:
        """Set `inspection` to the cases that θ (1, k) fails, or to the proof that there is none."""
        last = self.inspection
        if len(last.failing) or not np.array_equal(theta, last.checker.theta):
            self.inspection = Inspection(self._checker(theta), start=last.stopped_at).run()

    def _repair_with_rules(self) -> tuple[RepairProblem, Incumbent] | None:
        """The least repair that gives the unproved boxes an affine rule. It bounds nothing."""
        inspection = self.inspection
        box = inspection.box
        joint = self.family.joint
        assert box and inspection.unproved is not None
        if not (joint and inspection.may_have_rule):
            return None
        self._ruled = sorted({*self._ruled, inspection.unproved})
        log.debug("for_all: repair with affine rules for %d boxes", len(self._ruled))
        theta = finite_part(inspection.checker.theta[0])
        of_theta = joint.compiled.program().linear[:, self.family.for_all.table.shape[1] :]
        boxes = [(box.sides(each), system) for each in self._ruled for system in box.systems]
        program = rule_program(boxes, of_theta, theta)
        _, own, _, _ = self.outcome
        options = replace(own.options, policy=policy_without_bound(program.structure), margin=0.0)
        problem = RepairProblem.of(program, own.cost, own.theta0, options, own.limits)
        found = search(problem)
        return (problem, found) if found.best.ok[0] else None

    def worst_cases(self) -> Cases:
        """Those of the working set that cost as much by themselves, or are as unrepairable."""
        _, problem, found, _ = self.outcome
        cases = self.cases
        if found.best.ok[0] and not self._is_changed:
            return cases.take(slice(0))
        if not (found.best.ok[0] or found.bound.is_infinite[0]):
            return cases
        if found.best.ok[0] and len(cases) > 1:
            active = self._active(problem, found)
            is_fewer = 0 < len(active) < len(cases) and self._options.settings.seconds_left
            if is_fewer and self._costs_as_much(self.solve(active).found):
                cases = active
        size = self.family.first.compiled.structure.size
        if len(cases) ** 2 * size > _EFFORT.pruned_values:
            return cases
        for i in reversed(range(len(cases))):
            others = cases.take(np.arange(len(cases)) != i)
            if len(others) and self._costs_as_much(self.solve(others).found):
                cases = others
        return cases

    def _active(self, problem: RepairProblem, found: Incumbent) -> Cases:
        """The active cases: those that fail, margin included, once the change is shortened."""
        theta = problem.changed_by((1 - _EFFORT.taken_back) * problem.change(found.best.theta))
        checker = Checker(self.family, theta, self._options, self.cases.take(slice(0)), ())
        if self.family.joint:
            checker.tightening = self.inspection.checker.tightening
        count = len(self.cases)
        return self.cases.take(checker.quickly(self.cases, Coverage(count), np.arange(count)))

    def _costs_as_much(self, fewer: Incumbent) -> bool:
        found = self.outcome.found
        if not found.best.ok[0]:
            return bool(fewer.bound.is_infinite[0])
        cost = min(each.cost[0] for each in (found.best, *(o.certified for o in found.offers)))
        return bool(fewer.best.ok[0] and fewer.best.cost[0] >= cost - _EFFORT.same_cost * abs(cost))
