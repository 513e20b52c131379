"""The array types, and the few operations on them that every layer needs.

Unless a docstring says otherwise, the first axis of an array runs over the elements of a batch.
Shapes are written with these letters: B elements, n variables, m rows, k coordinates of θ, and
f free coordinates. `Indices` also holds the codes of an enumeration.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Self, TypeAlias

import numpy as np
import numpy.typing as npt

Floats: TypeAlias = npt.NDArray[np.float64]
Mask: TypeAlias = npt.NDArray[np.bool_]
Indices: TypeAlias = npt.NDArray[np.intp]

# Smaller than any size that can matter, yet with a reciprocal that is still finite.
_UNDERFLOW = 1e-300


def divisor(sizes: Floats) -> Floats:
    """Nonnegative sizes, made safe to divide by."""
    return np.maximum(sizes, _UNDERFLOW)


def finite_part(values: Floats) -> Floats:
    """Zero in place of infinity and NaN."""
    return np.where(np.isfinite(values), values, 0)


def is_any(array: np.ndarray) -> bool:
    """On a small array, `is_any` and `is_all` take a fifth of the time of NumPy's own."""
    return 1 in array.astype(bool, copy=False).tobytes()


def is_all(array: np.ndarray) -> bool:
    return 0 not in array.astype(bool, copy=False).tobytes()


def is_finite(values: Floats) -> bool:
    return is_all(np.isfinite(values))


def runs(starts: Indices, counts: Indices) -> Indices:
    """The ranges with these starts and lengths, one after another."""
    return np.repeat(starts - (counts.cumsum() - counts), counts) + np.arange(counts.sum())


def no_indices() -> Indices:
    return np.zeros(0, int)


@dataclass(frozen=True)
class PerElement:
    """A record in which every field is an array with a line for each element."""

    def take(self, index: Indices | Mask | slice) -> Self:
        return type(self)(*[getattr(self, name)[index] for name in self.__dataclass_fields__])

    def joined(self, *others: Self) -> Self:
        names = [each.name for each in fields(self)]
        return type(self)(
            *(np.concatenate([getattr(r, n) for r in (self, *others)]) for n in names)
        )
