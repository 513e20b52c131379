"""Affine rules, which prove a feasibility system solvable for a whole set of parameters.

A rule is a point at the set's centre that moves in proportion to the parameters. How it was found
does not matter, since it is checked. There are two checks:

- `holds_everywhere` is for a box that moves only the system's constants, and allows the
  certificate's relative tolerance.
- `CellRules` is for a zonotope that may move the matrix too, and allows no tolerance on any
  inequality. What the rule leaves of the equations is shown to be removable by a small move, for
  which the other rows must have room.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...conic.arrays import Floats, Mask, PerElement, divisor, finite_part
from ...conic.data import ConeData
from ...conic.scaling.equilibration import Equilibration
from ...conic.systems import System
from ...frontend.program import ConeProgram
from ...solvers import Settings
from ..backward_error import POLISHED
from ..interior import Depth, depth
from ..residuals import PRECISION, ROUNDING, allowed_error
from .zonotopes import Zonotope, rows_outside


class AffineRule(NamedTuple):
    """The point p(δ) = point + slope δ. A batch of rules has a leading dimension."""

    point: Floats  # (n,)
    slope: Floats  # (n, d)

    @property
    def rows(self) -> Floats:
        """(1 + d, n): the point, and then its change along each entry of δ."""
        return np.vstack([self.point, self.slope.T])


class BoxSystem(NamedTuple):
    """H (p, 1) + G δ ∈ K for all |δ| ≤ 1, after equilibration."""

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

    def slacks(self, rule: AffineRule) -> Floats:
        """(1 + d, rows): the rule's slack at the centre, and its change along each side."""
        return rule.rows @ self.matrix[:, :-1].T + self.constants


def holds_everywhere(box: BoxSystem, rule: AffineRule, split: Floats, tol: float) -> bool:
    """Whether the rule meets the system on the whole box, and strictly so in the nonlinear cones.

    `split` (2, d, rows) proposes vectors U and D of the nonlinear cones whose difference is a part
    of the slack's change along each side. Then δ (U - D) + U + D ∈ K for |δ| ≤ 1, so it is enough
    that K holds the slack less Σ (U + D), with the rest of the change bounded entry by entry.
    """
    cones = box.system.cones
    slacks = box.slacks(rule)
    ups, downs = (cones.project(each) * cones.nonlinear for each in split)
    centre = slacks[0] - (ups + downs).sum(0)
    reach = abs(slacks[1:] - ups + downs).sum(0)

    # A linear row gets the certificate's tolerance where its terms are least, and their rounding.
    sizes = abs(box.matrix[:, :-1])
    constant, point = (_sizes(each) for each in (box.constants, rule.rows))
    terms = point @ sizes.T
    no_atol = np.zeros((1, 1))
    allowed = allowed_error(constant[:1], terms[:1], no_atol, tol)
    allowed += allowed_error(constant[1:], terms[1:], no_atol, POLISHED)
    rounding = POLISHED * (constant[1] + terms[1] + cones.block_max(abs(ups) + abs(downs)).sum(0))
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
    return not rows_outside(cones, slack_range, allowed).any()


def _sizes(affine: Floats) -> Floats:
    """The least and the greatest size of each entry over the box."""
    reach = abs(affine[1:]).sum(0)
    return np.array([np.maximum(abs(affine[0]) - reach, 0), abs(affine[0]) + reach])


@dataclass(frozen=True)
class _Tolerances:
    # A bound on the equilibrated point where θ multiplies it, since it magnifies θ's changes.
    reach: float = 1e3
    # Equations count as dependent if a singular value is under this fraction of the largest.
    dependent: float = 1e-12
    # The relative tolerance to which dependent equations must agree; far under the certificate's.
    agreement: float = 1e-11
    # The regularization of the rule's least squares, relative to the largest diagonal entry.
    damping: float = 1e-12
    # The least slack in the rule's weights. Anything smaller is the solver's error.
    least_slack: float = 1e-9
    # The number of generators with which a nonlinear cone is tested. The others join the radius.
    curved_generators: int = 16


_TOL = _Tolerances()
_PASSES = 32  # over a dense matrix of the rows: the work of one check, with its solve


@dataclass(frozen=True)
class Cells(PerElement):
    """For each element, the θ = centre + generators ε with |ε| ≤ 1 that lie in [low, high]."""

    centre: Floats  # (B, k)
    generators: Floats  # (B, k, g)
    low: Floats
    high: Floats

    def __len__(self) -> int:
        return len(self.centre)

    @property
    def reach(self) -> Floats:
        return np.maximum(self.high - self.centre, self.centre - self.low)


class CellCheck(NamedTuple):
    passed: Mask  # (B,) for one system; (B, conditions) from `CellCertifier`
    depth: Floats  # (B,), at the centre and after equilibration; -inf if no point was found
    blame: Floats  # (B, g); how much each generator moves the rows that failed


class CellRules:
    """For one system of a program. `loose` marks the rows that can have slack."""

    def __init__(
        self, program: ConeProgram, system: System, loose: Mask, settings: Settings
    ) -> None:
        self._program = program
        self._system = system
        self._settings = settings
        cones = system.cones
        self._loose = cones.block_max(loose[None].astype(float))[0].astype(bool) | cones.nonlinear
        self._loose[: cones.dims.zero] = False
        # An inequality that is always tight is proved as the equation that it is.
        self._equations = np.flatnonzero(~self._loose)
        self._inverted: tuple[Floats, Floats] = np.zeros(0), np.zeros(0)
        rows, cols, slopes = program.slopes[system.is_dual]
        shape = system.pattern.nnz, program.linear.shape[1]
        self._slopes = sp.csr_array((slopes, (rows, cols)), shape)
        self._slopes.eliminate_zeros()
        moving = np.diff(self._slopes.indptr) > 0
        self.varies = bool(moving.any())
        self._is_bilinear = bool((system.pattern.cols[moving] < system.width - 1).any())

    @property
    def work(self) -> int:
        """About how many numbers the check of one cell takes, without its generators."""
        return _PASSES * self._system.cones.size * (self._system.width + self._slopes.shape[1])

    def check(self, cells: Cells) -> CellCheck:
        system = self._system
        data = self._program.data(cells.centre)
        factors = Equilibration(data).factors
        scaled = ConeData(data.structure, data.values * factors)
        reach = _TOL.reach if self._is_bilinear else None
        found = depth(system, scaled, self._loose, self._settings, reach=reach)
        factors = np.pad(factors, ((0, 0), (0, 1)), constant_values=1)[:, system.source]
        with np.errstate(all="ignore"):
            outside, blame = self._outside(cells, system.matrix(scaled.values), factors, found)
        return CellCheck(np.all(~outside, axis=1), found.t, blame)

    def _outside(
        self, cells: Cells, H: Floats, factors: Floats, found: Depth
    ) -> tuple[Mask, Floats]:
        """H and `factors` hold the equilibrated entries at the centre, and their scale factors."""
        pattern = self._system.pattern
        cones = self._system.cones
        at = self._equations
        matrix = pattern.dense(H)
        sizes = abs(self._slopes)
        change = pattern.dense(factors * (sizes @ cells.reach.T).T)[..., :-1]
        # The terms of an entry may have cancelled, and left their rounding error.
        terms = abs(matrix) + pattern.dense(
            factors * (sizes @ (abs(cells.centre) + cells.reach).T).T
        )

        # 1. The rule, and a point that meets the equations at the centre.
        first_terms = _times(terms, abs(found.point))
        rule, inverse = self._rule(matrix, change, self._jacobian(factors, found.point), found)
        point: Floats = np.column_stack([rule.point, found.point[:, -1]])

        # 2. The rows' values under the rule: a zonotope, and a product of two changes.
        effect = matrix[..., :-1] @ rule.slope + self._jacobian(factors, point)
        moves = np.zeros(point[:, :-1].shape)
        if self._is_bilinear:
            moves = abs(rule.slope @ cells.generators).sum(-1)
        widest = abs(point)
        widest[:, :-1] += _times(abs(rule.slope), abs(cells.generators).sum(-1))
        radius = _times(change, moves) + ROUNDING * _times(terms, widest)
        centre = _times(matrix, point)
        generators = effect @ cells.generators

        # 3. The correction that restores the equations.
        fails = np.zeros(centre.shape, bool)
        if len(at):
            perturbation = change + ROUNDING * terms[..., :-1]
            values = Zonotope(centre[:, at], generators[:, at], radius[:, at])
            own = (first_terms + _times(terms, widest))[:, at]
            # An equation with no terms, as in 0 ≤ x ≤ 0, may be off by the rounding of the largest.
            allowed = _TOL.agreement * own + PRECISION * own.max(1, keepdims=True)
            size, fails[:, at] = _correction(
                matrix[:, at, :-1], perturbation[:, at], inverse, values, allowed
            )
            response = abs(matrix[..., :-1] @ inverse) + perturbation @ abs(inverse)
            radius += _times(response, size)

        # 4. The cones. On a linear row, the ends of θ may tell more than its generators.
        ends = (cells.low - cells.centre)[:, None], (cells.high - cells.centre)[:, None]
        by_ends = np.minimum(effect * ends[0], effect * ends[1]).sum(-1)
        by_generators = -abs(generators).sum(-1)
        outside = ~(centre + np.maximum(by_ends, by_generators) - radius >= 0)
        outside[:, at] = fails[:, at]
        if not cones.dims.polyhedral:
            curved = _reduced(Zonotope(centre, generators, radius), cones.nonlinear)
            outside = np.where(cones.nonlinear, rows_outside(cones, curved), outside)
        weight = outside / divisor(radius - by_generators)
        blame = np.einsum("bm,bmg->bg", weight, abs(generators))
        if self._is_bilinear:
            blame += self._blame_of_products(cells, factors, weight * radius)
        return outside, finite_part(blame)

    def _blame_of_products(self, cells: Cells, factors: Floats, weighted_radius: Floats) -> Floats:
        """The radius is divided among the generators by how much each moves the matrix."""
        cols = self._system.pattern.cols
        weight = (abs(self._slopes).T @ (factors * (cols < self._system.width - 1)).T).T
        by_generator = np.einsum("bk,bkg->bg", weight, abs(cells.generators))
        return by_generator * (weighted_radius.sum(1) / divisor(by_generator.sum(1)))[:, None]

    def _jacobian(self, factors: Floats, point: Floats) -> Floats:
        """Of H p in θ; (B, rows, k)."""
        pattern = self._system.pattern
        slopes = self._slopes.tocoo()
        count = slopes.shape[1]
        places = pattern.rows[slopes.row] * count + slopes.col
        spread = sp.csr_array(
            (slopes.data, (places, slopes.row)), (pattern.shape[0] * count, pattern.nnz)
        )
        flat = (spread @ (factors * point[:, pattern.cols]).T).T
        return flat.reshape(len(point), pattern.shape[0], count)

    def _inverse(self, equations: Floats) -> Floats:
        """Most equations are the same in every cell."""
        if (equations == equations[:1]).all():
            equations = equations[:1]
        if not np.array_equal(equations, self._inverted[0]):
            inverse = np.linalg.pinv(equations, rtol=_TOL.dependent).astype(float)
            self._inverted = equations, finite_part(inverse)
        return self._inverted[1]

    def _rule(
        self, matrix: Floats, change: Floats, jacobian: Floats, found: Depth
    ) -> tuple[AffineRule, Floats]:
        """A rule that keeps the equations, with the least relative change of each slack.

        The weights are those of a primal-dual interior-point step at the deepest point. It also
        returns a right inverse of the equations, (B, n, equations), under the same weights.
        """
        cones = self._system.cones
        at = self._equations
        slack = _times(matrix, found.point)
        y = found.multipliers * self._loose
        gap = cones.by_block.sum(y * slack)[:, cones.block]
        y = y / np.sqrt(np.maximum(gap, _TOL.least_slack * cones.block_max(abs(y))) + ROUNDING**2)
        size = np.maximum(cones.block_max(abs(slack)), _TOL.least_slack)
        typical = np.maximum(abs(finite_part(found.t)), _TOL.least_slack) / cones.block_count
        diagonal = self._loose * typical[:, None] / size**2

        # Each block has the weights y yᵀ + diagonal.
        H = matrix[..., :-1]
        along = y[..., None] * H
        if not cones.dims.polyhedral:
            along = np.add.reduceat(along, np.unique(cones.block, True)[1], 1)[:, cones.block]
        pull = (y[..., None] * along + diagonal[..., None] * H).mT
        curvature = pull @ H
        own = np.einsum("bii->bi", curvature)
        own += np.einsum("bm,bmn->bn", y**2 + diagonal, change**2)
        least = _TOL.damping * own.max(1, keepdims=True, initial=0) + ROUNDING**2
        free = np.eye(H.shape[-1])
        inverse = H[:, at].mT
        if len(at):
            inverse = self._inverse(H[:, at])
            free = free - inverse @ H[:, at]
        normal = free @ curvature @ free + least[..., None] * np.eye(H.shape[-1])
        wanted = np.concatenate([curvature @ inverse, pull @ jacobian], axis=2)
        steps = free @ np.linalg.solve(finite_part(normal), finite_part(free @ wanted))
        inverse = inverse - steps[..., : len(at)]
        point = found.point[:, :-1] - _times(inverse, slack[:, at])
        return AffineRule(point, -inverse @ jacobian[:, at] - steps[..., len(at) :]), inverse


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]


def _correction(
    E: Floats, perturbation: Floats, inverse: Floats, values: Zonotope, allowed: Floats
) -> tuple[Floats, Mask]:
    """A bound on the z for which a move of R z meets the equations, and those that it may not.

    Their matrix is E + Δ with |Δ| ≤ `perturbation`, and R is `inverse`. With Π = E R, the map
    z → -Π(value + Δ R z) contracts, and so has a fixed point. There the equations are off by
    value + Δ R z + Π z = (I - Π²)(value + Δ R z), which is nothing but rounding unless they are
    dependent.
    """
    projection = E @ inverse
    feedback = perturbation @ abs(inverse)
    gain = abs(projection) @ feedback
    residual = abs(values.centre) + values.reach
    first = _times(abs(projection), residual)
    rate = gain.sum(-1).max(-1, keepdims=True)
    size = np.where(rate < 1, first.max(-1, keepdims=True) / (1 - rate), np.nan) + 0 * first
    for _ in range(2):  # each bound gives a better one
        size = first + _times(gain, size)
    rest = np.eye(E.shape[1]) - projection @ projection
    left = abs(_times(rest, values.centre)) + abs(rest @ values.generators).sum(-1)
    left += _times(abs(rest), values.radius + _times(feedback, size))
    return size, ~(left <= allowed + _TOL.agreement * residual.max(-1, keepdims=True))


def _reduced(zonotope: Zonotope, rows: Mask) -> Zonotope:
    """With only the generators that are largest on these rows."""
    sizes = abs(zonotope.generators)
    order = np.argsort(-sizes[:, rows].sum(1), axis=1)[:, None]
    kept, dropped = np.split(order, [_TOL.curved_generators], axis=2)
    return Zonotope(
        zonotope.centre,
        np.take_along_axis(zonotope.generators, kept, 2),
        zonotope.radius + np.take_along_axis(sizes, dropped, 2).sum(-1),
    )
