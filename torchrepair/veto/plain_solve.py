"""What the user's own `problem.solve()` will say after a repair."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import cvxpy as cp

from ..core.arrays import Floats
from ..core.cone_data import Status
from ..core.log import log
from ..frontend.compiled import CompiledProblem
from ..frontend.cvxpy_state import using_cvxpy
from ..frontend.layout import Layout
from ..frontend.plain_status import STOCK_SOLVERS, WITHOUT_PRESOLVE, default_solver, plain_status
from ..instances.batch import Instances
from ..instances.options import Verdict
from ..instances.policy import Policy
from ..search.incumbent import Incumbent
from ..solvers import Settings, plain_back_ends, solve_with


class PlainSolve:
    """Runs that solve, on a copy of the problem or on our own program if that is the same.

    The solver None is CVXPY's default. A solve that does not say "optimal" has refused the repair.
    """

    def __init__(self, compiled: CompiledProblem, settings: Settings, policy: Policy) -> None:
        self.compiled = compiled
        self.settings = settings
        self.policy = policy
        dims = compiled.structure.dims
        # CVXPY can see cones in a function of parameters, where we see only its value.
        able = plain_back_ends(compiled.structure)
        self._promised = able[-1 if compiled.program().lift else 0].cvxpy_name
        self._default = self._promised if not dims.polyhedral and not dims.psd else None
        # A copy for each solver, since a problem remembers only its last compilation.
        self._twins: dict[str | None, tuple[cp.Problem, list[Layout]]] = {}
        self._known: dict[tuple[str | None, bytes], bool] = {}

    def __call__(self, theta: Floats) -> Verdict:
        # `certified_at` has run the promised solver on our own data, but any difference from
        # CVXPY's can sway it at the boundary.
        if not self.policy.ask_every_plain_solver and not self._default:
            return Verdict.ACCEPTED
        if not self._succeeds(self._promised, theta):
            return Verdict.REFUSED
        works = self._succeeds(self._default, theta)
        return Verdict.ACCEPTED if works else Verdict.DEFAULT_SOLVER_FAILS

    def review(
        self, instances: Instances, found: Incumbent, search: Callable[[Instances], Incumbent]
    ) -> Incumbent:
        """Overrule this solve where it seems to have refused in error, and say what will work."""
        kept = found
        if self._may_have_erred(instances, found):
            log.debug("retry: by the certificate alone, as a plain solve may have refused in error")
            kept = self._better(found, search(instances.with_options(strict=True)))
        if kept.best.ok[0]:
            theta = kept.best.theta[0]
            doubted = found.was_refused and self.policy.doubt_presolve
            if doubted and self._succeeds(WITHOUT_PRESOLVE, theta):
                kept.solver_advice = f"HiGHS's presolve may fail on it. {_use(WITHOUT_PRESOLVE)}"
            else:
                kept.solver_advice = self._advice(theta, doubted=doubted or kept is not found)
        return kept

    def _may_have_erred(self, instances: Instances, found: Incumbent) -> bool:
        if not (found.was_refused and self.settings.seconds_left):
            return False
        if not found.best.ok[0]:
            return True
        return instances.is_convex and found.bound[0] > 0 and not found.optimal[0]

    def _better(self, accepted: Incumbent, unrefused: Incumbent) -> Incumbent:
        """A repair that the promised solver takes gives way only to one that is proved least, and
        that some other solver takes."""
        if not (accepted.best.ok[0] and unrefused.optimal[0]):
            return unrefused if unrefused.best.ok[0] and not accepted.best.ok[0] else accepted
        return unrefused if self._working_solver(unrefused.best.theta[0]) else accepted

    def _advice(self, theta: Floats, *, doubted: bool) -> str:
        """For the report, if a plain solve will fail. `doubted`: the promised solver may too."""
        # A large LP is not compiled again for this: CVXPY's default seldom fails on one.
        is_large_lp = self.compiled.structure.is_lp and not self.policy.ask_every_plain_solver
        solvers: list[str | None] = [] if is_large_lp else [self._default]
        if doubted and self._promised not in solvers:
            solvers.append(self._promised)
        failing = [name or "default solver" for name in solvers if not self._succeeds(name, theta)]
        if not failing:
            return ""
        working = self._working_solver(theta)
        if not self.settings.seconds_left:  # so nothing is known
            return (
                "A plain solve may fail on it. Its solution is in result.solution."
                if doubted
                else ""
            )
        fault = f"CVXPY's {' and '.join(failing)} failed on a copy of it."
        if working:
            return f"{fault} {_use(working)}"
        return f"{fault} Its other solvers failed too. Take result.solution, or rescale the data."

    def _working_solver(self, theta: Floats) -> str | None:
        names = dict.fromkeys([self._promised, *STOCK_SOLVERS])
        return next((name for name in names if self._succeeds(name, theta)), None)

    def _succeeds(self, solver: str | None, theta: Floats) -> bool:
        if (key := (solver, theta.tobytes())) not in self._known and self.settings.seconds_left:
            self._known[key] = self._solve(solver or self._default_name, theta)
        return self._known.get(key, False)

    @cached_property
    def _default_name(self) -> str | None:
        return default_solver(self.compiled.problem)

    def _solve(self, solver: str | None, theta: Floats) -> bool:
        if self.compiled.is_as_cvxpy_has_it(theta[None], solver):
            data = self.compiled.program().data(theta[None])
            back_end = next(b for b in plain_back_ends(data.structure) if b.cvxpy_name == solver)
            solution = solve_with(back_end, data, replace(self.settings, accuracy=None))
            return bool(solution.status[0] == Status.SOLVED)
        if solver not in self._twins:
            self._twins[solver] = self.compiled.twin()
        problem, layouts = self._twins[solver]
        with using_cvxpy():
            for layout in layouts:
                layout.assign(theta[layout.slice])
            return plain_status(problem, self.settings.seconds_left, solver) == cp.OPTIMAL


def _use(solver: str) -> str:
    return f"Use problem.solve(solver=cp.{solver}), or take result.solution."
