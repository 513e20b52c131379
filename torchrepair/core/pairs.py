"""The coordinates that are the two parts of one complex number."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Floats, Indices, Mask


@dataclass(frozen=True)
class Pairs:
    """Places along the last axis of an array: `real[k]` and `imag[k]` belong together."""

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
