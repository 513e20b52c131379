"""What a cone must provide: its interior direction, dual, projection, faces and automorphisms.

A cone's methods take an array of shape (..., blocks, size): its last axis is one block.

CVXPY writes x² ≤ t as the second-order cone (t + 1, t - 1, 2x), where a large t swamps the 1.
The rotated frame takes the sum and difference of each such cone's first two rows, which parts them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..arrays import Floats, Indices, Mask
from ..data import ConeDims
from ..pattern import Entries, Groups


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
    """A face of one block's cone, as a smooth function of the multiplier that exposes it.

    The vector u tells apart the faces of one family, which all have the same dimension.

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


# An eigenvalue of the projection's derivative that is nearer to 1 is 1, but for rounding.
_ROUNDING = 1e-14


class BlockTangent(NamedTuple):
    """How a slack s and its multiplier y can move, to first order, and stay complementary.

    For blocks of one cone: dy = Tᵀt, T ds = -Wt + αu and uᵀt = 0, for some t and α.
    """

    i: Indices
    j: Indices
    values: Floats  # (..., blocks, entries), of T[i, j]
    softness: Floats  # (..., blocks, size), the diagonal W; 1 where T's row is zero
    free: Floats | None = None  # the same shape, u

    @classmethod
    def of_eigenpairs(cls, values: Floats, vectors: Floats) -> BlockTangent:
        """Those of the projection's derivative, with the vectors as columns."""
        values = np.where(values > 1 - _ROUNDING, 1, np.maximum(values, 0))
        T = np.sqrt(1 - values)[..., None] * vectors.mT
        i, j = np.indices(T.shape[-2:]).reshape(2, -1)
        return cls(i, j, T.reshape(*T.shape[:-2], -1), values)


class Places:
    """Where a product of cones has the entries of T and u. That is the same at every point."""

    def __init__(
        self, first: int, size: int, i: Indices, j: Indices, free_rows: Indices, free_cols: Indices
    ) -> None:
        self.first = first  # of the nonlinear rows, which alone have entries
        self.i = i
        self.j = j
        self.free_rows = free_rows
        self.free_cols = free_cols  # one for each α
        self.free_count = int(free_cols[-1]) + 1 if len(free_cols) else 0
        self.by_row = Groups(i - first, size - first)
        self.by_col = Groups(j - first, size - first)


class Tangent:
    """`BlockTangent` for a product of cones. On a linear row, T is 1 if it `binds`, or else 0."""

    def __init__(self, places: Places, softness: Floats, values: Floats, free: Floats) -> None:
        self.places = places
        self.softness = softness  # (B, m)
        self.values = values  # (B, entries), of T
        self.free = free  # (B, entries), of u
        self.binds = softness < 1

    def times(self, r: Floats) -> Floats:
        out = r * self.binds
        if len((at := self.places).i):
            out[:, at.first :] = at.by_row.sum(self.values * r.take(at.j, 1))
        return out

    def transposed_times(self, t: Floats) -> Floats:
        out = t * self.binds
        if len((at := self.places).i):
            out[:, at.first :] = at.by_col.sum(self.values * t.take(at.i, 1))
        return out


# The largest ratio between the entries of a block that `stretch` removes. Any more would only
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
        """Factors, in the rotated frame, that map the cone onto itself and balance v's entries."""
        return np.ones_like(v)

    def stretches(self) -> Floats:
        """(size, k). Any combination of the columns is the logarithm of a `stretch`."""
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
        """The projection's derivative, in a form that keeps the KKT system symmetric."""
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
