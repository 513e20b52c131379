"""A face of one block's cone, as a smooth function of the multiplier that exposes it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats, Indices
from ...core.cone_dims import ConeDims


class Remainder(NamedTuple):
    """What a face asks beside its equations: these entries, times these signs, lie in `dims`."""

    dims: ConeDims
    entries: Indices
    factors: Floats

    @classmethod
    def signs(cls, of_entry: dict[int, float]) -> Remainder:
        entries = np.array(list(of_entry), int)
        return cls(ConeDims(nonneg=len(entries)), entries, np.array(list(of_entry.values())))


class Face(ABC):
    """One of a family of faces of the same dimension, which the numbers u tell apart.

    `normal` and `gap` are differentiated by complex steps, so they must be analytic in u.
    """

    def __init__(self, start: Floats) -> None:
        self.start = start  # the first guess of u

    @abstractmethod
    def normal(self, u: Floats) -> Floats:
        """The multiplier. The face holds the points of the cone that are orthogonal to it."""

    @abstractmethod
    def gap(self, u: Floats, s: Floats) -> Floats:
        """Linear in s, of shape (..., size), and zero on the face's span."""

    @abstractmethod
    def remainder(self, u: Floats) -> Remainder:
        """The smaller cone that is left within that span."""

    def equations(self, u: Floats) -> Floats:
        """A matrix whose null space is the face's span."""
        return self.gap(u, np.eye(len(self.normal(u)))).T


class Flat(Face):
    """A face on which some entries are zero. The multiplier's `pressed` entries are u."""

    def __init__(self, y: Floats, pressed: Indices, remainder: Remainder) -> None:
        super().__init__(y[pressed])
        self.size = len(y)
        self.pressed = pressed
        self._remainder = remainder
        self.zeros = np.delete(np.arange(len(y)), remainder.entries)

    @classmethod
    def apex(cls, y: Floats) -> Flat:
        """The origin, which a multiplier inside the dual cone exposes."""
        return cls(y, np.arange(len(y)), Remainder.signs({}))

    def normal(self, u: Floats) -> Floats:
        y = np.zeros(self.size, u.dtype)
        y[self.pressed] = u
        return y

    def gap(self, u: Floats, s: Floats) -> Floats:
        return s[..., self.zeros]

    def remainder(self, u: Floats) -> Remainder:
        return self._remainder
