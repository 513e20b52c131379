"""Polish a solution by Newton's method on its KKT conditions, and differentiate it.

With v = s - y, s = Π(v) and y = Π(v) - v, a solution is a root of

    F(x, v) = (Px + Aᵀy + c,  Ax + s - b).

Nothing is kept from the solve, so all back ends have the same gradients. Busseti, Moursi and Boyd
("Solution refinement at regular points of conic problems", 2019) refine with a like map, that of
the self-dual embedding. Agrawal et al. ("Differentiating through a cone program", 2019) take its
adjoint.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Mask, is_any
from .cones.product import cones_of
from .data import ConeData, Solution, Structure
from .kkt_system import Linearized, NewtonStep, chunks
from .scaling.equilibration import Equilibration


@dataclass(frozen=True)
class _Newton:
    """Errors are the largest entry of F, after equilibration."""

    # Convergence is quadratic, so a solver's point needs few steps, or none will help.
    steps: int = 4
    # Rounding error, relative to the point's largest entry, below which a step gains nothing.
    converged: float = 1e-14
    # A point with a smaller error is not worth a factorization.
    exact: float = 1e-13
    # Once Newton's method has reached this error, no further weight on y is tried.
    polished: float = 1e-12
    # Past this error, the steps have diverged.
    diverged: float = 1e3
    # With more entries in the cones' tangents, polishing would cost more than the solve did.
    largest: float = 4e6
    # In a thin feasible set, a solver leaves multipliers on constraints that do not bind. Giving y
    # less weight makes those count as inactive. These weights are tried in turn.
    thin_weights: tuple[float, ...] = (1.0, 1e-5, 1e-7, 1e-3, 1e-9)


_NEWTON = _Newton()


def _slack_minus_dual(data: ConeData, point: Solution) -> Floats:
    return data.b - data.structure.A.dot(data.A, point.x) - point.y


def _residual(data: ConeData, x: Floats, v: Floats) -> tuple[Floats, Floats]:
    """F, and the y that goes with v."""
    structure = data.structure
    s = cones_of(structure.dims).project(v)
    dual = structure.P.dot(data.P, x) + structure.A.transposed_dot(data.A, s - v) + data.c
    return np.concatenate([dual, structure.A.dot(data.A, x) + s - data.b], axis=1), s - v


def _error(data: ConeData, point: Solution) -> Floats:
    return abs(_residual(data, point.x, _slack_minus_dual(data, point))[0]).max(1)


def least_squares(
    data: ConeData, v: Floats, f: Floats, r: Floats, deadline: float = math.inf
) -> NewtonStep:
    dx = np.empty(f.shape)
    dy = np.empty(r.shape)
    for at in chunks(data):
        dx[at], dy[at] = Linearized(data.take(at), v[at], deadline).least_squares(f[at], r[at])
    return NewtonStep(dx, dy)


def _newton(
    data: ConeData, start: Solution, weight: float, deadline: float
) -> tuple[Solution, Floats]:
    """Newton's method on F, with y and the objective multiplied by `weight`; and its error."""
    n = data.structure.n
    if weight != 1:
        data = ConeData(data.structure, data.values.copy())
        data.P[:] = weight * data.P
        data.c[:] = weight * data.c
    best = Solution(start.x.copy(), weight * start.y, start.status)
    x = best.x.copy()
    v = _slack_minus_dual(data, best)
    F, _ = _residual(data, x, v)
    error = abs(F).max(1)
    rounding = _NEWTON.converged * abs(x).max(1, initial=1)
    for _ in range(_NEWTON.steps):
        # A step may cross a kink and get worse; the next one can still end up better.
        todo = np.flatnonzero((error > rounding) & (abs(F).max(1) < _NEWTON.diverged))
        if not len(todo):
            break
        part = data.take(todo)
        dx, dy = least_squares(part, v[todo], F[todo, :n], F[todo, n:], deadline)
        if not (dx.any() or dy.any()):
            break
        x[todo] -= dx
        v[todo] -= F[todo, n:] - part.structure.A.dot(part.A, dx) - dy
        F[todo], y = _residual(part, x[todo], v[todo])
        better = abs(F[todo]).max(1) < error[todo]
        won = todo[better]
        best.x[won] = x[won]
        best.y[won] = y[better]
        error[won] = abs(F[won]).max(1)
    return Solution(best.x, best.y / weight, start.status), error


def polish(
    data: ConeData, solution: Solution, *, thin: bool = False, deadline: float = math.inf
) -> Solution:
    """Take a solver's points to rounding error, wherever Newton's method can.

    `thin` is for feasible sets with next to no interior, where it tries several active sets.
    """
    is_large = cones_of(data.structure.dims).tangent_entries > _NEWTON.largest
    if is_large or not is_any(solution.has_point):
        return solution
    scaling = Equilibration(data)
    out = solution.take(np.arange(len(data)))
    data = scaling.data
    start = scaling.scale(solution)
    error = np.where(solution.has_point, _error(data, start), 0)
    for weight in _NEWTON.thin_weights if thin else (1.0,):
        if len(todo := np.flatnonzero(error > _NEWTON.exact)):
            part = data.take(todo)
            found, new_error = _newton(part, start.take(todo), weight, deadline)
            if weight < 1:  # the right constraints are active now, but y lacks digits
                found, new_error = _newton(part, found, 1.0, deadline)
            better = new_error < error[todo] / 2
            won = todo[better]
            out.x[won] = found.x[better] * scaling.x_unit[won]
            out.y[won] = found.y[better] * scaling.y_unit[won]
            error[won] = new_error[better]
            rounding = _NEWTON.converged * abs(found.y).max(1)  # multipliers here can be huge
            error[todo[error[todo] < np.maximum(_NEWTON.polished, rounding)]] = 0
    return out


def has_ties(data: ConeData, solution: Solution, sizes: Floats) -> Mask:
    """Whether some move that costs nothing would lower the squares of x, weighed by `sizes`."""
    scaling = Equilibration(data)
    data = scaling.data
    slope = sizes * solution.x * scaling.x_unit
    v = _slack_minus_dual(data, scaling.scale(solution))
    return np.concatenate(
        [Linearized(data.take(at), v[at]).is_tied(slope[at]) for at in chunks(data)]
    )


class VectorGradient(NamedTuple):
    dc: Floats  # (B, n)
    db: Floats  # (B, m)


def adjoint(data: ConeData, solution: Solution, dx: Floats, dy: Floats) -> VectorGradient:
    """Given a loss's gradient in (x, y), its gradient in (c, b)."""
    scaling = Equilibration(data)
    v = _slack_minus_dual(scaling.data, scaling.scale(solution))
    dx, dy = least_squares(scaling.data, v, dx * scaling.x_unit, dy * scaling.y_unit)
    factors = scaling.factors
    parts = data.structure.parts
    return VectorGradient(-dx * factors[:, parts.c], dy * factors[:, parts.b])


def data_gradient(data: ConeData, solution: Solution, dx: Floats, dy: Floats) -> Floats:
    """Given a loss's gradient in (x, y), its gradient in the program's values."""
    return values_gradient(data.structure, solution.x, solution.y, *adjoint(data, solution, dx, dy))


def values_gradient(structure: Structure, x: Floats, y: Floats, dc: Floats, db: Floats) -> Floats:
    """The gradient in all of the program's values follows from that in (c, b)."""
    dP = (structure.P.outer(dc, x) + structure.P.outer(x, dc)) / 2
    return np.concatenate([dP, structure.A.outer(y, dc) - structure.A.outer(db, x), db, dc], axis=1)
