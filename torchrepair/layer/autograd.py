"""A finished `BatchRepair` as a node of PyTorch's graph."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import Floats
from ..core.parts import in_precision, to_numpy
from ..frontend.readouts import Readout
from ..frontend.tensors import Inputs
from .forward import BatchRepair


class Solved(torch.autograd.Function):
    """Hands out a finished `BatchRepair`: the variables, then the parameters, then the cost."""

    @staticmethod
    def forward(
        ctx: Any, batch: BatchRepair, inputs: Inputs, readouts: list[Readout], *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.batch = batch
        ctx.inputs = inputs
        ctx.readouts = readouts
        ctx.set_materialize_grads(False)

        def output(array: Floats, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
            array = array.copy()
            array[~batch.ok] = np.nan
            return in_precision(torch.from_numpy(array.reshape(inputs.batch_shape + shape)), dtype)

        x = batch.solution.x
        y = batch.solution.y
        return (
            *(output(r.read(x, y), r.shape, inputs.dtype) for r in readouts),
            *(
                output(layout.scatter(batch.values[:, layout.slice]), layout.shape, dtype)
                for layout, dtype in zip(inputs.layouts, inputs.dtypes, strict=True)
            ),
            output(batch.cost, (), inputs.dtype),
        )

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
