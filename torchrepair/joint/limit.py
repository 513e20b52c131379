"""From a solver's answer to the joint program at one ε, to its exact solution as ε goes to 0.

The solution moves smoothly with ε as long as the same constraints bind, so the factors of one
Newton step also give its derivatives in ε. Its multipliers are y0 + ε y1: y0 are those of the least
repair, and y1 those of f.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..conic.cones.product import cones_of
from ..conic.linearized import Linearized, chunks
from ..core.arrays import Floats, Mask, PerElement
from ..core.cone_data import ConeData, Solution
from .program import Filled, JointProgram

# With less, a solver could not tell which constraints bind for the sake of f. With more, other
# ones would bind than in the limit.
EPSILON = 1e-6
# Equal factors up and down keep both objectives well above the shift of a factorization.
_ROOT = EPSILON**0.5


@dataclass(frozen=True)
class _Tolerances:
    """In scaled units."""

    # Most elements take one step, or two on a curved boundary. Others change the binding rows.
    steps: int = 8
    # Newton's method doubles the digits, so a step this short leaves only rounding error.
    last_step: float = 1e-7
    # The series in ε ends at a term that is this share of its first,
    last_term: float = 1e-8
    # which takes three terms, unless the binding rows are nearly dependent.
    terms: int = 10
    # The limit is taken for the point at this share of ε, which is far above the series' error.
    near_limit: float = 1e-4
    # A slack, or a multiplier of f, may be negative by this much.
    rounding: float = 1e-10
    # y0 is known to this share of its largest entry.
    precision: float = 1e-14


_TOL = _Tolerances()


@dataclass(frozen=True)
class Limit(PerElement):
    z: Floats  # the joint program's variables
    y0: Floats
    y1: Floats
    binds: Mask  # for the linear rows
    blur: Floats  # like z; a smaller entry cannot be told from zero
    slack_ties: Floats  # the part of `direction` that nothing holds
    found: Mask

    def multipliers(self, epsilon: float) -> Floats:
        """For the objective r / √ε + f √ε."""
        return self.y0 / epsilon**0.5 + self.y1 * epsilon**0.5


class _Point(NamedTuple):
    z: Floats
    y0: Floats
    y1: Floats
    near_z: Floats  # the signs at this point tell the constraints that bind in the limit
    near_y: Floats  # in the units of f
    blur: Floats
    is_exact: Mask


def limit_of(
    joint: JointProgram, filled: Filled, start: Solution, sizes: Floats, deadline: float
) -> Limit:
    """`start` minimizes r / ε + f. `sizes` weigh the squares of z, for the test of ties."""
    count = len(start.x)
    out = Limit(
        np.zeros(start.x.shape),
        np.zeros(start.y.shape),
        np.zeros(start.y.shape),
        np.zeros(start.y.shape, bool),
        np.zeros(start.x.shape),
        np.zeros(start.x.shape),
        np.zeros(count, bool),
    )
    data = joint.weighted(filled, 1 / _ROOT, _ROOT)
    of_f = joint.weighted(filled, 0.0, _ROOT)
    for at in chunks(data):
        _newton(data.take(at), of_f.take(at), start.take(at), sizes[at], deadline, out.take(at))
    return out


def _newton(
    data: ConeData, of_f: ConeData, start: Solution, sizes: Floats, deadline: float, out: Limit
) -> None:
    A = data.structure.A
    P = data.structure.P
    dims = data.structure.dims
    cones = cones_of(dims)
    z = start.x
    slack = data.b - A.dot(data.A, z)
    binds = start.y > slack
    y = start.y * _ROOT
    todo = np.arange(len(data))
    linearized = None
    for _ in range(_TOL.steps):
        binds[:, : dims.zero] = True
        v = np.where(binds, -1.0, 1.0)
        s = slack * ~binds
        if dims.polyhedral:
            y = y * binds
        else:
            v = np.where(cones.nonlinear, slack - y, v)
            s = np.where(cones.nonlinear, cones.project(v), s)
            y = np.where(cones.nonlinear, s - v, y * binds)
        linearized = Linearized(data, v, deadline, linearized)
        step = linearized.solve(P.dot(data.P, z) + A.transposed_dot(data.A, y) + data.c, s - slack)
        z = z - step.dx
        y = y - step.dy
        slack = data.b - A.dot(data.A, z)
        is_still = abs(step.dx).max(1) <= _TOL.last_step * (1 + abs(z).max(1))
        if dims.polyhedral or is_still.any():
            point = (_by_series if dims.polyhedral else _by_tilt)(linearized, data, of_f, z, y)
            wrong = _is_wrong(data, binds, point.near_y, data.b - A.dot(data.A, point.near_z))
            done = (is_still | dims.polyhedral) & ~wrong.any(1)
            if done.any():
                at = todo[done]
                out.z[at] = point.z[done]
                out.y0[at] = point.y0[done]
                out.y1[at] = point.y1[done]
                out.binds[at] = binds[done]
                out.blur[at] = point.blur[done]
                out.found[at] = point.is_exact[done]
                if sizes.any():
                    out.slack_ties[at] = linearized.free_part(sizes * point.z)[done]
            if done.all():
                return
        else:
            wrong = _is_wrong(data, binds, y / _ROOT, slack)
            done = is_still
        binds ^= wrong
        if done.any():
            rest = np.flatnonzero(~done)
            data, of_f = (each.take(rest) for each in (data, of_f))
            todo, z, y, slack, binds, sizes = (a[rest] for a in (todo, z, y, slack, binds, sizes))


def _is_wrong(data: ConeData, binds: Mask, y: Floats, slack: Floats) -> Mask:
    """Marks the inequalities that pull where they bind, or are broken where they do not."""
    dims = data.structure.dims
    wrong = np.where(binds, y, slack) < -_TOL.rounding
    wrong[:, : dims.zero] = False
    wrong[:, dims.zero + dims.nonneg :] = False
    return wrong


def _by_series(
    linearized: Linearized, data: ConeData, of_f: ConeData, z: Floats, y: Floats
) -> _Point:
    """On linear constraints, the solution at (1 - τ)ε is a power series in τ."""
    P = data.structure.P
    first = term = linearized.solve(P.dot(of_f.P, z) + of_f.c)
    enough = _TOL.last_term * abs(first.dy).max(1)
    z = z + first.dx
    y0 = y + first.dy
    y1 = -first.dy
    is_exact = ~of_f.P.any(1)
    if not is_exact.all():
        for power in range(2, _TOL.terms + 1):
            term = linearized.solve(P.dot(of_f.P, term.dx))
            z += term.dx
            y0 += term.dy
            y1 -= power * term.dy
            if (is_exact := abs(term.dy).max(1) <= enough + _TOL.rounding * _ROOT).all():
                break
        # Where f alone decides z, the rounding error of y0 has moved it. Every term repeats that.
        z -= (power + 1) * term.dx
    # A linear r has its least at a vertex. The one at ε is as good, and the next is a pivot away.
    share = _TOL.near_limit if (data.P != of_f.P).any() else 1.0
    noise = _TOL.precision * abs(y0).max(1, keepdims=True)
    near = z - share * first.dx, ((y0 + noise) / share + y1) / _ROOT
    return _Point(z, y0 * _ROOT, y1 / _ROOT, *near, _TOL.near_limit * abs(first.dx), is_exact)


def _by_tilt(
    linearized: Linearized, data: ConeData, of_f: ConeData, z: Floats, y: Floats
) -> _Point:
    """On a curved boundary, the multipliers grow without bound as ε falls, so ε stays. A linear
    term in r cancels the pull of f on the entries that are in no conflict."""
    P = data.structure.P
    first = linearized.solve(P.dot(of_f.P, z) + of_f.c)
    tilt = linearized.solve(P.dot(data.P - of_f.P, first.dx))
    y0 = y + first.dy
    y = y + tilt.dy
    z = z + tilt.dx
    blur = _TOL.near_limit**0.5 * abs(first.dx)
    return _Point(z, y0 * _ROOT, (y - y0) / _ROOT, z, y / _ROOT, blur, np.ones(len(z), bool))
