"""The promise that a plain `problem.solve()` says "optimal" after a repair."""

from __future__ import annotations

from functools import cached_property

import cvxpy as cp

from ..core.arrays import Floats
from ..exact.options import Verdict
from ..exact.policy import Policy
from ..frontend.compiled import CompiledProblem
from ..frontend.cvxpy_state import using_cvxpy
from ..frontend.layout import Layout
from ..frontend.plain_status import plain_status
from ..solvers import Settings, plain_back_ends


class PlainSolve:
    """What the user's own `problem.solve()` will say at some θ, found on a copy."""

    def __init__(self, compiled: CompiledProblem, settings: Settings, policy: Policy) -> None:
        self.compiled, self.settings, self.policy = compiled, settings, policy

    @cached_property
    def _twin(self) -> tuple[cp.Problem, list[Layout]]:
        return self.compiled.twin()

    def __call__(self, theta: Floats) -> Verdict:
        structure, seconds = self.compiled.structure, self.settings.seconds_left
        promised = plain_back_ends(structure)[0].cvxpy_name
        same_default = not structure.dims.polyhedral and not structure.dims.psd
        # `certified_at` has run the promised solver on our own data. Their order and stored zeros
        # can still sway it at the boundary.
        if not self.policy.ask_every_plain_solver and not same_default:
            return Verdict.ACCEPTED
        problem, layouts = self._twin
        with using_cvxpy():
            for layout in layouts:
                layout.assign(theta[layout.slice])
            if plain_status(problem, seconds, promised) != cp.OPTIMAL:
                return Verdict.REFUSED
            if same_default or plain_status(problem, seconds) == cp.OPTIMAL:
                return Verdict.ACCEPTED
        return Verdict.DEFAULT_SOLVER_FAILS
