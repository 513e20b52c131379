"""Each cone, described once: its interior direction, dual, projection and symmetries.

A cone's methods take an array whose last axis is one block, and whose axis before that runs
over the blocks of that kind.

CVXPY writes x² ≤ t as the second-order cone (t + 1, t - 1, 2x), where a large t swamps the 1.
The rotated frame takes the sum and difference of each such cone's first two rows, which parts them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, lru_cache

import cvxpy as cp
import numpy as np

from ..solvers import Array, ConeDims, Groups, Pattern


class Cone(ABC):
    interior: Array  # lies inside both the cone and its dual

    @property
    def size(self) -> int:
        return len(self.interior)

    def dual_map(self) -> tuple[Array, Array, Array]:
        """The entries (row, column, value) of T: y is in the dual cone if Ty is in the cone."""
        diagonal = np.arange(self.size)
        return diagonal, diagonal, np.ones(self.size)

    @abstractmethod
    def constraints(self, v: cp.Expression, rows: Array) -> list[cp.Constraint]:
        """In CVXPY's terms: each block `v[rows[k]]` lies in the cone."""

    @abstractmethod
    def contains(self, v: Array, slack: Array) -> Array:
        """Whether each block, in the rotated frame, is in the cone if entries may give by `slack`.

        Unlike a distance, this sees a violation in an entry that is tiny beside the others.
        """

    def stretch(self, v: Array) -> Array:
        """Factors, in the rotated frame, that map the cone onto itself and even out v's entries."""
        return np.ones_like(v)

    def balance(self, v: Array, dual: bool) -> tuple[Array, Array, Array]:
        """The entries of a map like `stretch`, for a slack v, or the slack that a dual v faces."""
        diagonal, factors = np.arange(self.size), self.stretch(v)
        return diagonal, diagonal, 1 / factors if dual else factors

    @abstractmethod
    def project(self, v: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, v: Array) -> Array:
        """The derivative of the projection, a matrix for each block."""


class Zero(Cone):
    interior = np.zeros(1)

    def constraints(self, v: cp.Expression, rows: Array) -> list[cp.Constraint]:
        return [v[rows.ravel()] == 0]

    def contains(self, v: Array, slack: Array) -> Array:
        return (abs(v) <= slack)[..., 0]

    def project(self, v: Array) -> Array:
        return np.zeros_like(v)

    def jacobian(self, v: Array) -> Array:
        return np.zeros((*v.shape, 1))


class Nonnegative(Cone):
    interior = np.ones(1)

    def constraints(self, v: cp.Expression, rows: Array) -> list[cp.Constraint]:
        return [v[rows.ravel()] >= 0]

    def contains(self, v: Array, slack: Array) -> Array:
        return (v + slack >= 0)[..., 0]

    def project(self, v: Array) -> Array:
        return np.maximum(v, 0)

    def jacobian(self, v: Array) -> Array:
        return (v > 0)[..., None].astype(float)


class SecondOrder(Cone):
    """‖u‖ ≤ t, for v = (t, u)."""

    def __init__(self, size: int) -> None:
        self.interior = np.eye(1, size)[0]

    @staticmethod
    def _split(v: Array) -> tuple[Array, Array, Array]:
        norm = np.linalg.norm(v[..., 1:], axis=-1, keepdims=True)
        return v[..., :1], norm, v[..., 1:] / np.where(norm > 0, norm, 1)

    def constraints(self, v: cp.Expression, rows: Array) -> list[cp.Constraint]:
        return [cp.SOC(v[rows[:, 0]], v[rows[:, 1:].T])]

    def contains(self, v: Array, slack: Array) -> Array:
        sides = (v + slack)[..., :2]
        rest = np.maximum(abs(v) - slack, 0)[..., 2:]
        return (sides >= 0).all(-1) & (2 * sides.prod(-1) >= (rest**2).sum(-1))

    def stretch(self, v: Array) -> Array:
        large = np.maximum(abs(v[..., :2]).max(-1, keepdims=True), 1e-300)
        least = np.maximum((v[..., 2:] ** 2).sum(-1, keepdims=True) / (2 * large), 1e-12 * large)
        sides = np.maximum(v[..., :2], least)
        return np.concatenate([np.sqrt(sides[..., ::-1] / sides), np.ones_like(v[..., 2:])], -1)

    def project(self, v: Array) -> Array:
        t, norm, unit = self._split(v)
        height = np.maximum(t + norm, 0) / 2
        return np.where(norm <= t, v, np.concatenate([height, height * unit], -1))

    def jacobian(self, v: Array) -> Array:
        t, norm, unit = self._split(v)
        ray = np.concatenate([np.ones_like(t), unit], -1)
        radial = np.concatenate([np.zeros_like(t), unit], -1)
        around = np.diag(1 - self.interior) - _outer(radial)
        shrink = (t + norm) / np.where(norm > 0, 2 * norm, 1)
        boundary = _outer(ray) / 2 + shrink[..., None] * around
        inside, polar = (norm < t)[..., None], (norm <= -t)[..., None]
        return np.where(inside, np.eye(self.size), np.where(polar, 0, boundary))


class Semidefinite(Cone):
    """The upper triangle of a PSD matrix by columns, off-diagonal entries times √2."""

    def __init__(self, order: int) -> None:
        self.j, self.i = np.tril_indices(order)
        self.interior = (self.i == self.j).astype(float)
        self.scale = np.where(self.i == self.j, 1, np.sqrt(2))
        self.place = np.zeros((order, order), int)  # where each entry of the matrix is stored
        self.place[self.i, self.j] = self.place[self.j, self.i] = np.arange(len(self.i))

    def _eigen(self, v: Array) -> tuple[Array, Array]:
        return np.linalg.eigh((v / self.scale)[..., self.place])

    def constraints(self, v: cp.Expression, rows: Array) -> list[cp.Constraint]:
        return [cp.multiply(v[row[self.place]], 1 / self.scale[self.place]) >> 0 for row in rows]

    def contains(self, v: Array, slack: Array) -> Array:
        matrix = ((v + slack * self.interior) / self.scale)[..., self.place]
        diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
        root = np.sqrt(np.maximum(diagonal, 1e-100))
        balanced = np.clip(matrix / _outer(root), -2, 2)
        return (diagonal >= 0).all(-1) & (np.linalg.eigvalsh(balanced)[..., 0] >= -1e-14)

    def stretch(self, v: Array) -> Array:
        diagonal = abs(v[..., self.i == self.j])
        root = np.sqrt(np.maximum(diagonal, 1e-8 * diagonal.max(-1, keepdims=True)) + 1e-300)
        root /= root.max(-1, keepdims=True)
        return 1 / (root[..., self.i] * root[..., self.j])

    def project(self, v: Array) -> Array:
        values, Q = self._eigen(v)
        matrix = (Q * np.maximum(values, 0)[..., None, :]) @ Q.mT
        return matrix[..., self.i, self.j] * self.scale

    def jacobian(self, v: Array) -> Array:
        values, Q = self._eigen(v)
        i, j = self.i, self.j
        a, b = values[..., i], values[..., j]
        slope = (np.maximum(a, 0) + np.maximum(b, 0)) / np.maximum(abs(a) + abs(b), 1e-300)
        Qi, Qj = Q[..., i, :], Q[..., j, :]
        basis = (Qi[..., i] * Qj[..., j] + Qi[..., j] * Qj[..., i]) * _outer(self.scale) / 2
        return (basis * slope[..., None, :]) @ basis.mT


class _Smooth(Cone):
    """A three-dimensional cone {f ≤ 0} whose boundary is smooth but for flat faces."""

    @abstractmethod
    def _derivatives(self, p: Array) -> tuple[Array, Array]:
        """The gradient of f and the h in its Hessian hhᵀ; not finite on a flat face."""

    def jacobian(self, v: Array) -> Array:
        p = self.project(v)
        distance = np.linalg.norm(v - p, axis=-1, keepdims=True)
        with np.errstate(all="ignore"):
            # Differentiate v - p = λ∇f(p) and f(p) = 0.
            gradient, h = self._derivatives(p)
            length = np.linalg.norm(gradient, axis=-1, keepdims=True)
            normal, h = gradient / length, h * np.sqrt(distance / length)
            h = h - normal * (normal * h).sum(-1, keepdims=True)
            smooth = np.eye(3) - _outer(normal) - _outer(h) / (1 + (h * h).sum(-1))[..., None, None]
        flat = np.eye(3) * ((p != 0) | (distance == 0))[..., None]
        is_smooth = np.isfinite(smooth).all((-1, -2), keepdims=True) & (distance > 0)[..., None]
        return np.where(is_smooth, smooth, flat)


class Exponential(_Smooth):
    """y exp(x / y) ≤ z, for v = (x, y, z)."""

    interior = np.array([-1.0, 1.0, 1.0])

    def dual_map(self) -> tuple[Array, Array, Array]:
        return np.array([0, 0, 1, 2]), np.array([0, 1, 0, 2]), np.array([1.0, -1.0, -1.0, 1.0])

    def constraints(self, v: cp.Expression, rows: Array) -> list[cp.Constraint]:
        return [cp.ExpCone(v[rows[:, 0]], v[rows[:, 1]], v[rows[:, 2]])]

    def contains(self, v: Array, slack: Array) -> Array:
        x, y, z = np.moveaxis(v + slack * self.interior, -1, 0)
        with np.errstate(all="ignore"):
            # A larger y helps below x and harms above it, so try both ends of its slack.
            curved = [(h > 0) & (x <= h * np.log(z / h)) for h in (y, y - 2 * slack[..., 1])]
        return curved[0] | curved[1] | ((abs(v) <= slack)[..., 1] & (x <= 0) & (z >= 0))

    def balance(self, v: Array, dual: bool) -> tuple[Array, Array, Array]:
        x, y, z = np.moveaxis(v, -1, 0)
        with np.errstate(all="ignore"):
            ratio = np.where(x < 0, 1 - y / x, 0) if dual else np.log(np.where(y > 0, z / y, 1))
        ratio = np.clip(np.nan_to_num(ratio), -60, 60)
        values = np.stack([np.ones_like(x), -ratio, np.ones_like(x), np.exp(-ratio)], -1)
        return np.array([0, 0, 1, 2]), np.array([0, 1, 1, 2]), values

    def project(self, v: Array) -> Array:
        x, y, z = np.moveaxis(v, -1, 0)
        limit = 300.0  # exp(limit) squared is still finite

        def past_root(ratio: Array) -> Array:
            """v is a multiple of the ray (r, 1, eʳ) plus one of its normal: does z agree?"""
            along, across = (ratio - 1) * x + y, x - ratio * y
            height = along * np.exp(ratio) - across * np.exp(-ratio)
            return height > (ratio * (ratio - 1) + 1) * z

        with np.errstate(all="ignore"):
            # Both multiples are positive between these ratios.
            low = np.clip(np.where(x > 0, 1 - y / x, -limit), -limit, limit)
            high = np.clip(np.where(y > 0, x / y, limit), -limit, limit)
            ratio = _bisect(past_root, low, high)
            inside = (y > 0) & (y * np.exp(x / y) <= z)
            polar = (x > 0) & (x * np.exp(y / x - 1) <= -z)
            below = np.stack([x, y, y * np.exp(x / y)], -1)
        ray = np.stack([ratio, np.ones_like(ratio), np.exp(ratio)], -1)
        ray /= np.linalg.norm(ray, axis=-1, keepdims=True)
        p = np.maximum((ray * v).sum(-1, keepdims=True), 0) * ray
        face = np.stack([np.minimum(x, 0), np.zeros_like(y), np.maximum(z, 0)], -1)
        # Beyond the limit on the ratio, the answer is straight above v or on the flat face.
        p = np.where(((y > 0) & (high == -limit))[..., None], below, p)
        p = np.where((((x <= 0) & (y <= 0)) | (low == limit))[..., None], face, p)
        return np.where(inside[..., None], v, np.where(polar[..., None], 0, p))

    def _derivatives(self, p: Array) -> tuple[Array, Array]:
        ratio, one = p[..., 0] / p[..., 1], np.ones(p.shape[:-1])
        growth = np.exp(ratio)
        h = np.stack([one, -ratio, 0 * one], -1) * (np.sqrt(growth) / np.sqrt(p[..., 1]))[..., None]
        return np.stack([growth, growth * (1 - ratio), -one], -1), h


class Power(_Smooth):
    """|z| ≤ x^α y^(1-α), for v = (x, y, z)."""

    interior = np.array([1.0, 1.0, 0.0])

    def __init__(self, alpha: float) -> None:
        self.alpha = alpha
        self.powers = np.array([alpha, 1 - alpha])

    def dual_map(self) -> tuple[Array, Array, Array]:
        return np.arange(3), np.arange(3), np.append(1 / self.powers, 1)

    def constraints(self, v: cp.Expression, rows: Array) -> list[cp.Constraint]:
        return [cp.PowCone3D(v[rows[:, 0]], v[rows[:, 1]], v[rows[:, 2]], self.alpha)]

    def contains(self, v: Array, slack: Array) -> Array:
        base = (v + slack)[..., :2]
        mean = (abs(base) ** self.powers).prod(-1)
        return (base >= 0).all(-1) & (mean >= (abs(v) - slack)[..., 2])

    def stretch(self, v: Array) -> Array:
        base = np.maximum(v[..., :2], 1e-12 * abs(v).max(-1, keepdims=True) + 1e-300)
        mean = (base**self.powers).prod(-1, keepdims=True)
        return np.concatenate([mean / base, np.ones_like(mean)], -1)

    def project(self, v: Array) -> Array:
        base, z = v[..., :2], abs(v[..., 2])

        def base_at(height: Array) -> Array:
            """The optimality conditions give (x, y) from the projection's |z|."""
            push = self.powers * (height * (z - height))[..., None]
            root = (np.sqrt(base**2 + 4 * push) + abs(base)) / 2
            return np.where(base > 0, root, push / np.where(root > 0, root, 1))

        height = _bisect(lambda h: (base_at(h) ** self.powers).prod(-1) < h, 0 * z, z)
        height = np.where(height < 1e-18 * z, 0, height)
        p = np.concatenate([base_at(height), (np.sign(v[..., 2]) * height)[..., None]], -1)
        inside = (base >= 0).all(-1) & ((abs(base) ** self.powers).prod(-1) >= z)
        return np.where(inside[..., None], v, p)

    def _derivatives(self, p: Array) -> tuple[Array, Array]:
        base, z = p[..., :2], p[..., 2:]
        mean = (base**self.powers).prod(-1, keepdims=True)
        h = np.concatenate([np.array([1, -1]) / base, 0 * z], -1) * np.sqrt(
            self.powers.prod() * mean
        )
        return np.concatenate([-mean * self.powers / base, np.sign(z)], -1), h


def _outer(v: Array) -> Array:
    return v[..., :, None] * v[..., None, :]


def _bisect(past_root: Callable[[Array], Array], low: Array, high: Array) -> Array:
    for _ in range(64):
        middle = (low + high) / 2
        past = past_root(middle)
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return (low + high) / 2


class Cones:
    """The product K. A block is one cone of it; a linear row is a block of its own."""

    def __init__(self, dims: ConeDims) -> None:
        self.dims, self.size = dims, sum(dims.sizes)
        # Blocks of one kind and size are handled together: (cone, rows), rows one line a block.
        self.kinds: list[tuple[Cone, Array]] = []
        sections: list[tuple[Callable[..., Cone], Array]] = [
            (lambda _: Zero(), np.zeros(dims.zero)),
            (lambda _: Nonnegative(), np.zeros(dims.nonneg)),
            (SecondOrder, np.array(dims.soc)),
            (Semidefinite, np.array(dims.psd)),
            (lambda _: Exponential(), np.zeros(dims.exp)),
            (Power, np.array(dims.power)),
        ]
        block_sizes, start = [], 0
        for make, arguments in sections:
            distinct, which = np.unique(arguments, return_inverse=True)
            cones = [make(argument) for argument in distinct.tolist()]
            sizes = np.array([cone.size for cone in cones], int)[which]
            starts = start + sizes.cumsum() - sizes
            for k, cone in enumerate(cones):
                self.kinds.append((cone, starts[which == k, None] + np.arange(cone.size)))
            block_sizes.append(sizes)
            start += sizes.sum()
        sizes = np.concatenate(block_sizes)
        self.block_count = len(sizes)
        self.block = np.repeat(np.arange(self.block_count), sizes)
        self.by_block = Groups(self.block, self.block_count)
        self.curved = np.arange(self.size) >= dims.zero + dims.nonneg
        self.interior = np.zeros(self.size)
        for cone, rows in self.kinds:
            self.interior[rows] = cone.interior
        heads = [rows[:, 0] for cone, rows in self.kinds if isinstance(cone, SecondOrder)]
        self.heads = np.concatenate([np.zeros(0, int), *heads])

    def rotate(self, v: Array) -> Array:
        """Into the rotated frame, or back out of it."""
        out, first, second = v.copy(), v[:, self.heads], v[:, self.heads + 1]
        out[:, self.heads], out[:, self.heads + 1] = (
            (first + second) / 2**0.5,
            (first - second) / 2**0.5,
        )
        return out

    def rotate_rows(self, pattern: Pattern, values: Array) -> tuple[Pattern, Array]:
        """A batch of matrices in the rotated frame."""
        if not len(self.heads):
            return pattern, values
        sign = np.zeros(self.size, int)
        sign[self.heads], sign[self.heads + 1] = 1, -1
        rows, sign = pattern.rows, sign[pattern.rows]
        paired = np.flatnonzero(sign)
        both = np.append(rows, (rows + sign)[paired]), np.append(pattern.cols, pattern.cols[paired])
        rotated, place = Pattern.covering(*both, pattern.shape)
        parts = [values * np.where(sign, sign / 2**0.5, 1), values[:, paired] * (1 / 2**0.5)]
        return rotated, Groups(place, rotated.nnz).sum(np.concatenate(parts, axis=1))

    def contains(self, v: Array, slack: Array) -> Array:
        """`Cone.contains` for all blocks of each element."""
        inside = [cone.contains(v[:, rows], slack[:, rows]).all(1) for cone, rows in self.kinds]
        return np.all(inside, axis=0)

    def block_max(self, v: Array) -> Array:
        """Each entry replaced by the largest of its block."""
        return v if self.dims.polyhedral else self.by_block.max(v)[:, self.block]

    def project(self, v: Array) -> Array:
        out = np.empty_like(v)
        for cone, rows in self.kinds:
            out[:, rows] = cone.project(v[:, rows])
        return out

    def project_dual(self, v: Array) -> Array:
        return v + self.project(-v)

    def map_dual(self, y: Array) -> Array:
        """Ty, which is in K exactly if y is in the dual cone."""
        i, j, values = self.dual_map
        return Groups(i, self.size).sum(y[:, j] * values)

    @cached_property
    def dual_map(self) -> tuple[Array, Array, Array]:
        """The entries of T over all rows but those of the zero cone, whose dual is free."""
        parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for cone, rows in self.kinds:
            if not isinstance(cone, Zero):
                i, j, values = cone.dual_map()
                parts.append((rows[:, i].ravel(), rows[:, j].ravel(), np.tile(values, len(rows))))
        i, j, values = map(np.concatenate, zip(*parts, strict=True))
        return i, j, values


@lru_cache(maxsize=32)
def cones_of(dims: ConeDims) -> Cones:
    return Cones(dims)
