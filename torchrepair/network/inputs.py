"""The user's inputs: streamed in batches, which can be cut apart and joined."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map_only, tree_unflatten

from ..core.arrays import Indices
from ..core.text import shorten
from .loaders import check_loader

_BATCH_ROWS = 256  # of a tensor, at once: enough to keep a solver busy, with modest activations
# Small batches are joined up to so many rows and numbers. That spares the model's overhead for a
# call, and inputs as large as images are left alone.
_JOINED_ROWS = 2048
_JOINED_ENTRIES = 2**17


class Example(NamedTuple):
    """One input, as a row of a batch."""

    batch: Any
    row: int


class Batch(NamedTuple):
    tensors: Any  # as `forward` takes them
    size: int  # how many inputs


def check_inputs(inputs: Any, name: str) -> None:
    if isinstance(inputs, Iterator):
        raise TypeError(
            f"{name} is an iterator, which can be read only once. Pass a tensor, a list of batches "
            "or a DataLoader."
        )
    if isinstance(inputs, torch.utils.data.DataLoader):
        check_loader(inputs, name)
    is_scalar = isinstance(inputs, Tensor) and not inputs.ndim
    if (
        is_scalar
        or isinstance(inputs, np.ndarray | Mapping | str)
        or not isinstance(inputs, Iterable)
    ):
        raise TypeError(
            f"{name} is {shorten(repr(inputs), 40)}. Pass a tensor with a row for each input, a "
            "list of batches or a DataLoader."
        )


def batches_of(inputs: Any) -> Iterable[Any]:
    return inputs.split(_BATCH_ROWS)[: len(inputs)] if isinstance(inputs, Tensor) else inputs


@dataclass(frozen=True)
class _Chain:
    first: list[Any]
    rest: Iterable[Any]

    def __iter__(self) -> Iterator[Any]:
        yield from self.first
        yield from self.rest


def chained(batches: list[Any], inputs: Any) -> Iterable[Any]:
    """Some batches, and then the inputs. Those that are streamed still are."""
    if isinstance(inputs, Tensor | list | tuple):
        return [*batches, *batches_of(inputs)]
    return _Chain(batches, inputs)


def map_tensors(function: Callable[[Tensor], Any], batch: Any) -> Any:
    """Apply a function to the tensors within tuples, lists and dicts."""
    return tree_map_only(Tensor, function, batch)


def rows_of(batch: Batch, rows: Indices) -> Any:
    """Some rows as a batch of their own, copied so that the rest can be freed."""

    def some(tensor: Tensor) -> Tensor:
        if tensor.shape[:1] != (batch.size,):
            return tensor
        return tensor.index_select(0, torch.from_numpy(rows).to(tensor.device))

    return map_tensors(some, batch.tensors)


def joined(batches: Iterable[Batch]) -> Iterator[Batch]:
    """The same inputs in the same order, in fewer batches."""
    run: list[Sequence[Any]] = []
    form = None
    rows = 0
    for batch in batches:
        leaves, tree = tree_flatten(batch.tensors)
        own = _form(leaves, tree, batch.size)
        if run and (own != form or not _has_room(leaves, batch.size, rows)):
            yield _concatenated(run, form, rows)
            run = []
            rows = 0
        if own is None:
            yield batch
        else:
            run.append(leaves)
            form = own
            rows += batch.size
    if run:
        yield _concatenated(run, form, rows)


def _form(leaves: Sequence[Any], tree: Any, size: int) -> tuple | None:
    """What batches must share to be joined. None if some part has no row for each input."""
    if not (size and leaves) or not all(
        isinstance(leaf, Tensor) and leaf.shape[:1] == (size,) for leaf in leaves
    ):
        return None
    return tree, [(leaf.shape[1:], leaf.dtype, leaf.device) for leaf in leaves]


def _has_room(leaves: Sequence[Tensor], size: int, rows: int) -> bool:
    each = sum(leaf.numel() for leaf in leaves) // size
    return rows + size <= min(_JOINED_ROWS, _JOINED_ENTRIES // max(each, 1))


def _concatenated(run: list[Sequence[Any]], form: Any, rows: int) -> Batch:
    leaves = run[0] if len(run) == 1 else [torch.cat(parts) for parts in zip(*run, strict=True)]
    return Batch(tree_unflatten(leaves, form[0]), rows)
