"""The cones of equations and of linear inequalities."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from ..arrays import Floats, Indices, Mask
from .base import Cone, Face, Flat


class Zero(Cone):
    interior = np.zeros(1)

    def constraints(self, v: cp.Expression, rows: Indices) -> list[cp.Constraint]:
        return [v[rows.ravel()] == 0]

    def contains(self, v: Floats, slack: Floats) -> Mask:
        return (abs(v) <= slack)[..., 0]

    def exposed(self, y: Floats, cut: float) -> Face | None:
        return Flat.apex(y)

    def project(self, v: Floats) -> Floats:
        return np.zeros_like(v)

    def jacobian(self, v: Floats) -> Floats:
        return np.zeros((*v.shape, 1))


class Nonnegative(Cone):
    interior = np.ones(1)

    def constraints(self, v: cp.Expression, rows: Indices) -> list[cp.Constraint]:
        return [v[rows.ravel()] >= 0]

    def contains(self, v: Floats, slack: Floats) -> Mask:
        return (v + slack >= 0)[..., 0]

    def exposed(self, y: Floats, cut: float) -> Face | None:
        return Flat.apex(y) if y[0] > cut else None

    def project(self, v: Floats) -> Floats:
        return np.maximum(v, 0)

    def jacobian(self, v: Floats) -> Floats:
        return (v > 0)[..., None].astype(float)
