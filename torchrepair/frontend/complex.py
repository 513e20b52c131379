"""Complex arrays and tensors as real ones, in which each entry's two parts stand side by side."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..conic.arrays import Floats, Indices, Mask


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


@dataclass(frozen=True)
class Pairs:
    """Along the last axis of an array, `real[k]` and `imag[k]` are the parts of one number."""

    real: Indices
    imag: Indices

    def __len__(self) -> int:
        return len(self.real)

    def among(self, index: Indices) -> Pairs:
        """The pairs with both parts in the sorted `index`, by their places there."""
        if not len(self):
            return self
        kept = np.isin(self.real, index) & np.isin(self.imag, index)
        return Pairs(index.searchsorted(self.real[kept]), index.searchsorted(self.imag[kept]))

    def moduli(self, values: Floats) -> Floats:
        """For each coordinate, the size of the number that it is a part of."""
        out = abs(values)
        if len(real := self.real):
            out[..., real] = out[..., self.imag] = np.hypot(out[..., real], out[..., self.imag])
        return out

    def sizes(self, values: Floats) -> Floats:
        """Each number's size once: at its real part, with zero at its imaginary part."""
        out = self.moduli(values)
        if len(self.imag):
            out[..., self.imag] = 0
        return out

    def whole(self, marked: Mask) -> Mask:
        """Marks both parts wherever one is marked."""
        out = marked.copy()
        out[..., self.real] = out[..., self.imag] = out[..., self.real] | out[..., self.imag]
        return out
