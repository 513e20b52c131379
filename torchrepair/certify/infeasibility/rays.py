"""Check the rays that claim a program is infeasible or unbounded.

By the theorem of alternatives (Farkas's lemma; Boyd and Vandenberghe, "Convex optimization",
section 5.8), an exact ray is a proof. These checks say how near to exact one must be.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...conic.arrays import Floats, Mask, divisor
from ...conic.cones.product import cones_of
from ...conic.data import ConeData, Solution, Status
from ...conic.scaling.equilibration import Equilibration

# A ray's entries under these fractions of its largest are dropped in turn.
# The sparsest ray that passes is kept.
_NOISE_LEVELS = (0, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3)


@dataclass(frozen=True)
class _FarkasTolerances:
    """A ray's backward error is the largest |Aᵀy| / |A|ᵀ|y|, and its fall is -bᵀy."""

    # The backward error allowed on linear rows, where a ray can be all but exact.
    linear_rtol: float = 1e-9
    # The backward error allowed on nonlinear cones, where solvers give fewer digits.
    nonlinear_rtol: float = 1e-6
    # The fall, relative to its terms, must be this multiple of the backward error, so that the
    # residual cannot explain it.
    fall_over_error: float = 100.0
    # The least fall, relative to its terms, that rounding cannot explain.
    least_fall: float = 1e-10
    # The least fall on nonlinear cones, relative to the largest block's terms. A weakly infeasible
    # program has near-rays along a cone's boundary, which fall by less.
    nonlinear_fall: float = 1e-6
    # The largest equilibrated residual on nonlinear cones, relative to the fall. It too refuses
    # the near-rays of a weakly infeasible program.
    residual_over_fall: float = 1e-7
    # An entry may be outside its cone by this fraction of itself: the rounding of a rotation.
    membership: float = 1e-12
    # A tiny entry may be needed, so dropping entries may raise the backward error by this factor.
    sparser_growth: float = 10.0
    # A backward error under this level is rounding, and a sparser ray may always have it.
    exact_rtol: float = 1e-14


@dataclass(frozen=True)
class _DirectionTolerances:
    # The backward error allowed in -Ad ∈ K and Pd = 0: a solver's accuracy.
    residual: float = 1e-8
    # The least -cᵀd, relative to its terms: ten times what the residual could explain.
    least_fall: float = 1e-7


_FARKAS = _FarkasTolerances()
RAY_ACCURACY = _FARKAS.linear_rtol / 10  # to ask of a solver, so that its ray passes with room
_DIRECTION = _DirectionTolerances()


def _ever_sparser(ray: Floats, size: Floats) -> Iterator[Floats]:
    count = -1
    for noise in _NOISE_LEVELS:
        kept = size > noise * size.max(1, keepdims=True)
        if count != (count := int(kept.sum())):
            yield np.where(kept, ray, 0)


def checked_ray(data: ConeData, y: Floats) -> Floats:
    """Clean up rays that claim infeasibility (y ∈ K*, Aᵀy = 0, bᵀy < 0); zero where they fail.

    Each column's residual is measured against that column's own terms, and each entry's place in
    its cone against that entry. A feasible program whose points are merely huge has rays that
    pass any test on norms, and none that pass this one.
    """
    structure = data.structure
    out = np.zeros_like(y)
    if not y.any():
        return out
    cones = cones_of(structure.dims)
    scaling = Equilibration(data)
    linear = structure.dims.polyhedral
    A, values = cones.rotate_rows(structure.A, data.A * scaling.row[:, structure.A.rows])
    b = cones.rotate(scaling.b)
    y = cones.rotate(y / scaling.row)
    y /= divisor(abs(y).max(1, keepdims=True))
    allowed = np.full(len(y), _FARKAS.linear_rtol if linear else _FARKAS.nonlinear_rtol)
    for ray in _ever_sparser(y, abs(y)):
        residual = abs(A.transposed_dot(values, ray))
        fall = -(b * ray).sum(1)
        error = (residual / divisor(A.transposed_dot(abs(values), abs(ray)))).max(1)
        needed = np.maximum(_FARKAS.fall_over_error * error, _FARKAS.least_fall)
        valid = (error <= allowed) & (fall > needed * abs(b * ray).sum(1))
        if not linear:
            fall /= divisor((cones.block_max(abs(ray)) * cones.block_max(abs(b))).max(1))
            valid &= fall > _FARKAS.nonlinear_fall
            valid &= (residual * scaling.col).max(1) <= _FARKAS.residual_over_fall * fall
        mapped = cones.map_dual(ray)
        valid &= cones.contains(mapped, _FARKAS.membership * abs(mapped))
        out[valid] = (cones.rotate(ray) * scaling.row)[valid]
        tighter = np.clip(_FARKAS.sparser_growth * error, _FARKAS.exact_rtol, allowed)
        allowed[valid] = tighter[valid]
    return out


def checked_vertex_ray(data: ConeData, y: Floats) -> Floats:
    """`checked_ray` for one ray (m,) of a simplex method, which leaves tiny entries negative."""
    return checked_ray(data, cones_of(data.structure.dims).project_dual(y[None]))[0]


def checked_direction(data: ConeData, d: Floats) -> Floats:
    """Clean up rays that claim unboundedness (-Ad ∈ K, Pd = 0, cᵀd < 0); zero where they fail."""
    if not d.any():
        return np.zeros_like(d)
    P = data.structure.P
    cones = cones_of(data.structure.dims)
    tol = _DIRECTION
    A, values = cones.rotate_rows(data.structure.A, data.A)
    size = abs(d / Equilibration(data).col)
    out = np.zeros_like(d)
    for ray in _ever_sparser(d, size):
        valid = cones.contains(-A.dot(values, ray), tol.residual * A.dot(abs(values), abs(ray)))
        valid &= (abs(P.dot(data.P, ray)) <= tol.residual * P.dot(abs(data.P), abs(ray))).all(1)
        valid &= -(data.c * ray).sum(1) > tol.least_fall * abs(data.c * ray).sum(1)
        out[valid] = ray[valid]
    return out


def claim_is_proved(data: ConeData, solution: Solution) -> Mask:
    """Where a solver says "infeasible" or "unbounded", and its own ray bears that out."""
    status = solution.status[:, None]
    infeasible = checked_ray(data, solution.y * (status == Status.INFEASIBLE)).any(1)
    unbounded = checked_direction(data, solution.x * (status == Status.UNBOUNDED)).any(1)
    return np.logical_or(infeasible, unbounded)
