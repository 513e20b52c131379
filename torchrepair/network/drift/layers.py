"""The linear layers whose weights may change: what goes into each, and what its output moves."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...conic.arrays import Floats
from ..cuts.passes import Passes
from ..data.inputs import Batch
from ..data.weights import Values, widest_dtype
from ..outputs import Network

# A wider layer's factors would take longer to find and to apply than they save.
_WIDEST = 2048


class Layer(NamedTuple):
    """Its change is a matrix whose first column is the bias's, acting on the features (1, x)."""

    module: torch.nn.Linear
    bias: str | None  # the names of those of its tensors that may change
    weight: str | None

    @property
    def free_columns(self) -> slice:
        return slice(0 if self.bias else 1, None if self.weight else 1)

    def read(self, tensors: Values) -> Tensor:
        """The free columns, from some tensors by name."""
        columns = [tensors[self.bias][:, None]] if self.bias else []
        return torch.cat([*columns, tensors[self.weight]] if self.weight else columns, dim=1)

    def parts(self, matrix: Tensor) -> Values:
        """The inverse of `read`."""
        parts = {self.bias: matrix[:, 0]} if self.bias else {}
        return parts | ({self.weight: matrix[:, bool(self.bias) :]} if self.weight else {})


class Call(NamedTuple):
    layer: int
    features: Tensor  # (rows, in)
    output: Tensor  # in the graph


def free_layers(network: Network) -> list[Layer]:
    names = {id(tensor): name for name, tensor in network.weights.tensors.items()}
    layers = []
    for module in network.model.modules():
        if not isinstance(module, torch.nn.Linear):
            continue
        if all(0 < size <= _WIDEST for size in (module.in_features, module.out_features)):
            # A tensor that two layers share goes to the first.
            own = [names.pop(id(module._parameters.get(k)), None) for k in ("bias", "weight")]
            layers += [Layer(module, *own)] if any(own) else []
    return layers


@contextmanager
def recording(layers: Sequence[Layer]) -> Iterator[list[Call]]:
    """A list that gets each call of these layers."""
    calls: list[Call] = []

    def record(k: int, module: torch.nn.Module, given: tuple, output: Tensor) -> Tensor | None:
        if not given or given[0].shape[-1:] != (module.in_features,):
            return None
        calls.append(Call(k, given[0].detach().reshape(-1, module.in_features).clone(), output))
        return output.clone()  # an activation may work in place

    with ExitStack() as hooks, torch.compiler.set_stance("force_eager"):
        for k, layer in enumerate(layers):
            hooks.enter_context(layer.module.register_forward_hook(functools.partial(record, k)))
        yield calls


def feature_roots(
    passes: Passes, layers: Sequence[Layer], values: Values, batches: Callable[[], Iterator[Batch]]
) -> list[Floats]:
    """For each layer a triangular R with RᵀR = ΦᵀΦ, where Φ has the features of every input.

    Unlike ΦᵀΦ itself, R keeps the digits of the directions in which the features hardly vary.
    """
    network = passes.network
    wide = widest_dtype(network.weights.device)

    def own_roots() -> list[Floats]:
        sizes = [1 + layer.module.in_features for layer in layers]
        roots = [network.weights.first.new_zeros(size, size, dtype=wide) for size in sizes]
        for batch in batches():
            with recording(layers) as calls:
                network.theta(values, batch.tensors)
            for k, features, _ in calls:
                features = features.to(roots[k]).nan_to_num(0.0, 0.0, 0.0)
                padded = torch.nn.functional.pad(features, (1, 0), value=1.0)
                roots[k] = torch.linalg.qr(torch.cat([roots[k], padded]), mode="r").R
        return [root.cpu().double().numpy() for root in roots]

    per_rank = passes.over_inputs(own_roots)
    if len(per_rank) == 1:
        return per_rank[0]
    stacks = (torch.from_numpy(np.concatenate(roots)) for roots in zip(*per_rank, strict=True))
    return [torch.linalg.qr(stack, mode="r").R.numpy() for stack in stacks]
