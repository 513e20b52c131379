"""Inputs that come in the same order on every pass, so that each can be known by its position."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from .inputs import map_tensors
from .loaders import random_state_kept

# A fit takes hundreds of passes, and a loader is far slower than a small model. So inputs of up to
# this size are read once.
_KEPT_BYTES = 2**28


def replayable(inputs: Any, device: torch.device) -> Any:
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
            self._marks = [_mark(batch) for batch in inputs]

    def __iter__(self) -> Iterator[Any]:
        with random_state_kept(self._inputs, self._device):
            for batch, mark in zip_longest(self._inputs, self._marks):
                if mark is None or _mark(batch) != mark:
                    raise ValueError(
                        "inputs gave other batches in one pass than in the next, and is too large "
                        "to keep. With measure='outputs', pass one that keeps its order, such as a "
                        "DataLoader with shuffle=False."
                    )
                yield batch


def _mark(batch: Any) -> list[int]:
    """Tells one batch from another, and one order of its rows from another."""
    marks = []
    for leaf in tree_leaves(batch):
        if isinstance(leaf, Tensor):
            leaf = leaf.detach().to_dense()
            sums = leaf.flatten(1).sum(1) if leaf.ndim > 1 else leaf
            marks.append(hash(repr(sums.tolist())))
        elif isinstance(leaf, np.ndarray):
            marks.append(hash(leaf.tobytes()))
    return marks
