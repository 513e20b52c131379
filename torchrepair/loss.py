"""t*(θ): how far a problem is from solvable, as a differentiable loss."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from .conic.arrays import Floats, divisor
from .conic.systems import Tightening
from .frontend.arguments import MAX_SIZE, check_number
from .frontend.canonical import Canonical
from .frontend.checks import refuse_integers
from .frontend.compiled import CompiledProblem
from .frontend.program import ConeProgram
from .frontend.tensors import Inputs
from .methods.batch.forward import BatchRepair
from .methods.joint.program import JointPrograms
from .methods.margins import attainable_margins
from .methods.penalty.split import Split, is_worth_splitting
from .methods.penalty.t_star import (
    DIFFCP_CONES,
    TStar,
    diffcp_layer,
    diffcp_t_star,
    embedding_layer,
    t_star,
)
from .methods.problem.options import STARTS, Options, policy_for_layer, policy_without_bound
from .methods.problem.problem import RepairProblem
from .metrics.base import MetricLike
from .metrics.cost import Cost
from .metrics.norms import SquaredL2
from .results.layer_output import RepairError
from .solvers import Settings, cone_solver, solver_name

# An optimizer step evaluates its closure at θ, which the step before has seen, and at one new
# point. Remembering a few inputs makes that one cone solve.
_REMEMBERED = 4
# A step to the linearized zero of t* misses by the error in t*. At a solver's usual accuracy, it
# would miss a set with no interior by more than a plain solve allows.
_ACCURACY = 1e-11


class _Evaluation(NamedTuple):
    program: ConeProgram
    theta: Floats
    result: TStar


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Inputs, t: Floats, gradient: Floats, *tensors: Tensor) -> Tensor:
        ctx.inputs = inputs
        ctx.gradient = gradient
        return torch.tensor(t, device="cpu")

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, dt: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, *ctx.inputs.gradients(dt.numpy()[:, None] * ctx.gradient)


class SolvabilityLoss(torch.nn.Module):
    """t*, the optimal value of the primal-dual embedding: zero where the problem is solvable.

    Call it with one tensor for each parameter, each with or without a leading batch dimension.
    A zero is no proof (an ill-posed problem has t* = 0 too); `repair()` gives proof.

    Args:
        problem: A DPP problem.
        parameters: The parameters that the tensors stand for. Others act as constants.
        reduction: "mean", "sum", or "none" for one value an element. The mean of no elements is 0.
        margin: The loss is zero only where each inequality that can have this slack has it.
        solver: "moreau" (the default, where installed), "clarabel" or "scs"; or "diffcp" for
            CvxpyLayer's own route through diffcp and SCS, which is the paper's.
        max_size: The size past which a problem is refused.
        metric: With one, the value is the cost of the least repair in it, in place of t*. Use it
            where a parameter multiplies a variable, as the gradient of t* can then lead away from
            the solvable set. An element that cannot be repaired raises `RepairError`.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        *,
        reduction: str = "mean",
        margin: float = 0.0,
        solver: str | None = None,
        max_size: float = MAX_SIZE,
        metric: MetricLike | None = None,
    ) -> None:
        super().__init__()
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f"reduction={reduction!r} is unknown. Use 'mean', 'sum' or 'none'.")
        check_number("margin", margin, 0)
        self.reduction = reduction
        self.solver = solver_name(solver)
        self.margin = margin
        self._wants_diffcp = str(solver).upper() == cp.DIFFCP
        self._compiled = CompiledProblem(
            problem, parameters, quadratic=metric is not None, reused=True, max_size=max_size
        )
        layouts = self._compiled.layouts
        self._joint = None if metric is None else JointPrograms(Cost(metric, layouts, layouts))
        refuse_integers(problem, self._compiled.canonical(), "SolvabilityLoss")
        self._recent: list[_Evaluation] = []
        self._tightening: tuple[ConeProgram, Tightening] | None = None
        self._embed(self._compiled.canonical())

    def _embed(self, canonical: Canonical) -> None:
        structure = canonical.structure
        self._structure = structure
        if self._joint:
            return
        self._uses_diffcp = self._wants_diffcp and structure.dims.kinds <= DIFFCP_CONES
        self.embedding = (diffcp_layer if self._uses_diffcp else embedding_layer)(structure)
        splits = is_worth_splitting(canonical) and not self._uses_diffcp
        self._split = Split(canonical) if splits else None

    @torch.compiler.disable
    def forward(self, *values: Any) -> Tensor:
        inputs = Inputs.check(values, self._compiled.layouts)
        tensors = inputs.on_cpu()
        t = _KnownGradient.apply(inputs, *self._evaluate(inputs.theta(tensors), inputs), *tensors)
        if self.reduction == "none":
            t = t.reshape(inputs.batch_shape)
        else:
            t = t.sum() / (max(len(t), 1) if self.reduction == "mean" else 1)
        return t.to(inputs.dtype).to(inputs.device)

    def _evaluate(self, theta: Floats, inputs: Inputs) -> TStar:
        """t* and its gradient in θ."""
        program = self._compiled.program()
        recent = self._recent
        found = next(
            (r for r in recent if r.program is program and np.array_equal(r.theta, theta)), None
        )
        found = found or _Evaluation(program, theta, self._solve(program, theta, inputs))
        self._recent = [found, *(r for r in recent if r is not found)][:_REMEMBERED]
        return found.result

    def _solve(self, program: ConeProgram, theta: Floats, inputs: Inputs) -> TStar:
        if not len(theta):
            return TStar(np.zeros(0), theta)
        data = program.data(theta, slack=0.0)
        broken = data.broken | np.isnan(theta).any(1)
        if broken.any():
            where = "" if inputs.batch is None else f"Batch element {broken.argmax()}: "
            raise ValueError(where + self._compiled.fault(theta[broken.argmax()]))
        if program.structure is not self._structure:  # a constant changed, and the pattern with it
            self._embed(program.canonical)
        settings = Settings(self.solver or cone_solver(), cuda=inputs.cuda)
        if self._joint:
            return self._repair_cost(program, self._joint, theta, settings)
        settings = replace(settings, accuracy=_ACCURACY)
        whole = diffcp_t_star if self._uses_diffcp else t_star
        route = self._split.t_star if self._split else whole
        if self.margin:
            tightening = self._tightening_of(program, theta[:1])
            t, gradient = route(self.embedding, tightening.apply(data), settings)
            gradient = tightening.pullback(program.structure, gradient)
        else:
            t, gradient = route(self.embedding, data, settings)
        if np.isnan(t).any():
            raise RuntimeError(
                f"No back end could compute t* for element {np.isnan(t).argmax()}. "
                "Rescale the problem so that its data are nearer to 1."
            )
        return TStar(t, program.pullback(theta, gradient))

    def _repair_cost(
        self, program: ConeProgram, joint: JointPrograms, theta: Floats, settings: Settings
    ) -> TStar:
        if self.margin:  # which is in the user's units
            program = program.tightened(self._tightening_of(program, theta[:1]))
        else:
            program = program.rescaled_for(theta, [layout.slice for layout in joint.cost.layouts])
        settings = replace(settings, quickest=settings.solver == cone_solver())
        options = Options(settings, policy_for_layer(program.structure, STARTS))
        batch = BatchRepair(program, joint, theta, options)
        if len(failed := np.flatnonzero(~batch.ok)):
            proved = batch.bound.is_infinite[failed[0]]
            raise RepairError(
                f"Batch element {failed[0]} {'has no' if proved else 'got no'} repair in this "
                "metric. Widen the metric's bounds, list more parameters, or use metric=None.",
                failed.tolist(),
            )
        return TStar(batch.cost, _slope_of_cost(batch, joint.cost))

    def _tightening_of(self, program: ConeProgram, sample: Floats) -> Tightening:
        """Which blocks can have the margin is learned once, from the first element seen."""
        if self._tightening is None or self._tightening[0] is not program:
            layouts = self._compiled.layouts
            options = Options(
                Settings(), policy_without_bound(program.structure), margin=self.margin
            )
            problem = RepairProblem.of(
                program, Cost(SquaredL2(), layouts, layouts), sample, options
            )
            margins = attainable_margins(problem).margins
            self._tightening = program, Tightening.of(program.structure, margins)
        return self._tightening[1]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_recent": [], "_tightening": None, "_split": None, "_modules": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._embed(self._compiled.canonical())


def _slope_of_cost(batch: BatchRepair, cost: Cost) -> Floats:
    """The gradient in θ of each element's least cost, or a direction to descend in."""
    theta = batch.theta0
    is_kept = theta == batch.theta
    if cost.functions or cost.counted.any():
        # A count has no slope, and nor has a function of the repaired values alone. Such a cost
        # gets the slope with which it would fall to zero at the repair.
        change = np.subtract(theta, batch.theta, out=np.zeros(theta.shape), where=~is_kept)
        return change * batch.cost[:, None] / divisor((change**2).sum(1, keepdims=True))
    point = batch.solution
    slope = batch.gradient(0 * point.x, 0 * point.y, None, np.ones(len(theta)))
    # On a bound the cost has a kink, and a subgradient can promise a gain that leaving it lacks.
    lower, upper = cost.bounds(theta)
    return np.where(is_kept & (theta == np.where(slope < 0, lower, upper)), 0, slope)
