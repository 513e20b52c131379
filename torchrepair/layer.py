"""`RepairLayer`: a CvxpyLayer that survives unsolvable batch elements."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from .arguments import check_number
from .conic.canonical import Readout
from .conic.certificate import TOLERANCE
from .conic.model import Model, check_parameters, shorten
from .conic.size import MAX_SIZE
from .methods.batch import BatchRepair
from .methods.cost import Cost
from .methods.task import Options
from .metrics import MetricLike, SquaredL2
from .result import RepairStatus
from .solvers import Array, Groups, Settings, cone_solver, solver_name
from .tensors import Inputs, move

_STATUS = {status.value: status for status in RepairStatus}


class RepairError(RuntimeError):
    """A `RepairLayer` could not solve or repair the batch elements in `indices`."""

    def __init__(self, message: str, indices: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.indices = list(indices)


class LayerOutput(tuple):
    """The variables' values, as from CvxpyLayer, and how each element fared.

    Attributes:
        status: A tuple with a `RepairStatus` for each element; one status if there is no batch.
        ok: A boolean tensor: whether the element was solved, with or without a repair.
        values: Every parameter after repair, in order, each with the batch dimension.
        cost: The metric for each element; zero where nothing was repaired.
    """

    status: Any
    ok: Tensor
    values: tuple[Tensor, ...]
    cost: Tensor

    def __new__(cls, *items: Any) -> LayerOutput:
        # PyTorch rebuilds a tuple's subclass from its items, as it would a namedtuple.
        packed = len(items) == 1 and not isinstance(items[0], Tensor)
        return super().__new__(cls, items[0] if packed else items)


class _Solved(torch.autograd.Function):
    """Hands out a finished `BatchRepair`: the variables, then the parameters, then the cost."""

    @staticmethod
    def forward(
        ctx: Any, batch: BatchRepair, inputs: Inputs, readouts: list[Readout], *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.batch, ctx.inputs, ctx.readouts = batch, inputs, readouts
        ctx.set_materialize_grads(False)

        def output(array: Array, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
            array = array.copy()
            array[~batch.ok] = np.nan
            return torch.from_numpy(array.reshape(inputs.batch_shape + shape)).to(dtype)

        x, y = batch.solution.x, batch.solution.y
        return (
            *(output(r.read(x, y), r.index.shape, inputs.dtype) for r in readouts),
            *(
                output(layout.scatter(batch.values[:, layout.slice]), layout.shape, dtype)
                for layout, dtype in zip(inputs.layouts, inputs.dtypes, strict=True)
            ),
            output(batch.cost, (), inputs.dtype),
        )

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        batch, inputs, count = ctx.batch, ctx.inputs, len(ctx.batch.ok)
        if not count:
            return None, None, None, *inputs.gradients(batch.theta)
        arrays = [None if g is None else g.double().numpy().reshape(count, -1) for g in grads]
        dx, dy = np.zeros_like(batch.solution.x), np.zeros_like(batch.solution.y)
        for readout, grad in zip(ctx.readouts, arrays, strict=False):
            if grad is not None:
                target = dy if readout.is_dual else dx
                target += Groups(readout.index.ravel(), target.shape[1]).sum(
                    grad * readout.scale.ravel()
                )
        d_theta = None
        for layout, grad in zip(inputs.layouts, arrays[len(ctx.readouts) : -1], strict=True):
            if grad is not None:
                d_theta = np.zeros(batch.theta.shape) if d_theta is None else d_theta
                d_theta[:, layout.slice] = layout.gather(grad) * layout.copies
        d_cost = np.zeros(count) if arrays[-1] is None else arrays[-1][:, 0]
        return None, None, None, *inputs.gradients(batch.gradient(dx, dy, d_theta, d_cost))


class RepairLayer(torch.nn.Module):
    """A drop-in for `CvxpyLayer` that repairs the elements it cannot solve, then solves them.

    Args:
        problem: A problem that is DPP in `parameters`.
        parameters: The parameters that the tensors of a call stand for. Others are constants.
        variables: The variables to return; also `constraint.dual_variables`.
        repair: The parameters that may change; by default, all of `parameters`.
        metric: What a change of `repair` costs; by default, `SquaredL2()`.
        on_failure: "raise" a `RepairError`, or "mask" the element with NaN and no gradient.
        solver: "moreau" (the default, where installed), "clarabel", "scs" or "highs".
        starts: How many starts each element gets where matrix entries are repaired.
        tol: The certificate's tolerance, relative to the size of each row.
        max_size: The size past which a problem is refused.
        solver_args: Accepted as CvxpyLayer does, and ignored with a warning: `tol` sets accuracy.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        *,
        repair: Sequence[cp.Parameter] | None = None,
        metric: MetricLike | None = None,
        on_failure: str = "raise",
        solver: str | None = None,
        starts: int = 4,
        tol: float = TOLERANCE,
        max_size: float = MAX_SIZE,
        solver_args: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        if on_failure not in ("raise", "mask"):
            raise ValueError(f"on_failure={on_failure!r} is unknown. Use 'raise' or 'mask'.")
        check_number("starts", starts, 1, integer=True)
        check_number("tol", tol, 1e-13, 1e-3)
        _warn_of(solver_args)
        self.on_failure, self.solver, self.starts, self.tol = (
            on_failure,
            solver_name(solver),
            starts,
            tol,
        )
        self._model = model = Model(problem, parameters, reused=True, max_size=max_size)
        chosen = check_parameters(
            model.parameters if repair is None else repair, model.parameters, "repair", "parameters"
        )
        layouts = {layout.parameter.id: layout for layout in model.layouts}
        self._cost = Cost(
            SquaredL2() if metric is None else metric,
            model.layouts,
            [layouts[p.id] for p in chosen],
        )
        variables = [variables] if isinstance(variables, cp.Expression) else list(variables)
        for variable in variables:
            if getattr(variable, "id", None) not in model.compiled().readouts:
                raise ValueError(
                    f"variables holds {shorten(variable)}, which is neither one of "
                    "problem.variables() "
                    "nor one of a constraint's dual_variables. Remove it."
                )
        self._variable_ids = [variable.id for variable in variables]

    @torch.compiler.disable
    def forward(
        self, *values: Any, solver_args: dict[str, Any] | None = None, warm_start: bool = False
    ) -> LayerOutput:
        """Solve each element. `warm_start` is accepted as CvxpyLayer does, and has no effect."""
        _warn_of(solver_args)
        model = self._model
        inputs = Inputs.check(values, model.layouts)
        tensors = inputs.on_cpu()
        settings = Settings(self.solver or cone_solver(), active_set=True, cuda=inputs.cuda)
        options = Options(
            settings,
            self.tol,
            starts=self.starts,
            precision=1e-9,
            round=inputs.round,
            epsilon=inputs.epsilon,
        )
        batch = BatchRepair(model.program(), self._cost, inputs.theta(tensors), options)
        if self.on_failure == "raise" and not batch.ok.all():
            raise self._error(batch)

        readouts = [batch.program.canonical.readouts[key] for key in self._variable_ids]
        ok = torch.from_numpy(batch.ok.reshape(inputs.batch_shape)).to(inputs.dtype)
        *outputs, cost, ok = move(
            [*_Solved.apply(batch, inputs, readouts, *tensors), ok], inputs.device
        )
        out = LayerOutput(outputs[: len(readouts)])
        out.values, out.cost, out.ok = tuple(outputs[len(readouts) :]), cost, ok != 0
        solved = np.where(batch.repaired, "repaired", "solvable")
        unsolved = np.where(batch.unrepairable, "unrepairable", "failed")
        status = tuple(map(_STATUS.__getitem__, np.where(batch.ok, solved, unsolved).tolist()))
        out.status = status[0] if inputs.batch is None else status
        return out

    def _error(self, batch: BatchRepair) -> RepairError:
        indices = np.flatnonzero(~batch.ok).tolist()
        first = indices[0]
        if batch.broken[first]:
            why = self._model.fault(batch.theta[first])
        elif first in batch.misfit:
            why = (
                f"The value for {batch.misfit[first].name} breaks that Parameter's attributes. "
                "Correct it, or add it to repair=."
            )
        elif batch.unrepairable[first]:
            why = "It is unrepairable. Add parameters to repair=, or widen the metric's bounds."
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
