"""t* of a large program, from its primal and its dual conditions one at a time.

The embedding is twice the program's size. Where a large objective has been moved into a cone, it
is also too ill-conditioned for a solver to finish. But only the gap ties x to y, and so, if the
dual is feasible:

- Where the primal is feasible too, the gap can be made as small as one likes, and t* = 0.
- Where it is not, its least residual u has u ∈ K*, Aᵀu = 0 and bᵀu < 0, so adding u to y lowers
  the gap at no cost. If the gap can be raised at no cost too, then t* = ‖u‖.

Every other element takes the whole embedding.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from cvxpylayers.torch import CvxpyLayer

from ...certify.checked_solve import solve_checked
from ...certify.infeasibility.rays import checked_direction, checked_ray
from ...certify.residuals import residual_error
from ...conic.arrays import Floats, Mask
from ...conic.builder import restrict, used_columns
from ...conic.cones.product import cones_of
from ...conic.data import ConeData, Solution
from ...conic.pattern import Pattern
from ...conic.scaling.equilibration import Equilibration
from ...frontend.canonical import Canonical
from ...solvers import Settings, cone_solver, solve, solve_by_active_set, suits_active_set
from .t_star import TStar, embedding_layer, t_star


@dataclass(frozen=True)
class _Tolerances:
    # With fewer rows and variables, the whole embedding costs less than the solves that spare it.
    least_size: int = 400
    # Or than this, if the objective is in a cone, since the whole then takes more iterations.
    least_curved_size: int = 150
    # A hundredth of the certificate's, so that no optimizer stops where that would refuse.
    residual: float = 1e-9
    # What the solver is asked for, so that most points pass at once.
    accuracy: float = 1e-11
    # Terms that cancel excuse a residual only up to this multiple of the smallest datum, as loose
    # bounds can make a point, and so its terms, as large as they are.
    cancellation: float = 1e3
    # A bound this many times the largest that x = 0 violates seldom binds, and costs digits.
    loose: float = 1e4
    # A row this many times another can bind with a slope that is taken for a solver's noise.
    steep: float = 1e6


_TOL = _Tolerances()


def _idle_rows(canonical: Canonical) -> Mask:
    """Marks the rows that only define the objective, and that can be met at every x."""
    idle = canonical.of_objective
    return idle & (not canonical.objective_has_domain and not idle.all())


def is_worth_splitting(canonical: Canonical) -> bool:
    structure = canonical.structure
    is_curved = _idle_rows(canonical)[structure.dims.start("soc") :].any()
    return structure.m + structure.n >= (_TOL.least_curved_size if is_curved else _TOL.least_size)


class Split:
    """What the programs of one problem share: the rows that bind x, and their own embedding."""

    def __init__(self, canonical: Canonical) -> None:
        structure = canonical.structure
        rows = ~_idle_rows(canonical)
        numbered = ConeData(structure, np.arange(structure.size, dtype=float)[None])
        constraints = restrict(numbered, rows)
        self._structure = constraints.structure
        self._places = np.append(constraints.A, constraints.b).astype(int)
        self._of_objective = ~np.isin(np.arange(structure.n), used_columns(numbered, rows))
        self._layer = embedding_layer(self._structure, primal_only=True)
        every = np.arange(self._structure.n)
        self._projection = replace(self._structure, P=Pattern(every, every, (len(every),) * 2))

    def t_star(self, whole: CvxpyLayer, data: ConeData, settings: Settings) -> TStar:
        """As `t_star` gives it from the `whole` embedding."""
        found = TStar(np.full(len(data), np.nan), np.zeros_like(data.values))
        constraints = self._constraints(data)
        if len(at := np.flatnonzero(_is_dual_feasible(data, settings))):
            feasible = self._is_feasible(constraints.take(at), settings)
            found.t[at[feasible]] = 0
            at = at[~feasible]
        if len(at) and len(at := at[self._can_close_gap(data.take(at), settings)]):
            found.t[at], gradient = self._least_residual(constraints.take(at), settings)
            found.gradient[at[:, None], self._places] = gradient[:, : len(self._places)]
        if len(at := np.flatnonzero(np.isnan(found.t))):
            found.t[at], found.gradient[at] = t_star(whole, data.take(at), settings)
        return found

    def _is_feasible(self, constraints: ConeData, settings: Settings) -> Mask:
        """Where there are few variables, the point nearest to 0 is the quickest to find."""
        found = np.zeros(len(constraints), bool)
        is_open = ~found
        if settings.solver == cone_solver() and suits_active_set(self._projection):
            values = np.concatenate([np.ones(constraints.c.shape), constraints.values], axis=1)
            nearest = solve_by_active_set(ConeData(self._projection, values), settings)
            found |= _meets_primal(constraints, nearest)
            is_open &= ~(found | nearest.claims_unsolvable)
        if len(at := np.flatnonzero(is_open)):
            found[at] = _has_point(constraints.take(at), settings, _meets_primal)
        return found

    def _constraints(self, data: ConeData) -> ConeData:
        values = np.zeros((len(data), self._structure.size))
        values[:, : len(self._places)] = data.values[:, self._places]
        return ConeData(self._structure, values)

    def _can_close_gap(self, data: ConeData, settings: Settings) -> Mask:
        """With c = 0 there is none at y = 0. Otherwise it takes a ray that raises it: of the
        variables that bound the objective from above, or of the multipliers of rows with slack."""
        opposite = ConeData(data.structure, data.values.copy())
        opposite.b *= -1
        opposite.c *= -1
        direction = checked_direction(opposite, np.sign(data.c) * self._of_objective)
        can = np.logical_or(direction.any(1), ~data.c.any(1))
        if len(at := np.flatnonzero(~can)):
            rays = _without_b(data.take(at).without_objective())
            y = solve(rays, replace(settings, accuracy=_TOL.accuracy)).y
            can[at] = checked_ray(opposite.take(at), np.resize(y, (len(at), y.shape[1]))).any(1)
        return can

    def _least_residual(self, constraints: ConeData, settings: Settings) -> TStar:
        """It is NaN in place of a zero that no point bears out."""
        capped = _with_bounds_capped(constraints)
        found = t_star(self._layer, capped, settings)
        # It is convex in b, so a cap that has no slope has changed nothing.
        has_slope = (capped.values != constraints.values) & (found.gradient != 0)
        if len(at := np.flatnonzero(has_slope.any(1))):
            found.t[at], found.gradient[at] = t_star(self._layer, constraints.take(at), settings)
        if len(at := np.flatnonzero(found.t == 0)):
            passed = solve_checked(constraints.take(at), settings, verify_infeasible=True).passed
            found.t[at[~passed]] = np.nan
        return found


def _with_bounds_capped(data: ConeData) -> ConeData:
    dims = data.structure.dims
    demands = abs(data.b - cones_of(dims).project(data.b))
    cap = _TOL.loose * demands.max(1, keepdims=True, initial=1)
    size = data.structure.A.by_row.max(abs(data.A))
    loose = size <= _TOL.steep * size.min(1, keepdims=True, initial=np.inf, where=size > 0)
    loose[:, : dims.zero] = loose[:, dims.zero + dims.nonneg :] = False
    capped = ConeData(data.structure, data.values.copy())
    np.minimum(capped.b, cap, out=capped.b, where=loose)
    return capped


def _without_b(data: ConeData) -> ConeData:
    """Programs that any feasible y solves; only one, if they are all alike."""
    is_shared = all((part == part[0]).all() for part in (data.A, data.c))
    programs = data.take(np.arange(1 if is_shared else len(data)))
    programs.b[:] = 0
    return programs


def _is_dual_feasible(data: ConeData, settings: Settings) -> Mask:
    return np.resize(_has_point(_without_b(data), settings, _meets_dual), len(data))


def _has_point(
    data: ConeData, settings: Settings, meets: Callable[[ConeData, Solution], Mask]
) -> Mask:
    """A miss costs only time, so this tries far less than `solve_checked` does."""
    settings = replace(settings, accuracy=_TOL.accuracy)
    point = solve(data, settings)
    found = meets(data, point)
    if len(at := np.flatnonzero(~found & ~point.claims_unsolvable)):
        scaling = Equilibration(data.take(at))
        found[at] = meets(scaling.given, scaling.undo(solve(scaling.data, settings)))
    return found


def _meets_primal(constraints: ConeData, point: Solution) -> Mask:
    if not point.has_point.any():
        return point.has_point
    A = constraints.structure.A
    cones = cones_of(constraints.structure.dims)
    x = np.where(point.has_point[:, None], point.x, 0)
    s = constraints.b - A.dot(constraints.A, x)
    terms = cones.block_max(A.dot(abs(constraints.A), abs(x)))
    error = residual_error(constraints, Solution(x, 0 * s, point.status), _TOL.residual)
    return (error <= 1) & _is_small(s - cones.project(s), constraints.b, terms)


def _meets_dual(data: ConeData, point: Solution) -> Mask:
    A = data.structure.A
    y = cones_of(data.structure.dims).project_dual(np.where(point.has_point[:, None], point.y, 0))
    terms = A.transposed_dot(abs(data.A), abs(y))
    error = residual_error(data, Solution(0 * data.c, y, point.status), _TOL.residual)
    return (error <= 1) & _is_small(A.transposed_dot(data.A, y) + data.c, data.c, terms)


def _is_small(residual: Floats, constant: Floats, terms: Floats) -> Mask:
    """In the user's units, which are those of t*. `residual_error` is in scaled ones."""
    size = abs(constant)
    largest = size.max(1, keepdims=True)
    smallest = np.where(size > 0, size, largest).min(1, keepdims=True)
    unit = np.where(largest > 0, np.maximum(smallest, np.minimum(largest, 1)), 1)
    allowed = _TOL.residual * (unit + size + np.minimum(terms, _TOL.cancellation * unit))
    return np.all(abs(residual) <= allowed, axis=1)
