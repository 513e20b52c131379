"""Tell a solution from a point that is on its way to infinity.

On a curved cone, small residuals prove nothing: "minimize x with xy ≥ 1" has points with
residuals as small as one likes, and no solution. Polyhedral programs cannot do that.
"""

from dataclasses import replace

import numpy as np

from ..solvers import Array, ConeData, ConeDims, Settings, Solution, solve
from .balance import Balanced
from .builder import Builder
from .cones import cones_of
from .scaling import Scaling
from .sides import Side, sides_of

_MODEST = 1e2  # in scaled units, where the data are near 1
_LOPSIDED = 1e-3
_DENSE = 4e6  # entries
_SLACKS = (1e-2, 1e-4, 1e-6)


def is_attained(data: ConeData, solution: Solution, settings: Settings) -> Array:
    """For points with small residuals: is there a primal and a dual solution near them?"""
    attained = np.ones(len(data), bool)
    if not len(data):
        return attained
    settings = replace(settings, solver=None) if settings.solver == "scs" else settings
    scaling = Scaling(data)
    data, solution = scaling.scaled, scaling.scale(solution)
    doubtful = np.flatnonzero(_may_run_away(data, solution))
    if not len(doubtful):
        return attained
    data, solution = data.take(doubtful), solution.take(doubtful)
    proved = _meets_slater(data, settings)
    for i in np.flatnonzero(~proved)[:, None]:
        one, point = data.take(i), solution.take(i)
        sides = sides_of(data.structure)[: 1 + bool(_has_objective(one)[0])]
        proved[i] = _meets_slater(Balanced(one, point).data, settings, balanced=True)[0] or (
            not _on_asymptote(one, point)[0]
            and all(_converges(side, one, point, settings) for side in sides)
        )
    attained[doubtful] = proved
    return attained


def _has_objective(data: ConeData) -> Array:
    return np.logical_or(data.c.any(1), data.P.any(1))


def _meets_slater(data: ConeData, settings: Settings, balanced: bool = False) -> Array:
    """Interior points on both sides prove that both have solutions."""
    primal, dual = sides_of(data.structure)
    proved = has_interior(primal, data, settings, balanced)
    # With no objective, any feasible x is a solution, with y = 0.
    todo = np.flatnonzero(proved & _has_objective(data))
    proved[todo] = has_interior(dual, data.take(todo), settings, balanced)
    return proved


def _may_run_away(data: ConeData, point: Solution) -> Array:
    """A runaway point is large, or rests where a cone is nearly flat, as e⁻ˣ does at x = 20."""
    cones = cones_of(data.structure.dims)
    s, y = data.b - data.structure.A.dot(data.A, point.x), abs(point.y)
    large = np.maximum(abs(point.x).max(1, initial=0), y.max(1, initial=0)) > _MODEST
    s_block, y_block = cones.block_max(abs(s)), cones.block_max(y)
    touching = cones.curved & (s_block > 1e-6) & (y_block > 1e-6)
    # An entry that is exactly zero is so by symmetry.
    flat = (y < _LOPSIDED * y_block) & (y > 1e-14 * y_block)
    # On the boundary though nothing presses it there: there may be no interior at all.
    inner = s - 1e-5 * cones.interior
    squeezed = cones.curved & (y_block < 1e-5) & (abs(cones.project(inner) - inner) > 1e-12)
    # With no objective, a point that is well inside is its own proof.
    inside = np.where(cones.curved, inner, s)
    proved = abs(cones.project(inside) - inside).max(1) < 1e-9
    proved &= ~_has_objective(data)
    return (large | ((touching & flat) | squeezed).any(1)) & ~proved


def depth(
    side: Side,
    data: ConeData,
    rows: Array,
    settings: Settings,
    reach: float | None = None,
    exact: bool = False,
) -> tuple[Array, Array]:
    """The largest t ≤ 1 with H p - t e ∈ K, e inward on `rows`; and the violation at t / 4."""
    builder, H = Builder(len(data)), side.matrix(data.values)
    p, at = side.add_to(builder, H)
    t, inward = builder.variables(1), side.cones.interior * rows
    builder.add(at, t, -inward)
    builder.at_most(t, 1.0)
    builder.minimize(t, -1.0)
    if reach:  # left free, p drifts far out and takes the solver's accuracy with it
        for sign in (1, -1):
            builder.add(builder.rows(ConeDims(nonneg=len(p)), 1.0), p, sign / reach)
    found = solve(builder.build(), settings)
    point = np.concatenate([found.x[:, p], np.ones((len(data), 1))], axis=1)
    if exact:  # where the equations are nearly dependent, a small residual hides a large error
        equations = side.pattern.dense(H)[:, : side.cones.dims.zero]
        residual = equations @ point[..., None]
        point[:, :-1] -= (np.linalg.pinv(equations[..., :-1], rtol=1e-14) @ residual)[..., 0]
    s = side.pattern.dot(H, point) - found.x[:, t] / 4 * inward
    error = abs(s - side.cones.project(s)).max(1) + 1e-14 * abs(point).max(1)
    return np.where(found.has_point, found.x[:, t[0]], -np.inf), error


def has_interior(side: Side, data: ConeData, settings: Settings, balanced: bool = False) -> Array:
    """Slater's condition: a point lies inside every curved cone, by far more than its error."""
    if not len(data) or (balanced and side.cones.size * side.width > _DENSE):
        return np.zeros(len(data), bool)
    t, error = depth(side, data, side.cones.curved, settings, reach=1e4, exact=balanced)
    if not balanced:
        return t > np.maximum(1e-8, 100 * error)
    # Balancing magnifies rounding errors, and can shrink a coefficient to below the error.
    smallest = np.where(data.A != 0, abs(data.A), 1).min(1, initial=1)
    return t > np.maximum(1e-5, 100 * error / smallest)


def _on_asymptote(data: ConeData, point: Solution) -> Array:
    """Is some eˣ pressed down to nothing? It falls too fast for `_converges` to see it move."""
    dims = data.structure.dims
    start = sum(dims.sizes[:4])
    rows = start + np.arange(3 * dims.exp).reshape(-1, 3)
    s, y = (data.b - data.structure.A.dot(data.A, point.x))[:, rows], point.y[:, rows]
    return ((s[..., 1] > 1e-6) & (s[..., 2] < 1e-6 * s[..., 1]) & (y[..., 2] > 1e-6)).any(1)


def _converges(side: Side, data: ConeData, solution: Solution, settings: Settings) -> bool:
    """Does one program's smallest nearly optimal point settle down as "nearly" tightens?"""
    shape, repeat = data.structure, np.zeros(len(_SLACKS), int)
    data, solution = data.take(repeat), solution.take(repeat)
    slack = np.array(_SLACKS)[:, None]
    builder, H = Builder(len(data)), side.matrix(data.values)
    p, rows = side.add_to(builder, H)
    # A cone's slack is relative to its own constants, where those are small.
    cones = side.cones
    constants = abs(side.pattern.dot(H, np.tile(np.arange(side.width) == len(p), (len(data), 1))))
    own = np.clip(-cones.block_max(-np.where(constants > 0, constants, 1)), 1e-2, 1)
    builder.add_constant(rows, slack * np.where(cones.curved, own, 1) * cones.interior)
    # All solutions share Px; given that, the linear part of the objective tells them apart.
    column = np.zeros(shape.n, int)
    column[side.curved] = p[side.curved_cols]
    if shape.P.nnz:
        builder.equal(shape.P, data.P, column, shape.P.dot(data.P, solution.x))
    price, found = (data.b, solution.y) if side.is_dual else (data.c, solution.x)
    best = (price * found).sum(1, keepdims=True)
    near = builder.rows(ConeDims(nonneg=1), best + slack * (1 + abs(best)))
    builder.add(near, p[: price.shape[1]], -price)
    builder.minimize_quadratic(p, p, 1.0)
    smallest = solve(builder.build(), settings)
    first, second = np.linalg.norm(np.diff(smallest.x, axis=0), axis=1)
    # A path that runs away can also end where the solver does, so its size must settle too.
    size = np.linalg.norm(smallest.x, axis=1)
    settles = second <= first / 2 + 1e-3 and size[-1] <= 2 * size[0] + 1
    return bool(smallest.has_point.all() and settles)
