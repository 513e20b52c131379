"""Check an affine rule: a point p + Kδ that meets a system at every δ of the unit box."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..conic.systems import System
from ..core.arrays import Floats
from .floorless import SHARPENED
from .zonotopes import Zonotope, allowance, contains_zonotope


class BoxSystem(NamedTuple):
    """H (p, 1) + G δ ∈ K, for |δ| ≤ 1. It is in scaled units."""

    system: System
    H: Floats  # its entries
    G: sp.coo_array  # (rows, d)

    @property
    def matrix(self) -> sp.csr_array:
        return self.system.pattern.csr(self.H)

    @property
    def constants(self) -> Floats:
        """(1 + d, rows): at the centre, and the change along each side of the box."""
        return np.vstack([self.matrix[:, [-1]].toarray().T, self.G.toarray().T])

    def slacks(self, points: Floats) -> Floats:
        """The same for the slack of a rule, whose `points` are p and the columns of K."""
        return points @ self.matrix[:, :-1].T + self.constants


class AffineRule(NamedTuple):
    """On nonlinear cones, it writes a part of each side's change as a difference of two vectors of
    the cone. Any δ adds to the slack at least minus their sum, in the order of that cone."""

    points: Floats  # (1 + d, width - 1)
    ups: Floats  # (d, rows)
    downs: Floats


def holds_everywhere(box: BoxSystem, rule: AffineRule, tol: float) -> bool:
    """Strictly so in the nonlinear cones, which is Slater's condition."""
    cones = box.system.cones
    slacks = box.slacks(rule.points)
    ups, downs = (cones.project(each) * cones.nonlinear for each in (rule.ups, rule.downs))
    centre = slacks[0] - (ups + downs).sum(0)
    reach = abs(slacks[1:] - ups + downs).sum(0)

    # A row may give as the certificate lets it where its terms are least, and by their rounding.
    sizes = abs(box.matrix[:, :-1])
    constant, point = (_sizes(each) for each in (box.constants, rule.points))
    terms = point @ sizes.T
    units = np.ones((1, cones.size))
    slack = allowance(constant[:1], terms[:1], units, tol)
    slack += allowance(constant[1:], terms[1:], units, SHARPENED)
    rounding = SHARPENED * (constant[1] + terms[1] + cones.block_max(abs(ups) + abs(downs)).sum(0))
    reach += rounding * cones.nonlinear

    # In a second-order cone, one corner of the bounding box is the furthest out.
    is_round = np.isin(cones.block, cones.block[cones.heads])
    worst = abs(centre) + reach
    worst[cones.heads] = (centre - reach)[cones.heads]
    slack_range = Zonotope(
        np.where(is_round, worst, centre)[None],
        np.zeros((1, cones.size, 0)),
        np.where(is_round, 0, reach)[None],
    )
    return bool(contains_zonotope(cones, slack_range.rotated(cones), slack, strict=True)[0])


def _sizes(affine: Floats) -> Floats:
    """The least and the greatest size of each entry over the box."""
    reach = abs(affine[1:]).sum(0)
    return np.array([np.maximum(abs(affine[0]) - reach, 0), abs(affine[0]) + reach])
