"""Checked rays, which prove that a program is infeasible or that its dual is."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..solvers import Array, ConeData, ConeDims, Settings, Solution, Status, back_ends, solve_with
from .balance import Balanced
from .builder import Builder
from .certificate import TOLERANCE
from .cones import cones_of
from .residuals import checked_direction, checked_ray, residual_error
from .restrict import restrict
from .scaling import Scaling
from .sides import feasibility_program, sides_of


def infeasibility_proof(data: ConeData, settings: Settings) -> Array:
    """A checked ray for each element that is proved infeasible; zeros for the others."""
    proof, curved = np.zeros_like(data.b), cones_of(data.structure.dims).curved
    # A conflict among the linear rows alone has a cleaner ray.
    for rows in (~curved, np.ones_like(curved))[: 1 + curved.any()]:
        if rows.any() and len(todo := np.flatnonzero(~proof.any(1))):
            scaling = Scaling(restrict(data.take(todo), rows))
            proof[np.ix_(todo, rows)] = _rays(scaling.scaled, settings) * scaling.y_unit
    return proof


def _rays(data: ConeData, settings: Settings) -> Array:
    settings = replace(settings, rays=True, accuracy=1e-10, active_set=False)
    rays, todo = np.zeros_like(data.b), np.arange(len(data))
    for name in back_ends(data.structure, settings.solver)[: 2 + data.structure.is_lp]:
        part = data.take(todo)
        found = (_elastic_ray if name == "highs" else _solver_ray)(name, part, settings)
        rays[todo] = checked_ray(part, found.y)
        if not data.structure.is_lp:
            for i in np.flatnonzero((found.status == Status.INFEASIBLE) & ~rays[todo].any(1))[
                :, None
            ]:
                balanced = Balanced(part.take(i), found.take(i))
                again = _solver_ray(name, balanced.data, settings)
                rays[todo[i]] = balanced.undo(
                    replace(again, y=checked_ray(balanced.data, again.y))
                ).y
        feasible = residual_error(part, replace(found, y=0 * found.y), TOLERANCE) <= 1e-2
        if not len(todo := todo[~rays[todo].any(1) & ~feasible]):
            break
    return rays


def unboundedness_proof(data: ConeData, settings: Settings) -> Array:
    """A checked improving direction for each element whose dual is proved infeasible."""
    scaling = Scaling(data)
    dual = feasibility_program(sides_of(data.structure)[1], scaling.scaled)
    ray = infeasibility_proof(dual, settings)[:, : data.structure.n]
    return checked_direction(data, ray * scaling.x_unit)


def _solver_ray(name: str, data: ConeData, settings: Settings) -> Solution:
    found = solve_with(name, data, settings)
    found.y[found.has_point] = 0
    return found


def _elastic_ray(name: str, data: ConeData, settings: Settings) -> Solution:
    """Minimize the worst violation of linear rows. At a vertex, the multipliers are the ray of an
    irreducible conflict, and of the plainest one."""
    shape, builder = data.structure, Builder(len(data))
    A, zero = shape.A, shape.dims.zero
    x, worst, equal = builder.variables(shape.n), builder.nonnegative(1), A.rows < zero
    rows = builder.rows(ConeDims(nonneg=shape.m), data.b)
    mirrored = builder.rows(ConeDims(nonneg=zero), -data.b[:, :zero])
    builder.add(rows[A.rows], x[A.cols], -data.A)
    builder.add(mirrored[A.rows[equal]], x[A.cols[equal]], data.A[:, equal])
    builder.add(np.append(rows, mirrored), worst, 1.0)
    builder.minimize(worst, 1.0)
    found = solve_with(name, builder.build(), settings)
    y = found.y[:, builder.position[rows]]
    y[:, :zero] -= found.y[:, builder.position[mirrored]]
    return Solution(found.x[:, x], y, found.status)
