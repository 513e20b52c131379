"""t* of a large program, from its primal and its dual conditions one at a time.

The embedding is twice the program's size. Where a large objective has been moved into a cone, it
is also too ill-conditioned for a solver to finish. But only the gap ties x to y, and so, if the
dual is feasible:

- Where the primal is feasible too, the gap can be made as small as one likes, and t* = 0.
- Where it is not, its least residual u has u ∈ K*, Aᵀu = 0 and bᵀu < 0, so adding u to y lowers
  the gap at no cost. If it can be raised at no cost too, as by the variable that bounds a convex
  objective from above, then t* = ‖u‖.

Every other element takes the whole embedding.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from cvxpylayers.torch import CvxpyLayer

from ..certify.checked_solve import solve_checked
from ..certify.rays import checked_direction
from ..certify.residuals import residual_error
from ..conic.cones.product import cones_of
from ..conic.restrict import restrict, used_columns
from ..core.arrays import Floats, Mask
from ..core.cone_data import ConeData, Structure
from ..frontend.canonical import Canonical
from ..solvers import Settings, solve
from .t_star import TStar, embedding_layer, t_star


@dataclass(frozen=True)
class _Tolerances:
    # With fewer values, one solve of the embedding costs less than the calls that would spare it.
    least_size: int = 1000
    # A hundredth of the certificate's, so that no optimizer stops where that would refuse.
    residual: float = 1e-9
    # What the solver is asked for, so that most points pass at once.
    accuracy: float = 1e-11
    # Terms that cancel excuse a residual only up to this multiple of the smallest datum, as loose
    # bounds can make a point, and so its terms, as large as they are.
    cancellation: float = 1e3


_TOL = _Tolerances()


def is_worth_splitting(structure: Structure) -> bool:
    return structure.size >= _TOL.least_size


class Split:
    """What the programs of one problem share: the rows that bind x, and their own embedding."""

    def __init__(self, canonical: Canonical) -> None:
        structure = canonical.structure
        idle = canonical.of_objective & (not canonical.objective_has_domain)
        self._rows = ~idle | idle.all()  # a program needs a row
        places = ConeData(structure, np.arange(structure.size, dtype=float)[None])
        constraints = restrict(places, self._rows)
        self._places = np.append(constraints.A, constraints.b).astype(int)
        self._of_objective = np.ones(structure.n, bool)
        self._of_objective[used_columns(places, self._rows)] = False
        self._layer: CvxpyLayer | None = None
        self._structure = constraints.structure
        if not self._rows.all():
            self._layer = embedding_layer(self._structure, primal_only=True)

    def t_star(self, whole: CvxpyLayer, data: ConeData, settings: Settings) -> TStar:
        """As `t_star` gives it from the `whole` embedding."""
        found = TStar(np.full(len(data), np.nan), np.zeros_like(data.values))
        constraints = self._constraints(data)
        at = np.flatnonzero(_is_dual_feasible(data, settings))
        if len(at):
            feasible = _is_primal_feasible(constraints.take(at), settings)
            found.t[at[feasible]] = 0
            at = at[~feasible]
        if self._layer and len(at) and len(at := at[self._can_raise_gap(data.take(at))]):
            t, gradient = _distance(self._layer, constraints.take(at), settings)
            found.t[at] = t
            found.gradient[at[:, None], self._places] = gradient[:, : len(self._places)]
        if len(at := np.flatnonzero(np.isnan(found.t))):
            found.t[at], found.gradient[at] = t_star(whole, data.take(at), settings)
        return found

    def _constraints(self, data: ConeData) -> ConeData:
        values = np.zeros((len(data), self._structure.size))
        values[:, : len(self._places)] = data.values[:, self._places]
        return ConeData(self._structure, values)

    def _can_raise_gap(self, data: ConeData) -> Mask:
        """Whether the objective's own variables can raise cᵀx for ever, and break no row."""
        opposite = ConeData(data.structure, data.values.copy())
        opposite.c *= -1
        return np.any(checked_direction(opposite, np.sign(data.c) * self._of_objective), axis=1)


def _distance(layer: CvxpyLayer, constraints: ConeData, settings: Settings) -> TStar:
    """The least primal residual. It is NaN in place of a zero that no point bears out."""
    found = t_star(layer, constraints, settings)
    if len(at := np.flatnonzero(found.t == 0)):
        found.t[at[~solve_checked(constraints.take(at), settings, persist=True).passed]] = np.nan
    return found


def _is_primal_feasible(constraints: ConeData, settings: Settings) -> Mask:
    A = constraints.structure.A
    point = solve(constraints, replace(settings, accuracy=_TOL.accuracy))
    point.y[:] = 0
    point.x[~point.has_point] = 0
    cones = cones_of(constraints.structure.dims)
    s = constraints.b - A.dot(constraints.A, point.x)
    terms = cones.block_max(A.dot(abs(constraints.A), abs(point.x)))
    small = _is_small(s - cones.project(s), constraints.b, terms)
    return small & (residual_error(constraints, point, _TOL.residual) <= 1)


def _is_dual_feasible(data: ConeData, settings: Settings) -> Mask:
    """b has no bearing on it, so one solve serves a batch that differs in nothing else."""
    A = data.structure.A
    is_shared = (data.A == data.A[0]).all() and (data.c == data.c[0]).all()
    dual = data.take(np.arange(1 if is_shared else len(data)))
    dual.b[:] = 0
    point = solve(dual, replace(settings, accuracy=_TOL.accuracy))
    point.x[:] = 0
    point.y[~point.has_point] = 0
    y = cones_of(data.structure.dims).project_dual(point.y)
    terms = A.transposed_dot(abs(dual.A), abs(y))
    small = _is_small(A.transposed_dot(dual.A, y) + dual.c, dual.c, terms)
    return np.broadcast_to(small & (residual_error(dual, point, _TOL.residual) <= 1), len(data))


def _is_small(residual: Floats, constant: Floats, terms: Floats) -> Mask:
    """In the user's units, which are those of t*. The certificate's check is in scaled ones."""
    size = abs(constant)
    largest = size.max(1, keepdims=True)
    smallest = np.where(size > 0, size, largest).min(1, keepdims=True)
    unit = np.where(largest > 0, np.maximum(smallest, np.minimum(largest, 1)), 1)
    allowed = _TOL.residual * (unit + size + np.minimum(terms, _TOL.cancellation * unit))
    return np.all(abs(residual) <= allowed, axis=1)
