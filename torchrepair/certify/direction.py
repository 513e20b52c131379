"""A sparse direction along which an unbounded program improves for ever."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..conic.builder import Builder
from ..conic.scaling import Scaling
from ..core.arrays import Floats, Indices
from ..core.cone_data import ConeData
from ..core.cone_dims import ConeDims
from ..solvers import Settings
from .checked_solve import solve_checked
from .rays import checked_direction


@dataclass(frozen=True)
class _Reweighting:
    """Candès, Wakin and Boyd, "Enhancing sparsity by reweighted L1 minimization", 2008."""

    # Most of the gain comes in the first rounds.
    rounds: int = 3
    # Added to each entry's share of the largest, so that a zero can come back.
    floor: float = 1e-2


_REWEIGHTING = _Reweighting()


def sparse_direction(data: ConeData, columns: Indices, ray: Floats, settings: Settings) -> Floats:
    """d with -Ad ∈ K, Pd = 0 and cᵀd < 0, sparse in `columns`. `ray` (n,) is one such d."""
    scaling = Scaling(data)
    structure = data.structure
    scaled = ConeData(structure, scaling.data.values.copy())
    scaled.b[:] = 0
    weight = np.ones((1, len(columns)))
    best = ray
    for _ in range(_REWEIGHTING.rounds):
        builder = Builder(1)
        d = builder.embed(scaled)
        builder.equal(structure.P, scaled.P, d)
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
        best = direction * scaling.x_unit[0]
        weight = 1 / (share[None] + _REWEIGHTING.floor)
    return best
