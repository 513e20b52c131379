"""Between the caller's tensors, on any device and in any dtype, and float64 on the CPU."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..conic.arrays import Floats
from .complex import in_precision, to_numpy
from .layout import Bounds, Layout


@dataclass(frozen=True)
class Grid:
    """The values of θ that the caller can store. With no fields given, that is all of float64."""

    layouts: Sequence[Layout] = ()
    dtypes: Sequence[torch.dtype] = ()

    @cached_property
    def epsilon(self) -> float:
        """The precision of the coarsest dtype; 0 if no rounding is needed."""
        coarse = [dtype for dtype in self.dtypes if dtype != torch.float64]
        return max((torch.finfo(dtype).eps for dtype in coarse), default=0.0)

    def round(self, theta: Floats, toward: Floats | float | None = None) -> Floats:
        """The nearest point of the grid, or the nearest in the direction of `toward`."""
        if not self.epsilon:
            return theta
        theta = theta.copy()
        for layout, dtype in zip(self.layouts, self.dtypes, strict=True):
            at = layout.slice
            side = toward[:, at] if isinstance(toward, np.ndarray) else toward
            theta[:, at] = rounded(theta[:, at], dtype, side)
        return theta

    def within(self, bounds: Bounds) -> Bounds:
        """The widest bounds on the grid that lie within these."""
        return Bounds(self.round(bounds.lower, np.inf), self.round(bounds.upper, -np.inf))


def rounded(values: Floats, dtype: torch.dtype, toward: Floats | float | None = None) -> Floats:
    """The nearest numbers that a dtype holds; or the nearest on the side of `toward`."""
    if dtype == torch.float64:
        return values
    exact = torch.from_numpy(np.array(values, order="C"))
    near = exact.to(dtype)
    if toward is not None:
        end = torch.as_tensor(toward).expand_as(near)
        near = torch.where((near.double() - exact) * end < 0, near.nextafter(end.to(dtype)), near)
    return near.double().numpy()


_CPU = torch.device("cpu")


def _as_tensor(value: Any, layout: Layout) -> Tensor:
    """A tensor that is complex just if the parameter is."""
    tensor = _as_numbers(value, layout.name)
    if layout.is_complex:
        return tensor.to(torch.promote_types(tensor.dtype, torch.complex64))
    if tensor.is_complex():
        raise TypeError(
            f"The value for {layout.name} is complex, but that Parameter is real. Pass real "
            "numbers, or declare it with complex=True."
        )
    return tensor


def _as_numbers(value: Any, name: str) -> Tensor:
    if isinstance(value, Tensor):
        if not (value.is_floating_point() or value.is_complex()):
            raise TypeError(
                f"The tensor for {name} has dtype {value.dtype}. Convert it with .float() or "
                ".double()."
            )
        return value.to_dense() if value.layout != torch.strided else value
    try:
        array = value.toarray() if sp.issparse(value) else np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"The value for {name} is not an array of numbers ({error}). Pass one tensor."
        ) from None
    if array.dtype.kind not in "fiubc":
        raise TypeError(
            f"The value for {name} is {value!r:.40}. Pass a tensor or an array of numbers."
        )
    return torch.from_numpy(np.array(array, dtype=complex if array.dtype.kind == "c" else float))


@dataclass
class Inputs:
    """The tensors of one call, checked, and where its results go."""

    tensors: list[Tensor]
    layouts: Sequence[Layout]
    batch: int | None  # None if no tensor has a batch dimension
    device: torch.device
    dtype: torch.dtype  # real, as are the next: a complex tensor counts by its parts
    dtypes: list[torch.dtype]  # of each value; one that is no tensor follows the others

    @classmethod
    def check(
        cls, values: Sequence[Any], layouts: Sequence[Layout], *, batched: bool = True
    ) -> Inputs:
        if len(values) != len(layouts):
            names = ", ".join(layout.name for layout in layouts)
            raise ValueError(
                f"Expected {len(layouts)} values, one for each parameter ({names}), but got "
                f"{len(values)}."
            )
        tensors = []
        sizes = {}
        for value, layout in zip(values, layouts, strict=True):
            tensor = _as_tensor(value, layout)
            shape = tuple(tensor.shape)
            if batched and shape and shape[1:] == layout.shape:
                sizes[layout.name] = shape[0]
            elif shape != layout.shape:
                also = ", with or without a leading batch dimension" if batched else ""
                raise ValueError(
                    f"The value for {layout.name} has shape {shape}; expected shape "
                    f"{layout.shape}{also}."
                )
            tensors.append(tensor)
        distinct = set(sizes.values()) - {1} or set(sizes.values())
        if len(distinct) > 1:
            raise ValueError(
                f"The batch sizes differ: {sizes}. Give all the same, or leave one unbatched."
            )
        devices = {t.device for t in tensors if not t.is_cpu}
        if len(devices) > 1:
            where = {lay.name: str(t.device) for lay, t in zip(layouts, tensors, strict=True)}
            raise ValueError(f"The tensors are on several devices: {where}. Move them to one.")
        given = {
            k: tensors[k].dtype.to_real() for k, v in enumerate(values) if isinstance(v, Tensor)
        }
        dtype = functools.reduce(torch.promote_types, given.values() or [torch.float64])
        wide = torch.promote_types(dtype, torch.float32)  # half precision would overflow
        dtypes = [given.get(k, wide) for k in range(len(values))]
        return cls(
            [in_precision(tensor, own) for tensor, own in zip(tensors, dtypes, strict=True)],
            layouts,
            distinct.pop() if distinct else None,
            devices.pop() if devices else _CPU,
            dtype,
            dtypes,
        )

    @property
    def cuda(self) -> int | None:
        return cuda_index(self.device)

    @property
    def count(self) -> int:
        return 1 if self.batch is None else self.batch

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return () if self.batch is None else (self.batch,)

    @property
    def grid(self) -> Grid:
        return Grid(self.layouts, self.dtypes)

    def on_cpu(self) -> list[Tensor]:
        """Each tensor on the CPU, after one transfer for them all."""
        away = [k for k, tensor in enumerate(self.tensors) if not tensor.is_cpu]
        tensors = list(self.tensors)
        for k, tensor in zip(away, move([tensors[k] for k in away], _CPU), strict=True):
            tensors[k] = tensor
        return tensors

    def theta(self, tensors: Sequence[Tensor]) -> Floats:
        """θ for each element, from `on_cpu()`."""
        theta = np.empty((self.count, self.layouts[-1].slice.stop if self.layouts else 0))
        for layout, tensor in zip(self.layouts, tensors, strict=True):
            flat = to_numpy(tensor).reshape(self._rows(tensor, layout), layout.parameter.size)
            theta[:, layout.slice] = layout.gather(flat)
        return theta

    def gradients(self, gradient: Floats) -> tuple[Tensor, ...]:
        """A gradient in θ, as one for each tensor of `on_cpu()`."""
        out = []
        for layout, tensor in zip(self.layouts, self.tensors, strict=True):
            part = gradient[:, layout.slice]
            if self._rows(tensor, layout) == 1:
                part = part.sum(0, keepdims=True)
            flat = layout.scatter(part / layout.copies if layout.symmetric else part)
            out.append(torch.from_numpy(flat.reshape(tensor.shape)).to(tensor.dtype))
        return tuple(out)

    @staticmethod
    def _rows(tensor: Tensor, layout: Layout) -> int:
        return tensor.shape[0] if tensor.ndim > len(layout.shape) else 1


def cuda_index(device: torch.device) -> int | None:
    return (device.index or 0) if device.type == "cuda" else None


def move(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """Several tensors to a device in one differentiable transfer; each keeps its dtype."""
    if all(tensor.device == device for tensor in tensors):
        return list(tensors)
    dtype = functools.reduce(torch.promote_types, [tensor.dtype for tensor in tensors])
    moved = torch.cat([tensor.reshape(-1).to(dtype) for tensor in tensors]).to(device)
    parts = []
    start = 0
    for tensor in tensors:
        size = math.prod(tensor.shape)
        part = moved[start : start + size].reshape(tensor.shape)
        parts.append((part if tensor.is_complex() else part.real).to(tensor.dtype))
        start += size
    return parts
