"""The three-dimensional power cone.

The projection follows Hien, "Differential properties of Euclidean projection onto power cone",
2015.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from ..arrays import Floats, Indices, Mask, divisor
from ..pattern import Entries
from .base import LARGEST_SPREAD, Face, Flat, Remainder, Smooth, bisect

# Bisection never quite reaches 0. A height under this fraction of |z| is that limit.
_FLAT_RTOL = 1e-18


class _Ray(Face):
    """The ray on the curved boundary whose normal is (u, ±the most that the dual cone allows)."""

    def __init__(self, y: Floats, powers: Floats) -> None:
        super().__init__(y[:2])
        self.sign = np.sign(y[2])
        self.powers = powers

    def normal(self, u: Floats) -> Floats:
        return np.append(u, self.sign * ((u / self.powers) ** self.powers).prod())

    def gap(self, u: Floats, s: Floats) -> Floats:
        return s[..., :2] + s[..., 2:] * self.normal(u)[2] * self.powers / u

    def remainder(self, u: Floats) -> Remainder:
        return Remainder.signs({2: -self.sign})


class Power(Smooth):
    """|z| ≤ x^α y^(1-α), for v = (x, y, z)."""

    interior = np.array([1.0, 1.0, 0.0])

    def __init__(self, alpha: float) -> None:
        self.alpha = alpha
        self.powers = np.array([alpha, 1 - alpha])

    def dual_map(self) -> Entries:
        return Entries(np.arange(3), np.arange(3), np.append(1 / self.powers, 1))

    def constraints(self, v: cp.Expression, rows: Indices) -> list[cp.Constraint]:
        return [cp.PowCone3D(v[rows[:, 0]], v[rows[:, 1]], v[rows[:, 2]], self.alpha)]

    def contains(self, v: Floats, slack: Floats) -> Mask:
        base = (v + slack)[..., :2]
        mean = (abs(base) ** self.powers).prod(-1)
        return (base >= 0).all(-1) & (mean >= (abs(v) - slack)[..., 2])

    def stretch(self, v: Floats) -> Floats:
        base = divisor(np.maximum(v[..., :2], (1 / LARGEST_SPREAD) * abs(v).max(-1, keepdims=True)))
        mean = (base**self.powers).prod(-1, keepdims=True)
        return np.concatenate([mean / base, np.ones_like(mean)], -1)

    def exposed(self, y: Floats, cut: float) -> Face | None:
        pressed = np.flatnonzero(y[:2] > cut)
        if len(pressed) < 2:
            return (
                Flat(y, pressed, Remainder.signs({1 - pressed[0]: 1.0})) if len(pressed) else None
            )
        most = ((y[:2] / self.powers) ** self.powers).prod()
        return Flat.apex(y) if most - abs(y[2]) > cut else _Ray(y, self.powers)

    def project(self, v: Floats) -> Floats:
        base = v[..., :2]
        z = abs(v[..., 2])

        def base_at(height: Floats) -> Floats:
            """The optimality conditions give (x, y) from the projection's |z|."""
            push = self.powers * (height * (z - height))[..., None]
            root = (np.sqrt(base**2 + 4 * push) + abs(base)) / 2
            return np.where(base > 0, root, push / np.where(root > 0, root, 1))

        height = bisect(lambda h: (base_at(h) ** self.powers).prod(-1) < h, 0 * z, z)
        height = np.where(height < _FLAT_RTOL * z, 0, height)
        p = np.concatenate([base_at(height), (np.sign(v[..., 2]) * height)[..., None]], -1)
        inside = (base >= 0).all(-1) & ((abs(base) ** self.powers).prod(-1) >= z)
        return np.where(inside[..., None], v, p)

    def _derivatives(self, p: Floats) -> tuple[Floats, Floats]:
        base = p[..., :2]
        z = p[..., 2:]
        mean = (base**self.powers).prod(-1, keepdims=True)
        h = np.concatenate([np.array([1, -1]) / base, 0 * z], -1) * np.sqrt(
            self.powers.prod() * mean
        )
        return np.concatenate([-mean * self.powers / base, np.sign(z)], -1), h
