"""What decides a loader's batches: its samplers, and the generators that they draw from."""

from __future__ import annotations

import random
from collections import Counter
from collections.abc import Iterator, Sized
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_leaves
from torch.utils.data import BatchSampler, DataLoader, IterableDataset

_PARTS = ("batch_sampler", "sampler", "dataset")


def _parts_of(inputs: Any) -> list[Any]:
    """The loader, and its samplers and data sets at any depth."""
    parts = [inputs]
    for part in parts:
        inner = (getattr(part, name, None) for name in _PARTS)
        parts += [new for new in inner if new is not None and all(new is not p for p in parts)]
    return parts


@contextmanager
def random_state_kept(inputs: Any, device: torch.device) -> Iterator[None]:
    """Restore every generator that a model or a loader is likely to draw from.

    Each pass over a shuffled loader thus has the same order, and the same random transforms.
    """
    attributes = [
        each for part in _parts_of(inputs) for each in getattr(part, "__dict__", {}).values()
    ]
    restorers: list[tuple[Any, Any]] = [
        (random.setstate, random.getstate()),
        (np.random.set_state, np.random.get_state()),
    ]
    for each in attributes:
        if isinstance(each, torch.Generator | np.random.RandomState):
            restorers.append((each.set_state, each.get_state()))
        elif type(each) is random.Random:
            restorers.append((each.setstate, each.getstate()))
        elif isinstance(each, np.random.Generator):
            bits = each.bit_generator
            restorers.append((lambda state, bits=bits: setattr(bits, "state", state), bits.state))
    try:
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            yield
    finally:
        for restore, state in restorers:
            restore(state)


def check_loader(loader: DataLoader, name: str) -> None:
    """Refuse a loader whose passes leave out some of its inputs."""
    for part in _parts_of(loader):
        if getattr(part, "drop_last", False) is True:
            owner = "is a DataLoader" if part is loader else f"has a {type(part).__name__}"
            raise ValueError(
                f"{name} {owner} with drop_last=True, which would leave some inputs unjudged. "
                "Pass one with drop_last=False."
            )
    if not isinstance(loader.dataset, IterableDataset) and _skips_inputs(loader):
        raise ValueError(
            f"{name} has a sampler that draws only some of its inputs in a pass, which would leave "
            "the others unjudged. Pass a DataLoader with no sampler and with drop_last=False."
        )


def _skips_inputs(loader: DataLoader) -> bool:
    """A fixed subset is the user's choice. One that chance or the batch size picks is not."""
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    if isinstance(sampler, Iterator) or not isinstance(sampler, Sized):  # perhaps endless
        return False
    with random_state_kept(loader, torch.device("cpu")):
        first, second = (Counter(_indices(sampler)) for _ in range(2))
    inner = None if type(sampler) is BatchSampler else getattr(sampler, "sampler", None)
    return first.keys() != second.keys() or (
        isinstance(inner, Sized) and first.total() < len(inner)
    )


def _indices(sampler: Any) -> Iterator[Any]:
    for leaf in tree_leaves(list(sampler)):
        if isinstance(leaf, torch.Tensor | np.ndarray):
            yield from leaf.reshape(-1).tolist()
        else:
            yield repr(leaf)
