"""Solve a batch, repairing the elements that need it; and differentiate the whole."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...certify.evidence import Certificate, LowerBound
from ...certify.optimality.certificate import certify
from ...certify.verdict import Verdict, verdict_on
from ...conic.arrays import Floats, Indices, Mask, is_all, is_finite
from ...conic.data import ConeData, Solution, Status
from ...conic.kkt import data_gradient, has_ties, polish
from ...frontend.layout import Layout
from ...frontend.program import ConeProgram
from ...frontend.tensors import Grid
from ...log import log
from ...solvers import first_back_end, solve_with, suits_active_set
from ...threads import thread_count
from ..driver import FARKAS, PROPOSERS, Method, drive, search
from ..inside.incumbent import Incumbent
from ..inside.rounding import rounded_onward, rounded_repair
from ..joint.in_turn import can_solve_lexicographically
from ..joint.program import JointProgram, JointPrograms
from ..joint.repair import JointRepairs, repair_jointly
from ..problem.options import Options
from ..problem.problem import RepairProblem
from ..problem.violation import diverges
from .gradient import Repairs, repair_gradient
from .smallest import Smallest

_NONE = np.zeros(0, bool)


class BatchRepair:
    """Each element's `values`, `solution` and `cost`, where it is `ok`."""

    def __init__(
        self,
        program: ConeProgram,
        joint: JointPrograms,
        theta0: Floats,
        options: Options,
        start: Solution | None = None,
    ) -> None:
        """Runs `_METHODS`. `start` is an earlier batch's solution, for the first solve."""
        self.program = program
        self.theta0 = theta0
        self.theta = theta0  # copied before the first repair is written
        self.options = options
        self.values = theta0  # θ as the caller's dtypes hold it
        self.data = data = program.data(theta0)
        count = len(theta0)
        self.cost = np.zeros(count)
        self.certificate = Certificate.none(data.structure, count)
        self.bound = LowerBound.none(count)
        self.repaired = np.zeros(count, bool)
        self.broken = np.zeros(count, bool)
        self.misfit: dict[int, Layout] = {}  # elements that break a fixed Parameter's attributes
        self._programs = joint
        self._joint: list[tuple[Indices, JointRepairs]] = []
        self._searched: list[tuple[Indices, Repairs]] = []  # the repairs that a search found
        self._smallest: list[tuple[Indices, Mask, Solution, Smallest]] = []

        self._start = start
        self._usable, self._allowed = self._screen()
        self._has_tried_primal = False  # the joint program of the primal system
        drive(_METHODS, self)

    def _screen(self) -> tuple[Mask, Mask]:
        """Marks the elements that a repair could serve, and those that obey all attributes."""
        theta0 = self.theta0
        cost = self._programs.cost
        if not (is_finite(self.data.values) and is_finite(theta0)):
            self.broken |= self.data.broken | np.isnan(theta0).any(axis=1)
        usable = ~self.broken
        allowed = usable.copy()
        for layout in cost.layouts:
            if layout.is_limited:
                obeys = layout.obeys_attributes(theta0[:, layout.slice], self.options.grid.epsilon)
                allowed &= obeys
                if layout not in cost.repairable:
                    misfits = np.flatnonzero(~obeys & ~self.broken)
                    self.misfit |= dict.fromkeys(misfits.tolist(), layout)
                    usable[misfits] = False
        return usable, allowed

    @property
    def ok(self) -> Mask:
        return self.certificate.passed

    @property
    def solution(self) -> Solution:
        return self.certificate.solution

    def verdict(self) -> Verdict:
        return verdict_on(self.certificate, self.repaired, self.cost, self.bound)

    def _few_long_solves(self) -> Mask:
        """If each of a few long solves has its own core, a first solve of each program as it is
        would double the wait as soon as one is infeasible."""
        fits = self.options.policy.has_long_solves and self._start is None
        if not (fits and 1 < self._allowed.sum() <= thread_count()):
            return _NONE
        joint = self._programs.of(self.program, is_dual=False)
        return self._allowed & bool(joint and joint.solves_as_is)

    def _unsolved(self) -> Mask:
        return self._allowed & ~self.ok

    def _called(self, status: Status) -> Mask:
        """Marks the elements of which a solver has said this."""
        return ~self.ok & (self.solution.status == int(status))

    def _called_infeasible(self) -> Mask:
        return _NONE if self._has_tried_primal else self._called(Status.INFEASIBLE)

    def _refused_by_active_set(self) -> Mask:
        """An active-set method calls infeasible what misses by less than the certificate allows."""
        is_small = self.options.settings.quickest and suits_active_set(self.data.structure)
        return self._allowed & ~self._is_settled if is_small else _NONE

    def _unsettled(self) -> Mask:
        return self._usable & ~self._is_settled

    def _part(self, index: Indices) -> ConeData:
        return self.data if len(index) == len(self.data) else self.data.take(index)

    def _solve_as_is(
        self,
        index: Indices,
        start: Solution | None = None,
        *,
        verify_infeasible: bool = False,
        verify_first_solve: bool = False,
    ) -> None:
        """Solve and certify at θ0. `verify_first_solve` has a second back end confirm an active-set
        method's "infeasible", and `verify_infeasible` asks for a checked ray."""
        if not len(index):
            return
        data = self._part(index)
        settings = self.options.settings
        warm = settings
        if start and start.fits(self.data):
            warm = replace(settings, start=start.take(index))
        first = first_back_end(data.structure, settings.solver)
        known = solve_with(first, data, warm, verify_infeasible=verify_first_solve)
        found = certify(
            data, settings, self.options.tol, verify_infeasible=verify_infeasible, known=known
        )
        self.certificate.put(index, found)
        # On a curved boundary, solvers give half the digits. Polishing only lowers the KKT error.
        if not data.structure.dims.polyhedral:
            self.solution.put(index, polish(data, found.solution))

    def _repair_jointly(self, needy: Indices, *, is_dual: bool = False) -> None:
        self._has_tried_primal |= not is_dual
        if not (joint := self._programs.of(self.program, is_dual=is_dual)):
            return
        if can_solve_lexicographically(joint, self.options.settings):
            self._adopt_joint(joint, needy, in_turn=True)
            needy = needy[~self._is_settled[needy]]
        if len(needy):
            self._adopt_joint(joint, needy, in_turn=False)

    @property
    def _is_settled(self) -> Mask:
        """A repair that overflows the dtype is not ok, and no other would be."""
        return self.ok | (self.theta != self.theta0).any(1)

    def _adopt_joint(self, joint: JointProgram, needy: Indices, *, in_turn: bool) -> None:
        program = self.program
        given = self._part(needy), self.theta0[needy], self.options, program.canonical.sizes
        if not (found := repair_jointly(joint, program, *given, in_turn=in_turn)):
            return
        self.bound = self.bound.joined(found.bound, needy[found.index])
        data = program.data(found.theta)
        certificate = found.certificate(data, self.options)
        is_changed = found.is_changed
        if not is_all(is_changed):
            as_is = np.flatnonzero(certificate.passed & ~is_changed)
            self.certificate.put(needy[found.index[as_is]], certificate.take(as_is))
        passed = (certificate.passed & is_changed).nonzero()[0]
        log.debug("joint program: it repairs %d of %d", len(passed), len(needy))
        if len(passed) < len(data):
            found = found.take(passed)
            data = data.take(passed)
            certificate = certificate.take(passed)
        if len(passed):
            at = needy[found.index]
            self._joint.append((at, found))
            self._record(at, found.theta, found.cost, data, certificate)
            self.values[at] = found.values
            if not found.joint.holds_x:
                self._polish(at)
            self._choose_smallest(at, found.has_ties)
            if self.options.grid.epsilon:
                self._round(at, found.interior_x if found.joint.holds_x else None)

    def _search(self, needy: Indices) -> None:
        """The methods of `repair()`, in float64. `_round` then serves the caller's dtype."""
        coarse = RepairProblem.of(
            self.program, self._programs.cost, self.theta0[needy], self.options
        )
        problem = coarse.with_options(grid=Grid())
        found = search(problem, [*PROPOSERS, FARKAS])
        self.bound = self.bound.joined(found.bound, needy)

        # A solver's "infeasible" can be wrong about an element that the search leaves as it is.
        unmoved = ~problem.has_moved(found.best.boundary) & ~found.bound.is_infinite
        self._solve_as_is(needy[unmoved & self._allowed[needy]], verify_infeasible=True)
        # If τ is at its lower bound, x = p / τ diverges. Solve again with A fixed.
        if len(far := np.flatnonzero(_diverges(problem, found))):
            fixed = problem.take(far).with_matrix_fixed()
            self._adopt(fixed, search(fixed), needy[far])
        self._adopt(problem, found, needy)

    def _adopt(self, problem: RepairProblem, found: Incumbent, index: Indices) -> None:
        """Take the repairs of those of the elements `index` that still need one."""
        best = found.best
        if not len(mended := np.flatnonzero(best.ok & ~self.ok[index])):
            return
        at = index[mended]
        repairs = Repairs(problem, best.boundary, found.margins, found.solved)
        self._searched.append((at, repairs.take(mended)))
        data = self.program.data(best.theta[mended])
        self._record(at, best.theta[mended], best.cost[mended], data, best.certificate.take(mended))
        self._polish(at)
        ties = has_ties(data, self.solution.take(at), self.program.canonical.sizes)
        self._choose_smallest(at, ties)
        if self.options.grid.epsilon:
            self._round(at)

    def _polish(self, at: Indices) -> None:
        """Just inside the boundary, a solver's last digits decide which constraints look active."""
        self.solution.put(at, polish(self.data.take(at), self.solution.take(at), thin=True))

    def _record(
        self, at: Indices, theta: Floats, cost: Floats, data: ConeData, certificate: Certificate
    ) -> None:
        if self.theta is self.theta0:
            self.theta = self.theta0.copy()
            self.values = self.theta0.copy()
        self.theta[at] = self.values[at] = theta
        self.cost[at] = cost
        self.data.values[at] = data.values
        self.certificate.put(at, certificate)
        self.repaired[at] = (theta != self.theta0[at]).any(1)

    def _choose_smallest(self, at: Indices, ties: Mask) -> None:
        if not len(tied := at[ties]):
            return
        options = self.options
        data = self.data.take(tied)
        given = self.solution.take(tied)
        smallest = Smallest(data, given, self.program.canonical.sizes, options.settings)
        known = smallest.solution.take(np.arange(len(tied)))
        found = certify(data, options.settings, options.tol, known=known)
        is_taken = smallest.is_found & found.passed
        is_taken &= (found.solution.x == smallest.solution.x).all(1)
        self.certificate.put(tied[is_taken], found.take(np.flatnonzero(is_taken)))
        self._smallest.append((tied, is_taken, given, smallest))

    def _round(self, at: Indices, x: Floats | None = None) -> None:
        """The margin that a coarse dtype needs would move x, and change which constraints bind.
        So only the returned values get it.

        If the repairs change only the constraints' constants, `x` may be a point that they allow.
        """
        cost = self._programs.cost
        theta0 = self.theta0[at]
        theta = values = self.values[at]
        solution = self.solution.take(at)
        holds = np.zeros(len(at), bool)
        if x is not None:  # the bounds lie on the grid, so rounding cannot pass them
            point = Solution(x, solution.y, solution.status)
            values, holds = rounded_onward(self.program, theta0, theta, point, self.options)
        if len(rest := (~holds).nonzero()[0]):
            coarse = RepairProblem.of(self.program, cost, theta0[rest], self.options)
            values[rest] = rounded_repair(coarse, theta[rest], solution.take(rest))
        self.values[at] = values
        fits = (np.isfinite(values) == np.isfinite(self.theta[at])).all(1)
        self.repaired[at] &= fits  # not if the repair overflows the dtype
        self.certificate.withdraw(at[~fits])
        self.cost[at] = cost.value(values, theta0, cost.weights(theta0))

    def gradient(self, dx: Floats, dy: Floats, d_theta: Floats | None, d_cost: Floats) -> Floats:
        """A loss's gradient in θ0. Elements that are not ok get exactly zero.

        It is pulled back in three stages. The first two add to the gradient in the repaired θ, and
        the last turns that into the gradient in θ0.
        """
        gradient = (
            np.zeros(self.theta.shape)
            if d_theta is None
            else np.where(self.ok[:, None], d_theta, 0)
        )
        dx = np.where(self.ok[:, None], dx, 0)
        # 1. From the smallest solution to the solver's own.
        solution = self.solution.take(np.arange(len(dx))) if self._smallest else self.solution
        for at, is_taken, given, smallest in self._smallest:
            d_given, values = smallest.pullback(dx[at])
            dx[at[is_taken]] = d_given[is_taken]
            gradient[at[is_taken]] += self.program.pullback(self.theta[at], values)[is_taken]
            solution.put(at, given)
        # 2. Through the solved program, unless x is a variable of a joint program.
        direct = dx.copy()
        for at, found in self._joint:
            direct[at] *= not found.joint.holds_x
        at = np.flatnonzero(self.ok & (direct.any(1) | dy.any(1)))
        if len(at):
            values = data_gradient(self._part(at), solution.take(at), direct[at], dy[at])
            rows = slice(None) if len(at) == len(gradient) else at  # a slice copies nothing
            gradient[rows] += self.program.pullback(self.theta[rows], values)
        # 3. Through the repair, from a joint program or from a search.
        for at, found in self._joint:
            wanted = np.flatnonzero(self.repaired[at])
            if len(at := at[wanted]):
                gradient[at] = found.take(wanted).gradient(dx[at], gradient[at], d_cost[at])
        for at, repairs in self._searched:
            wanted = np.flatnonzero(self.repaired[at] & (gradient[at].any(1) | (d_cost[at] != 0)))
            if len(at := at[wanted]):
                # The call's time limit is for the forward pass.
                unhurried = repairs.problem.with_settings(deadline=math.inf)
                repairs = replace(repairs, problem=unhurried)
                gradient[at] = repair_gradient(repairs.take(wanted), gradient[at], d_cost[at])
        return gradient


_METHODS: list[Method[BatchRepair]] = [
    Method("joint program first", BatchRepair._few_long_solves, BatchRepair._repair_jointly),
    Method(
        "θ0 as it is",
        BatchRepair._unsolved,
        lambda batch, index: batch._solve_as_is(index, batch._start),
    ),
    Method("joint program", BatchRepair._called_infeasible, BatchRepair._repair_jointly),
    Method(
        "joint program of the dual",
        lambda batch: batch._called(Status.UNBOUNDED),
        lambda batch, index: batch._repair_jointly(index, is_dual=True),
    ),
    Method(
        "θ0 once more",
        BatchRepair._refused_by_active_set,
        lambda batch, index: batch._solve_as_is(index, verify_first_solve=True),
    ),
    Method("search", BatchRepair._unsettled, BatchRepair._search),
]


def _diverges(problem: RepairProblem, found: Incumbent) -> Mask:
    if problem.is_convex:
        return np.zeros(len(problem), bool)
    scaled = problem.units.scale(found.best.solution)
    return found.best.ok & diverges(problem.program.systems.primal.point(scaled))
