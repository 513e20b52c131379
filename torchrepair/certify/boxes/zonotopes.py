"""Whether a product of cones holds a whole zonotope. A pass is a proof, and a failure is none.

The test is exact on linear rows. On a nonlinear cone, it is exact for a few generators and no
radius, and otherwise passes once the zonotope is small beside the depth of its centre.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...conic.arrays import Floats, Mask, PerElement, divisor
from ...conic.cones.base import Cone
from ...conic.cones.product import Cones
from ...conic.cones.second_order import SecondOrder
from ...conic.cones.semidefinite import Semidefinite
from ..residuals import ROUNDING


@dataclass(frozen=True)
class _Limits:
    # Up to this number of generators, testing all corners takes no longer than the bisection.
    cornered: int = 7
    # A generator's weight is bisected between `least_weight` and 1, to about 0.5%.
    least_weight: float = 1e-9
    bisections: int = 12
    # A radius that every row gets, so that a block of zeros is not strictly inside its cone.
    least_radius: float = 1e-100
    # The number of entries that are tested at a time, which bounds the memory.
    entries: int = 2**21


_LIMITS = _Limits()


@dataclass(frozen=True)
class Zonotope(PerElement):
    """For each element, the points centre + generators ε + e, with |ε| ≤ 1 and |e| ≤ radius."""

    centre: Floats  # (B, m)
    generators: Floats  # (B, m, k)
    radius: Floats  # (B, m)

    @property
    def reach(self) -> Floats:
        """How far each entry gets from the centre."""
        return abs(self.generators).sum(-1) + self.radius

    def mapped(self, matrix: sp.csr_array) -> Zonotope:
        count, rows, k = self.generators.shape
        flat = self.generators.transpose(1, 0, 2).reshape(rows, count * k)
        generators = (matrix @ flat).reshape(matrix.shape[0], count, k).transpose(1, 0, 2)
        return Zonotope((matrix @ self.centre.T).T, generators, (abs(matrix) @ self.radius.T).T)


def _rotation(cones: Cones) -> sp.csr_array:
    """`Cones.rotate` as a matrix."""
    heads = cones.heads
    diagonal = np.ones(cones.size)
    diagonal[heads] = 0.5**0.5
    diagonal[heads + 1] = -(0.5**0.5)
    across = sp.csr_array((diagonal[heads], (heads, heads + 1)), (cones.size, cones.size))
    return sp.csr_array(sp.diags_array(diagonal) + across + across.T)


def rows_outside(cones: Cones, zonotope: Zonotope, atol: Floats | float = 0.0) -> Mask:
    """Marks the rows (B, m) of the blocks of K that are not shown to hold the whole zonotope.

    A linear row may be violated by `atol`. A nonlinear cone must hold every point in its interior,
    as Slater's condition asks.
    """
    with np.errstate(all="ignore"):
        if len(cones.heads):
            zonotope = zonotope.mapped(_rotation(cones))
        centre = zonotope.centre
        reach = zonotope.reach
        out = ~(centre - reach + atol >= 0)
        out[:, : cones.dims.zero] |= (centre + reach > atol)[:, : cones.dims.zero]
        radius = zonotope.radius + ROUNDING * (abs(centre) + reach) + _LIMITS.least_radius
        for cone, rows in cones.kinds:
            if cones.nonlinear[rows[0, 0]]:
                own = rows.ravel()
                shape = len(centre) * len(rows), cone.size
                blocks = (
                    np.nan_to_num(each[:, own], posinf=0, neginf=0).reshape(*shape, *each.shape[2:])
                    for each in (centre, zonotope.generators, radius)
                )
                inside = _blocks_inside(cone, Zonotope(*blocks))
                out[:, rows] = ~inside.reshape(len(centre), len(rows), 1)
        out |= ~np.isfinite(centre + reach + atol)
    return cones.block_max(out.astype(float)) > 0


def _blocks_inside(cone: Cone, blocks: Zonotope) -> Mask:
    """Each element is one block. Its bounding box settles most."""
    inside = _holds_box(cone, blocks.centre, blocks.reach)
    undecided = np.flatnonzero(~inside & _holds_box(cone, blocks.centre, blocks.radius))
    if not len(undecided):
        return inside
    used = blocks.generators[undecided].any(1)
    k = max(int(used.sum(1).max()), 1)
    first = np.argsort(~used, axis=1, kind="stable")[:, None, :k]
    is_cornered = k <= _LIMITS.cornered
    test = _by_corners if is_cornered else _by_weights
    step = max(_LIMITS.entries // (cone.size * (2**k if is_cornered else k)), 1)
    for start in range(0, len(undecided), step):
        at = undecided[start : start + step]
        moves = np.take_along_axis(blocks.generators[at], first[start : start + step], 2).mT
        inside[at] = test(cone, blocks.centre[at, None], moves, blocks.radius[at, None])
    return inside


def _signs(count: int) -> Floats:
    return np.array(list(itertools.product((-1.0, 1.0), repeat=count)))


def _by_corners(cone: Cone, centre: Floats, moves: Floats, radius: Floats) -> Mask:
    return np.all(_holds_box(cone, centre + _signs(moves.shape[1]) @ moves, radius), axis=1)


def _by_weights(cone: Cone, centre: Floats, moves: Floats, radius: Floats) -> Mask:
    """If weights λ sum to at most 1, the convex hull of centre ± move / λ holds the zonotope."""
    low = np.full(moves.shape[:2], _LIMITS.least_weight)
    high = np.ones(moves.shape[:2])
    weights = np.full(moves.shape[:2], np.inf)
    for _ in range(_LIMITS.bisections):
        middle = np.sqrt(low * high)
        far = moves / middle[..., None]
        holds = _holds_box(cone, centre + far, radius)
        holds &= _holds_box(cone, centre - far, radius)
        weights = np.where(holds, middle, weights)
        high = np.where(holds, middle, high)
        low = np.where(holds, low, middle)
    return weights.sum(1) <= 1


def _holds_box(cone: Cone, v: Floats, radius: Floats) -> Mask:
    v, radius = np.broadcast_arrays(v, radius)
    exactly = np.zeros(v.shape)
    if isinstance(cone, SecondOrder):
        return cone.contains(v, -radius)
    if isinstance(cone, Semidefinite):
        # This diagonal dominates every change within the radius, once the matrix is balanced.
        root = np.sqrt(divisor((abs(v) + radius)[..., cone.i == cone.j]))
        spread = (radius / cone.scale)[..., cone.place]
        diagonal = root * (spread / root[..., None, :]).sum(-1)
        lowered = np.nan_to_num(v - diagonal[..., cone.i] * cone.interior)
        return cone.contains(lowered, exactly)
    corners = (cone.contains(v + signs * radius, exactly) for signs in _signs(cone.size))
    return np.logical_and.reduce(list(corners))
