"""Find the Farkas rays that prove a program infeasible or unbounded. `rays` checks them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..conic.balance import Balanced
from ..conic.cones.product import cones_of
from ..conic.restrict import restrict
from ..conic.scaling import Scaling
from ..conic.systems import feasibility_program, systems_of
from ..core.arrays import Floats
from ..core.cone_data import ConeData, Solution, Status
from ..core.log import log
from ..solvers import Algorithm, BackEnd, Settings, back_ends, solve_with
from .elastic import elastic_solution
from .interior import depth
from .rays import RAY_ACCURACY, checked_direction, checked_ray
from .residuals import TOLERANCE, residual_error


@dataclass(frozen=True)
class _Tolerances:
    # A point within this share of the certificate's tolerance shows that no ray exists.
    feasible_error: float = 1e-2
    # The back ends to ask, beside a simplex method. Any more would be first-order, with rough rays.
    back_ends: int = 2
    # A simplex method gets this share of a time limit. If it needs more, a denser ray must do.
    simplex_share: float = 0.6


_TOL = _Tolerances()


def infeasibility_proof(data: ConeData, settings: Settings, *, persist: bool = True) -> Floats:
    """A checked ray (B, m) for each element that is proved infeasible; zeros for the others.

    Without `persist`, nonlinear cones go to one back end, whose failure ends the search.
    """
    proof = np.zeros_like(data.b)
    nonlinear = cones_of(data.structure.dims).nonlinear
    # A conflict among the linear rows alone has a cleaner ray.
    for rows in (~nonlinear, np.ones_like(nonlinear))[: 1 + nonlinear.any()]:
        if rows.any() and settings.seconds_left and len(todo := np.flatnonzero(~proof.any(1))):
            scaling = Scaling(restrict(data.take(todo), rows))
            rays = _rays(scaling.data, settings, persist=persist)
            proof[np.ix_(todo, rows)] = rays * scaling.y_unit
    return proof


def _rays(data: ConeData, settings: Settings, *, persist: bool) -> Floats:
    settings = replace(settings, rays=True, accuracy=RAY_ACCURACY, quickest=False)
    rays = np.zeros_like(data.b)
    todo = np.arange(len(data))
    is_lp = data.structure.is_lp
    count = _TOL.back_ends + is_lp if persist or is_lp else 1
    for back_end in back_ends(data.structure, settings.solver)[:count]:
        part = data.take(todo)
        if back_end.algorithm is Algorithm.SIMPLEX:
            found = elastic_solution(part, settings.with_share_of_time(_TOL.simplex_share))
        else:
            found = _as_ray((point_or_ray if persist else solve_with)(back_end, part, settings))
        rays[todo] = checked_ray(part, found.y)
        rough = (found.status == Status.INFEASIBLE) & ~rays[todo].any(1) & (not is_lp)
        for i in np.flatnonzero(rough)[:, None]:
            rays[todo[i]] = _balanced_ray(back_end, part.take(i), found.take(i), settings)
        error = residual_error(part, replace(found, y=0 * found.y), TOLERANCE)
        if (
            not len(todo := todo[~rays[todo].any(1) & (error > _TOL.feasible_error)])
            or not settings.seconds_left
        ):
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
    scaling = Scaling(data)
    dual = feasibility_program(systems_of(data.structure).dual, scaling.data)
    ray = infeasibility_proof(dual, settings)[:, : data.structure.n]
    return checked_direction(data, ray * scaling.x_unit)


def _as_ray(found: Solution) -> Solution:
    found.y[found.has_point] = 0
    return found


def point_or_ray(back_end: BackEnd, data: ConeData, settings: Settings) -> Solution:
    """For programs with no objective. Neither is checked.

    Solvers fail where a nonlinear cone is only just met or missed. The deepest point is then still
    well defined, and if its depth is negative, its multipliers are a ray.
    """
    found = solve_with(back_end, data, settings)
    at = np.flatnonzero(~np.isin(found.status, [Status.SOLVED, Status.INFEASIBLE]))
    if len(at) and settings.seconds_left and not data.structure.dims.polyhedral:
        primal = systems_of(data.structure).primal
        scaling = Scaling(data.take(at))
        t, _, point, y = depth(
            primal, scaling.data, primal.cones.nonlinear, settings, polished=True
        )
        status = np.where(t < 0, Status.INFEASIBLE, Status.SOLVED)
        ray = primal.cones.project_dual(y * (t < 0)[:, None])
        deepest = scaling.undo(Solution(point[:, :-1], ray, status))
        known = np.flatnonzero(np.isfinite(t) & (abs(t) > TOLERANCE))
        found.put(at[known], deepest.take(known))
    return found
