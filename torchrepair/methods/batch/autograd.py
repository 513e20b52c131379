"""A finished `BatchRepair` as a node of PyTorch's graph."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from ...conic.arrays import Floats
from ...frontend.complex import in_precision, to_numpy
from ...frontend.readouts import Readout
from ...frontend.tensors import Inputs
from .forward import BatchRepair


def outputs_of(
    batch: BatchRepair, inputs: Inputs, readouts: list[Readout], tensors: list[Tensor]
) -> tuple[Tensor, ...]:
    """The variables, then the parameters, then the cost; differentiable in `tensors`."""
    # A forward-mode tangent goes to the node too, which refuses it rather than lose it.
    if any(t.requires_grad or unpack_dual(t).tangent is not None for t in tensors):
        return _Solved.apply(batch, inputs, readouts, *tensors)
    return _as_tensors(batch, inputs, readouts)


def _as_tensors(batch: BatchRepair, inputs: Inputs, readouts: list[Readout]) -> tuple[Tensor, ...]:
    failed = np.logical_not(batch.ok).nonzero()[0]
    batch_shape = inputs.batch_shape

    def output(array: Floats, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        array = array.copy()
        if len(failed):
            array[failed] = np.nan
        return in_precision(torch.from_numpy(array.reshape(batch_shape + shape)), dtype)

    point = batch.solution
    return (
        *[output(r.read(point.x, point.y), r.shape, inputs.dtype) for r in readouts],
        *[
            output(layout.scatter(batch.values[:, layout.slice]), layout.shape, dtype)
            for layout, dtype in zip(inputs.layouts, inputs.dtypes, strict=True)
        ],
        output(batch.cost, (), inputs.dtype),
    )


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, batch: BatchRepair, inputs: Inputs, readouts: list[Readout], *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.batch = batch
        ctx.inputs = inputs
        ctx.readouts = readouts
        ctx.set_materialize_grads(False)
        return _as_tensors(batch, inputs, readouts)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        batch = ctx.batch
        inputs = ctx.inputs
        count = len(ctx.batch.ok)
        if not count:
            return None, None, None, *inputs.gradients(batch.theta)
        arrays = [None if g is None else to_numpy(g).reshape(count, -1) for g in grads]
        dx = np.zeros_like(batch.solution.x)
        dy = np.zeros_like(batch.solution.y)
        for readout, grad in zip(ctx.readouts, arrays, strict=False):
            if grad is not None:
                target = dy if readout.is_dual else dx
                target += readout.pullback(grad, target.shape[1])
        d_theta = None
        for layout, grad in zip(inputs.layouts, arrays[len(ctx.readouts) : -1], strict=True):
            if grad is not None:
                d_theta = np.zeros(batch.theta.shape) if d_theta is None else d_theta
                d_theta[:, layout.slice] = layout.gather(grad) * layout.copies
        d_cost = np.zeros(count) if arrays[-1] is None else arrays[-1][:, 0]
        return None, None, None, *inputs.gradients(batch.gradient(dx, dy, d_theta, d_cost))
