"""The one place that decides whether a program is solvable. No solver is taken at its word."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..solvers import Array, ConeData, Settings, Solution, Status, back_ends, solve_with
from .attainment import is_attained
from .kkt import polish
from .residuals import checked_ray, residual_error
from .scaling import Scaling

TOLERANCE = 1e-7


def solve_checked(
    data: ConeData,
    settings: Settings,
    tol: float = TOLERANCE,
    patient: bool = False,
    known: Solution | None = None,
) -> tuple[Solution, Array]:
    """Solve until the residuals are within `tol`: the best points found, and which passed.

    A claim that an element is infeasible or unbounded ends its search, unless `patient`.
    `known` stands in for the first solve.
    """
    first, *others = back_ends(data.structure, settings.solver)
    solution = known or solve_with(first, data, settings)
    error = residual_error(data, solution)
    if (error <= tol).all():
        return solution, error <= tol
    careful = replace(settings, accuracy=1e-12, active_set=False)
    for name in (None, first, *others[:2]):
        doubted = solution.status < Status.INFEASIBLE
        if patient:
            doubted |= ~checked_ray(data, solution.y).any(1)
        todo = np.flatnonzero((error > tol) & (doubted if name else solution.has_point))
        if not len(todo) or not settings.seconds_left:
            continue
        part, again = data.take(todo), solution.take(todo)
        if name:
            scaling = Scaling(part)
            again = scaling.unscale(solve_with(name, scaling.scaled, careful))
        new_error = residual_error(part, again)
        rough = np.flatnonzero((new_error > tol) & again.has_point)
        if len(rough):
            sharper = polish(part.take(rough), again.take(rough))
            sharper_error = residual_error(part.take(rough), sharper)
            helped = np.flatnonzero(sharper_error < new_error[rough])
            again.put(rough[helped], sharper.take(helped))
            new_error[rough[helped]] = sharper_error[helped]
        unsolvable = (again.status >= Status.INFEASIBLE) & (error[todo] > 1e3 * tol)
        keep = np.flatnonzero((new_error < error[todo]) | unsolvable)
        solution.put(todo[keep], again.take(keep))
        error[todo[keep]] = new_error[keep]
    return solution, error <= tol


def certify(
    data: ConeData,
    settings: Settings,
    tol: float = TOLERANCE,
    patient: bool = False,
    known: Solution | None = None,
) -> tuple[Solution, Array]:
    """Solve, and say which elements are solvable: residuals, cones, gap and size all check."""
    solution, solvable = solve_checked(data, settings, tol, patient, known)
    if not data.structure.dims.polyhedral:
        passed = np.flatnonzero(solvable)
        solvable[passed] = is_attained(data.take(passed), solution.take(passed), settings)
    return solution, solvable


def infeasibility_proof(data: ConeData, settings: Settings) -> Array:
    """A checked ray for each element that is proved infeasible; zeros for the others."""
    plain = ConeData(data.structure, data.values.copy())
    plain.P[:], plain.c[:] = 0, 0  # an objective would only blur the ray
    scaling = Scaling(plain)
    proof, todo = np.zeros_like(data.b), np.arange(len(data))
    for name in back_ends(data.structure, settings.solver)[:3]:
        part = scaling.scaled.take(todo)
        found = solve_with(name, part, replace(settings, rays=True, active_set=False))
        ray = _with_trivial_rays(part, np.where(found.has_point[:, None], 0, found.y))
        proof[todo] = checked_ray(part, ray) * scaling.row[todo]
        todo = todo[~proof[todo].any(1) & (residual_error(part, found) > TOLERANCE)]
        if not len(todo):
            break
    return proof


def _with_trivial_rays(data: ConeData, y: Array) -> Array:
    """A violated row with no variables in it is its own proof, for which HiGHS gives no ray."""
    shape = data.structure
    empty = shape.A.by_row.max(abs(data.A)) == 0
    row = np.arange(shape.m)
    violation = np.where(row < shape.dims.zero, abs(data.b), -data.b)
    violation *= empty & (row < shape.dims.zero + shape.dims.nonneg)
    for i in np.flatnonzero((violation > TOLERANCE).any(1)):
        y[i] = -np.sign(data.b[i]) * (row == violation[i].argmax())
    return y
