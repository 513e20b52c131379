"""`Box`: all values between two ends."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor


class Box:
    """All values between two arrays or tensors of one shape, the ends included.

    The box keeps its own copy of each end, as a float64 tensor on the CPU.

    Args:
        lower: The least value of each entry.
        upper: The greatest value of each entry. Where it equals `lower`, the entry is fixed.
    """

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower = _end(lower, "lower")
        self.upper = _end(upper, "upper")
        if self.lower.shape != self.upper.shape:
            raise ValueError(
                f"Box: lower has the shape {tuple(self.lower.shape)}, but upper has "
                f"{tuple(self.upper.shape)}. Give both ends one shape."
            )
        if (crossed := self.lower > self.upper).any():
            raise ValueError(
                f"Box: {_first(self.lower, crossed, 'lower')} is above "
                f"{_first(self.upper, crossed, 'upper')}. Give the smaller end first."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.lower.shape)

    def __repr__(self) -> str:
        return f"Box({self.lower.numpy()!r}, {self.upper.numpy()!r})"


def _end(value: Any, name: str) -> Tensor:
    try:
        given = value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"Box: {name} must be a number, an array or a tensor.") from error
    if given.is_complex():
        raise TypeError(f"Box: {name} is complex, and has no order. Give real numbers.")
    end = given.cpu().to(torch.float64, copy=True)
    if (endless := ~end.isfinite()).any():
        raise ValueError(
            f"Box: {_first(end, endless, name)} is not finite. Give each entry a finite range."
        )
    return end


def _first(end: Tensor, marked: Tensor, name: str) -> str:
    index = marked.nonzero()[0].tolist()
    return f"{name}{index or ''} = {end[tuple(index)].item()!r}"
