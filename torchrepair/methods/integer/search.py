"""Repair a problem with integer variables.

A mixed-integer program chooses the integers. With those fixed, the rest is a continuous repair,
which is found and certified as any other is. So a success rests on a checked integer point, and on
a checked dual point of the relaxation, which bounds the objective. Only the lower bound, and a
verdict of "unrepairable", rest on the integer solver's word.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace

from ...certify.evidence import LowerBound
from ...certify.integer_point import check_integer_cones, is_integer_point
from ...certify.optimality.certificate import certify
from ...certify.verdict import OPTIMALITY_GAP
from ...conic.arrays import Floats, Mask
from ...conic.data import Solution
from ...conic.scaling.integer import integer_scaling
from ...log import log
from ...solvers.integer import solve_integer
from ..convex.exact import lower_bound
from ..driver import BEST_OBJECTIVE, CONVEX, NONCONVEX, NOTHING_FREE, SPARSE, search
from ..inside.certified import Certified, certified_at
from ..inside.incumbent import Incumbent
from ..nonconvex.bilinear import BilinearProgram, cut_off_for
from ..problem.free import Units
from ..problem.problem import RepairProblem
from ..problem.proposal import BranchAndBound
from .programs import INTEGER_GAP, fix_integers, least_change, least_violating


@dataclass(frozen=True)
class _Effort:
    # An integer program's fraction of the time left. The rest is for certifying its answer.
    time_fraction: float = 0.7
    # With the integers fixed, a repair has few local minima.
    starts: int = 4
    # Where coefficients change, other integers are sought at θ0 + t (best θ - θ0) for each t of
    # `fractions`. That is repeated while it gains, for at most `rounds` rounds.
    fractions: tuple[float, ...] = (0.0, 0.9, 0.5)
    rounds: int = 5
    # The moves of every coefficient, in scaled units, if no repair is found: a big-M may need one.
    far_moves: tuple[float, ...] = (1e3, -1e3, 1e6, -1e6, 1e9, -1e9)
    # A repair that is not proved least is sought again with the objective scaled by its cost, up to
    # `resizings` times, unless an earlier scale was within the factor `same_size` of that cost.
    resizings: int = 6
    same_size: float = 4.0


_EFFORT = _Effort()
# In scaled units, objectives that differ by less are within an integer solver's tolerances.
_OBJECTIVE_ATOL = 1e-5


class IntegerSearch:
    """For one element. `run` gives the incumbent, whose `proof` says what the solver found."""

    def __init__(self, problem: RepairProblem, *, best_objective: bool = False) -> None:
        self._best_objective = best_objective
        program = problem.program
        theta0 = problem.theta0
        check_integer_cones(program)
        data = program.data(theta0)
        units = Units.at(program, theta0, integer_scaling(data, program.integer))
        self.problem = RepairProblem.of(
            program, problem.cost, theta0, problem.options, problem.limits, units
        )
        self.found = Incumbent(problem)
        self._tried: set[bytes] = set()

    @property
    def _hurried(self) -> RepairProblem:
        return self.problem.with_time_fraction(_EFFORT.time_fraction)

    def run(self, *, goes_global: bool) -> Incumbent:
        problem = self.problem
        found = self.found
        log.debug(
            "method: integer programming, as %d variables are integer",
            problem.program.integer.sum(),
        )
        convex = self._hurried if problem.is_convex else self._hurried.with_matrix_fixed()
        if convex.is_convex:
            self._repair_exactly(convex)
        if not problem.is_convex and found.best.cost[0] > 0:
            found.bound = lower_bound(problem)
            self._alternate()
            if goes_global:
                self._prove()
        if found.best.ok[0]:
            self._find_optimum()
        return found

    def _repair_exactly(self, convex: RepairProblem) -> None:
        """A solver's tolerances are absolute, so it must be told the size of the least cost."""
        found = self.found
        sizes = [1.0 if convex.cost.counted.any() else float(convex.typical_objective(0.5)[0])]
        for _ in range(_EFFORT.resizings):
            choice = least_change(convex, sizes[-1], best_objective=self._best_objective)
            found.cut_short = choice.out_of_time
            self._offer(choice.x, choice.support)
            if not self.problem.is_convex:
                return
            self._take_bound(choice.bound)
            size = abs(float(found.best.cost[0])) ** convex.cost.power
            is_new = all(not 1 / _EFFORT.same_size < size / s < _EFFORT.same_size for s in sizes)
            if found.optimal[0] or found.cut_short or not (0 < size < math.inf and is_new):
                return
            sizes.append(size)

    def _take_bound(self, bound: LowerBound) -> None:
        found = self.found
        known = float(found.best.cost[0]) ** self.problem.cost.power
        found.proof = BranchAndBound.RAN
        # A checked repair refutes a higher one.
        found.raise_bound(
            self.problem, bound.only(bound.values <= known + OPTIMALITY_GAP * abs(known))
        )

    def _offer(self, x: Floats | None, support: Mask | None = None) -> None:
        """The continuous repair with the integers at x."""
        whole = self.problem
        if x is None or (key := (x[whole.program.integer].round() + 0.0).tobytes()) in self._tried:
            return
        self._tried.add(key)
        policy = replace(whole.policy, starts=min(whole.policy.starts, _EFFORT.starts), patience=0)
        policy = replace(policy, is_large_lp=False)  # retries cost less than the search did
        options = replace(whole.options, policy=policy)
        # A margin is in the units of the user's rows.
        rest = fix_integers(whole.program, x, whole.theta0, rows_too=not options.margin)
        fixed = RepairProblem.of(rest.program, whole.cost, whole.theta0, options, whole.limits)
        if support is not None:
            fixed = fixed.only(support)
        for best in self._repairs_of(fixed):
            if not best.cost[0] < self.found.best.cost[0]:
                return
            solution = rest.scaling.undo(best.solution)
            if self._is_feasible(best.theta, solution) and self._is_bounded(best.theta):
                best.certificate.solution = solution
                self.found.best = best
                return

    def _repairs_of(self, fixed: RepairProblem) -> Iterator[Certified]:
        """Certified repairs, from θ0 itself to ever wider margins."""
        if (as_it_is := certified_at(fixed, fixed.theta0, fixed.theta0)).ok[0]:
            yield as_it_is
        convex = BEST_OBJECTIVE if self._best_objective else CONVEX
        for offer in reversed(search(fixed, [NOTHING_FREE, SPARSE, convex, NONCONVEX]).offers):
            yield from filter(None, (offer.at(fixed, theta) for theta in offer.thetas()))

    def _is_feasible(self, theta: Floats, solution: Solution) -> bool:
        program = self.problem.program
        tol = self.problem.options.tol
        return is_integer_point(program.data(theta), program.integer, solution.x[0], tol)

    def _is_bounded(self, theta: Floats) -> bool:
        """Whether the relaxation, which an integer point has shown to be feasible, is solvable."""
        options = self.problem.options
        if not self.problem.program.has_objective:
            return True
        data = self.problem.scaled(theta)
        return bool(certify(data, options.settings, options.tol, verify_infeasible=True).passed[0])

    def _alternate(self) -> None:
        """A local search: choose integers for a matrix, and then a matrix for those integers."""
        problem = self.problem
        found = self.found
        for _ in range(_EFFORT.rounds):
            before = found.best.cost[0]
            for fraction in _EFFORT.fractions:
                theta = problem.changed_by(fraction * problem.change(found.best.theta))
                self._offer(least_violating(self._hurried, theta))
            if not found.best.cost[0] * (1 + OPTIMALITY_GAP) < before:
                break
        for move in _EFFORT.far_moves:
            if not found.best.ok[0]:
                theta = problem.changed_by(move * problem.free.unit * problem.free.in_matrix)
                self._offer(least_violating(self._hurried, theta))

    def _prove(self) -> None:
        problem = self._hurried
        found = self.found
        if problem.program.lift:
            found.proof = BranchAndBound.NOT_DPP
            return
        primal = problem.program.systems.primal
        systems = tuple(dict.fromkeys([primal, *problem.systems]))
        program = BilinearProgram(problem, systems, cut_off_for(problem, found), homogeneous=False)
        with closing(program):
            progress = program.run(problem.settings.seconds_left)
        if progress.start:
            point = progress.start.points[primal][0]
            self._offer(point[:-1] / point[-1])
        found.cut_short |= progress.out_of_time
        self._take_bound(progress.bound)

    def _find_optimum(self) -> None:
        """So far, the solution is only the best with the integers that the repair chose."""
        problem = self._hurried
        best = self.found.best
        program = problem.program
        settings = problem.settings
        if not program.has_objective:
            return
        self.found.solution_is_optimal = False
        with suppress(ImportError):  # the repair needed no SCIP, and stands without it
            data = program.data(best.theta)
            optimum = solve_integer(data, program.integer, settings, INTEGER_GAP)
            if optimum.x is None:
                return
            rest = fix_integers(program, optimum.x, best.theta)
            solution, passed = certify(
                rest.program.data(best.theta), self.problem.settings, problem.options.tol
            )
            solution = rest.scaling.undo(solution)
            is_better = data.objective(solution.x)[0] < data.objective(best.solution.x)[0]
            if passed[0] and is_better and self._is_feasible(best.theta, solution):
                best.certificate.solution = solution
            self.found.solution_is_optimal = self._meets(optimum.bound)

    def _meets(self, bound: float) -> bool:
        """Whether the solution's objective is the bound, to the gap that `optimal` allows."""
        best = self.found.best
        data = self.problem.program.data(best.theta)
        x = best.solution.x
        terms = abs(data.c * x).sum() + (data.structure.P.dot(data.P, x) * x).sum()
        allowed = OPTIMALITY_GAP * terms + _OBJECTIVE_ATOL * self.problem.units.objective[0, 0]
        return bool(abs(data.objective(x)[0] - bound) <= allowed)
