"""The exponential cone.

The projection bisects the equation of Friberg, "Projection onto the exponential cone: a univariate
root-finding problem", 2021.
"""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from ..arrays import Floats, Indices, Mask
from ..pattern import Entries
from .base import Face, Flat, Remainder, Smooth, bisect


@dataclass(frozen=True)
class _Limits:
    """On the ratio x / y, whose exponential must stay in range."""

    # In a projection. The square of exp(300) is still finite.
    projection: float = 300.0
    # In balancing. exp(60) = 1e26 is past any number that a solver can work with.
    balance: float = 60.0


_LIMITS = _Limits()


class _Ray(Face):
    """The ray (r, 1, eʳ), for u = (the multiplier's size, r)."""

    def normal(self, u: Floats) -> Floats:
        size, r = u
        return size * np.array([-1, r - 1, np.exp(-r)])

    def gap(self, u: Floats, s: Floats) -> Floats:
        return s[..., [0, 2]] - s[..., 1:2] * np.array([u[1], np.exp(u[1])])

    def remainder(self, u: Floats) -> Remainder:
        return Remainder.signs({1: 1.0})


class Exponential(Smooth):
    """y exp(x / y) ≤ z, for v = (x, y, z)."""

    interior = np.array([-1.0, 1.0, 1.0])

    def dual_map(self) -> Entries:
        return Entries(
            np.array([0, 0, 1, 2]), np.array([0, 1, 0, 2]), np.array([1.0, -1.0, -1.0, 1.0])
        )

    def constraints(self, v: cp.Expression, rows: Indices) -> list[cp.Constraint]:
        return [cp.ExpCone(v[rows[:, 0]], v[rows[:, 1]], v[rows[:, 2]])]

    def contains(self, v: Floats, slack: Floats) -> Mask:
        x, y, z = np.moveaxis(v + slack * self.interior, -1, 0)
        with np.errstate(all="ignore"):
            # A larger y helps below x and harms above it, so try both ends of its slack.
            under = [(h > 0) & (x <= h * np.log(z / h)) for h in (y, y - 2 * slack[..., 1])]
        return under[0] | under[1] | ((abs(v) <= slack)[..., 1] & (x <= 0) & (z >= 0))

    def balance(self, v: Floats, *, dual: bool) -> Entries:
        x, y, z = np.moveaxis(v, -1, 0)
        with np.errstate(all="ignore"):
            ratio = np.where(x < 0, 1 - y / x, 0) if dual else np.log(np.where(y > 0, z / y, 1))
        ratio = np.clip(np.nan_to_num(ratio), -_LIMITS.balance, _LIMITS.balance)
        values = np.stack([np.ones_like(x), -ratio, np.ones_like(x), np.exp(-ratio)], -1)
        return Entries(np.array([0, 0, 1, 2]), np.array([0, 1, 1, 2]), values)

    def on_asymptote(self, s: Floats, y: Floats, negligible: float) -> Mask:
        vanishes = (s[..., 1] > negligible) & (s[..., 2] < negligible * s[..., 1])
        return vanishes & (y[..., 2] > negligible)

    def exposed(self, y: Floats, cut: float) -> Face | None:
        if y[0] < -cut:
            ratio = np.clip(1 - y[1] / y[0], -_LIMITS.balance, _LIMITS.balance)
            if y[2] + y[0] * np.exp(-ratio) > cut:
                return Flat.apex(y)
            return _Ray(np.array([-y[0], ratio]))
        pressed = 1 + np.flatnonzero(y[1:] > cut)
        if y[2] > cut:
            return Flat(y, pressed, Remainder.signs({0: -1.0}))
        return Flat(y, pressed, Remainder.signs({0: -1.0, 2: 1.0})) if len(pressed) else None

    def project(self, v: Floats) -> Floats:
        x, y, z = np.moveaxis(v, -1, 0)
        limit = _LIMITS.projection

        def past_root(ratio: Floats) -> Mask:
            """v is a multiple of the ray (r, 1, eʳ) plus one of its normal: does z agree?"""
            along = (ratio - 1) * x + y
            across = x - ratio * y
            height = along * np.exp(ratio) - across * np.exp(-ratio)
            return height > (ratio * (ratio - 1) + 1) * z

        with np.errstate(all="ignore"):
            # Both multiples are positive between these ratios.
            low = np.clip(np.where(x > 0, 1 - y / x, -limit), -limit, limit)
            high = np.clip(np.where(y > 0, x / y, limit), -limit, limit)
            ratio = bisect(past_root, low, high)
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

    def _derivatives(self, p: Floats) -> tuple[Floats, Floats]:
        ratio = p[..., 0] / p[..., 1]
        one = np.ones(p.shape[:-1])
        growth = np.exp(ratio)
        h = np.stack([one, -ratio, 0 * one], -1) * (np.sqrt(growth) / np.sqrt(p[..., 1]))[..., None]
        return np.stack([growth, growth * (1 - ratio), -one], -1), h
