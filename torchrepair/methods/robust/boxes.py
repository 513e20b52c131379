"""A box as a set of cone programs, and the search for an affine rule that proves it solvable.

A rule is sought at one θ, or together with the θ that allows one. See Ben-Tal, Goryashko, Guslitzer
and Nemirovski, "Adjustable robust solutions of uncertain linear programs", 2004. On linear rows,
the program holds every rule that works; on others, only some.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ...certify.boxes.coverage import hardest_ends, reaches_matrix
from ...certify.boxes.rules import AffineRule, BoxSystem, holds_everywhere
from ...conic.arrays import Floats, Indices, Mask
from ...conic.builder import Builder
from ...conic.data import ConeData, ConeDims
from ...conic.scaling.equilibration import Equilibration
from ...conic.systems import System
from ...frontend.canonical import Canonical, Role
from ...frontend.program import ConeProgram
from ...solvers import Settings, solve
from .checker import Checker


@dataclass(frozen=True)
class _Tolerances:
    # The most depth asked of an equilibrated rule. It is safe from any solver's error.
    depth: float = 1e-3
    # A depth between -`flat` and 0 may be due to linear rows that have no interior.
    flat: float = 1e-6
    # The levels under which a rule's entries may be an interior-point solver's zeros.
    noise: tuple[float, ...] = (1e-13, 1e-10, 1e-8)
    # The regularization of the projection onto equations that may be dependent, and the steps of
    # iterative refinement that undo it.
    shift: float = 1e-12
    refinements: int = 3
    # An infinite bound stays infinite over a side that is shorter than this length.
    short_beside_infinity: float = 1e15


_TOL = _Tolerances()


class Sides(NamedTuple):
    """A box of programs."""

    centre: ConeData
    slopes: sp.csr_array  # (the program's values, d), from the centre to an upper end

    @property
    def factors(self) -> Floats:
        """Scale factors for the whole box, whose centre may well be zero."""
        values = self.centre.values
        far = values + np.copysign(abs(self.slopes).sum(axis=1), values)
        return Equilibration(ConeData(self.centre.structure, far)).factors[0]

    def of(self, system: System) -> tuple[BoxSystem, Indices]:
        """One system, and the sides that reach it."""
        factors = self.factors
        slopes = sp.vstack([self.slopes, sp.csr_array((1, self.slopes.shape[1]))], format="csr")
        entries = slopes[system.source].tocoo()
        entries.eliminate_zeros()
        scale = system.weight * np.append(factors, 1)[system.source]
        sides, col = np.unique(entries.col, return_inverse=True)
        G = sp.coo_array(
            (entries.data * scale[entries.row], (system.pattern.rows[entries.row], col)),
            shape=(system.cones.size, len(sides)),
        )
        return BoxSystem(system, system.matrix(self.centre.values * factors)[0], G), sides


def _add_rule(builder: Builder, box: BoxSystem) -> tuple[Indices, Indices, Indices]:
    """Add the conditions of `holds_everywhere`, with the rule as variables.

    No entry of the program is a sum: each is ±1, or ± an entry of the box's.

    Returns:
        The variables of `AffineRule.rows`, those of the split (2, d, nonlinear rows), and the rows
        that hold the least slack over the box.
    """
    system, H, G = box
    cones = system.cones
    m, d = G.shape
    i = system.pattern.rows
    j = system.pattern.cols
    varies = j < system.width - 1

    def variables(count: int, rows: int = d) -> Indices:
        return builder.variables(rows * count).reshape(rows, count)

    def add(rows: Indices, cols: Indices, values: Floats | float) -> None:
        builder.add(*(each.ravel() for each in np.broadcast_arrays(rows, cols, values)))

    # Along each side, the slack changes by ups - downs, within the nonlinear cones, and by
    # rises - falls, entry by entry.
    curved = np.flatnonzero(cones.nonlinear)
    is_round = np.isin(cones.block, cones.block[cones.heads])
    boxed = np.flatnonzero(is_round | (~cones.nonlinear & (cones.interior != 0)))
    points = variables(system.width - 1, 1 + d)
    ups, downs, rises, falls = (variables(len(rows)) for rows in (curved, curved, boxed, boxed))
    changes = builder.rows(ConeDims(zero=d * m)).reshape(d, m)
    add(changes[:, i[varies]], points[1:, j[varies]], H[varies])
    builder.add_constant(changes[G.col, G.row], G.data)
    for rows, more, less in ((curved, ups, downs), (boxed, rises, falls)):
        add(changes[:, rows], more, -1.0)
        add(changes[:, rows], less, 1.0)
    for each in (rises, falls):
        add(builder.rows(ConeDims(nonneg=each.size)), each.ravel(), 1.0)
    for each in (*ups, *downs) if len(curved) else ():
        add(builder.rows(replace(cones.dims, zero=0, nonneg=0)), each, 1.0)

    def add_rest(rows: Indices, kept: Mask, sign: float) -> None:
        """`rows` (m,) get ± what the cones' parts leave of the slack, less the other parts."""
        at = kept[i] & varies
        add(rows[i[at]], points[0, j[at]], sign * H[at])
        builder.add_constant(rows[i[kept[i] & ~varies]], sign * H[kept[i] & ~varies])
        for own, parts, weight in ((curved, (ups, downs), sign), (boxed, (rises, falls), 1.0)):
            for part in parts:
                add(rows[own[kept[own]]], part[:, kept[own]], -weight)

    # The tail of a second-order cone holds bounds on the sizes of its entries.
    is_tail = is_round.copy()
    is_tail[cones.heads] = False
    rows = builder.rows(cones.dims)
    add_rest(rows, ~is_tail, 1.0)
    sizes = builder.variables(int(is_tail.sum()))
    add(rows[is_tail], sizes, 1.0)
    for sign in (1.0, -1.0):
        bounds = np.zeros(m, int)
        bounds[is_tail] = builder.rows(ConeDims(nonneg=len(sizes)))
        add(bounds[is_tail], sizes, 1.0)
        add_rest(bounds, is_tail, sign)
    return points, np.stack([ups, downs]), rows


def deepest_rule(
    box: BoxSystem, settings: Settings, tol: float
) -> tuple[AffineRule, Floats] | None:
    """A rule that holds, with its split; or else the rule that comes nearest to holding."""
    cones = box.system.cones
    nearest = None
    for inward in (cones.interior, cones.interior * cones.nonlinear):
        builder = Builder(1)
        points, parts, rows = _add_rule(builder, box)
        depth = builder.variables(1)
        builder.add(rows, depth, -inward)
        builder.at_most(depth, _TOL.depth)
        builder.minimize(depth, -1.0)
        found = solve(builder.build(), settings)
        if not found.has_point[0]:
            break
        x = found.x[0]
        split = np.zeros((*parts.shape[:2], cones.size))
        split[..., cones.nonlinear] = x[parts]
        rough = AffineRule(x[points[0]], x[points[1:]].T)
        nearest = rough, split
        if x[depth[0]] < -_TOL.flat:
            break
        for rule in _polished(box, rough):
            if holds_everywhere(box, rule, split, tol):
                return rule, split
        if cones.dims.polyhedral:
            break
    return nearest


def _polished(box: BoxSystem, rule: AffineRule) -> Iterator[AffineRule]:
    """The rule as it is; then projected onto the equations, with ever more noise set to zero."""
    yield rule
    if zero := box.system.cones.dims.zero:
        E = box.matrix[:zero, :-1]
        n = E.shape[1]
        shifted = [[sp.eye_array(n), E.T], [E, -_TOL.shift * sp.eye_array(zero)]]
        factors = splu(sp.block_array(shifted, format="csc"))
        for _ in range(_TOL.refinements):
            step = factors.solve(np.pad(box.slacks(rule)[:, :zero].T, ((n, 0), (0, 0))))[:n]
            rule = AffineRule(rule.point - step[:, 0], rule.slope - step[:, 1:])
    for noise in _TOL.noise:
        yield AffineRule(*(np.where(abs(part) > noise, part, 0) for part in rule))


def tightest_corners(box: BoxSystem, rule: AffineRule, count: int) -> Indices:
    """(count, d): the corners at which the rule comes nearest to breaking a row."""
    cones = box.system.cones
    slacks = box.slacks(rule)
    # Any other row is at its worst when it is furthest from zero.
    outward = np.where(cones.interior != 0, -1, np.where(slacks[0] < 0, -1, 1))
    reach = abs(slacks[1:]).sum(0)
    room = np.where(reach > _TOL.flat, -outward * slacks[0] - reach, np.inf)
    rows = room.argsort(kind="stable")[:count]
    return np.where((outward * slacks[1:])[:, rows].T < 0, -1, 1)


def rule_program(
    boxes: list[tuple[Sides, System]], of_theta: sp.csr_array, theta: Floats
) -> ConeProgram:
    """A program in θ that is feasible where each system has a rule over its box.

    The boxes are at θ (k,), and `of_theta` is the derivative of their values in it.
    """
    # The builder is given the numbers of the rows of `sources`, in place of their values.
    builder = Builder(1)
    k = len(theta)
    sources = [sp.csr_array(np.append(np.zeros(k), 1)[None])]
    padded = sp.vstack([of_theta, sp.csr_array((1, k))], format="csr")
    for sides, system in boxes:
        box, _ = sides.of(system)
        scale = system.weight * np.append(sides.factors, 1)[system.source]
        slope = sp.diags_array(scale) @ padded[system.source]
        slope = sp.vstack([slope, sp.csr_array((box.G.nnz, k))], format="csr")
        constant = np.append(box.H, box.G.data) - slope @ theta
        first = 1 + sum(each.shape[0] for each in sources)
        numbers = np.arange(first, first + len(constant), dtype=float)
        sources.append(sp.hstack([slope, sp.csr_array(constant[:, None])], format="csr"))
        G = sp.coo_array((numbers[len(box.H) :], box.G.coords), shape=box.G.shape)
        _add_rule(builder, BoxSystem(system, numbers[: len(box.H)], G))
    data = builder.build()
    numbers = np.append(data.values[0], 0)  # the last is for the objective's constant
    table = sp.vstack([sp.csr_array((1, k + 1)), *sources], format="csr")
    values = sp.csr_array(sp.diags_array(np.sign(numbers)) @ table[abs(numbers).astype(int)])
    m = data.structure.m
    canonical = Canonical(
        data.structure,
        values,
        readouts={},
        role=np.full(m, Role.CONSTRAINT),
        owner=np.full(m, -1),
        entry=np.zeros(m, int),
        integer=np.zeros(data.structure.n, bool),
    )
    return ConeProgram(canonical, np.zeros(0))


class BoxPrograms:
    """The programs over the user's box. It refuses a box whose corners would prove nothing.

    Attributes:
        open: The sides of which neither end is plainly the harder.
    """

    def __init__(self, checker: Checker) -> None:
        self._checker = checker
        for_all = checker.family.for_all
        if checker.is_integer:
            raise ValueError(
                "The problem has integer variables, so it may be unsolvable between corners of a "
                "Box that are solvable. Give for_all scenarios in place of the Box."
            )
        if not checker.shared or checker.shared.program.lift:
            names = ", ".join(layout.name for layout in for_all.layouts)
            raise ValueError(
                f"The problem is not DPP in {names}, so the corners of a Box prove nothing of the "
                "points between them. Give the expression that breaks DPP a Parameter and a Box "
                "of its own, or give for_all scenarios in place of the Box."
            )
        self.program = checker.shared.program
        self._slopes = sp.csr_array(self.program.linear[:, for_all.ranging])
        if (in_matrix := reaches_matrix(self.program.structure, self._slopes)).any():
            name = for_all.entry_name(for_all.ranging[in_matrix.argmax()])
            raise ValueError(
                f"{name} multiplies a variable, so the corners of its Box prove nothing of the "
                "points between them. Give that Parameter scenarios, or give that entry equal ends."
            )
        self._hardest = hardest_ends(self.program.structure, self._slopes)
        self.open = np.flatnonzero(self._hardest == 0)

    def corners(self, ends: Indices | None = None) -> Indices:
        """Whole corners from the `ends` (C, open sides); by default, all that need a check."""
        if ends is None:
            ends = np.array(list(itertools.product((1, -1), repeat=len(self.open))), int)
        corners = np.tile(self._hardest, (len(ends), 1))
        corners[:, self.open] = ends
        return corners

    def sides(self, scenario: int) -> Sides:
        """The box over the open sides, with the others at their harder ends."""
        family = self._checker.family
        ends = self.corners(np.array([[-1], [1]]).repeat(len(self.open), axis=1))
        lower, upper = family.coordinates(family.for_all.cases(np.array([scenario]), ends))
        centre = (lower / 2 + upper / 2)[None]
        at = family.for_all.ranging[self.open]
        slopes = self._slopes[:, self.open] @ sp.diags_array(upper[at] / 2 - lower[at] / 2)
        is_absent = self.program.absent(centre)[0]
        is_absent &= abs(slopes).sum(axis=1) < _TOL.short_beside_infinity
        data = self.program.data(centre)
        if tightening := self._checker.tightening:
            data = tightening.apply(data)
        return Sides(data, sp.csr_array(sp.diags_array(1.0 * ~is_absent) @ slopes))

    @property
    def systems(self) -> tuple[System, ...]:
        """With no objective, any feasible x is a solution."""
        return self.program.systems[: 1 + self.program.has_objective]

    @property
    def rule_size(self) -> int:
        structure = self.program.structure
        return len(self.open) * (structure.m + structure.n)
