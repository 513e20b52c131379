"""Which outputs come with the input, so that no value of the free weights can change them.

A zero gradient does not show that: the output may be clipped, or behind a detach(). So the weights
are set to NaN, and every operation is made to pass that on.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ..core.arrays import Floats, Mask
from ..core.log import log
from ..frontend.tensors import Inputs
from .outputs import Network, theta_of

# Besides the views, these only move entries about.
_MOVES = frozenset(
    ["_to_copy", "_unsafe_view", "cat", "clone", "copy_", "gather", "index", "index_put_"]
) | {"index_select", "repeat", "stack"}


class _LostTrack(Exception):
    """The weights have reached a place where NaN cannot follow, such as a Python `if`."""


class _SpreadNaN(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.is_lost = False
        self._marked: dict[int, Tensor] = {}  # masks and indices that depend on the weights

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict | None = None
    ) -> Any:
        given = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        is_marked = any(id(tensor) in self._marked for tensor in given)
        missing = [mask for tensor in given if (mask := tensor.isnan()).any()]
        result = func(*args, **kwargs or {})
        for out in tree_leaves(result) if is_marked or missing else ():
            if isinstance(out, Tensor) and (out.is_floating_point() or out.is_complex()):
                if is_marked or not (func.is_view or func.overloadpacket.__name__ in _MOVES):
                    is_pointwise = torch.Tag.pointwise in func.tags and not is_marked
                    for mask in missing if is_pointwise else [out.new_ones((), dtype=torch.bool)]:
                        out.masked_fill_(mask, math.nan)
            elif isinstance(out, Tensor) and not func._schema.is_mutable:
                self._marked[id(out)] = out
            elif out is not None:
                self.is_lost = True
                raise _LostTrack
        return result


def constant_outputs(network: Network, batch: Any, theta: Floats) -> Mask:
    """Marks the coordinates of θ (k,) that no free weight reaches, for any input of the batch."""
    tensors = network.weights.tensors
    unknown = {name: torch.full_like(tensor, math.nan) for name, tensor in tensors.items()}
    spreading = _SpreadNaN()

    def run() -> list[Any]:
        with spreading, torch.compiler.set_stance("force_eager"):
            return network.forward(batch)

    try:
        found = theta_of(Inputs.check(network.holding(unknown, run), network.layouts))
        return (found == theta).all(0) & (not spreading.is_lost)
    except Exception as error:  # whatever the model makes of NaN
        log.debug("network: no output is known to be constant, after %r", error)
        return np.zeros(theta.shape[1], bool)
