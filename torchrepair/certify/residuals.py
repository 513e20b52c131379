"""Check a solver's points against the data, row by row."""

from dataclasses import dataclass

import numpy as np

from ..conic.arrays import Floats, Mask, finite_part, is_any
from ..conic.cones.product import cones_of
from ..conic.data import ConeData, Solution
from ..conic.scaling.equilibration import Equilibration

TOLERANCE = 1e-7  # the default `tol`: ten times what interior-point solvers promise
ROUNDING = 1e-13  # the share of a sum's terms that is lost when they cancel
PRECISION = 1e-16  # the share of its terms by which float64 can miss any sum


@dataclass(frozen=True)
class _Tolerances:
    # Large terms that cancel excuse a residual only up to this multiple of the data's own size,
    # so that a point gains nothing by running away. Beyond that, only their rounding error does.
    cancellation: float = 1e3
    # Multipliers can run away along a ray of redundant rows, and their rounding error would then
    # excuse any x. So it counts only up to this share of the objective's slope.
    dual_rounding: float = 1e-4
    # A residual times a large point can hide a gap. The sum of those products overstates it, and
    # so may be this many times the gap that is allowed.
    hidden_gap: float = 10.0
    # The error of a point outside a nonlinear cone: a failure, though a near one.
    outside_cone: float = 2.0


_TOL = _Tolerances()


def allowed_error(
    constant: Floats, terms: Floats, floor: Floats, tol: float, most_rounding: float | None = None
) -> Floats:
    """`most_rounding` is a share of the data's own size."""
    size = np.maximum(constant.max(1, keepdims=True, initial=0), floor)
    rounding = ROUNDING * terms
    if most_rounding:
        rounding = np.minimum(rounding, most_rounding * size)
    return tol * (floor + constant + np.minimum(terms, _TOL.cancellation * size)) + rounding


def _worst(residual: Floats, allowed: Floats) -> Floats:
    return (abs(residual) / allowed).max(1, initial=0)


def residual_error(data: ConeData, solution: Solution, tol: float) -> Floats:
    """Each point's worst error in equation (7), as a multiple of what `tol` allows; (B,)."""
    if not is_any(has_point := solution.has_point):
        return np.full(len(data), np.inf)
    A = data.structure.A
    P = data.structure.P
    dims = data.structure.dims
    cones = cones_of(dims)
    units = Equilibration(data)
    with np.errstate(over="ignore", invalid="ignore"):
        x = solution.x
        y = cones.project_dual(solution.y)

        # b - Ax ∈ K
        s = (data.b - A.dot(data.A, x)) * units.row
        terms = cones.block_max(A.dot(units.A_size, abs(x))) * units.row
        outside = s - cones.project(s)
        give = allowed_error(cones.block_max(abs(units.b)), terms, units.b_scale, tol)
        error = _worst(outside, give)

        # Px + Aᵀy + c = 0
        Px = P.dot(data.P, x)
        dual = Px + A.transposed_dot(data.A, y) + data.c
        terms = units.col * (A.transposed_dot(units.A_size, abs(y)) + P.dot(abs(data.P), abs(x)))
        constant = abs(units.c) + units.col * abs(Px)
        allowed = allowed_error(constant, terms, units.c_scale, tol, _TOL.dual_rounding)
        # A sum of huge terms can come out as zero, though it is not.
        error = np.maximum(error, _worst(units.col * abs(dual) + PRECISION * terms, allowed))

        # xᵀPx + cᵀx + bᵀy = 0
        b_y = data.b * y if dims.polyhedral else cones.rotate(data.b) * cones.rotate(y)
        terms = np.concatenate([Px * x, data.c * x, b_y], axis=1)
        sizes = abs(terms)
        floor = (units.b_scale * units.c_scale)[:, 0]
        allowed = tol * (sizes.sum(1) + floor)
        error = np.maximum(error, abs(terms.sum(1)) / allowed)

        # Large multipliers on tight rows cancel in bᵀy, and excuse none on a row with slack.
        own = _TOL.cancellation * tol * (sizes[:, : 2 * x.shape[1]].sum(1) + floor)
        if is_any(allowed > own):
            slack = np.maximum(s - give, 0.0) * ~cones.nonlinear
            error = np.maximum(error, np.vecdot(slack, abs(y) / units.row) / own)

        if not dims.polyhedral:
            hidden = np.vecdot(abs(dual), abs(x)) + np.vecdot(abs(outside), abs(y) / units.row)
            error = np.maximum(error, hidden / (_TOL.hidden_gap * allowed))
            inside = _in_nonlinear_cones(data, x, units, tol)
            error = np.where(inside, error, np.maximum(error, _TOL.outside_cone))
    return np.where(has_point & np.isfinite(error), error, np.inf)


def _in_nonlinear_cones(data: ConeData, x: Floats, units: Equilibration, tol: float) -> Mask:
    """Each row gives by its own terms only, so that a large row cannot excuse a small one."""
    cones = cones_of(data.structure.dims)
    A, values = cones.rotate_rows(data.structure.A, data.A)
    b = cones.rotate(units.b)
    terms = A.dot(abs(values), abs(x)) * units.row
    slack = finite_part(allowed_error(abs(b), terms, units.b_scale, tol))
    s = finite_part(b - A.dot(values, x) * units.row)  # an overflow has failed the first test
    return cones.nonlinear_contain(s, slack)
