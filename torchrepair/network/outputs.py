"""The network as a map from weights and inputs to θ, with its derivatives.

The caller's model is left as it was: its tensors are swapped only for the length of a call.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..conic.arrays import Floats, divisor
from ..frontend.layout import Layout
from ..frontend.tensors import Inputs
from .autograd_graph import is_affine, see_through_heads
from .data.inputs import Batch, Example, joined, map_tensors, rows_of
from .data.weights import Values, Weights
from .subspaces.spaces import Space

_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


@contextmanager
def in_eval_mode(model: torch.nn.Module) -> Iterator[None]:
    modes = [(module, module.training) for module in model.modules()]
    try:
        model.eval()
        yield
    finally:
        for module, training in modes:
            module.training = training


class CallersAutocast:
    """The caller's autocast, which applies to the model and not to our own arithmetic."""

    def __init__(self) -> None:
        self._dtypes = {
            device: torch.get_autocast_dtype(device)
            for device in _AUTOCAST_DEVICES
            if torch.is_autocast_enabled(device)
        }

    @contextmanager
    def switched(self, *, on: bool) -> Iterator[None]:
        with ExitStack() as stack:
            for device, dtype in self._dtypes.items():
                stack.enter_context(torch.autocast(device, dtype, on, cache_enabled=False))
            yield


def with_tensors(
    model: torch.nn.Module, values: dict[str, Tensor], function: Callable[[], Any]
) -> Any:
    """Call the function while the model holds these tensors, and copies of its other buffers.

    `torch.func.functional_call` would not restore a module that is registered under two names.
    """
    own = dict(model.named_parameters()) | dict(model.named_buffers())
    substitutes = {id(buffer): buffer.clone() for buffer in model.buffers()}
    substitutes |= {id(own[name]): value for name, value in values.items()}
    # A scripted module's tables are no dicts: they can only be listed and assigned to.
    tables: list[Any] = [table for m in model.modules() for table in (m._parameters, m._buffers)]
    places = [(table, *item) for table in tables for item in table.items()]
    try:
        for table, name, tensor in places:
            if id(tensor) in substitutes:
                table[name] = substitutes[id(tensor)]
        return function()
    finally:
        for table, name, tensor in places:
            table[name] = tensor
        torch.clear_autocast_cache()  # it would hold on to a copy of each substitute


Result = TypeVar("Result")


class Network:
    """`is_separable` is true if a row gives the same output in a batch of any size."""

    def __init__(
        self,
        model: torch.nn.Module,
        forward: Callable[[Any, Any], Any] | None,
        layouts: Sequence[Layout],
        weights: Weights,
    ) -> None:
        self.model = model
        self.layouts = layouts
        self.weights = weights
        self.autocast = CallersAutocast()
        self.is_separable = False
        self._forward = forward or self._default_forward
        # DDP's own forward would wait for the other ranks, which hold other inputs.
        is_wrapper = isinstance(model, torch.nn.parallel.DistributedDataParallel)
        self._module: Any = model.module if is_wrapper else model

    def _default_forward(self, model: torch.nn.Module, batch: Any) -> Any:
        batch = map_tensors(lambda tensor: tensor.to(self.weights.device), batch)
        return model(*batch) if isinstance(batch, tuple | list) else model(batch)

    def forward(self, batch: Any) -> list[Any]:
        # A scripted model would fuse its graph, which then could not be read.
        with self.autocast.switched(on=True), torch.jit.optimized_execution(False):
            # A first layer may work in place.
            out = self._forward(self._module, map_tensors(torch.clone, batch))
        return list(out) if isinstance(out, tuple | list) else [out]

    def call(self, batch: Any) -> Inputs:
        """The checked outputs, at the weights that the model holds."""
        values = self.forward(batch)
        try:
            return Inputs.check(values, self.layouts)
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"The model's output does not fit the parameters. {error} Pass forward=, a "
                "function of (model, batch) that gives one tensor for each parameter."
            ) from None

    def holding(self, values: Values, function: Callable[[], Result]) -> Result:
        return with_tensors(self.model, values, function)

    def differentiating(self, values: Values, function: Callable[[list[Tensor]], Result]) -> Result:
        """Call `function` on autograd leaves with these values, while the model holds them."""
        leaves = {name: tensor.detach().requires_grad_() for name, tensor in values.items()}
        with torch.enable_grad():
            return self.holding(leaves, lambda: function(list(leaves.values())))

    def theta(self, values: Values, batch: Any) -> Floats:
        """θ for each row of a batch."""
        return theta_of(self.holding(values, lambda: self.call(batch)))

    def theta_of(self, values: Values, examples: Sequence[Example]) -> Floats:
        def all_rows() -> Floats:
            if self.is_separable:
                batches = joined(Batch(example.batch, 1) for example in examples)
                return np.concatenate([theta_of(self.call(each.tensors)) for each in batches])
            distinct = {id(example.batch): example.batch for example in examples}
            thetas = {key: theta_of(self.call(batch)) for key, batch in distinct.items()}
            return np.stack([thetas[id(batch)][row] for batch, row in examples])

        return self.holding(values, all_rows)

    def example(self, batch: Batch, row: int) -> Example:
        """An input to keep. It is cut out of its batch if the model allows that."""
        if self.is_separable:
            return Example(rows_of(batch, np.array([row])), 0)
        return Example(batch.tensors, row)

    def gradients(
        self,
        space: Space,
        u: Tensor | None,
        examples: Sequence[Example],
        normals: Floats,
        *,
        through_heads: bool = False,
    ) -> Tensor:
        """For each example, the gradient of normal·θ in u; (examples, len(u)), on the device.

        `through_heads` gives slope 1 to the saturating functions that follow the last layer.
        """
        weights = self.weights
        rows = torch.zeros(len(examples), len(space), dtype=weights.dtype, device=weights.device)
        # Half precision could not hold a normal's own size.
        size = divisor(abs(normals).max(1, keepdims=True))

        def fill(leaves: list[Tensor]) -> None:
            for k, (example, normal) in enumerate(zip(examples, normals / size, strict=True)):
                outputs = self.call(example.batch)
                if through_heads:
                    see_through_heads(outputs.tensors)
                seed = np.zeros((outputs.count, len(normal)))
                seed[example.row] = normal
                gradient = weights.join(backward(outputs, seed, leaves)).nan_to_num_(0.0, 0.0, 0.0)
                rows[k] = space.pullback(gradient) * float(size[k, 0])

        self.differentiating(space.at(u), fill)
        return rows.nan_to_num_(0.0, 0.0, 0.0)

    def has_heads(self, values: Values, example: Example) -> bool:
        """Whether a function that can saturate follows the last layer."""
        return self.differentiating(
            values, lambda _: see_through_heads(self.call(example.batch).tensors)
        )

    def is_affine_at(self, values: Values, examples: Sequence[Example]) -> bool:
        def check(leaves: list[Tensor]) -> bool:
            batches = [Batch(example.batch, 1) for example in examples]
            return all(
                is_affine(self.call(batch.tensors).tensors, leaves)
                for batch in (joined(batches) if self.is_separable else batches)
            )

        return self.differentiating(values, check)


def theta_of(outputs: Inputs) -> Floats:
    return outputs.theta(outputs.on_cpu())


def backward(
    outputs: Inputs, seed: Floats, tensors: Sequence[Tensor], *, keep_graph: bool = False
) -> list[Tensor]:
    """The gradient of Σ seed·θ in some tensors of the graph."""
    pairs = zip(outputs.tensors, outputs.gradients(seed), strict=True)
    if not (live := [(t, g.to(t.device)) for t, g in pairs if t.requires_grad]):
        return [torch.zeros_like(tensor) for tensor in tensors]
    ends, seeds = zip(*live, strict=True)
    parts = torch.autograd.grad(ends, tensors, seeds, keep_graph, materialize_grads=True)
    return [part.to_dense() for part in parts]
