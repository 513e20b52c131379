"""A sparse direction along which an unbounded program improves for ever."""

from __future__ import annotations

import numpy as np

from ..solvers import Array, ConeData, ConeDims, Settings
from .builder import Builder
from .certificate import solve_checked
from .residuals import checked_direction
from .scaling import Scaling


def sparse_direction(data: ConeData, columns: Array, ray: Array, settings: Settings) -> Array:
    """d with -Ad ∈ K, Pd = 0 and cᵀd < 0, sparse in `columns`, by reweighted L1. `ray` is one."""
    scaling, shape = Scaling(data), data.structure
    scaled = ConeData(shape, scaling.scaled.values.copy())
    scaled.b[:] = 0
    weight, best = np.ones((1, len(columns))), ray
    for _ in range(3):
        builder = Builder(1)
        d = builder.embed(scaled)
        builder.equal(shape.P, scaled.P, d)
        builder.add(builder.rows(ConeDims(zero=1), 1.0), d, scaled.c)
        size = builder.variables(len(columns))
        for sign in (1.0, -1.0):
            rows = builder.rows(ConeDims(nonneg=len(columns)))
            builder.add(rows, size, 1.0)
            builder.add(rows, d[columns], sign)
        builder.minimize(size, weight)
        found, _ = solve_checked(builder.build(), settings)
        direction = checked_direction(scaled, found.x[:, d])[0]
        if not direction[columns].any():
            break
        share = abs(direction[columns]) / abs(direction[columns]).max()
        best, weight = direction * scaling.x_unit[0], 1 / (share[None] + 1e-2)
    return best
