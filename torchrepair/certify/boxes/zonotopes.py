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
from ..residuals import ROUNDING, allowed_error


@dataclass(frozen=True)
class _Limits:
    # Up to so many generators, all corners take no more tests than the shares of the depth do.
    cornered: int = 7
    # A generator's share of the depth is looked for between this and 1, to about 0.5%.
    least_share: float = 1e-9
    bisections: int = 12
    # To be strictly inside, a row of zeros must have room for this.
    least_room: float = 1e-100
    # So many numbers are tested at a time.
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

    @property
    def least_size(self) -> Floats:
        return np.maximum(abs(self.centre) - self.reach, 0)

    def mapped(self, matrix: sp.csr_array) -> Zonotope:
        count, rows, k = self.generators.shape
        flat = self.generators.transpose(1, 0, 2).reshape(rows, count * k)
        generators = (matrix @ flat).reshape(matrix.shape[0], count, k).transpose(1, 0, 2)
        return Zonotope((matrix @ self.centre.T).T, generators, (abs(matrix) @ self.radius.T).T)

    def rotated(self, cones: Cones) -> Zonotope:
        """In the rotated frame, where the tests below take it."""
        return self.mapped(rotation_of(cones)) if len(cones.heads) else self


def rotation_of(cones: Cones) -> sp.csr_array:
    """`Cones.rotate` as a matrix."""
    heads = cones.heads
    diagonal = np.ones(cones.size)
    diagonal[heads] = 0.5**0.5
    diagonal[heads + 1] = -(0.5**0.5)
    across = sp.csr_array((diagonal[heads], (heads, heads + 1)), (cones.size, cones.size))
    return sp.csr_array(sp.diags_array(diagonal) + across + across.T)


def allowance(constant: Floats, terms: Floats, row: Floats, tol: float) -> Floats:
    """What the ordinary certificate lets each row give, but with no floor; (B, m).

    `constant` is |b| and `terms` is |A| |x|, each at its least over the set and in the rotated
    frame. `row` holds the positive factors of `Equilibration.row`.
    """
    return allowed_error(constant * row, terms * row, np.zeros((len(row), 1)), tol) / row


def contains_zonotope(
    cones: Cones, zonotope: Zonotope, slack: Floats, *, dual: bool = False, strict: bool = False
) -> Mask:
    """(B,). The arguments are those of `rows_outside`."""
    return np.all(~rows_outside(cones, zonotope, slack, dual=dual, strict=strict), axis=1)


def rows_outside(
    cones: Cones, zonotope: Zonotope, slack: Floats, *, dual: bool = False, strict: bool = False
) -> Mask:
    """Marks the rows of the blocks of K, or of its `dual`, that are not shown to hold all points.

    The zonotope is in the rotated frame, and its entries may give by `slack` (B, m), as in
    `Cones.contains`. With `strict`, nonlinear cones give nothing, and must hold the points in their
    interior: that is Slater's condition.
    """
    zero = cones.dims.zero
    with np.errstate(all="ignore"):
        broken = ~np.isfinite(zonotope.centre + zonotope.reach + slack)
        if dual:
            i, j, values = cones.dual_map
            zonotope = zonotope.mapped(sp.csr_array((values, (i, j)), (cones.size, cones.size)))
        centre = zonotope.centre
        reach = zonotope.reach
        out = ~(centre - reach + slack >= 0)
        out[:, :zero] |= (centre + reach > slack)[:, :zero]
        radius = zonotope.radius
        if strict:
            radius = radius + ROUNDING * (abs(centre) + reach) + _LIMITS.least_room
            slack = np.zeros(centre.shape)
        for cone, rows in cones.kinds:
            if cones.nonlinear[rows[0, 0]]:
                own = rows.ravel()
                parts = (centre, zonotope.generators, radius, slack)
                shape = len(centre) * len(rows), cone.size
                v, G, r, give = (
                    np.nan_to_num(each[:, own], posinf=0, neginf=0).reshape(*shape, *each.shape[2:])
                    for each in parts
                )
                inside = _blocks_inside(cone, Zonotope(v, G, r), give)
                out[:, rows] = ~inside.reshape(len(centre), len(rows), 1)
    out |= broken
    return cones.block_max(out.astype(float)) > 0


def _blocks_inside(cone: Cone, blocks: Zonotope, slack: Floats) -> Mask:
    """Each element is one block. Its bounding box settles most."""
    inside = _holds_box(cone, blocks.centre, blocks.reach, slack)
    doubtful = np.flatnonzero(~inside & _holds_box(cone, blocks.centre, blocks.radius, slack))
    if not len(doubtful):
        return inside
    used = blocks.generators[doubtful].any(1)
    k = max(int(used.sum(1).max()), 1)
    first = np.argsort(~used, axis=1, kind="stable")[:, None, :k]
    is_cornered = k <= _LIMITS.cornered
    test = _by_corners if is_cornered else _by_shares
    step = max(_LIMITS.entries // (cone.size * (2**k if is_cornered else k)), 1)
    for start in range(0, len(doubtful), step):
        at = doubtful[start : start + step]
        moves = np.take_along_axis(blocks.generators[at], first[start : start + step], 2).mT
        inside[at] = test(
            cone, blocks.centre[at, None], moves, blocks.radius[at, None], slack[at, None]
        )
    return inside


def _signs(count: int) -> Floats:
    return np.array(list(itertools.product((-1.0, 1.0), repeat=count)))


def _by_corners(cone: Cone, centre: Floats, moves: Floats, radius: Floats, slack: Floats) -> Mask:
    return np.all(_holds_box(cone, centre + _signs(moves.shape[1]) @ moves, radius, slack), axis=1)


def _by_shares(cone: Cone, centre: Floats, moves: Floats, radius: Floats, slack: Floats) -> Mask:
    """If shares λ sum to at most 1, the points centre ± move / λ span the zonotope."""
    low = np.full(moves.shape[:2], _LIMITS.least_share)
    high = np.ones(moves.shape[:2])
    shares = np.full(moves.shape[:2], np.inf)
    for _ in range(_LIMITS.bisections):
        middle = np.sqrt(low * high)
        far = moves / middle[..., None]
        holds = _holds_box(cone, centre + far, radius, slack)
        holds &= _holds_box(cone, centre - far, radius, slack)
        shares = np.where(holds, middle, shares)
        high = np.where(holds, middle, high)
        low = np.where(holds, low, middle)
    return shares.sum(1) <= 1


def _holds_box(cone: Cone, v: Floats, radius: Floats, slack: Floats) -> Mask:
    v, radius, slack = np.broadcast_arrays(v, radius, slack)
    if isinstance(cone, SecondOrder):
        return cone.contains(v, slack - radius)
    if isinstance(cone, Semidefinite):
        # This diagonal dominates every change within the radius, once the matrix is balanced.
        root = np.sqrt(divisor((abs(v) + radius + slack)[..., cone.i == cone.j]))
        spread = (radius / cone.scale)[..., cone.place]
        diagonal = root * (spread / root[..., None, :]).sum(-1)
        lowered = np.nan_to_num(v - diagonal[..., cone.i] * cone.interior)
        return cone.contains(lowered, slack)
    corners = (cone.contains(v + signs * radius, slack) for signs in _signs(cone.size))
    return np.logical_and.reduce(list(corners))
