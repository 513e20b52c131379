"""Complex arrays and tensors as real ones, in which each entry's two parts stand side by side."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .arrays import Floats


def array_parts(array: np.ndarray) -> Floats:
    """A complex array's last axis doubles in length. A real array is left as it is."""
    return np.ascontiguousarray(array).view(float) if np.iscomplexobj(array) else array


def flat_parts(tensor: Tensor) -> Tensor:
    return (torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor).flatten()


def part_count(tensor: Tensor) -> int:
    return tensor.numel() * (1 + tensor.is_complex())


def from_parts(flat: Tensor, like: Tensor) -> Tensor:
    """The inverse of `flat_parts(like)`, in the precision of `flat`."""
    return (torch.complex(flat[::2], flat[1::2]) if like.is_complex() else flat).reshape(like.shape)


def in_precision(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """A tensor in the precision of a real dtype, or the nearest that complex tensors have."""
    if tensor.dtype == dtype:
        return tensor
    return tensor.to(torch.promote_types(dtype, torch.complex64) if tensor.is_complex() else dtype)


def to_numpy(tensor: Tensor) -> np.ndarray:
    """A tensor on the CPU as float64 or complex128."""
    return in_precision(tensor, torch.float64).numpy(force=True)
