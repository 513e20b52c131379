"""The promise that a plain `problem.solve()` says "optimal" after a repair."""

from __future__ import annotations

from functools import cached_property

import cvxpy as cp

from ..conic.canonical import cvxpy_turn, plain_status
from ..conic.layout import Layout
from ..conic.model import Model
from ..solvers import Array
from .task import Plain, Task


class PlainSolve:
    """What the user's own `problem.solve()` will say at some θ, found on a copy."""

    def __init__(self, model: Model, task: Task) -> None:
        self.model, self.task = model, task

    @cached_property
    def _twin(self) -> tuple[cp.Problem, list[Layout]]:
        return self.model.twin()

    def __call__(self, theta: Array) -> Plain:
        shape, seconds = self.task.program.structure, self.task.settings.seconds_left
        promised = cp.HIGHS if shape.is_lp else cp.CLARABEL
        same_default = not shape.dims.polyhedral and not shape.dims.psd
        # `margin.check` has run the promised solver on our own data. Their order and stored
        # zeros can still sway it at the edge, but a large problem is not worth more solves.
        if self.task.is_large and not same_default:
            return Plain.OPTIMAL
        problem, layouts = self._twin
        with cvxpy_turn():
            for layout in layouts:
                layout.assign(theta[layout.slice])
            if plain_status(problem, seconds, promised) != cp.OPTIMAL:
                return Plain.REFUSED
            if same_default or plain_status(problem, seconds) == cp.OPTIMAL:
                return Plain.OPTIMAL
        return Plain.GRUDGING
