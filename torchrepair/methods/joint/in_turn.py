"""The limit of a small joint QP as ε goes to 0, reached directly: minimize r, and then f.

The least repair leaves no interior, so this takes a solver that is exact, and needs none.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...conic.arrays import Floats
from ...conic.data import ConeData
from ...solvers import Settings, solve_by_active_set, suits_active_set
from .limit import EPSILON, Limit
from .program import Filled, JointProgram


@dataclass(frozen=True)
class _Tolerances:
    """For the equilibrated joint program."""

    # A multiplier of r is noise under this multiple of the dual residual.
    noise: float = 100.0
    # A multiplier of r is noise if it is this small relative to the largest.
    rounding: float = 1e-14
    # The gradient is taken at an ε that suits the cheapest change, but at no less than this
    # fraction of EPSILON. Under that, f would be lost beside the KKT system's regularization.
    least_fraction: float = 1e-4


_TOL = _Tolerances()


def can_solve_lexicographically(joint: JointProgram, settings: Settings) -> bool:
    return settings.quickest and joint.holds_x and suits_active_set(joint.structure)


def limit_in_turn(
    joint: JointProgram, filled: Filled, least: ConeData, scaled: ConeData, settings: Settings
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
    count = len(z)
    spread: Floats = noise.repeat(z.shape[1], 1)
    most = filled.effect.max(1, keepdims=True, initial=1)
    epsilon = EPSILON * np.maximum(most**-2, _TOL.least_fraction)
    return Limit(
        z, z, y0, y1, spread, found, binds, epsilon, np.zeros(count, bool), np.arange(count)
    )
