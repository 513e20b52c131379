"""The separation step at one θ: a proof for every case, or else the cases that fail.

`Violation` only steers the search toward the worst cases. Every proof goes through `Coverage`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...certify.boxes.coverage import Coverage
from ...conic.arrays import Floats, Indices, finite_part, no_indices
from ...conic.builder import Builder
from ...conic.data import ConeData
from ...conic.scaling.equilibration import Equilibration
from ...conic.systems import System, Tightening
from ...frontend.program import ConeProgram
from ...log import log
from ...solvers import Settings, solve
from .boxes import BoxPrograms, deepest_rule, tightest_corners
from .checker import Checker
from .family import Family
from .for_all import Cases


@dataclass(frozen=True)
class _Tolerances:
    # The most steps of a climb, which seldom has more than one or two to go.
    steps: int = 4
    # The least relative gain in violation that counts as a step; more than a solver's error.
    least_gain: float = 1e-6
    # The value at which an infinite bound is scored.
    infinite: float = 1e100


_TOL = _Tolerances()


class Violation:
    """The least sum of the blocks' violations, under one equilibration for all cases."""

    def __init__(
        self,
        family: Family,
        program: ConeProgram,
        settings: Settings,
        tightening: Tightening | None,
    ) -> None:
        self._family = family
        self._program = program
        self._settings = settings
        self._tightening = tightening
        self._factors = Equilibration(program.data(family.coordinates(family.reference))).factors
        primal, dual = program.systems
        is_reached = program.has_objective and len(program.slopes[1].rows)
        self._systems = [primal, dual] if is_reached else [primal]

    def of(self, cases: Cases, room: float = 0.0) -> tuple[Floats, Floats]:
        """Its value (B,) and its gradient in u, with a margin of `room` in each cone."""
        u = self._family.coordinates(cases)
        data = self._program.data(u)
        data = self._tightening.apply(data) if self._tightening else data
        data = ConeData(data.structure, finite_part(data.values) * self._factors)
        value = np.zeros(len(cases))
        gradient = np.zeros(data.values.shape)
        for system in self._systems:
            own, slope = _least_violation(system, data, room, self._settings)
            value += own
            gradient += slope
        return value, finite_part(self._program.pullback(u, gradient * self._factors))

    def climb(self, cases: Cases, room: float = 0.0) -> tuple[Cases, Floats]:
        """From each case, to the scenario and the corner that its multipliers score highest.

        Gives the distinct cases that were reached, the worst first, and their violations.
        """
        for_all = self._family.for_all
        table = self._family.coordinates(for_all.cases(np.arange(len(for_all))))
        table = np.nan_to_num(table, posinf=_TOL.infinite, neginf=-_TOL.infinite)
        value, gradient = self.of(cases, room)
        reached: dict[tuple[int, ...], float] = {}
        known = dict(zip(cases.keys, value, strict=True))
        for _ in range(_TOL.steps):
            ends = np.sign(gradient[:, for_all.ranging]).astype(int)
            ends = np.where(ends, ends, np.where(cases.ends, cases.ends, 1))
            scenario = (gradient @ table.T).argmax(1)
            targets = Cases(np.where(gradient.any(1), scenario, cases.scenario), ends)
            new = targets.take(np.array([key not in known for key in targets.keys])).distinct()
            if len(new):
                new_value, gradient = self.of(new, room)
                known.update(zip(new.keys, new_value, strict=True))
            for start, target in zip(cases.keys, targets.keys, strict=True):
                if known[target] <= known[start] * (1 + _TOL.least_gain):
                    reached[start] = known[start]
            if not len(cases := new):
                break
        reached |= {key: known[key] for key in cases.keys}
        order = sorted(reached, key=lambda key: -reached[key])
        keys = np.array(order, int)
        return Cases(keys[:, 0], keys[:, 1:]), np.array([reached[key] for key in order])


def _least_violation(
    system: System, data: ConeData, room: float, settings: Settings
) -> tuple[Floats, Floats]:
    """The value, and its gradient in the programs' values."""
    builder = Builder(len(data))
    p, rows = system.add_to(builder, system.matrix(data.values))
    builder.add_constant(rows, -room * system.cones.interior)
    elastic = builder.elastic(rows, 1.0)
    found = solve(builder.build(), settings)
    point = np.column_stack([found.x[:, p], np.ones(len(data))])
    slope = -system.pullback(found.y[:, builder.position[rows]], point, data.structure.size)
    value = np.maximum(found.x[:, elastic].sum(1), 0)
    return value * found.has_point, slope * found.has_point[:, None]


@dataclass(frozen=True)
class _Effort:
    # Failures are common at first, so a scan starts with few cases, and then doubles their number.
    first_chunk: int = 8
    # The most cases, and the most stored values, in one batch.
    largest_chunk: int = 128
    chunk_values: int = 4_000_000
    # A repair takes as long as `checks_per_case` checks for each case of the working set. A scan
    # goes on for that long after a failure, or until it has `failures` cases to choose from.
    checks_per_case: int = 32
    failures: int = 16
    # The number of corners from which a box is climbed at once.
    climbers: int = 8
    # An equilibrated violation under this level may be a solver's error.
    violated: float = 1e-6
    # The margin that is asked of a solvable corner, to give it a violation to climb by.
    room: float = 1e-2
    # Up to this number of sides, checking all corners takes no longer than finding a rule.
    cornered_sides: int = 6
    # The budget, in stored values, for checking the corners of boxes that have no rule. A corner
    # counts as at least `least_size` values, which is the cost of setting up a solve.
    corner_values: int = 4_000_000
    least_size: int = 250
    # A rule with more unknowns would exhaust memory or time.
    largest_rule: int = 1_000_000


_EFFORT = _Effort()


class Inspection:
    """`run` fills in the attributes. If time runs out, nothing fails and nothing is proved.

    Attributes:
        coverage: Of the scenarios, each with its whole box.
        failing: Some cases that are not certified, the worst first; all of them, if `counts`.
        unproved: A scenario whose box has neither a proof nor a case that fails.
        stopped_at: Where the next scan should start, as the cases before it have just passed. It
            counts on past the last case.
        used_rule: Whether some proof is by an affine rule.
    """

    def __init__(self, checker: Checker, *, start: int = 0, counts: bool = False) -> None:
        self.checker = checker
        self._for_all = checker.family.for_all
        self._settings = checker.options.settings
        self._counts = counts
        self.box = BoxPrograms(checker) if self._for_all.has_box else None
        self.coverage = Coverage(len(self._for_all))
        self._none = self._for_all.cases(np.arange(0))
        self.failing = self._none
        self.unproved: int | None = None
        self.stopped_at = start
        self.used_rule = False

    def run(self) -> Inspection:
        checker = self.checker
        centres = self._for_all.cases(np.arange(len(self._for_all)))
        self.failing = self.failing_among(checker.repaired)
        if checker.cannot_check_margin and not len(self.failing):
            self.failing = centres.without(checker.repaired)
        if self.box and not len(self.failing):
            self.failing = self._over_box(self.box)
        if not len(self.failing) and self.unproved is None:
            solved = Coverage(len(centres)) if self.box else self.coverage
            self.failing = self._scan(centres, solved, rotates=not self.box)
            self.coverage.only(solved.passed)
        log.debug("for_all: %d cases fail; %d proved", len(self.failing), sum(self.coverage.passed))
        return self

    def failing_among(self, cases: Cases) -> Cases:
        if not len(cases):
            return cases
        coverage = Coverage(len(cases))
        at = np.flatnonzero(self.checker.quickly(cases, coverage, np.arange(len(cases))))
        if self.checker.takes_batches:
            at = at[self.checker.thoroughly(cases.take(at), coverage, at)]
        return cases.take(at) if self._settings.seconds_left else self._none

    @cached_property
    def _violation(self) -> Violation | None:
        checker = self.checker
        return checker.shared and Violation(
            checker.family, checker.shared.program, self._settings, checker.tightening
        )

    def _chunks(self, count: int, start: int) -> Iterator[Indices]:
        order = np.roll(np.arange(count), -start)
        fitting = _EFFORT.chunk_values // self.checker.family.first.compiled.structure.size
        largest = _EFFORT.largest_chunk if self.checker.takes_batches else _EFFORT.first_chunk
        size = _EFFORT.first_chunk
        while len(order) and self._settings.seconds_left:
            chunk, order = np.split(order, [max(min(size, largest, fitting), 1)])
            yield chunk
            size = 2 * len(chunk)

    def _suspects(self, cases: Cases, coverage: Coverage, *, rotates: bool) -> Iterator[Indices]:
        """The indices of the cases that fail a first try, some at a time."""
        checker = self.checker
        patience = _EFFORT.checks_per_case * len(checker.repaired) * checker.takes_batches
        done = self.stopped_at * rotates
        end = min(done + patience, len(cases))
        suspects = no_indices()
        for chunk in self._chunks(len(cases), done):
            suspects = np.append(
                suspects, chunk[checker.quickly(cases.take(chunk), coverage, chunk)]
            )
            done += len(chunk)
            if len(suspects) and rotates:
                self.stopped_at = done
            if len(suspects) and (done >= end or len(suspects) >= _EFFORT.failures):
                yield suspects
                suspects = no_indices()
        if len(suspects) and self._settings.seconds_left:
            yield suspects

    def _scan(self, cases: Cases, coverage: Coverage, *, rotates: bool = False) -> Cases:
        """Certify the cases, until some fail."""
        checker = self.checker
        failing = self._none
        violations = np.zeros(0)
        for at in self._suspects(cases, coverage, rotates=rotates):
            if not self._counts and len(worst := self._climbed(cases.take(at))):
                return worst
            own = self._violations(cases.take(at))
            fails = np.ones(len(at), bool)
            if checker.takes_batches:
                slight = own <= _EFFORT.violated
                fails[slight] = checker.thoroughly(cases.take(at[slight]), coverage, at[slight])
            if not self._settings.seconds_left:
                break
            failing = failing.joined(cases.take(at[fails]))
            violations = np.append(violations, own[fails])
            if len(failing) and not self._counts:
                break
        return failing.take(np.argsort(-violations, kind="stable"))

    def _violations(self, cases: Cases) -> Floats:
        return self._violation.of(cases)[0] if self._violation else np.zeros(len(cases))

    def _climbed(self, failed: Cases) -> Cases:
        """The plainly violated cases, outside the working set, that `failed` climb to."""
        if not self._violation:
            return self._none
        worst, violations = self._violation.climb(failed.take(slice(_EFFORT.failures)))
        return worst.take((violations > _EFFORT.violated) & ~worst.among(self.checker.repaired))

    def _over_box(self, box: BoxPrograms) -> Cases:
        everyone = np.arange(len(self._for_all))
        sides = len(box.open)
        if sides <= _EFFORT.cornered_sides:
            return self._by_corners(box, everyone, rotates=True)
        random = np.random.default_rng([self.checker.options.seed, len(self.checker.repaired)])
        ends = random.choice([-1, 1], (_EFFORT.climbers, sides))
        ends[:2] = [[1], [-1]]
        starts = Cases(random.choice(everyone, len(ends)), box.corners(ends))
        if len(failing := self._search_from(starts)):
            return failing
        budget = _EFFORT.corner_values // max(box.program.structure.size, _EFFORT.least_size)
        for scenario in np.roll(everyone, -self.stopped_at).tolist():
            starts = self._by_rule(box, scenario)
            if not self._settings.seconds_left:
                break
            if self.coverage.passed[scenario]:
                continue
            self.stopped_at = scenario
            if len(failing := self._search_from(starts)):
                return failing
            if (budget := budget - 2**sides) < 0:
                self.unproved = scenario
                break
            if len(failing := self._by_corners(box, np.array([scenario]))):
                return failing
        return self._none

    def _by_corners(self, box: BoxPrograms, scenarios: Indices, *, rotates: bool = False) -> Cases:
        cases = self._for_all.cases(scenarios, box.corners())
        corners = Coverage(len(cases))
        failing = self._scan(cases, corners, rotates=rotates)
        self.coverage.by_corners(scenarios, corners)
        return failing

    def _by_rule(self, box: BoxPrograms, scenario: int) -> Cases:
        """Add a proof to the coverage; or else give the corners that stand in its way."""
        if not self.may_have_rule:
            return self._none
        tol = self.checker.options.tol
        sides = box.sides(scenario)
        rules = []
        suspects = self._none
        for system in box.systems:
            own, reaching = sides.of(system)
            found = deepest_rule(own, self._settings, tol)
            self.checker.options.tick()
            if found is None:
                return suspects
            rule, split = found
            rules.append((own, rule, split))
            if len(reaching):
                tightest = tightest_corners(own, rule, _EFFORT.climbers)
                ends = np.ones((len(tightest), len(box.open)), int)
                ends[:, reaching] = tightest
                suspects = suspects.joined(
                    self._for_all.cases(np.array([scenario]), box.corners(ends))
                )
        self.coverage.by_rules(scenario, rules, tol)
        self.used_rule |= bool(self.coverage.passed[scenario])
        return suspects.distinct()

    @property
    def may_have_rule(self) -> bool:
        return self.box is not None and self.box.rule_size <= _EFFORT.largest_rule

    def _search_from(self, starts: Cases) -> Cases:
        if not (len(starts) and self._violation):
            return self._none
        cases = self._violation.climb(starts, _EFFORT.room)[0].joined(starts).distinct()
        return self._scan(cases, Coverage(len(cases)))
