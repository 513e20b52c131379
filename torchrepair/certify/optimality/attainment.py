"""Tell a solution from a point that diverges.

On a nonlinear cone, small residuals prove nothing: "minimize x with xy ≥ 1" has points with
residuals as small as one likes, and no solution. Polyhedral programs cannot do that.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...conic.arrays import Floats, Mask, is_all, is_any
from ...conic.builder import Builder
from ...conic.cones.product import cones_of
from ...conic.data import ConeData, ConeDims, Solution, Status
from ...conic.scaling.balance import Balanced
from ...conic.scaling.equilibration import Equilibration
from ...conic.systems import System, systems_of
from ...log import log
from ...solvers import Algorithm, Settings, first_back_end
from ..checked_solve import solve_checked
from ..interior import (
    distance_from_equations,
    has_interior,
    has_interior_nearby,
    has_objective,
    is_strictly_convex,
    lies_inside,
)
from .faces import curved_part, is_feasible_on_a_face


@dataclass(frozen=True)
class _Signs:
    """What makes a point suspect, after equilibration, where the data are near 1."""

    # A diverging point has an entry over this size by the time that its residuals pass.
    large: float = 1e2
    # A slack or multiplier under this size is an interior-point solver's zero.
    negligible: float = 1e-6
    # The cone is nearly flat where a multiplier has an entry under this fraction of its block.
    lopsided: float = 1e-3
    # An entry under this fraction of its block is zero by symmetry, and no sign of flatness.
    symmetric: float = 1e-14
    # A slack at this depth is well inside its cone, and a multiplier under it is inactive.
    depth: float = 1e-5
    # The second link of a chain lies off the boundary by the root of the first one's depth.
    second_link: float = depth**0.5
    # A projection that moves a point by less than this distance has only rounded it.
    rounding: float = 1e-12
    # A point that is well inside may violate the linear rows by a solver's accuracy.
    feasible: float = 1e-9


@dataclass(frozen=True)
class _Path:
    """The path of the least-norm ε-optimal points, as ε falls."""

    # Three values of ε give two moves to compare. The last is well above a solver's accuracy.
    slacks: tuple[float, ...] = (1e-2, 1e-4, 1e-6)
    # A cone's ε shrinks with its own constants, but by no more than this factor.
    least_constant: float = 1e-2
    # A path converges if its second move is at most `contraction` times its first, plus `noise`.
    contraction: float = 0.5
    # The square root of the last ε, which is how far a point moves on a curved boundary.
    noise: float = 1e-3
    # The factor by which the point may grow, since a diverging path can end where the solver does.
    growth: float = 2.0


_SIGNS = _Signs()
_PATH = _Path()


def is_attained(
    data: ConeData, solution: Solution, settings: Settings, *, inside_only: bool = False
) -> Mask:
    """For points with small residuals: is there a primal and a dual solution near them?"""
    attained = np.ones(len(data), bool)
    if not len(data):
        return attained
    if first_back_end(data.structure, settings.solver).algorithm is Algorithm.FIRST_ORDER:
        settings = replace(settings, solver=None)  # these tests need more digits
    scaling = Equilibration(data)
    data = scaling.data
    solution = scaling.scale(solution)
    is_inside = lies_inside(data, solution)
    far = _may_diverge(data, solution, is_inside)
    settled = is_inside & (~far | is_strictly_convex(data))
    if inside_only:
        attained = is_inside.copy()
        settled |= ~is_inside
    if is_all(settled):
        return attained
    far &= ~settled
    chained = ~far & ~settled & _may_hide_a_chain(data, solution)
    if len(at := np.flatnonzero(chained)):
        primal = systems_of(data.structure).primal
        chained[at] = ~has_interior_nearby(primal, data.take(at), primal.point(solution)[at])
    if not len(suspect := np.flatnonzero(far | chained)):
        return attained
    data = data.take(suspect)
    solution = solution.take(suspect)
    curved, _ = curved_part(data, solution.x)
    inside = is_inside[suspect]
    todo = np.flatnonzero(~inside)
    inside[todo] = has_interior(systems_of(curved.structure).primal, curved.take(todo), settings)
    # With no objective, any feasible x is a solution, with y = 0.
    settled = ~far[suspect] | ~has_objective(data)
    todo = np.flatnonzero(inside & ~settled)
    settled[todo] = has_interior(systems_of(data.structure).dual, data.take(todo), settings)
    proved = inside & settled
    for i in np.flatnonzero(~proved):
        one = np.array([i])
        proved[i] = _is_solution(
            data.take(one), solution.take(one), settings, inside=inside[i], far=far[suspect[i]]
        )
    log.debug("attainment: %d of %d suspect points are solutions", proved.sum(), len(proved))
    attained[suspect] = proved
    return attained


def _is_solution(
    data: ConeData, point: Solution, settings: Settings, *, inside: bool, far: bool
) -> bool:
    """For one program that does not meet Slater's condition after equilibration.

    `inside` says that its primal system does, and `far` that its point may diverge.
    """
    balancing = Balanced(data, point)
    balanced = balancing.data
    primal, dual = systems_of(balanced.structure)
    priced = bool(has_objective(data)[0])
    if has_interior(primal, balanced, settings, balanced=True)[0]:
        if not priced or has_interior(dual, balanced, settings, balanced=True)[0]:
            return True
        inside = True
    if not inside and is_feasible_on_a_face(data, point.x, settings):
        far = far and priced
    elif not inside:
        # Balancing magnifies errors, so it is kept for a point that is otherwise out of reach.
        large = abs(point.x).max() > _SIGNS.large
        x = balancing.variables(point.x)
        if not large or not is_feasible_on_a_face(balanced, x, settings, balanced=True):
            return False
    primal, dual = systems_of(data.structure)
    return not far or (
        not _on_asymptote(data, point)
        and _converges(primal, data, point, settings, loosen=not inside)
        and (not priced or _converges(dual, data, point, settings, loosen=True))
    )


def _may_hide_a_chain(data: ConeData, point: Solution) -> Mask:
    """Where x ≤ 0 and y² ≤ x and z² ≤ y, an error of 1e-12 lets z be 1e-3, at a point that looks
    like any other. That takes two contacts with a curved boundary."""
    cones = cones_of(data.structure.dims)
    s = data.b - data.structure.A.dot(data.A, point.x)
    contacts = sum(
        cone.contacts(s[:, rows], _SIGNS.second_link).sum(1)
        for cone, rows in cones.kinds
        if cones.nonlinear[rows[0, 0]]
    )
    chained = np.asarray(contacts) > 1
    if data.structure.dims.zero:  # nearly dependent equations can keep a point off the boundary
        primal = systems_of(data.structure).primal
        chained |= distance_from_equations(primal, data, primal.point(point)) > _SIGNS.negligible
    return chained


def _may_diverge(data: ConeData, point: Solution, is_inside: Mask) -> Mask:
    """A diverging point is large, or rests where a cone is nearly flat, as e⁻ˣ does at x = 20.

    The multipliers cannot diverge if some x `is_inside` the cones.
    """
    cones = cones_of(data.structure.dims)
    s = data.b - data.structure.A.dot(data.A, point.x)
    y = abs(point.y)
    large = (
        np.maximum(abs(point.x).max(1, initial=0), y.max(1, initial=0) * ~is_inside) > _SIGNS.large
    )
    s_block = cones.block_max(abs(s))
    y_block = cones.block_max(y)
    touching = cones.nonlinear & (s_block > _SIGNS.negligible) & (y_block > _SIGNS.negligible)
    flat = (y < _SIGNS.lopsided * y_block) & (y > _SIGNS.symmetric * y_block)
    suspect = touching & flat
    inner = s - _SIGNS.depth * cones.interior
    # On the boundary with a zero multiplier: there may be no interior at all.
    if is_any(is_idle := cones.nonlinear & (y_block < _SIGNS.depth)):
        suspect |= is_idle & (abs(cones.project(inner) - inner) > _SIGNS.rounding)
    far = large | suspect.any(1)
    if is_any(far):  # but with no objective, a point that is well inside is its own proof
        inside = np.where(cones.nonlinear, inner, s)
        far &= ~(abs(cones.project(inside) - inside).max(1) < _SIGNS.feasible) | has_objective(data)
    return far


def _on_asymptote(data: ConeData, point: Solution) -> bool:
    """A term such as e⁻ˣ falls too fast for `_converges` to see its point move."""
    s = data.b - data.structure.A.dot(data.A, point.x)
    return any(
        cone.on_asymptote(s[:, rows], point.y[:, rows], _SIGNS.negligible).any()
        for cone, rows in cones_of(data.structure.dims).kinds
    )


def _converges(
    system: System, data: ConeData, solution: Solution, settings: Settings, *, loosen: bool
) -> bool:
    """Does one program's least-norm ε-optimal point converge as ε falls?

    A system with no interior needs its cones loosened too. One that has an interior is left as it
    is, since on badly scaled data even the last slack can move its points far.
    """
    structure = data.structure
    repeat = np.zeros(len(_PATH.slacks), int)
    data = data.take(repeat)
    solution = solution.take(repeat)
    slack = np.array(_PATH.slacks)[:, None]
    builder = Builder(len(data))
    H = system.matrix(data.values)
    p, rows = system.add_to(builder, H)
    # A cone's slack is relative to its own constants, where those are small.
    cones = system.cones
    constants = abs(
        system.pattern.dot(H, np.tile(np.arange(system.width) == len(p), (len(data), 1)))
    )
    own = np.clip(-cones.block_max(-np.where(constants > 0, constants, 1)), _PATH.least_constant, 1)
    builder.add_constant(rows, loosen * slack * np.where(cones.nonlinear, own, 1) * cones.interior)
    # All solutions share Px; given that, the linear part of the objective tells them apart.
    column = np.zeros(structure.n, int)
    column[system.quadratic] = p[system.quadratic_cols]
    if structure.P.nnz:
        builder.equal(structure.P, data.P, column, structure.P.dot(data.P, solution.x))
    price, found = (data.b, solution.y) if system.is_dual else (data.c, solution.x)
    best = (price * found).sum(1, keepdims=True)
    near = builder.rows(ConeDims(nonneg=1), best + slack * (1 + abs(best)))
    builder.add(near, p[: price.shape[1]], -price)
    builder.minimize_quadratic(p, p, 1.0)
    smallest = _solved_near(builder.build(), system.point(solution)[:, :-1], settings)
    first, second = np.linalg.norm(np.diff(smallest.x, axis=0), axis=1)
    size = np.linalg.norm(smallest.x, axis=1)
    contracts = second <= _PATH.contraction * first + _PATH.noise
    return bool(smallest.has_point.all() and contracts and size[-1] <= _PATH.growth * size[0] + 1)


def _solved_near(data: ConeData, hint: Floats, settings: Settings) -> Solution:
    """A solver loses its way to a far point, unless the cones are balanced around one like it."""
    found, passed = solve_checked(data, settings, _PATH.slacks[-1])
    for i in np.flatnonzero(~passed)[:, None]:
        near = Solution(hint[i], 0 * found.y[i], np.array([Status.INACCURATE]))
        balanced = Balanced(data.take(i), near)
        again, passes = solve_checked(balanced.data, settings, _PATH.slacks[-1])
        if passes[0]:
            found.put(i, balanced.undo(again))
    return found
