"""Repair a problem with integer variables.

A mixed-integer program chooses the integers. With those pinned, the rest is a continuous repair,
which is found and certified as any other is. So a success rests on a checked integer point, and on
a checked dual point of the relaxation, which bounds the objective. Only the lower bound, and a
verdict of "unrepairable", rest on the integer solver's word.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..certify.certificate import certify
from ..certify.integer_point import check_integer_cones, is_integer_point
from ..core.arrays import Floats, Mask
from ..core.cone_data import Solution
from ..core.log import log
from ..exact.instances import Instances
from ..exact.options import Verdict
from ..exact.proposal import Proof
from ..exact.relaxation import lower_bound
from ..exact.units import Units
from ..margin.certified import certified_at
from ..margin.incumbent import OPTIMALITY_GAP, Incumbent
from ..search.bilinear import BilinearProgram
from ..search.choice import search
from ..search.global_search import cut_off_for
from ..search.starts import scattered
from ..solvers.integer import solve_integer
from .programs import INTEGER_GAP, least_change, least_violating


@dataclass(frozen=True)
class _Effort:
    # An integer program's share of the time that is left. The rest is for certifying its answer.
    time_share: float = 0.7
    # A pinned repair has few minima, since many of its variables are fixed.
    starts: int = 4
    # Where coefficients change, other integers are sought at these shares of the best change so
    # far, for so many rounds while that gains.
    shares: tuple[float, ...] = (0.0, 0.9, 0.5)
    rounds: int = 5
    # Then at so many random matrices.
    random_starts: int = 4


_EFFORT = _Effort()


class IntegerSearch:
    """For one element. `run` gives the incumbent, whose `proof` says what the solver found."""

    def __init__(self, instances: Instances) -> None:
        program, theta0 = instances.program, instances.theta0
        check_integer_cones(program)
        units = Units.of_rows_only(program, theta0)
        self.instances = Instances.of(
            program, instances.cost, theta0, instances.options, instances.limits, units
        )
        self.found = Incumbent(instances)
        self._tried: set[bytes] = set()

    @property
    def _hurried(self) -> Instances:
        return self.instances.with_share_of_time(_EFFORT.time_share)

    def run(self, *, best_objective: bool, goes_global: bool) -> Incumbent:
        instances, found = self.instances, self.found
        log.debug(
            "method: integer programming, as %d variables are integer",
            instances.program.integer.sum(),
        )
        held = self._hurried if instances.is_convex else self._hurried.with_matrix_held()
        if held.is_convex:
            choice = least_change(held, best_objective=best_objective)
            found.cut_short = not choice.finished and not held.settings.seconds_left
            self._offer(choice.x, choice.support, best_objective=best_objective)
            if instances.is_convex:
                self._take_bound(choice.bound)
        if not instances.is_convex and found.best.cost[0] > 0:
            found.bound = lower_bound(instances)
            self._alternate()
            if goes_global:
                self._prove()
        if found.best.ok[0]:
            self._find_optimum()
        return found

    def _take_bound(self, bound: float) -> None:
        found = self.found
        if bound == math.inf and not found.best.ok[0]:
            found.proof = Proof.UNREPAIRABLE
        elif bound < math.inf:
            found.raise_bound(self.instances, bound)
            found.proof = Proof.RAN

    def _offer(
        self, x: Floats | None, support: Mask | None = None, *, best_objective: bool = False
    ) -> None:
        """The continuous repair with the integers at x."""
        whole = self.instances
        if x is None or (key := (x[whole.program.integer].round() + 0.0).tobytes()) in self._tried:
            return
        self._tried.add(key)
        policy = replace(whole.policy, starts=min(whole.policy.starts, _EFFORT.starts), patience=0)
        options = replace(whole.options, policy=policy, plain_solve=self._is_bounded)
        pinned = Instances.of(
            whole.program.pinned(x), whole.cost, whole.theta0, options, whole.limits
        )
        if support is not None:
            pinned = pinned.only(support)
        best = certified_at(pinned, whole.theta0, whole.theta0)
        if not best.ok[0] or self._is_bounded(whole.theta0[0]) is Verdict.REFUSED:
            best = search(pinned, best_objective=best_objective).best
        if not best.ok[0]:  # a plain solve may have refused it in error
            best = search(pinned.with_options(plain_solve=None, strict=True)).best
            if best.ok[0] and self._is_bounded(best.theta[0]) is Verdict.REFUSED:
                return
        if best.cost[0] < self.found.best.cost[0] and self._is_feasible(best.theta, best.solution):
            self.found.best = best

    def _is_feasible(self, theta: Floats, solution: Solution) -> bool:
        program, tol = self.instances.program, self.instances.options.tol
        return is_integer_point(program.data(theta), program.integer, solution.x[0], tol)

    def _is_bounded(self, theta: Floats) -> Verdict:
        """Whether the relaxation, which an integer point has shown to be feasible, is solvable."""
        program, options = self.instances.program, self.instances.options
        if not program.has_objective:
            return Verdict.ACCEPTED
        checked = certify(
            program.data(theta[None]), options.settings, options.tol, verify_rays=True
        )
        return Verdict.ACCEPTED if checked.passed[0] else Verdict.REFUSED

    def _alternate(self) -> None:
        """A local search: choose integers for a matrix, and then a matrix for those integers."""
        instances, found = self.instances, self.found
        random = np.random.default_rng(instances.options.seed)
        for _ in range(_EFFORT.rounds):
            before = found.best.cost[0]
            for share in _EFFORT.shares:
                theta = instances.changed_by(share * instances.change(found.best.theta))
                self._offer(least_violating(self._hurried, theta))
            if not found.best.cost[0] * (1 + OPTIMALITY_GAP) < before:
                break
        for _ in range(_EFFORT.random_starts):
            self._offer(least_violating(self._hurried, scattered(instances, random)))

    def _prove(self) -> None:
        instances, found = self._hurried, self.found
        if instances.program.lift:
            found.proof = Proof.NOT_DPP
            return
        primal = instances.program.systems.primal
        systems = tuple(dict.fromkeys([primal, *instances.systems]))
        program = BilinearProgram(
            instances, systems, cut_off_for(instances, found), homogeneous=False
        )
        progress = program.run(instances.settings.seconds_left)
        if progress.start:
            point = progress.start.points[primal][0]
            self._offer(point[:-1] / point[-1])
        found.cut_short |= not progress.finished
        self._take_bound(progress.bound)

    def _find_optimum(self) -> None:
        """So far, the solution is only the best with the integers that the repair chose."""
        instances, best = self._hurried, self.found.best
        program, settings = instances.program, instances.settings
        if not program.has_objective:
            return
        self.found.solution_is_optimal = False
        with suppress(ImportError):  # the repair needed no SCIP, and stands without it
            optimum = solve_integer(
                program.data(best.theta), program.integer, settings, INTEGER_GAP
            )
            if optimum.x is not None:
                solution, passed = certify(
                    program.pinned(optimum.x).data(best.theta),
                    self.instances.settings,
                    instances.options.tol,
                )
                passed &= self._is_feasible(best.theta, solution)
                new, old = (
                    program.objective(best.theta, each.x)[0] for each in (solution, best.solution)
                )
                best.solution = solution if passed[0] and new < old else best.solution
                self.found.solution_is_optimal = optimum.finished and bool(passed[0])
