"""The user's inputs: batches that can be cut apart, joined, and replayed in a fixed order."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only, tree_unflatten

from ...conic.arrays import Indices
from ...text import shorten
from .loaders import check_loader, random_state_kept

_BATCH_ROWS = 256  # of a tensor, at once: enough to keep a solver busy, with modest activations
# Small batches are joined up to `_JOINED_ROWS` rows and `_JOINED_ENTRIES` numbers. That spares the
# model's overhead for a call, and leaves inputs as large as images alone.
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
    """`batches`, and then the inputs. Streamed inputs stay streamed."""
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


# A fit takes hundreds of passes, and a loader is far slower than a small model. So inputs of up to
# `_KEPT_BYTES` are read once.
_KEPT_BYTES = 2**28


def replayable(inputs: Any, device: torch.device) -> Any:
    """The inputs in the same order on every pass, so that each is known by its position."""
    if isinstance(inputs, Tensor | list | tuple):
        return inputs
    kept = []
    size = 0.0
    with random_state_kept(inputs, device):
        for batch in inputs:
            size += sum(map(_bytes, tree_leaves(batch)))
            if size > _KEPT_BYTES:
                break
            kept.append(map_tensors(torch.clone, batch))  # a loader may use its memory again
    return kept if size <= _KEPT_BYTES else _Replay(inputs, device)


def _bytes(leaf: Any) -> float:
    if isinstance(leaf, Tensor):
        return leaf.numel() * leaf.element_size()
    if isinstance(leaf, str):
        return len(leaf)
    return 0 if leaf is None or isinstance(leaf, numbers.Number) else np.inf


class _Replay:
    """Reads the inputs again for each pass, and checks that they are the same."""

    def __init__(self, inputs: Any, device: torch.device) -> None:
        self._inputs = inputs
        self._device = device
        with random_state_kept(inputs, device):
            self._fingerprints = [_fingerprint(batch) for batch in inputs]

    def __iter__(self) -> Iterator[Any]:
        with random_state_kept(self._inputs, self._device):
            for batch, fingerprint in zip_longest(self._inputs, self._fingerprints):
                if fingerprint is None or _fingerprint(batch) != fingerprint:
                    raise ValueError(
                        "inputs gave other batches in one pass than in the next, and is too large "
                        "to keep. With measure='outputs', pass one that keeps its order, such as a "
                        "DataLoader with shuffle=False."
                    )
                yield batch


def _fingerprint(batch: Any) -> list[int]:
    """A hash that tells one batch from another, and one order of its rows from another."""
    hashes = []
    for leaf in tree_leaves(batch):
        if isinstance(leaf, Tensor):
            leaf = leaf.detach().to_dense()
            sums = leaf.flatten(1).sum(1) if leaf.ndim > 1 else leaf
            hashes.append(hash(repr(sums.tolist())))
        elif isinstance(leaf, np.ndarray):
            hashes.append(hash(leaf.tobytes()))
    return hashes
