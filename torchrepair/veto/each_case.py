"""The plain solves of several cases of one problem, which must all take a repair."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import cvxpy as cp

from ..core.arrays import Floats
from ..frontend.compiled import CompiledProblem
from ..solvers import Settings
from .plain_solve import SMALL, PlainSolve


class EachCase(PlainSolve):
    """A solver's status is that of the first case which it does not solve."""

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
        return self.compiled.structure.size * len(self._cases) <= SMALL

    def _solve(self, solver: str | None, theta: Floats) -> str:
        return self._of_all(lambda case: case._solve(solver, theta))

    def _on_our_program(self, solver: str | None, theta: Floats, *, presolve: bool = True) -> str:
        return self._of_all(lambda case: case._on_our_program(solver, theta, presolve=presolve))
