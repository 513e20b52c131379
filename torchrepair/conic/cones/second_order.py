"""The second-order cone.

The projection is that of Parikh and Boyd, "Proximal algorithms", 2014, section 6.3.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from ..arrays import Floats, Indices, Mask, divisor, is_all
from .base import LARGEST_SPREAD, BlockTangent, Cone, Face, Flat, Remainder, outer


class _Ray(Face):
    """The ray (‖u‖, -u), which y = (‖u‖, u) exposes."""

    def normal(self, u: Floats) -> Floats:
        return np.append(np.sqrt(u @ u), u)

    def gap(self, u: Floats, s: Floats) -> Floats:
        return s[..., 1:] + s[..., :1] * u / np.sqrt(u @ u)

    def remainder(self, u: Floats) -> Remainder:
        return Remainder.signs({0: 1.0})


class SecondOrder(Cone):
    """‖u‖ ≤ t, for v = (t, u)."""

    def __init__(self, size: int) -> None:
        self.interior = np.eye(1, size)[0]
        self._arrow = np.append(np.zeros(size, int), np.arange(1, size))  # the rows of T's entries
        self._arrow_cols = np.append(np.arange(size), np.arange(1, size))

    @staticmethod
    def _split(v: Floats) -> tuple[Floats, Floats, Floats]:
        u = v[..., 1:]
        norm = np.sqrt(np.vecdot(u, u))[..., None]
        return v[..., :1], norm, u / (norm + (norm == 0))

    def constraints(self, v: cp.Expression, rows: Indices) -> list[cp.Constraint]:
        return [cp.SOC(v[rows[:, 0]], v[rows[:, 1:].T])]

    def contains(self, v: Floats, slack: Floats) -> Mask:
        most = v + slack
        first = most[..., 0]
        second = most[..., 1]
        rest = np.maximum(abs(v) - slack, 0.0)[..., 2:]
        return (np.minimum(first, second) >= 0) & (2 * first * second >= np.vecdot(rest, rest))

    def stretch(self, v: Floats) -> Floats:
        large = divisor(abs(v[..., :2]).max(-1, keepdims=True))
        least = np.maximum(
            (v[..., 2:] ** 2).sum(-1, keepdims=True) / (2 * large), (1 / LARGEST_SPREAD) * large
        )
        pair = np.maximum(v[..., :2], least)
        return np.concatenate([np.sqrt(pair[..., ::-1] / pair), np.ones_like(v[..., 2:])], -1)

    def stretches(self) -> Floats:
        """In the rotated frame, one of the first two entries may grow as the other shrinks."""
        return np.eye(self.size, 1) - np.eye(self.size, 1, -1)

    def exposed(self, y: Floats, cut: float) -> Face | None:
        norm = np.linalg.norm(y[1:])
        if y[0] - norm > cut:
            return Flat.apex(y)
        return _Ray(y[1:]) if y[0] + norm > cut else None

    def contacts(self, v: Floats, depth: float) -> Indices:
        t, norm, _ = self._split(v)
        return (t - norm < depth).sum(-1)

    def project(self, v: Floats) -> Floats:
        t = v[..., 0]
        norm = np.sqrt(np.vecdot(v[..., 1:], v[..., 1:]))
        if is_all(norm <= t):
            return v
        height = np.maximum(t + norm, 0.0) / 2
        out = v * (np.minimum(height, norm) / divisor(norm))[..., None]
        out[..., 0] = np.maximum(height, t)
        return out

    def jacobian(self, v: Floats) -> Floats:
        t, norm, unit = self._split(v)
        ray = np.concatenate([np.ones_like(t), unit], -1)
        radial = np.concatenate([np.zeros_like(t), unit], -1)
        around = np.diag(1 - self.interior) - outer(radial)
        shrink = (t + norm) / np.where(norm > 0, 2 * norm, 1)
        boundary = outer(ray) / 2 + shrink[..., None] * around
        inside = (norm < t)[..., None]
        polar = (norm <= -t)[..., None]
        return np.where(inside, np.eye(self.size), np.where(polar, 0, boundary))

    def tangent(self, v: Floats) -> BlockTangent:
        """Sparse: the first row is the normal, and the others curve, but for along u."""
        t, norm, unit = self._split(v)
        is_inside = (norm <= t) & (t > 0)
        on_boundary = abs(t) < norm
        softness = np.empty(v.shape)
        softness[..., :1] = is_inside
        softness[..., 1:] = on_boundary * (t + norm) / divisor(2 * norm) + is_inside
        radial = np.zeros(v.shape)
        radial[..., 1:] = on_boundary * unit
        head = np.where(on_boundary, 0.5**0.5, ~is_inside)
        T = np.concatenate([head, -head * radial[..., 1:], np.sqrt(1 - softness[..., 1:])], -1)
        return BlockTangent(self._arrow, self._arrow_cols, T, softness, radial)

    @property
    def tangent_entries(self) -> int:
        return len(self._arrow)
