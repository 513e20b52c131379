"""Slater's condition: an interior point of one system proves that the other has a solution.

See Ben-Tal and Nemirovski, "Lectures on modern convex optimization", the conic duality theorem.
"""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from ..conic.arrays import Floats, Mask
from ..conic.builder import Builder
from ..conic.cones.product import cones_of
from ..conic.data import LINEAR_KINDS, ConeData, ConeDims, Solution
from ..conic.kkt import polish
from ..conic.systems import System, systems_of
from ..solvers import Settings, solve
from ..threads import one_blas_thread
from .residuals import PRECISION


@dataclass(frozen=True)
class _Tolerances:
    """Depths are measured after equilibration, where the data are near 1."""

    # A bound on |p|. Left free, p drifts far out and takes the solver's accuracy with it.
    reach: float = 1e4
    # The dual's bound is at least this multiple of the largest cost, to match a big-M cost.
    reach_over_cost: float = 10.0
    # A point is checked at this fraction of the depth claimed, which leaves the rest for error.
    checked_fraction: float = 0.25
    # Rounding error, relative to the largest entry of a point or a matrix.
    rounding: float = 1e-14
    # A depth counts only if it exceeds this multiple of the point's error.
    depth_over_error: float = 100.0
    # The least depth that counts: a solver's accuracy.
    least_depth: float = 1e-8
    # The least depth of a solution's own x, whose every row has been measured.
    least_own_depth: float = 1e-10
    # The least depth in balanced coordinates, which magnify every error.
    least_balanced_depth: float = 1e-5
    # The accuracy asked of an LP, well under `least_depth`.
    vertex_accuracy: float = 1e-10
    # The most entries of the dense matrix with which a point is projected onto the equations.
    dense_entries: float = 4e6
    # A projection with more operations takes longer than a solve, and is made only if it must be.
    quick_operations: float = 3e6
    # The depth that a Newton step inward aims at: far above any error, yet too short for curvature.
    step_depth: float = 1e-5
    # LSMR's limits for the step inward, which is checked and must cost far less than a solve.
    step_accuracy: float = 1e-3
    step_iterations: int = 100


_TOL = _Tolerances()


class Depth(NamedTuple):
    t: Floats  # (B,); -inf where no point was found
    error: Floats  # (B,); the violation of the point that shows it
    point: Floats  # (B, width)
    multipliers: Floats  # (B, the system's rows)


def depth(
    system: System,
    data: ConeData,
    rows: Mask,
    settings: Settings,
    *,
    reach: Floats | float | None = None,
    margin: Floats | float = 0.0,
    exact: bool = False,
    polished: bool = False,
) -> Depth:
    """The largest t ≤ 1 with H p - margin - t e ∈ K and |p| ≤ reach; e points inward on `rows`."""
    builder = Builder(len(data))
    H = system.matrix(data.values)
    p, at = system.add_to(builder, H)
    t = builder.variables(1)
    inward = system.cones.interior * rows
    builder.add(at, t, -inward)
    builder.add_constant(at, -margin)
    builder.at_most(t, 1.0)
    builder.minimize(t, -1.0)
    if reach is not None:
        for sign in (1, -1):
            builder.add(builder.rows(ConeDims(nonneg=len(p)), 1.0), p, sign / reach)
    found = solve(program := builder.build(), settings)
    if polished:
        found = polish(program, found, deadline=settings.deadline)
    point = np.concatenate([found.x[:, p], np.ones((len(data), 1))], axis=1)
    if exact:
        point = _on_equations(system, H, point)
    s = system.pattern.dot(H, point) - margin - _TOL.checked_fraction * found.x[:, t] * inward
    error = abs(s - system.cones.project(s)).max(1) + _TOL.rounding * abs(point).max(1)
    deepest = np.where(found.has_point, found.x[:, t[0]], -np.inf)
    return Depth(deepest, error, point, found.y[:, builder.position[at]])


def can_correct(system: System) -> bool:
    return system.cones.dims.zero * len(system.equation_columns) <= _TOL.dense_entries


def _is_quick_to_correct(system: System) -> bool:
    short, long = sorted([system.cones.dims.zero, len(system.equation_columns)])
    return short**2 * long <= _TOL.quick_operations


def _on_equations(system: System, H: Floats, point: Floats) -> Floats:
    """The points, projected onto the equations.

    Where those are nearly dependent, a small residual hides a large error.
    """
    if not len(cols := system.equation_columns):
        return point
    zero = system.cones.dims.zero
    pattern = system.pattern
    entries = system.equation_entries
    values = H.take(entries, 1)
    if len(values) > 1 and (values == values[:1]).all():
        values = values[:1]
    equations = np.zeros((len(values), zero, len(cols)))
    equations[:, pattern.rows[entries], np.searchsorted(cols, pattern.cols[entries])] = values
    with one_blas_thread() if _is_quick_to_correct(system) else nullcontext():
        inverse = np.linalg.pinv(equations, rtol=_TOL.rounding)
    point = point.copy()
    point[:, cols] -= (inverse @ pattern.dot(H, point)[:, :zero, None])[..., 0]
    return point


def distance_from_equations(system: System, data: ConeData, point: Floats) -> Floats:
    """How far each point must move to meet the equations; 0 if that would take long to find."""
    if not system.cones.dims.zero or not _is_quick_to_correct(system):
        return np.zeros(len(data))
    return abs(_on_equations(system, system.matrix(data.values), point) - point).max(1)


def deepest_point(
    system: System,
    data: ConeData,
    settings: Settings,
    *,
    exact: bool,
    reach: float = np.inf,
    rows: Mask | None = None,
) -> Depth:
    """The point of moderate size that lies deepest in the nonlinear cones, or in `rows`.

    Its error includes the depth that it gains by missing the linear rows.
    """
    cones = system.cones
    largest_cost = system.is_dual * abs(data.c).max(1, keepdims=True)
    moderate = np.maximum(min(reach, _TOL.reach), _TOL.reach_over_cost * largest_cost)
    rows = cones.nonlinear if rows is None else rows
    found = depth(system, data, rows, settings, reach=moderate, exact=exact)
    H = system.matrix(data.values)
    s = system.pattern.dot(H, found.point)
    missed = np.where(np.arange(cones.size) < cones.dims.zero, abs(s), np.maximum(-s, 0))
    missed += PRECISION * system.pattern.dot(abs(H), abs(found.point))
    gain = (abs(found.multipliers) * missed)[:, ~rows].sum(1)
    return found._replace(error=np.maximum(found.error, gain))


def is_deep(t: Floats, error: Floats) -> Mask:
    return t > np.maximum(_TOL.least_depth, _TOL.depth_over_error * error)


def has_interior(
    system: System, data: ConeData, settings: Settings, *, balanced: bool = False
) -> Mask:
    """Whether a point lies inside every nonlinear cone, by far more than its error."""
    if not len(data) or (balanced and not can_correct(system)):
        return np.zeros(len(data), bool)
    exact = balanced or (not system.is_dual and _is_quick_to_correct(system))
    if not (balanced or system.is_dual) and (domains := _domains(data)):
        linear, signs = domains
        primal = systems_of(linear.structure).primal
        tight = replace(settings, accuracy=_TOL.vertex_accuracy)
        t, error, *_ = deepest_point(primal, linear, tight, exact=exact, rows=signs)
        if (deep := is_deep(t, error)).all():
            return deep
    t, error, *_ = deepest_point(system, data, settings, exact=exact)
    if not balanced:
        return is_deep(t, error)
    return (t > _TOL.least_balanced_depth) & is_deep(t, error / least_coefficient(data))


def _domains(data: ConeData) -> tuple[ConeData, Mask] | None:
    """An LP with the same interior, and its rows that must be positive, if every nonlinear cone is
    the epigraph of an entropy or a logarithm.

    (x, y, z) is inside the exponential cone if y and z are positive and x is low enough, which a
    variable of its own can make it. Solvers fail on thousands of such cones near their apex.
    """
    structure = data.structure
    dims = structure.dims
    if not dims.exp or dims.kinds - LINEAR_KINDS != {"exp"}:
        return None
    A = structure.A
    first = dims.start("exp")
    heads = first + 3 * np.arange(dims.exp)
    is_own = (np.bincount(A.cols, minlength=structure.n) == 1)[A.cols] & (data.A != 0).all(0)
    if not np.isin(heads, A.rows[is_own]).all():
        return None
    builder = Builder(len(data))
    x = builder.variables(structure.n)
    kept = ~np.isin(np.arange(structure.m), heads)
    builder.rows(ConeDims(zero=dims.zero, nonneg=dims.nonneg + 2 * dims.exp), data.b[:, kept])
    at = kept[A.rows]
    builder.add((kept.cumsum() - 1)[A.rows[at]], x[A.cols[at]], -data.A[:, at])
    return builder.build(), np.arange(kept.sum()) >= first


def least_coefficient(data: ConeData) -> Floats:
    """Balancing can shrink a coefficient to below a point's error, which must be judged by it."""
    return np.where(data.A != 0, abs(data.A), 1).min(1, initial=1)


def has_interior_nearby(system: System, data: ConeData, point: Floats) -> Mask:
    """Whether one Newton step takes a nearly feasible point well inside. It often saves a solve."""
    cones = system.cones
    slopes = len(data) * sum(rows.size * cone.size for cone, rows in cones.kinds)
    if slopes > _TOL.dense_entries or not _is_quick_to_correct(system):
        return np.zeros(len(data), bool)
    H = system.matrix(data.values)
    inward = _TOL.step_depth * cones.interior
    point = point.copy()
    point[:, :-1] -= _step_onto_cones(system, H, system.pattern.dot(H, point) - inward)
    point = _on_equations(system, H, point)
    s = system.pattern.dot(H, point) - _TOL.checked_fraction * inward
    rounding = _TOL.rounding * abs(point).max(1, keepdims=True)
    return cones.contains(cones.rotate(s), rounding * (np.arange(cones.size) < cones.dims.zero))


def _step_onto_cones(system: System, H: Floats, v: Floats) -> Floats:
    """The Gauss-Newton step for v - project(v) = 0, with the batch as one sparse system."""
    cones = system.cones
    pattern = system.pattern
    batch = np.arange(len(H))[:, None]
    width = system.width - 1
    varies = pattern.cols < width
    at = batch * cones.size + pattern.rows[varies], batch * width + pattern.cols[varies]
    matrix = sp.csr_array(
        (H[:, varies].ravel(), (at[0].ravel(), at[1].ravel())), shape=(v.size, len(H) * width)
    )
    parts = []
    for cone, rows in cones.kinds:
        blocks = np.eye(cone.size) - cone.jacobian(v[:, rows])
        own = batch[..., None] * cones.size + rows
        entries = np.broadcast_arrays(own[..., None], own[..., None, :], blocks)
        parts.append([each.ravel() for each in entries])
    i, j, values = map(np.concatenate, zip(*parts, strict=True))
    slope = sp.csr_array((values, (i, j)), shape=(v.size, v.size)) @ matrix
    outside = (v - cones.project(v)).ravel()
    step = lsmr(slope, outside, atol=0, btol=_TOL.step_accuracy, maxiter=_TOL.step_iterations)[0]
    return step.reshape(len(H), width)


def lies_inside(data: ConeData, point: Solution) -> Mask:
    """Whether x itself is inside every nonlinear cone, by far more than it could gain there by
    missing the linear rows. Its multipliers give the rate of that exchange."""
    A = data.structure.A
    cones = cones_of(data.structure.dims)
    s = data.b - A.dot(data.A, point.x)
    rounding = PRECISION * (abs(data.b) + A.dot(abs(data.A), abs(point.x)))
    zero = cones.dims.zero
    missed = np.maximum(-s, 0.0) * ~cones.nonlinear
    missed[:, :zero] = abs(s[:, :zero])
    curved_weight = np.maximum(point.y @ (cones.interior * cones.nonlinear), 1.0)
    error = np.vecdot(np.maximum(abs(point.y) / curved_weight[:, None], 1.0), missed + rounding)
    if zero:
        primal = systems_of(data.structure).primal
        error += distance_from_equations(primal, data, primal.point(point))
    depth = np.maximum(_TOL.least_own_depth, _TOL.depth_over_error * error)[:, None]
    return cones.nonlinear_contain(cones.rotate(s - depth * cones.interior), np.zeros(s.shape))


def is_strictly_convex(data: ConeData) -> bool:
    """Whether P is a positive diagonal, which is sufficient and cheap to see."""
    P = data.structure.P
    return P.nnz == data.structure.n and bool((P.rows == P.cols).all() and (data.P > 0).all())


def has_objective(data: ConeData) -> Mask:
    return np.logical_or(data.c.any(1), data.P.any(1))


def meets_slater(data: ConeData, settings: Settings, *, balanced: bool = False) -> Mask:
    """Interior points of both systems prove that both have solutions."""
    primal, dual = systems_of(data.structure)
    proved = has_interior(primal, data, settings, balanced=balanced)
    # With no objective, any feasible x is a solution, with y = 0.
    todo = np.flatnonzero(proved & has_objective(data))
    proved[todo] = has_interior(dual, data.take(todo), settings, balanced=balanced)
    return proved
