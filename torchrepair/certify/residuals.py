"""Check a solver's points against the KKT conditions, row by row.

b - Ax ∈ K,    y ∈ K*,    Px + Aᵀy + c = 0,    xᵀPx + cᵀx + bᵀy = 0
"""

from dataclasses import dataclass

import numpy as np

from ..conic.arrays import Floats, Mask, finite_part, is_any
from ..conic.cones.product import cones_of
from ..conic.data import ConeData, Solution
from ..conic.scaling.equilibration import Equilibration

TOLERANCE = 1e-7  # the default `tol`: ten times what interior-point solvers promise
ROUNDING = 1e-13  # the error of a sum whose terms cancel, relative to those terms
PRECISION = 1e-16  # the error of any sum in float64, relative to its terms


@dataclass(frozen=True)
class _Tolerances:
    # Terms that cancel excuse a residual only up to this multiple of the data's size, so that a
    # point gains nothing by diverging.
    cancellation: float = 1e3
    # Multipliers can diverge along a ray of redundant rows, and their rounding error would then
    # excuse any x. So that error is capped at this fraction of the objective's gradient.
    dual_rounding: float = 1e-4
    # A residual times a large point can hide a duality gap. The sum of those products overstates
    # the gap, so it may reach this multiple of the allowed gap.
    hidden_gap: float = 10.0
    # The error that is reported for a point just outside a nonlinear cone. An error over 1 fails.
    outside_cone: float = 2.0


_TOL = _Tolerances()


def allowed_error(
    constant: Floats, terms: Floats, scale: Floats, tol: float, most_rounding: float | None = None
) -> Floats:
    """The residual that each row may have, (B, m): about tol (scale + constant + terms).

    Args:
        constant: The size of each row's constant.
        terms: The sum of the sizes of each row's other terms.
        scale: (B, 1). The absolute tolerance is `tol` times it.
        tol: The relative tolerance.
        most_rounding: A cap on the allowance for rounding, as a fraction of the data's size.
    """
    size = np.maximum(constant.max(1, keepdims=True, initial=0), scale)
    rounding = ROUNDING * terms
    if most_rounding:
        rounding = np.minimum(rounding, most_rounding * size)
    return tol * (scale + constant + np.minimum(terms, _TOL.cancellation * size)) + rounding


def _worst(residual: Floats, allowed: Floats) -> Floats:
    return (abs(residual) / allowed).max(1, initial=0)


def residual_error(data: ConeData, solution: Solution, tol: float) -> Floats:
    """Each point's worst error in the KKT conditions, as a multiple of what `tol` allows; (B,)."""
    if not is_any(has_point := solution.has_point):
        return np.full(len(data), np.inf)
    A = data.structure.A
    P = data.structure.P
    dims = data.structure.dims
    cones = cones_of(dims)
    scaling = Equilibration(data)
    with np.errstate(over="ignore", invalid="ignore"):
        x = solution.x
        y = cones.project_dual(solution.y)

        # b - Ax ∈ K
        s = (data.b - A.dot(data.A, x)) * scaling.row
        terms = cones.block_max(A.dot(scaling.A_size, abs(x))) * scaling.row
        outside = s - cones.project(s)
        primal_allowed = allowed_error(cones.block_max(abs(scaling.b)), terms, scaling.b_scale, tol)
        error = _worst(outside, primal_allowed)

        # Px + Aᵀy + c = 0
        Px = P.dot(data.P, x)
        dual = Px + A.transposed_dot(data.A, y) + data.c
        terms = scaling.col * (
            A.transposed_dot(scaling.A_size, abs(y)) + P.dot(abs(data.P), abs(x))
        )
        constant = abs(scaling.c) + scaling.col * abs(Px)
        allowed = allowed_error(constant, terms, scaling.c_scale, tol, _TOL.dual_rounding)
        # A sum of huge terms can come out as zero, though it is not.
        error = np.maximum(error, _worst(scaling.col * abs(dual) + PRECISION * terms, allowed))

        # xᵀPx + cᵀx + bᵀy = 0
        b_y = data.b * y if dims.polyhedral else cones.rotate(data.b) * cones.rotate(y)
        terms = np.concatenate([Px * x, data.c * x, b_y], axis=1)
        sizes = abs(terms)
        scale = (scaling.b_scale * scaling.c_scale)[:, 0]
        allowed = tol * (sizes.sum(1) + scale)
        error = np.maximum(error, abs(terms.sum(1)) / allowed)

        # Large multipliers on tight rows cancel in bᵀy, and excuse none on a row with slack.
        own = _TOL.cancellation * tol * (sizes[:, : 2 * x.shape[1]].sum(1) + scale)
        if is_any(allowed > own):
            slack = np.maximum(s - primal_allowed, 0.0) * ~cones.nonlinear
            error = np.maximum(error, np.vecdot(slack, abs(y) / scaling.row) / own)

        if not dims.polyhedral:
            hidden = np.vecdot(abs(dual), abs(x)) + np.vecdot(abs(outside), abs(y) / scaling.row)
            error = np.maximum(error, hidden / (_TOL.hidden_gap * allowed))
            inside = _in_nonlinear_cones(data, x, scaling, tol)
            error = np.where(inside, error, np.maximum(error, _TOL.outside_cone))
    return np.where(has_point & np.isfinite(error), error, np.inf)


def _in_nonlinear_cones(data: ConeData, x: Floats, scaling: Equilibration, tol: float) -> Mask:
    """Each row's tolerance is relative to its own terms, so no large row excuses a small one."""
    cones = cones_of(data.structure.dims)
    A, values = cones.rotate_rows(data.structure.A, data.A)
    b = cones.rotate(scaling.b)
    terms = A.dot(abs(values), abs(x)) * scaling.row
    slack = finite_part(allowed_error(abs(b), terms, scaling.b_scale, tol))
    s = finite_part(b - A.dot(values, x) * scaling.row)  # an overflow has failed the first test
    return cones.nonlinear_contain(s, slack)
