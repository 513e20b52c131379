"""What the user's own `problem.solve()` will say at some θ, and what to advise if it fails."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...conic.arrays import Floats
from ...conic.data import Status
from ...conic.scaling.curtis_reid import CurtisReid
from ...frontend.compiled import CompiledProblem
from ...frontend.cvxpy_state import using_cvxpy
from ...frontend.layout import Layout
from ...frontend.plain_status import STOCK_SOLVERS, WITHOUT_PRESOLVE, default_solver, plain_status
from ...solvers import Settings, plain_back_ends, solve_plainly
from ...text import shorten
from ..problem.options import SMALL_SIZE

# Solvers cope with data between 1 / _HARMLESS and _HARMLESS, so those are not to blame.
_HARMLESS = 1e4


def rescaling_hint(problem: cp.Problem) -> str:
    """Names the objective or the constraint with the array that is furthest from 1."""
    places = [("the objective", problem.objective)]
    for k, constraint in enumerate(problem.constraints):
        places.append((f"the constraint {shorten(constraint.label or f'#{k}')}", constraint))
    sizes = [
        (size, place)
        for place, part in places
        for leaf in part.constants() + part.parameters()
        if (size := _largest(leaf))
    ]
    size, place = max(sizes, key=lambda each: abs(math.log(each[0])), default=(1.0, ""))
    if 1 / _HARMLESS < size < _HARMLESS:
        return "rescale the data"
    return f"rescale the data: {place} has numbers near {size:.0e}"


def _largest(leaf: cp.Constant | cp.Parameter) -> float:
    value = leaf.value if leaf.sparse_idx is None else leaf.value_sparse
    sizes = abs(np.asarray(value.data if sp.issparse(value) else 0 if value is None else value))
    return float(sizes[np.isfinite(sizes)].max(initial=0))


_IN_CVXPY = {
    Status.SOLVED: cp.OPTIMAL,
    Status.INACCURATE: cp.OPTIMAL_INACCURATE,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.UNBOUNDED: cp.UNBOUNDED,
}
UNCHECKED = "The time limit came before a plain solve was tried on it, so yours may disagree."


class Acceptance(Enum):
    ACCEPTED = auto()
    DEFAULT_SOLVER_FAILS = auto()  # the promised solver says "optimal"; CVXPY's default does not
    ONLY_WITHOUT_PRESOLVE = auto()
    REFUSED = auto()


class PlainSolve:
    """Runs the user's solve, on a copy of the problem or on our program if that is the same.

    The solver None is CVXPY's default. A solve that does not say "optimal" has refused the repair.
    """

    def __init__(self, compiled: CompiledProblem, settings: Settings) -> None:
        self.compiled = compiled
        self.settings = settings
        structure = compiled.structure
        self.is_small = structure.size <= SMALL_SIZE
        # If we rescaled it, a plain solve sees other numbers than we do, and far worse ones.
        self._is_compiled_again = self.is_small or compiled.is_rescaled
        self._is_large_lp = structure.is_lp and not self._is_compiled_again
        # A large LP is not compiled again for this: CVXPY's default seldom fails on one.
        self.tries_default = not self._is_large_lp
        # CVXPY can see cones in a function of parameters, where we see only its value.
        self._promised = plain_back_ends(structure)[-1 if compiled.program().lift else 0].cvxpy_name
        dims = structure.dims
        self._default = self._promised if not dims.polyhedral and not dims.psd else None
        # A copy for each solver, since a problem remembers only its last compilation.
        self._twins: dict[str | None, tuple[cp.Problem, list[Layout]]] = {}
        self._known: dict[tuple[str | None, bytes], str] = {}

    def answer(self, theta: Floats) -> Acceptance:
        if not self._is_compiled_again and not self._default:
            if self._on_our_program(self._promised, theta) == cp.OPTIMAL:
                return Acceptance.ACCEPTED
            # The LP that finds a margin is larger than the repair's own, and can stall as well.
            works = self._is_large_lp and self._succeeds(WITHOUT_PRESOLVE, theta)
            return Acceptance.ONLY_WITHOUT_PRESOLVE if works else Acceptance.REFUSED
        if not self._succeeds(self._promised, theta):
            return Acceptance.REFUSED
        works = self._succeeds(self._default, theta)
        return Acceptance.ACCEPTED if works else Acceptance.DEFAULT_SOLVER_FAILS

    def advice(self, theta: Floats, answer: Acceptance) -> str:
        """For the report, if a plain solve will fail."""
        if answer is Acceptance.ONLY_WITHOUT_PRESOLVE:
            return f"HiGHS's presolve may fail on it. {_use(WITHOUT_PRESOLVE)}"
        solvers = [self._default] * self.tries_default
        if answer is Acceptance.REFUSED and self._promised not in solvers:
            solvers.append(self._promised)
        said = {name: self.status(name, theta) for name in solvers}
        failing = [name for name in solvers if said[name] not in (None, cp.OPTIMAL)]
        if failing:
            names = " and ".join(
                name or f"default solver, {self.default_name}," for name in failing
            )
            return f"CVXPY's {names} failed on a copy of it. {self.remedy(theta, has_result=True)}"
        if answer is Acceptance.REFUSED and not self.settings.seconds_left:
            return f"{UNCHECKED} Its solution is in result.solution."
        return UNCHECKED * (None in said.values())

    def remedy(self, theta: Floats, right: str = cp.OPTIMAL, *, has_result: bool = False) -> str:
        """A solver that gives the `right` status, or else the data to rescale."""
        if working := self.working_solver(theta, right):
            return _use(working) if has_result else f"Use problem.solve(solver=cp.{working})."
        fault = "Its other solvers failed too."
        if not self.settings.seconds_left:
            fault = "The time limit came before its other solvers were tried."
        with using_cvxpy():
            hint = rescaling_hint(self._twin(None, theta))
        return f"{fault} {'Take result.solution, or' if has_result else 'Try to'} {hint}."

    def has_other_cause(self, theta: Floats) -> bool:
        """Whether a badly scaled objective or a loose bound would explain a refusal."""
        of_objective = self.compiled.canonical().of_objective
        if self.compiled.is_rescaled and of_objective.any():
            return True
        return CurtisReid(self.compiled.program().data(theta[None]), of_objective).has_outliers

    def may_suit_default(self, theta: Floats) -> bool:
        """Whether a margin is worth seeking for CVXPY's default solver, which has failed.

        On a large LP it costs as much as several repairs, and cannot mend a loose bound.
        """
        structure = self.compiled.structure
        return not (structure.is_lp and structure.size > SMALL_SIZE and self.has_other_cause(theta))

    def working_solver(self, theta: Floats, right: str = cp.OPTIMAL) -> str | None:
        names = dict.fromkeys([self._promised, *STOCK_SOLVERS])
        return next((name for name in names if self.status(name, theta) == right), None)

    def status(self, solver: str | None, theta: Floats) -> str | None:
        """None, if the time limit came first."""
        solver = solver or self.default_name
        if (key := (solver, theta.tobytes())) not in self._known and self.settings.seconds_left:
            said = self._solve(solver, theta)
            if said == cp.OPTIMAL or self.settings.seconds_left:
                self._known[key] = said
        return self._known.get(key)

    @cached_property
    def default_name(self) -> str | None:
        return self._default or default_solver(self.compiled.problem)

    def _succeeds(self, solver: str | None, theta: Floats) -> bool:
        return self.status(solver, theta) == cp.OPTIMAL

    def _on_our_program(self, solver: str | None, theta: Floats, *, presolve: bool = True) -> str:
        data = self.compiled.unscaled_program().data(theta[None])
        back_end = next(b for b in plain_back_ends(data.structure) if b.cvxpy_name == solver)
        if back_end.without_presolve and not presolve:
            back_end = back_end.without_presolve
        solution = solve_plainly(back_end, data, self.settings)
        return _IN_CVXPY.get(Status(solution.status[0]), cp.SOLVER_ERROR)

    def _solve(self, solver: str | None, theta: Floats) -> str:
        presolve = solver != WITHOUT_PRESOLVE
        name = solver if presolve else cp.HIGHS
        if self.compiled.is_as_cvxpy_has_it(theta[None], name):
            return self._on_our_program(name, theta, presolve=presolve)
        with using_cvxpy():
            return plain_status(self._twin(solver, theta), self.settings.seconds_left, solver)

    def _twin(self, solver: str | None, theta: Floats) -> cp.Problem:
        if solver not in self._twins:
            self._twins[solver] = self.compiled.twin()
        problem, layouts = self._twins[solver]
        for layout in layouts:
            layout.assign(theta[layout.slice])
        return problem


def _use(solver: str) -> str:
    return f"Use problem.solve(solver=cp.{solver}), or take result.solution."


class EachCase(PlainSolve):
    """For several cases of one problem: a solver's status is that of the first that it fails on."""

    def __init__(self, cases: Sequence[CompiledProblem], settings: Settings) -> None:
        super().__init__(cases[0], settings)
        self._cases = [PlainSolve(case, settings) for case in cases]

    def _of_all(self, status: Callable[[PlainSolve], str]) -> str:
        for k, case in enumerate(self._cases):
            if (said := status(case)) != cp.OPTIMAL:
                self._cases.insert(0, self._cases.pop(k))  # it is the likeliest to fail again
                break
        return said

    def may_suit_default(self, theta: Floats) -> bool:
        """Each try of a margin solves them all."""
        return self.compiled.structure.size * len(self._cases) <= SMALL_SIZE

    def _solve(self, solver: str | None, theta: Floats) -> str:
        return self._of_all(lambda case: case._solve(solver, theta))

    def _on_our_program(self, solver: str | None, theta: Floats, *, presolve: bool = True) -> str:
        return self._of_all(lambda case: case._on_our_program(solver, theta, presolve=presolve))


# For each finding, the status that CVXPY has for it.
_STATUS = {"solvable": cp.OPTIMAL, "infeasible": cp.INFEASIBLE, "unbounded": cp.UNBOUNDED}


def contradiction(plain: PlainSolve, theta: Floats, finding: str) -> str:
    """For the report on a problem as it is, at θ (k,). Empty, if the default solver agrees."""
    right = _STATUS.get(finding)
    is_solvable = right == cp.OPTIMAL
    # Whoever asks about a large problem that fails has seen it fail, and would wait for nothing.
    is_worth_it = plain.tries_default if is_solvable else plain.is_small
    if not (right and is_worth_it) or plain.compiled.program().integer.any():
        return ""
    if (said := plain.status(None, theta)) is None:
        return UNCHECKED
    claim = said.removesuffix("_inaccurate")
    if claim == right or not (is_solvable or claim in _STATUS.values()):
        return ""
    fault = f'wrongly says "{said}"' if claim in _STATUS.values() else "fails on it"
    remedy = plain.remedy(theta, right)
    return f"CVXPY's default solver, {plain.default_name}, {fault}. {remedy}"
