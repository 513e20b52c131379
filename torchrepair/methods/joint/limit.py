"""From a solver's answer to the joint program at one ε, to its exact solution as ε goes to 0.

The solution moves smoothly with ε as long as the same constraints bind, so the factors of one
Newton step also give its derivatives in ε. Its multipliers are y0 + ε y1: y0 are those of the least
repair, and y1 those of f.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...conic.arrays import Floats, Indices, Mask, PerElement, divisor, is_any
from ...conic.cones.product import cones_of
from ...conic.data import ConeData, Solution
from ...conic.kkt_system import Linearized, chunks
from .program import Filled, JointProgram

# With less, a solver could not tell which constraints bind for the sake of f. With more, other
# ones would bind than in the limit.
EPSILON = 1e-6
# The objective here is r / √ε + f √ε, which keeps both well above the shift of a factorization.
_ROOT = EPSILON**0.5


@dataclass(frozen=True)
class _Tolerances:
    """For the equilibrated joint program."""

    # The most Newton steps. Most elements take one, or two on a curved boundary.
    steps: int = 12
    # Newton's method doubles the digits, so a relative step this short leaves only rounding error.
    last_step: float = 1e-7
    # A relative step this long has diverged.
    diverged: float = 1e3
    # On a curved boundary, f may pull the point this far from the limit. If it pulls further, as
    # in a slight conflict, ε is lowered to pull half as far.
    pull: float = 2e-5
    # ε is multiplied by no less than this factor at a time.
    least_factor: float = 1e-2
    # The series in ε ends at a term that is this small relative to its first.
    series_rtol: float = 1e-8
    # The most terms of the series. It takes three, unless the active rows are nearly dependent.
    terms: int = 10
    # The active set of the limit is read at this fraction of ε, far above the series' error.
    near_limit: float = 1e-4
    # A slack, or a multiplier of f, may be negative by this much.
    rounding: float = 1e-10
    # The error of y0, relative to its largest entry.
    precision: float = 1e-14
    # An entry of y0 is noise if it is this small relative to the largest.
    least_multiplier: float = 1e-11
    # An entry of y0 is noise if it is this small relative to what f adds at ε.
    beside_f: float = 1e-3
    # A multiplier within this factor of what f adds may be due to f alone.
    like_f: float = 30.0
    # A plain solve needs slack in a conflict with a nonlinear cone: this much of each row's terms.
    margin_rtol: float = 4e-8
    # The margin may add this fraction to the cost at most.
    margin_cost: float = 1e-4


_TOL = _Tolerances()


@dataclass(frozen=True)
class Limit(PerElement):
    z: Floats  # the joint program's variables
    interior: Floats  # the same, with a margin on the conflict if some cone is nonlinear
    y0: Floats  # exactly zero on the blocks that are in no conflict
    y1: Floats
    noise: Floats  # like z; a smaller entry cannot be told from zero
    found: Mask
    binds: Mask  # for the linear rows
    epsilon: Floats  # (B, 1); at which y0 + εy1 are the multipliers of z, on a curved boundary
    is_tied: Mask  # whether z could shrink at no cost
    index: Indices  # in the batch of joint programs


class _Point(NamedTuple):
    z: Floats
    interior: Floats
    y0: Floats
    y1: Floats
    noise: Floats
    found: Mask
    near_z: Floats  # the signs at this point tell the constraints that bind in the limit
    near_y: Floats  # in the units of f
    pull: Floats  # from the point at ε to the limit, to first order

    def as_limit(self, binds: Mask, epsilon: Floats, is_tied: Mask, index: Indices) -> Limit:
        own = self.z, self.interior, self.y0, self.y1, self.noise, self.found
        return Limit(*own, binds, epsilon, is_tied, index)


def limit_of(
    joint: JointProgram,
    filled: Filled,
    start: Solution,
    squares: Floats,
    index: Indices,
    deadline: float,
) -> Limit | None:
    """For those of the elements `index` that reach it, in their order. `start` minimizes r + εf,
    and `squares` weigh those of z, for the test of ties."""
    data = joint.weighted(filled, 1 / _ROOT, _ROOT)
    of_f = joint.weighted(filled, 0.0, _ROOT)
    limits: list[Limit] = []
    for at in chunks(data):
        newton = _Newton(data.take(at), of_f.take(at), joint, deadline)
        limits += newton.run(start.take(at), squares[at], index[at])
    if len(limits) <= 1:
        return next(iter(limits), None)
    whole = Limit.joined(*limits)
    return whole.take(whole.index.argsort())


class _Newton:
    """On the elements that are not yet done. `of_f` has the part of the objective that is f."""

    def __init__(
        self, data: ConeData, of_f: ConeData, joint: JointProgram, deadline: float
    ) -> None:
        self.data = data
        self.of_f = of_f
        self.joint = joint
        self.deadline = deadline
        self.A = data.structure.A
        self.P = data.structure.P
        self.cones = cones_of(data.structure.dims)

    def _slack(self, z: Floats) -> Floats:
        return self.data.b - self.A.dot(self.data.A, z)

    def run(self, start: Solution, squares: Floats, index: Indices) -> Iterator[Limit]:
        """Gives the elements that are done, step by step."""
        cones = self.cones
        is_linear = cones.dims.polyhedral
        z = start.x
        y = start.y / _ROOT
        slack = self._slack(z)
        binds = start.y > EPSILON * slack
        binds[:, : cones.dims.zero] = True
        fraction = np.ones((len(z), 1))  # of EPSILON
        linearized = None
        for _ in range(_TOL.steps):
            data = self.data
            v = 1.0 - 2 * binds
            if is_linear:
                s = slack * ~binds
                y = y * binds
            else:
                v = np.where(cones.nonlinear, slack - y, v)
                s = np.where(cones.nonlinear, cones.project(v), slack * ~binds)
                y = np.where(cones.nonlinear, s - v, y * binds)
            linearized = Linearized(data, v, self.deadline)
            gradient = self.P.dot(data.P, z) + self.A.transposed_dot(data.A, y) + data.c
            step = linearized.solve(gradient, s - slack)
            length = abs(step.dx).max(1) / (1 + abs(z).max(1))
            z = z - step.dx
            y = y - step.dy
            is_over = ~(length < _TOL.diverged)
            if is_any(is_still := (length <= _TOL.last_step) | is_linear):
                point = (self._by_series if is_linear else self._by_tilt)(linearized, z, y)
                wrong = self._wrong(binds, point.near_y, self._slack(point.near_z))
                is_done = is_still & ~wrong.any(1)
                if not is_linear:
                    point.y1[:] /= fraction
                    pull = abs(point.pull).max(1) / (1 + abs(point.z).max(1))
                    if is_any(is_pulled := is_done & (pull > _TOL.pull)):
                        lower = self._lower(pull, is_pulled)
                        is_done &= ~is_pulled
                        z = z + (1 - lower) * point.pull
                        y = y - (1 - lower) * point.y1 * (fraction * _ROOT)
                        fraction *= lower
                if len(done := (is_done & ~is_over).nonzero()[0]):
                    is_tied = linearized.is_tied(squares * point.z)
                    limit = point.as_limit(binds, EPSILON * fraction, is_tied, index)
                    if len(done) == len(index):
                        yield limit
                        return
                    yield limit.take(done)
                    is_over[done] = True
            else:
                wrong = self._wrong(binds, y / _ROOT, self._slack(z))
            if not len(rest := np.flatnonzero(~is_over)):
                return
            self.data = data.take(rest)
            fraction = fraction[rest]
            self.of_f = self.of_f.take(rest)
            index = index[rest]
            squares = squares[rest]
            binds = (binds ^ wrong)[rest]
            z = z[rest]
            y = y[rest]
            slack = self._slack(z)

    def _lower(self, pull: Floats, is_pulled: Mask) -> Floats:
        """Lower ε where f pulls too far, and give the factor (B, 1)."""
        wanted = np.maximum(_TOL.pull / 2 / divisor(pull), _TOL.least_factor)
        lower = np.where(is_pulled, wanted, 1)[:, None]
        for own, of_f in ((self.data.P, self.of_f.P), (self.data.c, self.of_f.c)):
            own -= (1 - lower) * of_f
            of_f *= lower
        return lower

    def _wrong(self, binds: Mask, y: Floats, slack: Floats) -> Mask:
        """Marks the inequalities that pull where they bind, or are broken where they do not."""
        dims = self.cones.dims
        wrong = np.where(binds, y, slack) < -_TOL.rounding
        wrong[:, : dims.zero] = False
        wrong[:, dims.zero + dims.nonneg :] = False
        return wrong

    def _in_conflict(self, y0: Floats, rest: Floats) -> Mask:
        size = self.cones.block_max(abs(y0))
        noise = _TOL.least_multiplier * size + _TOL.beside_f * abs(rest)
        return size > noise.max(1, keepdims=True)

    def _idle(self, linearized: Linearized, y: Floats, of_f: Floats) -> Floats:
        """How redundant constraints divide the multipliers of f. No derivative tells that."""
        is_small = self.cones.block_max(abs(y)) <= _TOL.like_f * abs(of_f).max(1, keepdims=True)
        return linearized.idle_part(y * is_small)

    def _by_series(self, linearized: Linearized, z: Floats, y: Floats) -> _Point:
        """On linear constraints, the solution at (1 - τ)ε is a power series in τ."""
        of_f = self.of_f
        first = term = linearized.solve(self.P.dot(of_f.P, z) + of_f.c)
        idle = self._idle(linearized, y, first.dy)
        z = z + first.dx
        y0 = y + first.dy - idle
        y1 = idle - first.dy
        has_converged = np.logical_not(of_f.P.any(axis=1))
        if not has_converged.all():
            enough = _TOL.series_rtol * abs(first.dy).max(1) + _TOL.rounding * _ROOT
            for power in range(2, _TOL.terms + 1):
                term = linearized.solve(self.P.dot(of_f.P, term.dx))
                z += term.dx
                y0 += term.dy
                y1 -= power * term.dy
                if (has_converged := abs(term.dy).max(1) <= enough).all():
                    break
            # Where f alone decides z, y0's rounding error has moved it. Each term repeats that.
            z -= (power + 1) * term.dx
        # A linear r has its least at a vertex. The one at ε is as good, and spares a pivot.
        fraction = _TOL.near_limit if (self.data.P != of_f.P).any() else 1.0
        noise = _TOL.precision * abs(y0).max(1, keepdims=True)
        return _Point(
            z,
            z.copy(),
            y0 * self._in_conflict(y0, y1) * _ROOT,
            y1 / _ROOT,
            _TOL.near_limit * abs(first.dx),
            has_converged,
            z - fraction * first.dx,
            ((y0 + noise) / fraction + y1) / _ROOT,
            first.dx,
        )

    def _by_tilt(self, linearized: Linearized, z: Floats, y: Floats) -> _Point:
        """On a curved boundary, the multipliers grow without bound as ε falls, so ε stays. A
        linear term in r cancels the pull of f on the entries that are in no conflict."""
        of_f = self.of_f
        first = linearized.solve(self.P.dot(of_f.P, z) + of_f.c)
        y0 = y + first.dy - self._idle(linearized, y, first.dy)
        y0 *= self._in_conflict(y0, first.dy)
        noise = _TOL.near_limit**0.5 * abs(first.dx)
        most_noise = noise.take(self.joint.up, 1).max(1, keepdims=True)
        of_r = self.data.P - of_f.P
        wanted = first.dx
        for _ in range(2):  # the second time, for what is left of those entries
            if is_any(force := self.P.dot(of_r, wanted)):
                tilt = linearized.solve(force)
                z = z + tilt.dx
                y = y + tilt.dy
            wanted = -z * (abs(z) <= most_noise)
        interior = z + linearized.solve(np.zeros(z.shape), -self._margin(z, y0)).dx
        found = np.ones(len(z), bool)
        return _Point(
            z, interior, y0 * _ROOT, (y - y0) / _ROOT, noise, found, z, y / _ROOT, first.dx
        )

    def _margin(self, z: Floats, y0: Floats) -> Floats:
        data = self.data
        terms = self.cones.block_max(abs(data.b) + self.A.dot(abs(data.A), abs(z))) + 1
        margin = _TOL.margin_rtol * terms * self.joint.inward * (y0 != 0)
        affordable = _TOL.margin_cost * abs(np.vecdot(data.b, y0))
        return margin * np.minimum(affordable / divisor(np.vecdot(margin, y0)), 1)[:, None]
