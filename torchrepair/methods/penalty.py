"""The paper's method: ProxPenaltyOptimizer on t*, for one element."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch

from ..conic.embedding import embedding_layer, t_star
from ..conic.layout import Layout
from ..conic.program import ConeProgram
from ..metrics import L1, Metric
from ..optimizer import ProxPenaltyOptimizer
from ..solvers import Array, cone_solver
from .cost import FunctionTerm, NormTerm
from .incumbent import Incumbent
from .margin import requested_room
from .refine import refine
from .starts import Starts, scattered
from .task import Proposal, Step, Task
from .violation import points_at


def penalty_search(task: Task, program: ConeProgram, then_refine: bool = False) -> Incumbent:
    """From θ0 and, for as long as that fails, from other starts.

    `program` is the task's, with any quadratic objective moved into a cone.
    """
    found = Incumbent(task)
    if not task.sides or not task.settings.seconds_left:
        return found
    sooner = task.sooner(0.8)
    method, random = _Penalty(sooner, program), np.random.default_rng(task.options.seed)
    for attempt in range(1 if task.is_convex or then_refine else min(task.options.starts, 3)):
        theta, found.path = method.run(scattered(task, random) if attempt else task.theta0)
        found.cut_short = not sooner.settings.seconds_left
        proposal = Proposal(theta, np.ones(1, bool), points_at(task, theta, task.sides)[0])
        room = requested_room(task, proposal)
        if then_refine or room:
            refined = refine(sooner, Starts.single(theta), task.sides, room)
            proposal, found.path = refined.proposal, found.path + refined.paths[0]
        if found.offer(task, proposal).ok.all():
            break
    return found


class _Penalty:
    def __init__(self, task: Task, program: ConeProgram) -> None:
        self.task, self.program = task, program
        self.layer = embedding_layer(program.structure)
        self.settings = replace(task.settings, solver=task.settings.solver or cone_solver())
        movable = np.zeros(task.theta0.shape[1], bool)
        movable[task.free] = task.movable[0]
        parts = [(term, np.flatnonzero(term.covers & movable)) for term in task.cost.terms]
        self.groups = [(index, self._metric(term, index)) for term, index in parts if len(index)]

    def _metric(self, term: Any, index: Array) -> Metric | Callable:
        """A term as a metric on θ[index], with the Parameters' own attributes in it."""
        task = self.task
        weight, lower, upper = task.weight[0, index], task.lower[0, index], task.upper[0, index]
        definite = [
            lay for lay in task.cost.repairable if lay.definite and term.covers[lay.slice].any()
        ]
        if isinstance(term, NormTerm) and not definite:
            return (type(term.metric) if term.metric.order else L1)(weight, False, lower, upper)

        def function(v: cp.Variable) -> tuple[cp.Expression, list[cp.Constraint]]:
            rest = task.theta0[0].copy()
            rest[index] = 0
            theta = sp.eye_array(len(rest), format="csc")[:, index] @ v + rest

            def whole(layout: Layout) -> cp.Expression:
                entries = (np.ones(len(layout.owner)), (layout.entries, layout.owner))
                spread = sp.csr_array(entries, shape=(layout.parameter.size, layout.size))
                return cp.reshape(spread @ theta[layout.slice], layout.shape, order="C")

            low, high = np.isfinite(lower), np.isfinite(upper)
            limits = [layout.definite * whole(layout) >> 0 for layout in definite]
            limits += [v[low] >= lower[low]] if low.any() else []
            limits += [v[high] <= upper[high]] if high.any() else []
            if isinstance(term, FunctionTerm):
                expression, own = term.compiled.call(*map(whole, term.layouts))
                return expression, own + limits
            change, metric = cp.multiply(weight, v - task.theta0[0, index]), term.metric
            return cp.sum_squares(change) if metric.power == 2 else cp.norm(
                change, metric.order or 1
            ), limits

        return function

    def run(self, start: Array) -> tuple[Array, list[Step]]:
        """θ where the optimizer stops, and its path."""
        with torch.inference_mode(False):
            return self._run(start.copy())

    def _run(self, theta: Array) -> tuple[Array, list[Step]]:
        task, tensors, seen = self.task, [], {}
        for index, _ in self.groups:
            tensors.append(torch.tensor(task.theta0[0, index], device="cpu", requires_grad=True))
        groups = [
            {"params": [t], "metric": metric}
            for t, (_, metric) in zip(tensors, self.groups, strict=True)
        ]
        optimizer = ProxPenaltyOptimizer(groups, distributed=False)
        views = [
            (index, t.detach().numpy()) for t, (index, _) in zip(tensors, self.groups, strict=True)
        ]
        for index, view in views:
            view[:] = theta[0, index]

        def read() -> bytes:
            for index, view in views:
                theta[0, index] = view
            return theta.tobytes()

        def closure() -> float:
            key = read()
            if key not in seen:
                t, gradient = t_star(self.layer, self.program.data(theta, slack=0.0), self.settings)
                seen[key] = float(t[0]), self.program.pullback(theta, gradient)[0]
            for tensor, (index, _) in zip(tensors, self.groups, strict=True):
                tensor.grad = torch.from_numpy(seen[key][1][index])
            return seen[key][0]

        path: list[Step] = []
        while not optimizer.converged and task.settings.seconds_left and np.isfinite(closure()):
            cost = float(task.cost_of(theta)[0])
            try:
                t = optimizer.step(closure)
            except (ValueError, RuntimeError):  # a solver failed; what was reached still stands
                break
            lam = optimizer.param_groups[0]["lam"] or np.nan
            path = path or [Step("penalty", t, cost, lam)]
            path.append(Step("penalty", optimizer.t_star, optimizer.cost, lam))
            key = read()
            seen = {key: seen[key]}
            task.options.tick()
        read()
        return theta, path
