"""What a cone must provide: its interior direction, dual, projection and symmetries.

A cone's methods take an array of shape (..., blocks, size): its last axis is one block.

CVXPY writes x² ≤ t as the second-order cone (t + 1, t - 1, 2x), where a large t swamps the 1.
The rotated frame takes the sum and difference of each such cone's first two rows, which parts them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from ...core.arrays import Floats, Indices, Mask
from ...core.pattern import Entries
from .face import Face
from .tangent import BlockTangent

# The largest ratio between the entries of a block that `stretch` evens out. Any more would only
# magnify the rounding error of the small entry.
LARGEST_SPREAD = 1e12
_BISECTIONS = 64  # more than a float64 has bits


class Cone(ABC):
    interior: Floats  # lies inside both the cone and its dual

    @property
    def size(self) -> int:
        return len(self.interior)

    def dual_map(self) -> Entries:
        """The entries (row, column, value) of T: y is in the dual cone if Ty is in the cone."""
        diagonal = np.arange(self.size)
        return Entries(diagonal, diagonal, np.ones(self.size))

    @abstractmethod
    def constraints(self, v: cp.Expression, rows: Indices) -> list[cp.Constraint]:
        """In CVXPY's terms: each block `v[rows[k]]` lies in the cone."""

    @abstractmethod
    def contains(self, v: Floats, slack: Floats) -> Mask:
        """Whether each block, in the rotated frame, is in the cone if entries may give by `slack`.

        Unlike a distance, this sees a violation in an entry that is tiny beside the others.
        """

    def stretch(self, v: Floats) -> Floats:
        """Factors, in the rotated frame, that map the cone onto itself and even out v's entries."""
        return np.ones_like(v)

    def stretches(self) -> Floats:
        """(size, k). Any combination of the columns is the logarithm of such factors."""
        return np.zeros((self.size, 0))

    def balance(self, v: Floats, *, dual: bool) -> Entries:
        """The entries of a map like `stretch`, for a slack v, or the slack that a dual v faces."""
        diagonal = np.arange(self.size)
        factors = self.stretch(v)
        return Entries(diagonal, diagonal, 1 / factors if dual else factors)

    def on_asymptote(self, s: Floats, y: Floats, negligible: float) -> Mask:
        """Whether a multiplier y presses the slack s where the boundary is flat to all orders."""
        return np.zeros(s.shape[:-1], bool)

    @abstractmethod
    def exposed(self, y: Floats, cut: float) -> Face | None:
        """The face that one block's multiplier y exposes, if its parts under `cut` count as zero.

        None stands for the whole cone.
        """

    def contacts(self, v: Floats, depth: float) -> Indices:
        """In how many independent ways each block is within `depth` of the boundary."""
        return np.where(self.contains(v - depth * self.interior, np.zeros_like(v)), 0, 1)

    @abstractmethod
    def project(self, v: Floats) -> Floats:
        """The nearest point of the cone."""

    @abstractmethod
    def jacobian(self, v: Floats) -> Floats:
        """The derivative of the projection, a matrix for each block."""

    def tangent(self, v: Floats) -> BlockTangent:
        """The same derivative, in a form that keeps the optimality conditions symmetric."""
        return BlockTangent.of_eigenpairs(*np.linalg.eigh(self.jacobian(v)))

    @property
    def tangent_entries(self) -> int:
        return self.size**2


class Smooth(Cone):
    """A three-dimensional cone {f ≤ 0} whose boundary is smooth but for flat faces."""

    @abstractmethod
    def _derivatives(self, p: Floats) -> tuple[Floats, Floats]:
        """The gradient of f and the h in its Hessian hhᵀ; not finite on a flat face."""

    def jacobian(self, v: Floats) -> Floats:
        p = self.project(v)
        distance = np.linalg.norm(v - p, axis=-1, keepdims=True)
        with np.errstate(all="ignore"):
            # Differentiate v - p = λ∇f(p) and f(p) = 0.
            gradient, h = self._derivatives(p)
            length = np.linalg.norm(gradient, axis=-1, keepdims=True)
            normal = gradient / length
            h = h * np.sqrt(distance / length)
            h = h - normal * (normal * h).sum(-1, keepdims=True)
            smooth = np.eye(3) - outer(normal) - outer(h) / (1 + (h * h).sum(-1))[..., None, None]
        flat = np.eye(3) * ((p != 0) | (distance == 0))[..., None]
        is_smooth = np.isfinite(smooth).all((-1, -2), keepdims=True) & (distance > 0)[..., None]
        return np.where(is_smooth, smooth, flat)


def outer(v: Floats) -> Floats:
    return v[..., :, None] * v[..., None, :]


def bisect(past_root: Callable[[Floats], Mask], low: Floats, high: Floats) -> Floats:
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        past = past_root(middle)
        low = np.where(past, low, middle)
        high = np.where(past, middle, high)
    return (low + high) / 2
