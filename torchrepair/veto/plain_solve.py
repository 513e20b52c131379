"""What the user's own `problem.solve()` will say after a repair."""

from __future__ import annotations

from dataclasses import replace
from enum import Enum, auto
from functools import cached_property

import cvxpy as cp

from ..conic.natural_units import NaturalUnits
from ..core.arrays import Floats
from ..core.cone_data import Status
from ..frontend.compiled import CompiledProblem
from ..frontend.cvxpy_state import using_cvxpy
from ..frontend.layout import Layout
from ..frontend.plain_status import STOCK_SOLVERS, WITHOUT_PRESOLVE, default_solver, plain_status
from ..solvers import Settings, plain_back_ends, solve_plainly

# Past this many stored values, compiling the problem once more for a plain solve is not worth it.
_SMALL = 2000


class Answer(Enum):
    ACCEPTED = auto()
    DEFAULT_SOLVER_FAILS = auto()  # the promised solver says "optimal"; CVXPY's default does not
    ONLY_WITHOUT_PRESOLVE = auto()
    REFUSED = auto()


class PlainSolve:
    """Runs that solve, on a copy of the problem or on our own program if that is the same.

    The solver None is CVXPY's default. A solve that does not say "optimal" has refused the repair.
    """

    def __init__(self, compiled: CompiledProblem, settings: Settings) -> None:
        self.compiled = compiled
        self.settings = settings
        structure = compiled.structure
        # In natural units, a plain solve sees other numbers than we do, and far worse ones.
        self.is_thorough = structure.size <= _SMALL or compiled.has_natural_units
        self._is_large_lp = structure.is_lp and not self.is_thorough
        # CVXPY can see cones in a function of parameters, where we see only its value.
        self._promised = plain_back_ends(structure)[-1 if compiled.program().lift else 0].cvxpy_name
        dims = structure.dims
        self._default = self._promised if not dims.polyhedral and not dims.psd else None
        # A copy for each solver, since a problem remembers only its last compilation.
        self._twins: dict[str | None, tuple[cp.Problem, list[Layout]]] = {}
        self._known: dict[tuple[str | None, bytes], bool] = {}

    def answer(self, theta: Floats) -> Answer:
        if not self.is_thorough and not self._default:
            if self._on_our_program(self._promised, theta):
                return Answer.ACCEPTED
            # The LP that finds a margin is larger than the repair's own, and can stall as well.
            works = self._is_large_lp and self._succeeds(WITHOUT_PRESOLVE, theta)
            return Answer.ONLY_WITHOUT_PRESOLVE if works else Answer.REFUSED
        if not self._succeeds(self._promised, theta):
            return Answer.REFUSED
        works = self._succeeds(self._default, theta)
        return Answer.ACCEPTED if works else Answer.DEFAULT_SOLVER_FAILS

    def advice(self, theta: Floats, answer: Answer) -> str:
        """For the report, if a plain solve will fail."""
        if answer is Answer.ONLY_WITHOUT_PRESOLVE:
            return f"HiGHS's presolve may fail on it. {_use(WITHOUT_PRESOLVE)}"
        # A large LP is not compiled again for this: CVXPY's default seldom fails on one.
        solvers: list[str | None] = [] if self._is_large_lp else [self._default]
        if answer is Answer.REFUSED and self._promised not in solvers:
            solvers.append(self._promised)
        failing = [name or "default solver" for name in solvers if not self._succeeds(name, theta)]
        if not failing:
            return ""
        working = self.working_solver(theta)
        if not self.settings.seconds_left:
            unchecked = "The time limit came before a plain solve was tried on it."
            return f"{unchecked} Its solution is in result.solution." * (answer is Answer.REFUSED)
        fault = f"CVXPY's {' and '.join(failing)} failed on a copy of it."
        if working:
            return f"{fault} {_use(working)}"
        return f"{fault} Its other solvers failed too. Take result.solution, or rescale the data."

    def has_other_cause(self, theta: Floats) -> bool:
        """Whether a badly scaled objective or a loose bound would explain a refusal."""
        of_objective = self.compiled.canonical().of_objective
        if self.compiled.has_natural_units and of_objective.any():
            return True
        return NaturalUnits(self.compiled.program().data(theta[None]), of_objective).has_outliers

    def may_suit_default(self, theta: Floats) -> bool:
        """Whether a margin is worth seeking for CVXPY's default solver, which has failed.

        On a large LP it costs as much as several repairs, and cannot mend a loose bound.
        """
        structure = self.compiled.structure
        return not (structure.is_lp and structure.size > _SMALL and self.has_other_cause(theta))

    def working_solver(self, theta: Floats) -> str | None:
        names = dict.fromkeys([self._promised, *STOCK_SOLVERS])
        return next((name for name in names if self._succeeds(name, theta)), None)

    def _on_our_program(self, solver: str | None, theta: Floats, *, presolve: bool = True) -> bool:
        data = self.compiled.program_in_users_units().data(theta[None])
        back_end = next(b for b in plain_back_ends(data.structure) if b.cvxpy_name == solver)
        solution = solve_plainly(back_end, data, replace(self.settings, presolve=presolve))
        return bool(solution.status[0] == Status.SOLVED)

    def _succeeds(self, solver: str | None, theta: Floats) -> bool:
        if (key := (solver, theta.tobytes())) not in self._known and self.settings.seconds_left:
            self._known[key] = self._solve(solver or self._default_name, theta)
        return self._known.get(key, False)

    @cached_property
    def _default_name(self) -> str | None:
        return default_solver(self.compiled.problem)

    def _solve(self, solver: str | None, theta: Floats) -> bool:
        presolve = solver != WITHOUT_PRESOLVE
        name = solver if presolve else cp.HIGHS
        if self.compiled.is_as_cvxpy_has_it(theta[None], name):
            return self._on_our_program(name, theta, presolve=presolve)
        if solver not in self._twins:
            self._twins[solver] = self.compiled.twin()
        problem, layouts = self._twins[solver]
        with using_cvxpy():
            for layout in layouts:
                layout.assign(theta[layout.slice])
            return plain_status(problem, self.settings.seconds_left, solver) == cp.OPTIMAL


def _use(solver: str) -> str:
    return f"Use problem.solve(solver=cp.{solver}), or take result.solution."
