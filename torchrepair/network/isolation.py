"""Use the caller's model and loader, and leave no trace on either."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor


@contextmanager
def in_eval_mode(model: torch.nn.Module) -> Iterator[None]:
    modes = [(module, module.training) for module in model.modules()]
    try:
        model.eval()
        yield
    finally:
        for module, training in modes:
            module.training = training


@contextmanager
def random_state_kept(inputs: Any, device: torch.device) -> Iterator[None]:
    """Restore every generator that a model or a loader is likely to draw from.

    Each pass over a shuffled loader thus has the same order, and the same random transforms.
    """
    owners = (inputs, getattr(inputs, "sampler", None))
    generators = [
        g for owner in owners if isinstance(g := getattr(owner, "generator", None), torch.Generator)
    ]
    python, numpy, own = (
        random.getstate(),
        np.random.get_state(),
        [g.get_state() for g in generators],
    )
    try:
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
        for generator, state in zip(generators, own, strict=True):
            generator.set_state(state)


def with_tensors(
    model: torch.nn.Module, values: dict[str, Tensor], function: Callable[[], Any]
) -> Any:
    """Call the function while the model holds these tensors, and copies of its other buffers.

    `torch.func.functional_call` would not restore a module that is registered under two names.
    """
    own = dict(model.named_parameters()) | dict(model.named_buffers())
    stand_ins = {id(buffer): buffer.clone() for buffer in model.buffers()}
    stand_ins |= {id(own[name]): value for name, value in values.items()}
    tables: list[Any] = [table for m in model.modules() for table in (m._parameters, m._buffers)]
    originals = [dict(table) for table in tables]
    try:
        for table in tables:
            table.update(
                {name: stand_ins.get(id(tensor), tensor) for name, tensor in table.items()}
            )
        return function()
    finally:
        for table, original in zip(tables, originals, strict=True):
            table.update(original)
