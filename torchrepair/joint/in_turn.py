"""The limit of a small joint QP as ε goes to 0, reached directly: minimize r, and then f.

The least repair leaves no interior, so this takes a solver that is exact, and needs none.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats
from ..core.cone_data import ConeData
from ..solvers import Settings, solve_by_active_set
from .limit import EPSILON, Limit
from .program import JointProgram


@dataclass(frozen=True)
class _Tolerances:
    """In scaled units, for r's multipliers."""

    # They must balance to this share of the largest,
    balance: float = 1e-9
    # give or take the rounding error.
    rounding: float = 1e-14
    # One under this multiple of what they miss by is noise.
    noise: float = 100.0


_TOL = _Tolerances()


def limit_in_turn(
    joint: JointProgram, least: ConeData, scaled: ConeData, settings: Settings
) -> Limit:
    """`least` is the joint program without f, and `scaled` the user's. `found` tells where both
    solves have ended, the second at the only solution that it has."""
    A = least.structure.A
    first = solve_by_active_set(least, settings, proximal=True)
    size = abs(first.y).max(1, keepdims=True)
    missed = abs(A.transposed_dot(least.A, first.y).take(joint.p, 1)).max(1, keepdims=True)
    noise = _TOL.noise * missed + _TOL.rounding * size
    y0 = first.y * (abs(first.y) > noise)

    z = first.x
    z[:, joint.p] = 0
    repaired = ConeData(scaled.structure, scaled.values.copy())
    repaired.b[:] = (least.b - A.dot(least.A, z)).take(joint.rows, 1)
    second = solve_by_active_set(repaired, settings)
    z[:, joint.p] = second.x
    y1 = np.zeros(y0.shape)
    y1[:, joint.rows] = second.y

    binds = (y0 != 0) | (y1 != 0)
    binds[:, : least.structure.dims.zero] = True
    found = first.has_point & second.has_point
    found &= (missed <= _TOL.balance * size + _TOL.rounding)[:, 0]
    count = len(z)
    blur: Floats = noise.repeat(z.shape[1], 1)
    epsilon = np.full((count, 1), EPSILON)
    return Limit(z, z, y0, y1, blur, found, binds, epsilon, np.zeros(count, bool), np.arange(count))
