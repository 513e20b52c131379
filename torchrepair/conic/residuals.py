"""Check a solver's points and rays against the data, row by row."""

import numpy as np

from ..solvers import Array, ConeData, Solution
from .cones import cones_of
from .scaling import Scaling

# Large terms that cancel excuse a residual only up to this multiple of the data's own size,
# and beyond it only by their rounding error. A point that runs away gains nothing.
_CANCELLATION, _ROUNDING = 1e3, 1e-13
# Levels below which a ray's entries are dropped. The sparsest ray that passes is kept.
_NOISE = (0, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3)


def _allowed(constant: Array, terms: Array, floor: Array, tol: float) -> Array:
    excused = _CANCELLATION * np.maximum(constant.max(1, keepdims=True, initial=0), floor)
    return tol * (floor + constant + np.minimum(terms, excused)) + _ROUNDING * terms


def _worst(residual: Array, allowed: Array) -> Array:
    return (abs(residual) / allowed).max(1, initial=0)


def residual_error(data: ConeData, solution: Solution, tol: float) -> Array:
    """Each point's worst error in equation (7), as a multiple of what `tol` allows."""
    shape, cones, units = data.structure, cones_of(data.structure.dims), Scaling(data)
    with np.errstate(over="ignore", invalid="ignore"):
        x, y = solution.x, cones.project_dual(solution.y)
        s = (data.b - shape.A.dot(data.A, x)) * units.row
        terms = cones.block_max(shape.A.dot(units.A_size, abs(x))) * units.row
        outside = s - cones.project(s)
        error = _worst(outside, _allowed(cones.block_max(abs(units.b)), terms, units.b_floor, tol))

        Px = shape.P.dot(data.P, x)
        dual = Px + shape.A.transposed_dot(data.A, y) + data.c
        terms = shape.A.transposed_dot(units.A_size, abs(y)) + shape.P.dot(abs(data.P), abs(x))
        constant = abs(units.c) + units.col * abs(Px)
        error = np.maximum(
            error,
            _worst(units.col * dual, _allowed(constant, units.col * terms, units.c_floor, tol)),
        )

        b_y = data.b * y if shape.dims.polyhedral else cones.rotate(data.b) * cones.rotate(y)
        terms = np.concatenate([Px * x, data.c * x, b_y], axis=1)
        allowed = tol * (abs(terms).sum(1) + (units.b_floor * units.c_floor)[:, 0])
        error = np.maximum(error, abs(terms.sum(1)) / allowed)
        if not shape.dims.polyhedral:
            # A residual times a large point can hide a gap.
            hidden = abs(dual * x).sum(1) + abs(outside * y / units.row).sum(1)
            error = np.maximum(error, hidden / (10 * allowed))
            error = np.where(_in_curved_cones(data, x, units, tol), error, np.maximum(error, 2))
    return np.where(solution.has_point & np.isfinite(error), error, np.inf)


def _in_curved_cones(data: ConeData, x: Array, units: Scaling, tol: float) -> Array:
    """Each row gives by its own terms only, so that a large row cannot excuse a small one."""
    cones = cones_of(data.structure.dims)
    A, values = cones.rotate_rows(data.structure.A, data.A)
    b, terms = cones.rotate(units.b), A.dot(abs(values), abs(x)) * units.row
    slack = np.where(cones.curved, _allowed(abs(b), terms, units.b_floor, tol), np.inf)
    return cones.contains(np.nan_to_num(b - A.dot(values, x) * units.row), np.nan_to_num(slack))


def is_strictly_feasible(data: ConeData, x: Array) -> Array:
    """Whether x meets linear constraints with no tolerance beyond rounding error."""
    A = data.structure.A
    slack = _ROUNDING * (abs(data.b) + A.dot(abs(data.A), abs(x)))
    return cones_of(data.structure.dims).contains(data.b - A.dot(data.A, x), slack)


def checked_ray(data: ConeData, y: Array) -> Array:
    """Clean up rays that claim infeasibility (y ∈ K*, Aᵀy = 0, bᵀy < 0); zero where they fail.

    Each column's residual is measured against that column's own terms, and each entry's room in
    its cone against that entry. A feasible program whose points are merely huge has rays that
    pass any test on norms, and none that pass this one.
    """
    shape, cones, units = data.structure, cones_of(data.structure.dims), Scaling(data)
    out = np.zeros_like(y)
    if not y.any():
        return out
    A, values = cones.rotate_rows(shape.A, data.A * units.row[:, shape.A.rows])
    b, y = cones.rotate(units.b), cones.rotate(y / units.row)
    y /= np.maximum(abs(y).max(1, keepdims=True), 1e-300)
    allowed = np.full(len(y), 1e-9 if shape.dims.polyhedral else 1e-6)
    for noise in _NOISE:
        ray = np.where(abs(y) > noise, y, 0)
        residual = abs(A.transposed_dot(values, ray))
        fall = -(b * ray).sum(1)
        # To first order, the residual is the same as changing the data by a share this large.
        share = (residual / np.maximum(A.transposed_dot(abs(values), abs(ray)), 1e-300)).max(1)
        valid = (share <= allowed) & (fall > np.maximum(100 * share, 1e-10) * abs(b * ray).sum(1))
        if not shape.dims.polyhedral:
            # Along a curved edge, a weakly infeasible program has near-rays that barely fall.
            fall /= np.maximum((cones.block_max(abs(ray)) * cones.block_max(abs(b))).max(1), 1e-300)
            valid &= (fall > 1e-6) & ((residual * units.col).max(1) <= 1e-7 * fall)
        mapped = cones.map_dual(ray)
        valid &= cones.contains(mapped, 1e-12 * abs(mapped))
        out[valid] = (cones.rotate(ray) * units.row)[valid]
        # An entry may be tiny and needed: dropping it must not make the ray any less exact.
        allowed[valid] = np.clip(10 * share, 1e-14, allowed)[valid]
    return out


def checked_direction(data: ConeData, d: Array) -> Array:
    """The same for rays that claim unboundedness: -Ad ∈ K, Pd = 0, cᵀd < 0."""
    shape, cones, unit = data.structure, cones_of(data.structure.dims), Scaling(data).col
    A, values = cones.rotate_rows(shape.A, data.A)
    size = abs(d / unit)
    out = np.zeros_like(d)
    for noise in _NOISE if d.any() else ():
        ray = np.where(size > noise * size.max(1, keepdims=True), d, 0)
        valid = cones.contains(-A.dot(values, ray), 1e-8 * A.dot(abs(values), abs(ray)))
        valid &= (abs(shape.P.dot(data.P, ray)) <= 1e-8 * shape.P.dot(abs(data.P), abs(ray))).all(1)
        valid &= -(data.c * ray).sum(1) > 1e-7 * abs(data.c * ray).sum(1)
        out[valid] = ray[valid]
    return out
