"""The paper's method: ProxPenaltyOptimizer on t*, for one element."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch

from ...conic.arrays import Floats, Indices
from ...frontend.complex import array_parts
from ...frontend.layout import Layout
from ...frontend.program import ConeProgram
from ...metrics.base import Metric
from ...metrics.cost import NormTerm
from ...metrics.function import Argument
from ...optimizer.prox_penalty import ProxPenaltyOptimizer
from ...solvers import cone_solver
from ..inside.deep_point import requested_margins
from ..inside.incumbent import Incumbent
from ..nonconvex.refine import refine
from ..nonconvex.starts import Starts, scattered
from ..problem.problem import RepairProblem
from ..problem.proposal import Proposal, Step
from ..problem.violation import points_at
from .t_star import embedding_layer, t_star

_TIME_FRACTION = 0.8  # of the time limit; the rest is for certifying what was found
_ATTEMPTS = 3  # each takes as long as a whole refinement from many starts


def penalty_search(problem: RepairProblem, program: ConeProgram) -> Incumbent:
    """From θ0 and, for as long as that fails, from other starts.

    `program` is the problem's, with any quadratic objective moved into a cone.
    """
    found = Incumbent(problem)
    if not problem.systems or not problem.settings.seconds_left:
        return found
    hurried = problem.with_time_fraction(_TIME_FRACTION)
    method = _Penalty(hurried, program)
    random = np.random.default_rng(problem.options.seed)
    for attempt in range(1 if problem.is_convex else min(problem.policy.starts, _ATTEMPTS)):
        theta, found.path = method.run(scattered(problem, random) if attempt else problem.theta0)
        found.cut_short = not hurried.settings.seconds_left
        proposal = Proposal(
            theta, np.ones(1, bool), points_at(problem, theta, problem.systems).points
        )
        margins = requested_margins(problem, proposal)
        if margins:
            refined = refine(hurried, Starts.single(theta), problem.systems, margins)
            proposal = refined.proposal
            found.path = found.path + refined.paths[0]
        if found.offer(problem, proposal).best.ok.all():
            break
    return found


class _Penalty:
    def __init__(self, problem: RepairProblem, program: ConeProgram) -> None:
        self.problem = problem
        self.program = program
        self.layer = embedding_layer(program.structure)
        self.settings = replace(problem.settings, solver=problem.settings.solver or cone_solver())
        movable = np.zeros(problem.theta0.shape[1], bool)
        movable[problem.free.index] = problem.free.movable[0]
        parts = [(term, np.flatnonzero(term.covers & movable)) for term in problem.cost.terms]
        self.groups = [(index, self._metric(term, index)) for term, index in parts if len(index)]

    def _metric(self, term: Any, index: Indices) -> Metric | Callable:
        """A term as a metric on θ[index], with the Parameters' own attributes in it."""
        problem = self.problem
        weight = problem.limits.weight[0, index]
        lower = problem.limits.lower[0, index]
        upper = problem.limits.upper[0, index]
        definite = [
            lay for lay in problem.cost.repairable if lay.definite and term.covers[lay.slice].any()
        ]
        # The penalty is on r itself, so a term is not replaced by its square.
        norm = term.metric._surrogate(alone=False) if isinstance(term, NormTerm) else None
        if norm and not definite and not problem.cost.round[index].any():
            return norm._with(weight, lower, upper)

        def function(v: cp.Variable) -> tuple[cp.Expression, list[cp.Constraint]]:
            rest = problem.theta0[0].copy()
            rest[index] = 0
            theta = sp.eye_array(len(rest), format="csc")[:, index] @ v + rest

            def parts(layout: Layout) -> cp.Expression:
                numbered = array_parts(layout.numbered().ravel())
                at = np.flatnonzero(numbered)
                entries = np.sign(numbered[at]), (at, abs(numbered[at]).astype(int) - 1)
                return sp.csr_array(entries, shape=(len(numbered), len(rest))) @ theta

            def whole(layout: Layout) -> cp.Expression:
                return Argument(layout.shape, layout.is_complex).of(parts(layout))

            low = np.isfinite(lower)
            high = np.isfinite(upper)
            limits = [layout.definite * whole(layout) >> 0 for layout in definite]
            limits += [v[low] >= lower[low]] if low.any() else []
            limits += [v[high] <= upper[high]] if high.any() else []
            if norm is None:
                expression, own = term.compiled.call(*map(parts, term.layouts))
                return expression, own + limits
            change = cp.multiply(weight, v - problem.theta0[0, index])
            if len(pairs := problem.cost.pairs.among(index)):
                lone = np.setdiff1d(np.arange(len(index)), [pairs.real, pairs.imag])
                moduli = cp.norm(cp.vstack([change[pairs.real], change[pairs.imag]]), axis=0)
                change = cp.hstack([moduli, cp.abs(change[lone])]) if len(lone) else moduli
            return norm._expression(change), limits

        return function

    def run(self, start: Floats) -> tuple[Floats, list[Step]]:
        """θ where the optimizer stops, and its path."""
        with torch.inference_mode(False):
            return self._run(start.copy())

    def _run(self, theta: Floats) -> tuple[Floats, list[Step]]:
        problem = self.problem
        tensors = []
        seen = {}
        for index, _ in self.groups:
            tensors.append(torch.tensor(problem.theta0[0, index], device="cpu", requires_grad=True))
        groups = [
            {"params": [t], "metric": metric}
            for t, (_, metric) in zip(tensors, self.groups, strict=True)
        ]
        optimizer = ProxPenaltyOptimizer(groups, distributed=False, minibatches=False)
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
        while not optimizer.converged and problem.settings.seconds_left and np.isfinite(closure()):
            cost = float(problem.cost_of(theta)[0])
            try:
                t = optimizer.step(closure)
            except (ValueError, RuntimeError):  # a solver failed; what was reached still stands
                break
            lam = optimizer.param_groups[0]["lam"] or np.nan
            path = path or [Step("penalty", t, cost, lam)]
            path.append(Step("penalty", optimizer.t_star, optimizer.cost, lam))
            key = read()
            seen = {key: seen[key]}
            problem.options.tick()
        read()
        return theta, path
