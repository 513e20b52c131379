"""The repair, its solution, its certificate, its lower bound and its gradient, from one program."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...certify.backward_error import POLISHED, is_feasible_but_for_noise
from ...certify.evidence import Certificate, LowerBound
from ...certify.optimality.certificate import certify
from ...certify.verdict import is_least
from ...conic.arrays import Floats, Indices, Mask, divisor, is_all
from ...conic.cones.product import cones_of
from ...conic.data import ConeData, Solution
from ...conic.kkt import least_squares, values_gradient
from ...conic.scaling.equilibration import Equilibration
from ...frontend.layout import Bounds
from ...frontend.program import ConeProgram
from ...solvers import Algorithm, BackEnd, Settings, first_back_end, solve_with
from ..problem.options import Options
from .in_turn import limit_in_turn
from .limit import EPSILON, Limit, limit_of
from .program import Filled, JointProgram


@dataclass(frozen=True)
class _Tolerances:
    # The solver's tolerance. f enters the objective times ε, and its active rows must show too.
    accuracy: float = 1e-12
    # A change with a smaller effect on the scaled data is rounding error.
    rounding: float = 1e-12
    # The gradient is taken at this fraction of ε, as it needs fewer digits than the solution.
    gradient_fraction: float = 1e-2


_TOL = _Tolerances()


@dataclass(frozen=True)
class JointRepairs:
    """Repairs for the elements `index` of a batch. On linear constraints, some may have turned out
    to need no change."""

    index: Indices
    theta: Floats  # at which the solution is one
    values: Floats  # the same, with the margin that a plain solve needs
    cost: Floats  # of `values`
    bound: LowerBound
    joint: JointProgram
    program: ConeProgram
    theta0: Floats
    filled: Filled
    limit: Limit

    def take(self, at: Indices) -> JointRepairs:
        if len(at) == len(self.index):
            return self
        arrays = ("index", "theta", "values", "cost", "theta0")
        return replace(
            self,
            **{name: getattr(self, name)[at] for name in arrays},
            **{name: getattr(self, name).take(at) for name in ("bound", "filled", "limit")},
        )

    @property
    def is_changed(self) -> Mask:
        return (self.theta != self.theta0).any(1)

    @property
    def has_ties(self) -> Mask:
        """Whether the repaired problem may have a smaller solution."""
        return self.limit.is_tied | (not self.joint.holds_x)

    @property
    def interior_x(self) -> Floats:
        """Where the joint program holds x: one that is feasible at `values`."""
        return self.limit.interior.take(self.joint.p, 1) * self.filled.x_unit

    def certificate(self, data: ConeData, options: Options) -> Certificate:
        """For the programs at `theta`. The margin leaves the dual as it is, so `values` are
        solvable too if some x is feasible there."""
        known = self._solution()
        found = certify(data, options.settings, options.tol, known=known, inside_only=bool(known))
        if self.joint.holds_x and not self.joint.structure.dims.polyhedral:
            x = self.interior_x
            found.withdraw(~is_feasible_but_for_noise(self.program.data(self.values), x, POLISHED))
        return found

    def _solution(self) -> Solution | None:
        """That of the repaired programs, where the joint program holds it."""
        joint = self.joint
        limit = self.limit
        dims = joint.system.cones.dims
        if not joint.solves_repaired or (joint.system.is_dual and not dims.polyhedral):
            return None
        y0 = limit.y0.take(joint.rows, 1)
        y1 = limit.y1.take(joint.rows, 1)
        ray_length = 1 / limit.epsilon
        if joint.structure.dims.polyhedral:
            # y0 is a ray of the multipliers. Take a little more of it than makes them all positive.
            pressed = y0[:, dims.zero :]
            needed = -y1[:, dims.zero :] / np.where(pressed > 0, pressed, np.inf)
            ray_length = (2 * needed.max(1, initial=0) + 1 / divisor(abs(y0).max(1)))[:, None]
        multipliers = y1 + ray_length * y0
        p = limit.z.take(joint.p, 1)
        structure = self.program.structure
        x, y = (multipliers, p) if joint.system.is_dual else (p, multipliers)
        return Solution(
            x[:, : structure.n] * self.filled.x_unit,
            y[:, : structure.m] * self.filled.y_unit,
            Solution.status_if(limit.found),
        )

    def gradient(self, dx: Floats, d_theta: Floats, d_cost: Floats) -> Floats:
        """A loss's gradient in θ0, from that in the solution, the repaired θ and the cost."""
        joint = self.joint
        filled = self.filled
        limit = self.limit
        structure = joint.structure
        free = joint.index
        # The cost is an optimal value, so the envelope theorem gives its gradient.
        power = joint.cost.power
        slope = np.where(self.cost > 0, self.cost, 1) ** (1 - power) / power
        d_objective = (d_cost * filled.size * slope)[:, None]
        d_data = np.zeros(filled.values.shape)
        d_data[:, structure.parts.A] = structure.A.outer(d_objective * limit.y0, limit.z)
        d_data[:, structure.parts.b] = -d_objective * limit.y0

        dz = np.zeros(limit.z.shape)
        dz[:, joint.up] = d_up = d_theta[:, free] * filled.unit
        dz[:, joint.down[joint.down >= 0]] = -d_up[:, joint.down >= 0]
        if joint.holds_x:
            dz[:, joint.p] = dx * filled.x_unit
        if dz.any():
            d_data += self._through_solution(dz)
        of_values, of_bounds, of_unit = joint.pullback(filled, d_data)
        gradient = d_theta + self.program.pullback(self.theta0, of_values)
        gradient[:, free] += of_bounds
        if (relative := joint.cost.relative[free] & (filled.unit > 0)).any():
            of_unit += d_up * joint.change(limit.z)  # the unit is proportional to |θ0|
            gradient[:, free] += relative * of_unit / np.where(relative, self.theta0[:, free], 1)
        return gradient

    def _through_solution(self, dz: Floats) -> Floats:
        joint = self.joint
        limit = self.limit
        root = np.sqrt(_TOL.gradient_fraction * limit.epsilon)
        data = joint.weighted(self.filled, 1 / root, root)
        cones = cones_of(data.structure.dims)
        # Where a conflict presses on a curved boundary, y0 alone is not quite normal to it.
        is_curved = cones.nonlinear & (limit.y0 != 0)
        y = limit.y0 / root + limit.y1 * np.where(is_curved, limit.epsilon / root, root)
        v = data.b - data.structure.A.dot(data.A, limit.z) - y
        v = np.where(cones.nonlinear, v, 1.0 - 2 * limit.binds)
        dx, dy = least_squares(data, v, dz, np.zeros(y.shape))
        gradient = values_gradient(data.structure, limit.z, y, -dx, dy)
        return joint.weighted(replace(self.filled, values=gradient), 1 / root, root).values


def repair_jointly(
    joint: JointProgram,
    program: ConeProgram,
    data: ConeData,
    theta0: Floats,
    options: Options,
    sizes: Floats,
    *,
    in_turn: bool = False,
) -> JointRepairs | None:
    """For the programs `data` at θ0. An element is left out unless its repair is proved least.

    `sizes` (n,) weigh the squares of the variables, where the smallest solution is wanted.
    `in_turn` is for a program that `can_solve_lexicographically`.
    """
    cost = joint.cost
    first = first_back_end(joint.structure, options.settings.solver)
    # Under the user's margin, the joint p is no solution of the repaired problem.
    if options.margin or first.algorithm is Algorithm.FIRST_ORDER:
        return None
    weight = cost.weights(theta0)
    limits = options.grid.within(cost.bounds(theta0)) if cost.is_limited else None
    scaling = Equilibration(data)
    filled = joint.fill(scaling, theta0, weight, limits)
    least = joint.weighted(filled, 1.0, 0.0)
    usable = np.ones(len(data), bool)
    if limits:
        is_outside = (theta0 < limits.lower) | (theta0 > limits.upper)
        usable &= ~(is_outside & np.isfinite(weight)).any(1)
    with np.errstate(over="ignore", invalid="ignore"):  # a step can diverge
        settings = options.settings
        limit: Limit | None
        if in_turn:
            limit = limit_in_turn(joint, filled, least, scaling.data, settings)
            limit.found[:] &= usable
        else:
            limit = _by_newton(joint, filled, usable, sizes, first, settings)
        if not limit:
            return None
        if len(index := limit.index) < len(usable):
            filled = filled.take(index)
            least = least.take(index)
            theta0 = theta0[index]
            weight = weight[index]
            limits = limits and Bounds(limits.lower[index], limits.upper[index])
        _denoise(joint, filled, limit)
        boundary = values = _theta(joint, filled, limit.z, theta0, limits)
        if not joint.structure.dims.polyhedral:
            values = _theta(joint, filled, limit.interior, theta0, limits)
        spent = cost.value(values, theta0, weight)
        bound = _lower_bound(joint, least, filled, limit)
    theta = boundary if joint.holds_x else values
    found = JointRepairs(index, theta, values, spent, bound, joint, program, theta0, filled, limit)
    is_answer = is_least(spent, bound.values) & limit.found
    kept = (is_answer if joint.solves_as_is else is_answer & found.is_changed).nonzero()[0]
    return found.take(kept) if len(kept) else None


def _by_newton(
    joint: JointProgram,
    filled: Filled,
    usable: Mask,
    sizes: Floats,
    back_end: BackEnd,
    settings: Settings,
) -> Limit | None:
    """Solve at one ε, and follow the solution from there."""
    index = usable.nonzero()[0]
    if len(index) < len(usable):
        filled = filled.take(index)
    settings = replace(settings, accuracy=_TOL.accuracy)
    start = solve_with(back_end, joint.weighted(filled, 1.0, EPSILON), settings)
    if not is_all(has_start := start.x.any(1) & ~start.claims_unsolvable):
        index = index[has_start]
        filled = filled.take(has_start)
        start = start.take(has_start)
    squares = np.zeros(start.x.shape)
    if joint.holds_x:
        squares[:, joint.p] = sizes * filled.x_unit**2
    return limit_of(joint, filled, start, squares, index, settings.deadline)


def _denoise(joint: JointProgram, filled: Filled, limit: Limit) -> None:
    """Make the changes that are in no conflict exactly zero."""
    z = limit.z
    kept = np.ones(z.shape, bool)
    if is_split := len(joint.signed):
        kept[:, joint.signed] = ~limit.binds.take(joint.sign_rows, 1)
    noise = (limit.noise.take(joint.up, 1) * filled.effect).max(1, keepdims=True) + _TOL.rounding
    moves = abs(joint.change(z * kept)) * filled.effect > noise
    kept[:, joint.up] = kept.take(joint.up, 1) & moves
    if is_split:
        kept[:, joint.down[joint.down >= 0]] &= moves[:, joint.down >= 0]
    z[~kept] = limit.interior[~kept] = 0


def _theta(
    joint: JointProgram, filled: Filled, z: Floats, theta0: Floats, limits: Bounds | None
) -> Floats:
    """A coordinate with no change keeps its bits."""
    free = joint.index
    change = filled.unit * joint.change(z)
    old = theta0.take(free, 1)
    new = old + change
    if limits:
        new = new.clip(limits.lower[:, free], limits.upper[:, free])
    theta = theta0.copy()
    theta[:, free] = np.where(change != 0, new, old)
    return theta


def _lower_bound(joint: JointProgram, least: ConeData, filled: Filled, limit: Limit) -> LowerBound:
    """y0 are multipliers of the least repair: the program without f, and without the margin."""
    least.b[:] += joint.depth
    point = Solution(limit.z, limit.y0, Solution.status_if(limit.found))
    bound = LowerBound.by_duality(least, point).joined(LowerBound.of_norms(len(limit.z)))
    return bound.converted(filled.size, power=joint.cost.power)
