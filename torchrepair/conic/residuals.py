"""Check a solver's points and rays against the data, row by row."""

import numpy as np

from ..solvers import Array, ConeData, Solution
from .cones import cones_of
from .scaling import Scaling

# Large terms that cancel excuse a residual only up to this multiple of the data's own size,
# and beyond it only by their rounding error. A point that runs away gains nothing.
_CANCELLATION, _ROUNDING = 1e3, 1e-13


def _relative(residual: Array, constant: Array, terms: Array, floor: Array) -> Array:
    excused = _CANCELLATION * np.maximum(constant.max(1, keepdims=True, initial=0), floor)
    scale = floor + constant + np.minimum(terms, excused)
    return (np.maximum(residual - _ROUNDING * terms, 0) / scale).max(1, initial=0)


def residual_error(data: ConeData, solution: Solution) -> Array:
    """The largest relative error of each point in the optimality conditions, equation (7)."""
    shape, cones, units = data.structure, cones_of(data.structure.dims), Scaling(data)
    with np.errstate(over="ignore", invalid="ignore"):
        x, y = solution.x, cones.project_dual(solution.y)
        s = data.b - shape.A.dot(data.A, x)
        primal = _relative(
            units.row * abs(s - cones.project(s)),
            cones.block_max(abs(units.b)),
            units.row * cones.block_max(shape.A.dot(units.A_size, abs(x))),
            units.b_floor,
        )
        Px = shape.P.dot(data.P, x)
        dual = _relative(
            units.col * abs(Px + shape.A.transposed_dot(data.A, y) + data.c),
            abs(units.c) + units.col * abs(Px),
            units.col
            * (shape.A.transposed_dot(units.A_size, abs(y)) + shape.P.dot(abs(data.P), abs(x))),
            units.c_floor,
        )
        terms = np.concatenate([Px * x, data.c * x, data.b * y], axis=1)
        gap = abs(terms.sum(1)) / (abs(terms).sum(1) + (units.b_floor * units.c_floor)[:, 0])
        error = np.maximum(np.maximum(primal, dual), gap)
    return np.where(solution.has_point & np.isfinite(error), error, np.inf)


def checked_ray(data: ConeData, y: Array) -> Array:
    """Clean up rays that claim infeasibility (y ∈ K*, Aᵀy = 0, bᵀy < 0); zero where they fail.

    Each column's residual is measured against that column's own terms. A feasible program whose
    points are merely huge has rays that pass any test on norms, and none that pass this one.
    """
    shape, cones, units = data.structure, cones_of(data.structure.dims), Scaling(data)
    y = y / units.row
    y = y / np.maximum(abs(y).max(1, keepdims=True, initial=0), 1e-300)
    out = np.zeros_like(y)
    for noise in (0, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5):  # the sparsest that passes is kept
        unit_ray = np.where(abs(y) > noise, y, 0)
        outside = abs(cones.project_dual(unit_ray) - unit_ray)
        ray = unit_ray * units.row
        residual = abs(shape.A.transposed_dot(data.A, ray))
        terms = shape.A.transposed_dot(units.A_size, cones.block_max(abs(ray)))
        # A curved cone has near-rays along its edge, so there the whole block sets the scale.
        size = (cones.block_max(abs(unit_ray)) * cones.block_max(abs(units.b))).max(1, initial=0)
        gap = -(data.b * ray).sum(1) / np.maximum(size, 1e-300)
        error = np.maximum((residual * units.col).max(1, initial=0), outside.max(1, initial=0))
        valid = (residual <= 1e-6 * terms).all(1) & (
            outside <= 1e-6 * cones.block_max(abs(unit_ray))
        ).all(1)
        if shape.dims.polyhedral:
            valid &= (gap > 1e-10) & (error <= 1e-4 * gap)
        else:
            valid &= (gap > 1e-6) & (error <= 1e-6 * gap)
        out[valid] = ray[valid]
    return out
