"""Checks of the arguments that several public functions share, and the `Box` that some take."""

from __future__ import annotations

import math
import numbers
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Below this range float64 cannot meet a tolerance, and above it a certificate would mean little.
_TOL_RANGE = 1e-13, 1e-3


def check_number(
    name: str, value: Any, low: float, high: float = math.inf, *, integer: bool = False
) -> None:
    kind: Any = numbers.Integral if integer else numbers.Real
    if not isinstance(value, kind) or not low <= value <= high or math.isinf(value):
        span = f"at least {low}" if math.isinf(high) else f"from {low} to {high}"
        raise ValueError(
            f"{name}={value!r} is not allowed. Give {'an integer' if integer else 'a number'}, "
            f"{span}."
        )


def check_tol(tol: float) -> None:
    check_number("tol", tol, *_TOL_RANGE)


def deadline_after(time_limit: float | None) -> float:
    if time_limit is None or time_limit == math.inf:
        return math.inf
    check_number("time_limit", time_limit, 0)
    return time.monotonic() + time_limit


MAX_SIZE = 2e8  # one PSD block of order 167
_GIGABYTES_PER_ENTRY = 64e-9  # a solver keeps about eight float64 copies


def check_size(variables: int, psd_orders: list[int], max_size: float) -> None:
    """Refuse a problem that would exhaust memory, before any of it is used.

    A solver keeps a dense matrix with a row and a column for each entry of a PSD block.
    """
    size = variables + sum((k * (k + 1) // 2) ** 2 for k in psd_orders)
    if size > max_size:
        blocks = f"PSD blocks of order up to {max(psd_orders)}" if psd_orders else "no PSD block"
        raise ValueError(
            f"The problem is too large: with {variables} variables and {blocks}, its size is "
            f"{size:.3g}, and max_size is {max_size:.3g}. Split or shrink it, or raise max_size= "
            f"if you can spare {size * _GIGABYTES_PER_ENTRY:.3g} GB of memory or more."
        )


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
