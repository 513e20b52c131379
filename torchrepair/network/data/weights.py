"""The weights that may change, as one vector on their own device."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import torch
from torch import Tensor

Values: TypeAlias = dict[str, Tensor]  # the weights that may change, by name


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def chosen_tensors(model: torch.nn.Module, weights: Any) -> dict[str, Tensor]:
    """Check the user's `weights=` argument, and name its tensors."""
    own = dict(model.named_parameters()) | dict(model.named_buffers())
    names = {id(tensor): name for name, tensor in own.items()}
    if weights is None:
        weights = [p for p in model.parameters() if p.requires_grad]
    chosen = {}
    listed = [weights] if isinstance(weights, Tensor | str | torch.nn.Module) else weights
    for k, each in ((k, each) for k, item in enumerate(listed) for each in _tensors_in(item)):
        each = each[1] if isinstance(each, tuple) else each
        tensor = own.get(each) if isinstance(each, str) else each
        if tensor is None or id(tensor) not in names:
            raise ValueError(
                f"weights[{k}] is not one of the model's tensors. Pass the parameters themselves, "
                "as in weights=model.head.parameters(), or their names."
            )
        chosen[names[id(tensor)]] = _checked(names[id(tensor)], tensor)
    if not sum(tensor.numel() for tensor in chosen.values()):
        raise ValueError("No weight may change. Pass weights=, or call model.requires_grad_().")
    return chosen


def _tensors_in(item: Any) -> Iterable[Any]:
    return item.parameters() if isinstance(item, torch.nn.Module) else [item]


def _checked(name: str, tensor: Tensor) -> Tensor:
    if not tensor.is_floating_point():
        raise TypeError(f"{name} has dtype {tensor.dtype}. Leave it out of `weights`.")
    if not tensor.isfinite().all():
        raise ValueError(
            f"{name} holds NaN or infinity. Give it numbers, or leave it out of `weights`."
        )
    return tensor


class Weights:
    """Named tensors as one flat vector. `first` holds the weights as the caller has them."""

    def __init__(self, tensors: Values) -> None:
        each = list(tensors.values())
        self.tensors = tensors
        self.device = each[0].device
        self.dtype = functools.reduce(torch.promote_types, [t.dtype for t in each], torch.float32)
        self.sizes = [tensor.numel() for tensor in each]
        self.first = self.join(each)

    def __len__(self) -> int:
        return len(self.first)

    def join(self, tensors: Iterable[Tensor]) -> Tensor:
        return torch.cat([t.detach().reshape(-1).to(self.device, self.dtype) for t in tensors])

    def views(self, flat: Tensor) -> Values:
        parts = zip(self.tensors.items(), pairwise(accumulate(self.sizes, initial=0)), strict=True)
        return {name: flat[start:stop].view(old.shape) for (name, old), (start, stop) in parts}

    def split(self, flat: Tensor) -> Values:
        """The tensors, each in its own shape, dtype and memory layout, and on its own device."""
        views = self.views(flat).items()
        return {name: torch.empty_like(self.tensors[name]).copy_(new) for name, new in views}

    def as_they_are(self) -> Values:
        return self.split(self.first)

    def tensor(self, array: Any) -> Tensor:
        return torch.as_tensor(array, dtype=self.dtype, device="cpu").contiguous().to(self.device)
