"""A Farkas ray of linear rows, from the multipliers of an LP that lets them be violated.

All rows give along one direction, by as little as they can. At a vertex of that LP, the multipliers
are the ray of an irreducible conflict (Gleeson and Ryan, "Identifying minimally infeasible
subsystems of inequalities", 1990). It is always feasible, so the solver can presolve it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..conic.builder import Builder
from ..conic.restrict import restrict
from ..conic.scaling import Scaling
from ..core.arrays import Floats, Mask
from ..core.cone_data import ConeData, Solution
from ..solvers import Settings, back_ends, solve_with
from .rays import checked_vertex_ray


@dataclass(frozen=True)
class _Tolerances:
    # A ray must be ten times as exact as `checked_ray` asks of linear rows.
    accuracy: float = 1e-10
    # But with more rows, so tight a tolerance takes ten times as long. A vertex is exact anyway.
    tight_rows: int = 2000
    loose_accuracy: float = 1e-9
    # HiGHS's tolerance on multipliers is absolute. This price makes them large beside it.
    price: float = 1e5
    # A row whose multiplier is a smaller share of the largest is in the ray's tail.
    tail: float = 1e-6


_TOL = _Tolerances()


def vertex_ray(
    data: ConeData, settings: Settings, prices: Floats | float, *, soft_bounds: bool
) -> Floats:
    """A checked ray (1, m) of one program, or zeros. It avoids the inequalities with high `prices`.

    Bounds on one variable have none unless they are soft, which takes longer.
    """
    scaling = Scaling(data)
    return (
        elastic_solution(scaling.data, settings, prices, soft_bounds=soft_bounds).y * scaling.y_unit
    )


def elastic_solution(
    data: ConeData, settings: Settings, prices: Floats | float = 1.0, *, soft_bounds: bool = False
) -> Solution:
    """For scaled programs: the points that violate them least, with checked rays or zeros as y."""
    found = _least_violation(data, settings, prices, soft_bounds=soft_bounds)
    for i in np.flatnonzero(found.y.any(1)):
        one = data.take(np.array([i]))
        shorter = _without_tail(one, found.y[i], settings)
        found.y[i] = shorter if shorter.any() else checked_vertex_ray(one, found.y[i])
    return found


def _without_tail(data: ConeData, y: Floats, settings: Settings) -> Floats:
    """Through a network, multipliers fade with distance until no solver has their digits. The
    inequalities at the edge of the rest can take their place, in a far smaller conflict."""
    A = data.structure.A
    is_large = abs(y) > _TOL.tail * abs(y).max()
    ray = np.zeros(len(y))
    is_equation = np.arange(len(y)) < data.structure.dims.zero
    if y[~is_large].any():
        # A variable in no equation, such as the bound on a flow's size, leads no further.
        is_outside = np.isin(np.arange(A.shape[1]), A.cols[is_equation[A.rows]])
        is_outside[A.cols[is_large[A.rows]]] = False
        is_within = np.bincount(A.rows[is_outside[A.cols]], minlength=len(y)) == 0
        rows = is_large | (is_within & ~is_equation)
        part = restrict(data, rows)
        found = _least_violation(part, settings, 1.0, soft_bounds=False)
        ray[rows] = checked_vertex_ray(part, found.y[0])
    return ray


def _least_violation(
    data: ConeData, settings: Settings, prices: Floats | float, *, soft_bounds: bool
) -> Solution:
    structure = data.structure
    A = structure.A
    start, is_bound = _within_bounds(data)
    violation = A.dot(data.A, start) - data.b
    is_equation = np.arange(structure.m) < structure.dims.zero
    give = np.maximum(violation, 0) + prices
    if not soft_bounds:
        give[is_bound] = 0
    give = np.where(is_equation, np.where(is_bound, 0, violation), give)

    builder = Builder(len(data))
    x = builder.variables(structure.n)
    share = builder.nonnegative(1)  # at 1, the start meets every row
    rows = builder.rows(structure.dims, data.b)
    builder.add(rows[A.rows], x[A.cols], -data.A)
    builder.add(rows, share, give)
    builder.minimize(share, _TOL.price)
    accuracy = _TOL.accuracy if structure.m <= _TOL.tight_rows else _TOL.loose_accuracy
    simplex = back_ends(structure, None)[0]
    found = solve_with(simplex, builder.build(), replace(settings, accuracy=accuracy))
    return Solution(found.x[:, x], found.y[:, builder.position[rows]], found.status)


def _within_bounds(data: ConeData) -> tuple[Floats, Mask]:
    """The point nearest to 0 within the rows that bound one variable; and those that it meets."""
    A = data.structure.A
    is_bound = (np.diff(A.by_row.offsets) == 1)[A.rows] & (data.A != 0)
    bound = data.b[:, A.rows] / np.where(is_bound, data.A, 1)
    is_equation = A.rows < data.structure.dims.zero
    lower = A.by_col.max(np.where(is_bound & (is_equation | (data.A < 0)), bound, -np.inf))
    upper = -A.by_col.max(np.where(is_bound & (is_equation | (data.A > 0)), -bound, -np.inf))
    is_met = A.by_row.sum(1.0 * (is_bound & (lower <= upper)[:, A.cols])) > 0
    return np.minimum(np.maximum(0, lower), upper), is_met
