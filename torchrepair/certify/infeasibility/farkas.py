"""Find the Farkas rays that prove a program infeasible or unbounded. `rays` checks them.

For linear rows, the ray is the multiplier of the elastic LP

    minimize t  subject to  b - Ax + t e ∈ K,  t ≥ 0,

which is always feasible, so the solver can presolve it. At a vertex, the ray's support is an IIS
(Gleeson and Ryan, "Identifying minimally infeasible subsystems of inequalities", 1990).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...conic.arrays import Floats, Mask
from ...conic.builder import Builder, restrict
from ...conic.cones.product import cones_of
from ...conic.data import ConeData, Solution, Status
from ...conic.scaling.balance import Balanced
from ...conic.scaling.equilibration import Equilibration
from ...conic.systems import feasibility_program, systems_of
from ...log import log
from ...solvers import (
    FEW_PIVOTS,
    RAY_TOL,
    Algorithm,
    BackEnd,
    Settings,
    back_ends,
    solve,
    solve_with,
)
from ..interior import depth
from ..residuals import TOLERANCE, residual_error
from .rays import RAY_ACCURACY, checked_direction, checked_ray, checked_vertex_ray


@dataclass(frozen=True)
class _Tolerances:
    # An LP with more than `tight_rows` rows is solved to `loose_accuracy`, as `RAY_ACCURACY` takes
    # ten times as long there. A vertex is exact anyway.
    tight_rows: int = 2000
    loose_accuracy: float = 1e-9
    # The price of t at the tight and at the loose accuracy. HiGHS's tolerance on multipliers is
    # absolute, and these prices make it 1e-12 of their size. It fails at much less.
    prices: tuple[float, float] = (1e2, 1e5)
    # A ray's tail is the rows whose multipliers are under this fraction of the largest.
    tail: float = 1e-6
    # A ray that passes the check keeps its tail if that is under this fraction of its rows.
    short_tail: float = 0.1
    # Rows of one or two entries are tried first if they hold under this fraction of all entries.
    short_fraction: float = 0.5
    # A point whose error is under this fraction of the certificate's tolerance rules out a ray.
    feasible_error: float = 1e-2
    # The back ends to ask, beside a simplex method. Any more would be first-order, with rough rays.
    back_ends: int = 2
    # The fraction of the time left that a simplex method gets. After that, a denser ray must do.
    simplex_time: float = 0.6


_TOL = _Tolerances()


def vertex_ray(
    data: ConeData, settings: Settings, prices: Floats | float, *, soft_bounds: bool
) -> Floats:
    """A checked ray (1, m) of one LP, or zeros. It avoids the inequalities with high `prices`.

    Bounds on one variable are priced only with `soft_bounds`, which takes longer.
    """
    scaling = Equilibration(data)
    return _checked(scaling.data, settings, prices, soft_bounds=soft_bounds).y * scaling.y_unit


def _elastic_solution(data: ConeData, settings: Settings) -> Solution:
    """For scaled programs: the points that violate them least, with checked rays or zeros as y."""
    if len(data) == 1 and (rows := _short_rows(data)).any():
        found = Solution.failed(data.structure, 1)
        found.y[:, rows] = _checked(restrict(data, rows), settings, 1.0, soft_bounds=False).y
        if found.y.any():
            return found
    return _checked(data, settings, 1.0, soft_bounds=False)


def _short_rows(data: ConeData) -> Mask:
    """Marks bounds that cross, or else rows of two entries with their variables' bounds.

    Many modelling errors lie in these rows, and are found without a solve of the whole program.
    None is marked if they are a large part of it, or if they plainly hold.
    """
    A = data.structure.A
    start = _within_bounds(data)
    length = np.diff(A.by_row.offsets)
    rows = start.is_crossed[0] if start.is_crossed.any() else length == 2
    rows[A.rows[(length == 1)[A.rows] & np.isin(A.cols, A.cols[rows[A.rows]])]] = True
    is_small = length[rows].sum() < _TOL.short_fraction * A.nnz
    excess = (A.dot(data.A, start.x) - data.b)[0]
    excess[: data.structure.dims.zero] = abs(excess[: data.structure.dims.zero])
    return rows & (is_small and (excess[rows] > 0).any())


def _checked(
    data: ConeData, settings: Settings, prices: Floats | float, *, soft_bounds: bool
) -> Solution:
    found = _least_violation(data, settings, prices, soft_bounds=soft_bounds)
    for i in np.flatnonzero(found.y.any(1)):
        found.y[i] = _checked_without_tail(data.take(np.array([i])), found.y[i], settings)
    return found


def _checked_without_tail(data: ConeData, y: Floats, settings: Settings) -> Floats:
    """HiGHS rounds multipliers under 1e-14 to zero, which spoils a ray with a long tail."""
    is_large = abs(y) > _TOL.tail * abs(y).max()
    tail = np.count_nonzero(y[~is_large])
    if tail < _TOL.short_tail * np.count_nonzero(y):
        ray = checked_vertex_ray(data, y)
        return ray if ray.any() or not tail else _ray_near(data, is_large, settings)
    ray = _ray_near(data, is_large, settings)
    return ray if ray.any() else checked_vertex_ray(data, y)


def _ray_near(data: ConeData, is_large: Mask, settings: Settings) -> Floats:
    """A checked ray of the rows with large multipliers, and the inequalities on their variables.

    Through a network, multipliers fade with distance until no solver has their digits. The
    inequalities at the edge of the large ones can replace that tail, in a far smaller conflict.
    """
    A = data.structure.A
    is_equation = np.arange(len(is_large)) < data.structure.dims.zero
    # A variable in no equation, such as the bound on a flow's size, leads no further.
    is_outside = np.isin(np.arange(A.shape[1]), A.cols[is_equation[A.rows]])
    is_outside[A.cols[is_large[A.rows]]] = False
    is_within = np.bincount(A.rows[is_outside[A.cols]], minlength=len(is_large)) == 0
    rows = is_large | (is_within & ~is_equation)
    part = restrict(data, rows)
    ray = np.zeros(len(rows))
    ray[rows] = checked_vertex_ray(
        part, _least_violation(part, settings, 1.0, soft_bounds=False).y[0]
    )
    return ray


def _least_violation(
    data: ConeData, settings: Settings, prices: Floats | float, *, soft_bounds: bool
) -> Solution:
    structure = data.structure
    A = structure.A
    start, is_bound, _ = _within_bounds(data)
    violation = A.dot(data.A, start) - data.b
    is_equation = np.arange(structure.m) < structure.dims.zero
    direction = np.maximum(violation, 0) + prices
    if not soft_bounds:
        direction[is_bound] = 0
    direction = np.where(is_equation, np.where(is_bound, 0, violation), direction)

    builder = Builder(len(data))
    x = builder.variables(structure.n)
    t = builder.nonnegative(1)  # at 1, the start meets every row
    rows = builder.rows(structure.dims, data.b)
    builder.add(rows[A.rows], x[A.cols], -data.A)
    builder.add(rows, t, direction)
    is_large = structure.m > _TOL.tight_rows
    builder.minimize(t, _TOL.prices[is_large])
    accuracy = _TOL.loose_accuracy if is_large else RAY_ACCURACY
    found = solve_with(FEW_PIVOTS, builder.build(), replace(settings, accuracy=accuracy))
    return Solution(found.x[:, x], found.y[:, builder.position[rows]], found.status)


class _Start(NamedTuple):
    x: Floats  # the point nearest to 0 within the bounds, which are the rows of one entry
    is_met: Mask  # the bounds that x meets
    is_crossed: Mask  # the bounds that leave their variable no value


def _within_bounds(data: ConeData) -> _Start:
    A = data.structure.A
    is_bound = (np.diff(A.by_row.offsets) == 1)[A.rows] & (data.A != 0)
    bound = data.b[:, A.rows] / np.where(is_bound, data.A, 1)
    is_equation = A.rows < data.structure.dims.zero
    lower = A.by_col.max(np.where(is_bound & (is_equation | (data.A < 0)), bound, -np.inf))
    upper = -A.by_col.max(np.where(is_bound & (is_equation | (data.A > 0)), -bound, -np.inf))
    has_room = (lower <= upper)[:, A.cols]
    marks = (A.by_row.sum(1.0 * (is_bound & each)) > 0 for each in (has_room, ~has_room))
    return _Start(np.minimum(np.maximum(0, lower), upper), *marks)


def infeasibility_proof(data: ConeData, settings: Settings) -> Floats:
    """A checked ray (B, m) for each element that is proved infeasible; zeros for the others."""
    proof = np.zeros_like(data.b)
    nonlinear = cones_of(data.structure.dims).nonlinear
    # A conflict among the linear rows alone has a cleaner ray.
    for rows in (~nonlinear, np.ones_like(nonlinear))[: 1 + nonlinear.any()]:
        if rows.any() and settings.seconds_left and len(todo := np.flatnonzero(~proof.any(1))):
            scaling = Equilibration(restrict(data.take(todo), rows))
            proof[np.ix_(todo, rows)] = _rays(scaling.data, settings) * scaling.y_unit
    return proof


def first_ray(data: ConeData, settings: Settings) -> Floats:
    """Checked rays (B, m) from one solve, with no retry of a ray that fails; or zeros."""
    scaling = Equilibration(data)
    found = solve(scaling.data, _for_rays(settings))
    return checked_ray(scaling.data, _as_ray(found).y) * scaling.y_unit


def _for_rays(settings: Settings) -> Settings:
    return replace(settings, ray_tol=RAY_TOL, accuracy=RAY_ACCURACY, quickest=False)


def _rays(data: ConeData, settings: Settings) -> Floats:
    settings = _for_rays(settings)
    rays = np.zeros_like(data.b)
    todo = np.arange(len(data))
    is_lp = data.structure.is_lp
    for back_end in back_ends(data.structure, settings.solver)[: _TOL.back_ends + is_lp]:
        part = data.take(todo)
        if back_end.algorithm is Algorithm.SIMPLEX:
            found = _elastic_solution(part, settings.with_time_fraction(_TOL.simplex_time))
        else:
            found = _as_ray(point_or_ray(back_end, part, settings))
        rays[todo] = checked_ray(part, found.y)
        rough = (found.status == Status.INFEASIBLE) & ~rays[todo].any(1) & (not is_lp)
        for i in np.flatnonzero(rough)[:, None]:
            rays[todo[i]] = _balanced_ray(back_end, part.take(i), found.take(i), settings)
        error = residual_error(part, replace(found, y=0 * found.y), TOLERANCE)
        todo = todo[~rays[todo].any(1) & (error > _TOL.feasible_error)]
        if not len(todo) or not settings.seconds_left:
            break
    return rays


def _balanced_ray(back_end: BackEnd, data: ConeData, rough: Solution, settings: Settings) -> Floats:
    log.debug("retry: balanced around a ray that did not pass")
    balanced = Balanced(data, rough)
    again = _as_ray(solve_with(back_end, balanced.data, settings))
    return balanced.undo(replace(again, y=checked_ray(balanced.data, again.y))).y


def unboundedness_proof(data: ConeData, settings: Settings) -> Floats:
    """A checked improving direction for each element whose dual is proved infeasible."""
    if not settings.seconds_left:
        return np.zeros_like(data.c)
    scaling = Equilibration(data)
    dual = feasibility_program(systems_of(data.structure).dual, scaling.data)
    ray = infeasibility_proof(dual, settings)[:, : data.structure.n]
    return checked_direction(data, ray * scaling.x_unit)


def _as_ray(found: Solution) -> Solution:
    found.y[found.has_point] = 0
    return found


def point_or_ray(back_end: BackEnd, data: ConeData, settings: Settings) -> Solution:
    """A feasible point or a Farkas ray, unchecked, of programs with no objective.

    Solvers fail where a nonlinear cone is only just met or missed. The deepest point is then still
    well defined, and if its depth is negative, its multipliers are a ray.
    """
    found = solve_with(back_end, data, settings)
    at = np.flatnonzero(~np.isin(found.status, [Status.SOLVED, Status.INFEASIBLE]))
    if len(at) and settings.seconds_left and not data.structure.dims.polyhedral:
        primal = systems_of(data.structure).primal
        scaling = Equilibration(data.take(at))
        t, _, point, y = depth(
            primal, scaling.data, primal.cones.nonlinear, settings, polished=True
        )
        status = np.where(t < 0, Status.INFEASIBLE, Status.SOLVED)
        ray = primal.cones.project_dual(y * (t < 0)[:, None])
        deepest = scaling.undo(Solution(point[:, :-1], ray, status))
        known = np.flatnonzero(np.isfinite(t) & (abs(t) > TOLERANCE))
        found.put(at[known], deepest.take(known))
    return found
