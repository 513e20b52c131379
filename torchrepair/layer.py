"""`RepairLayer`: a CvxpyLayer that survives unsolvable batch elements."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import torch

from .certify.residuals import TOLERANCE
from .conic.arrays import is_all
from .conic.data import Solution
from .frontend.arguments import MAX_SIZE, check_number, check_tol, deadline_after
from .frontend.checks import check_parameters, check_readable, refuse_integers
from .frontend.compiled import CompiledProblem
from .frontend.geometric import LogGrid
from .frontend.geometric_call import LogarithmicCall
from .frontend.tensors import Inputs, move
from .methods.batch.autograd import outputs_of
from .methods.batch.forward import BatchRepair
from .methods.joint.program import JointPrograms
from .methods.problem.options import STARTS, Options, policy_for_layer
from .metrics.base import MetricLike
from .metrics.cost import Cost
from .metrics.norms import SquaredL2
from .metrics.terms import in_logarithms
from .results.layer_output import LayerOutput, RepairError
from .solvers import Settings, cone_solver, solver_name
from .text import shorten


class RepairLayer(torch.nn.Module):
    """A drop-in for `CvxpyLayer` that repairs the elements it cannot solve, then solves them.

    Args:
        problem: A problem that is DPP in `parameters`.
        parameters: The parameters that the tensors of a call stand for. Others are constants.
        variables: The variables to return; also `constraint.dual_variables`.
        solver: "moreau" (the default, where installed), "clarabel", "scs" or "highs".
        gp: Whether the problem is a geometric program. The metric then measures log(θ / θ0).
        verbose: Accepted as CvxpyLayer does, and ignored. The `torchrepair` logger tells more.
        canon_backend: Accepted as CvxpyLayer does, and ignored, as it changes no result.
        solver_args: Accepted as CvxpyLayer does, and ignored with a warning: `tol` sets accuracy.
        repair: The parameters that may change; by default, all of `parameters`.
        metric: What a change of `repair` costs; by default, `SquaredL2()`.
        on_failure: "raise" a `RepairError`, or "mask" the element with NaN and no gradient.
        margin: The slack that a repair leaves in each inequality that can have it.
        time_limit: Seconds for each call, after which the elements that are not done fail.
        starts: How many starts each element gets where matrix entries are repaired.
        tol: The certificate's tolerance, relative to the size of each row.
        max_size: The size past which a problem is refused.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: str | None = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: dict[str, Any] | None = None,
        *,
        repair: Sequence[cp.Parameter] | None = None,
        metric: MetricLike | None = None,
        on_failure: str = "raise",
        margin: float = 0.0,
        time_limit: float | None = None,
        starts: int = STARTS,
        tol: float = TOLERANCE,
        max_size: float = MAX_SIZE,
    ) -> None:
        super().__init__()
        if on_failure not in ("raise", "mask"):
            raise ValueError(f"on_failure={on_failure!r} is unknown. Use 'raise' or 'mask'.")
        check_number("starts", starts, 1, integer=True)
        check_tol(tol)
        check_number("margin", margin, 0)
        deadline_after(time_limit)
        metric = SquaredL2() if metric is None else metric
        variables = [variables] if isinstance(variables, cp.Expression) else list(variables)
        self._logarithms = LogarithmicCall(problem, parameters, variables, repair) if gp else None
        if self._logarithms:
            (problem, parameters, variables, repair) = self._logarithms.arguments
            metric = in_logarithms(metric)
        _warn_of(solver_args)
        self.on_failure = on_failure
        self.solver = solver_name(solver)
        self.starts = starts
        self.tol = tol
        self.margin = margin
        self.time_limit = time_limit
        self._compiled = compiled = CompiledProblem(
            problem, parameters, reused=True, max_size=max_size
        )
        refuse_integers(problem, compiled.canonical(), "RepairLayer")
        chosen = check_parameters(
            compiled.parameters if repair is None else repair,
            compiled.parameters,
            "repair",
            "parameters",
        )
        layouts = {layout.parameter.id: layout for layout in compiled.layouts}
        cost = Cost(metric, compiled.layouts, [layouts[p.id] for p in chosen])
        check_readable(problem, compiled.canonical(), variables)
        readouts = compiled.canonical().readouts
        self._joint = JointPrograms(cost, any(readouts[each.id].is_dual for each in variables))
        self._last: Solution | None = None
        self._variable_ids = [variable.id for variable in variables]
        if repair is None and (names := compiled.in_matrix()):
            warnings.warn(
                f"RepairLayer may change every parameter, and {', '.join(names)} multiplies a "
                "variable. Such repairs are slow, and can make the solution and its gradient huge. "
                "Pass repair= with only bounds and right-hand sides, or with every parameter to "
                "keep this.",
                stacklevel=2,
            )

    @torch.compiler.disable
    def forward(
        self, *values: Any, solver_args: dict[str, Any] | None = None, warm_start: bool = False
    ) -> LayerOutput:
        """Solve each element, after repairing it if need be.

        Args:
            values: A tensor for each parameter, with or without a leading batch dimension.
            solver_args: Accepted as CvxpyLayer does, and ignored with a warning.
            warm_start: Whether to start from the solutions of the last call that had it set, if
                that had the same batch size. Clarabel and HiGHS cannot. Repairs start afresh.
        """
        _warn_of(solver_args)
        compiled = self._compiled
        deadline = deadline_after(self.time_limit)
        inputs = Inputs.check(values, compiled.layouts)
        given = inputs
        tensors = inputs.on_cpu()
        grid = inputs.grid
        if self._logarithms:
            inputs = self._logarithms.inputs(inputs, tensors)
            grid = LogGrid(grid.layouts, grid.dtypes)
            tensors = inputs.tensors
        default = cone_solver()
        solver = self.solver or default
        settings = Settings(solver, deadline=deadline, quickest=solver == default, cuda=given.cuda)
        program = compiled.program()
        policy = policy_for_layer(program.structure, self.starts)
        options = Options(settings, policy, self.tol, self.margin, grid=grid)
        start = self._last if warm_start else None
        theta = inputs.theta(tensors)
        program = program.rescaled_for(theta, [layout.slice for layout in compiled.layouts])
        batch = BatchRepair(program, self._joint, theta, options, start)
        if warm_start:
            point = batch.solution
            solved = batch.ok[:, None]  # a failure's ray is no start
            self._last = replace(point, x=point.x * solved, y=point.y * solved)
        if self.on_failure == "raise" and not is_all(batch.ok):
            raise self._error(batch)

        readouts = [batch.program.canonical.readouts[key] for key in self._variable_ids]
        verdict = batch.verdict()
        flags = [
            torch.from_numpy(f.reshape(inputs.batch_shape).copy())
            for f in (batch.ok, batch.repaired, verdict.optimal)
        ]
        results: Sequence[torch.Tensor] = outputs_of(batch, inputs, readouts, tensors)
        if self._logarithms:
            results = self._logarithms.outputs(results, given)
        *outputs, cost, ok, repaired, optimal = move([*results, *flags], given.device)
        out = LayerOutput(outputs[: len(readouts)])
        out.values = tuple(outputs[len(readouts) :])
        out.cost = cost
        out.ok = ok
        out.repaired = repaired
        out.optimal = optimal
        status = verdict.status
        out.status = status[0] if inputs.batch is None else status
        return out

    def _error(self, batch: BatchRepair) -> RepairError:
        indices = np.flatnonzero(~batch.ok).tolist()
        first = indices[0]
        if batch.broken[first]:
            why = self._compiled.fault(batch.theta[first])
            why += " Under gp=True, a value that is not positive counts as NaN." * bool(
                self._logarithms
            )
        elif first in batch.misfit:
            why = (
                f"The value for {batch.misfit[first].name} breaks that Parameter's attributes. "
                "Correct it, or add it to repair=."
            )
        elif batch.bound.is_infinite[first]:
            why = "It is unrepairable. Add parameters to repair=, or widen the metric's bounds."
        elif not batch.options.settings.seconds_left:
            why = "The time limit came first. Try a larger time_limit."
        else:
            why = (
                "No repair was found. Add parameters to repair=, rescale the data to near 1, or "
                "raise starts=."
            )
        others = f" Also failed: {shorten(indices[1:])}." if indices[1:] else ""
        return RepairError(
            f"Batch element {first} failed. {why}{others} With on_failure='mask' the rest go on.",
            indices,
        )


def _warn_of(solver_args: dict[str, Any] | None) -> None:
    if solver_args:
        warnings.warn(
            "RepairLayer ignores solver_args. Use solver= and tol= instead.", stacklevel=3
        )
