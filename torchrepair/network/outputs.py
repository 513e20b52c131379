"""The network as a map from weights and inputs to θ, with its derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import Floats, divisor, finite_part
from ..frontend.layout import Layout
from ..frontend.tensors import Inputs
from .affine import is_affine
from .inputs import Example, cut_out, map_tensors
from .isolation import with_tensors
from .weights import Weights

Values: TypeAlias = dict[str, Tensor]  # the weights that may change, by name


@dataclass(frozen=True)
class _Rounding:
    # An output's error under any batching is taken as this many times what shaking each weight by
    # one rounding error does to it.
    safety: float = 2.0
    # A row cut out of its batch must give the same output to this many rounding errors of the
    # largest output. If not, the model mixes the rows.
    same_output: float = 100.0


_ROUNDING = _Rounding()


class Network:
    def __init__(
        self,
        model: torch.nn.Module,
        forward: Callable[[Any, Any], Any] | None,
        layouts: Sequence[Layout],
        weights: Weights,
    ) -> None:
        self.model, self.layouts, self.weights = model, layouts, weights
        self._forward = forward or self._default_forward
        # DDP's own forward would wait for the other ranks, which hold other inputs.
        is_wrapper = isinstance(model, torch.nn.parallel.DistributedDataParallel)
        self._module: Any = model.module if is_wrapper else model
        self._rows_are_independent: bool | None = None

    def _default_forward(self, model: torch.nn.Module, batch: Any) -> Any:
        batch = map_tensors(lambda tensor: tensor.to(self.weights.device), batch)
        return model(*batch) if isinstance(batch, tuple | list) else model(batch)

    def _call(self, batch: Any) -> Inputs:
        out = self._forward(self._module, batch)
        values = list(out) if isinstance(out, tuple | list) else [out]
        try:
            return Inputs.check(values, self.layouts)
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"The model's output does not fit the parameters. {error} Pass forward=, a "
                "function of (model, batch) that gives one tensor for each parameter."
            ) from None

    def theta(self, values: Values, batch: Any) -> Floats:
        """θ for each row of a batch."""
        return _theta(with_tensors(self.model, values, lambda: self._call(batch)))

    def theta_of(self, values: Values, examples: Sequence[Example]) -> Floats:
        def all_rows() -> Floats:
            batches = {id(example.batch): example.batch for example in examples}
            thetas = {key: _theta(self._call(batch)) for key, batch in batches.items()}
            return np.stack([thetas[id(batch)][row] for batch, row in examples])

        return with_tensors(self.model, values, all_rows)

    def rounding_error(self, batch: Any, theta: Floats) -> Floats:
        """About how far rounding can move each coordinate of θ at the first weights; (k,).

        It is measured, by stochastic arithmetic, since large terms may cancel in a small output.
        """
        generator, shaken = torch.Generator().manual_seed(0), {}
        for name, tensor in self.weights.tensors.items():
            signs = (
                2
                * torch.randint(
                    2, tensor.shape, generator=generator, dtype=torch.int8, device="cpu"
                )
                - 1
            )
            shaken[name] = tensor + tensor * signs.to(tensor.device) * torch.finfo(tensor.dtype).eps
        other = with_tensors(self.model, shaken, lambda: self._call(batch))
        moved = abs(finite_part(_theta(other)) - finite_part(theta))
        own = other.grid.epsilon * abs(finite_part(theta))
        return _ROUNDING.safety * np.maximum(moved, own).max(0, initial=0)

    def example(self, values: Values, batch: Any, theta: Floats, row: int) -> Example:
        """An input to keep. It is cut out of its batch if the model allows that."""
        if len(theta) > 1 and self._rows_are_independent is None:
            self._rows_are_independent = self._can_cut_out(values, batch, theta)
        return (
            cut_out(batch, row, len(theta)) if self._rows_are_independent else Example(batch, row)
        )

    def _can_cut_out(self, values: Values, batch: Any, theta: Floats) -> bool:
        last = cut_out(batch, len(theta) - 1, len(theta))
        try:
            alone = with_tensors(self.model, values, lambda: self._call(last.batch))
        except Exception:  # whatever the model makes of a batch that it was not written for
            return False
        epsilon = alone.grid.epsilon or np.finfo(float).eps
        error = _ROUNDING.same_output * epsilon * abs(finite_part(theta)).max()
        return alone.count == 1 and np.allclose(_theta(alone)[0], theta[-1], rtol=0, atol=error)

    def gradients(self, values: Values, examples: Sequence[Example], normals: Floats) -> Tensor:
        """For each example, the gradient of normal·θ in u; (examples, weights), on the device."""
        weights, leaves = self.weights, _leaves(values)
        rows = torch.zeros(len(examples), len(weights), dtype=weights.dtype, device=weights.device)
        # Half precision could not hold a normal's own size.
        size = divisor(abs(normals).max(1, keepdims=True))

        def fill() -> None:
            for k, (example, normal) in enumerate(zip(examples, normals / size, strict=True)):
                outputs = self._call(example.batch)
                seed = np.zeros((outputs.count, len(normal)))
                seed[example.row] = normal
                pairs = zip(outputs.tensors, outputs.gradients(seed), strict=True)
                if live := [(t, g.to(t.device)) for t, g in pairs if t.requires_grad]:
                    tensors, seeds = zip(*live, strict=True)
                    parts = torch.autograd.grad(
                        tensors, list(leaves.values()), seeds, materialize_grads=True
                    )
                    rows[k] = weights.join(part.to_dense() for part in parts) * float(size[k, 0])

        with torch.enable_grad():
            with_tensors(self.model, leaves, fill)
        return rows.nan_to_num_(0.0, 0.0, 0.0).mul_(weights.unit)

    def is_affine_at(self, values: Values, examples: Sequence[Example]) -> bool:
        leaves = _leaves(values)

        def check() -> bool:
            return all(is_affine(self._call(e.batch).tensors, leaves.values()) for e in examples)

        with torch.enable_grad():
            return with_tensors(self.model, leaves, check)


def _leaves(values: Values) -> Values:
    return {name: tensor.detach().requires_grad_() for name, tensor in values.items()}


def _theta(outputs: Inputs) -> Floats:
    return outputs.theta(outputs.on_cpu())
