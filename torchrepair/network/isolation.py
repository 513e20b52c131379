"""Use the caller's model, and leave no trace on it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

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
    """The autocast that the caller has on. It is for the model, and not for our own arithmetic."""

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
    stand_ins = {id(buffer): buffer.clone() for buffer in model.buffers()}
    stand_ins |= {id(own[name]): value for name, value in values.items()}
    # A scripted module's tables are no dicts: they can only be listed and assigned to.
    tables: list[Any] = [table for m in model.modules() for table in (m._parameters, m._buffers)]
    places = [(table, *item) for table in tables for item in table.items()]
    try:
        for table, name, tensor in places:
            if id(tensor) in stand_ins:
                table[name] = stand_ins[id(tensor)]
        return function()
    finally:
        for table, name, tensor in places:
            table[name] = tensor
        torch.clear_autocast_cache()  # it would hold on to a copy of each stand-in
