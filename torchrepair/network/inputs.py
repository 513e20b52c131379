"""The user's inputs: streamed in batches, from which single examples can be kept."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..core.text import shorten

_BATCH_ROWS = 256  # of a tensor, at once: enough to keep a solver busy, with modest activations


class Example(NamedTuple):
    """One input, as a row of a batch."""

    batch: Any
    row: int


def check_inputs(inputs: Any) -> None:
    if isinstance(inputs, Iterator):
        raise TypeError(
            "inputs is an iterator, which can be read only once. Pass a tensor, a list of batches "
            "or a DataLoader."
        )
    if isinstance(inputs, torch.utils.data.DataLoader) and inputs.drop_last:
        raise ValueError(
            "inputs is a DataLoader with drop_last=True, which would leave some inputs unjudged. "
            "Pass one with drop_last=False."
        )
    is_scalar = isinstance(inputs, Tensor) and not inputs.ndim
    if (
        is_scalar
        or isinstance(inputs, np.ndarray | Mapping | str)
        or not isinstance(inputs, Iterable)
    ):
        raise TypeError(
            f"inputs is {shorten(repr(inputs), 40)}. Pass a tensor with a row for each input, a "
            "list of batches or a DataLoader."
        )


def batches_of(inputs: Any) -> Iterable[Any]:
    return inputs.split(_BATCH_ROWS)[: len(inputs)] if isinstance(inputs, Tensor) else inputs


def map_tensors(function: Callable[[Tensor], Any], batch: Any) -> Any:
    """Apply a function to the tensors within tuples, lists and dicts."""
    return tree_map_only(Tensor, function, batch)


def cut_out(batch: Any, row: int, count: int) -> Example:
    """One row as a batch of its own, copied so that the rest can be freed."""

    def one(tensor: Tensor) -> Tensor:
        return tensor[row : row + 1].clone() if tensor.shape[:1] == (count,) else tensor

    return Example(map_tensors(one, batch), 0)
