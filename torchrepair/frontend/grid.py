"""The numbers that the caller's dtypes can hold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from ..core.arrays import Floats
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
    if dtype == torch.float32:  # the usual case, and much quicker in NumPy
        with np.errstate(over="ignore", invalid="ignore"):
            single = values.astype(np.float32)
            if toward is not None:
                is_wrong = (single - values) * toward < 0
                np.nextafter(single, np.asarray(toward, np.float32), out=single, where=is_wrong)
        return single.astype(float)
    exact = torch.from_numpy(np.ascontiguousarray(values))
    near = exact.to(dtype)
    if toward is not None:
        end = torch.as_tensor(toward).expand_as(near)
        near = torch.where((near.double() - exact) * end < 0, near.nextafter(end.to(dtype)), near)
    return near.double().numpy()
