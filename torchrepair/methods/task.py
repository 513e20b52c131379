"""A batch of repairs to find: the program, each element's θ0, what may change, and the limits."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, auto

import numpy as np

from ..conic.certificate import TOLERANCE
from ..conic.program import ConeProgram
from ..conic.scaling import Scaling
from ..conic.sides import Side
from ..solvers import Array, ConeData, Groups, Settings, Solution
from .cost import Cost

Points = dict[Side, Array]  # for each side, a line an element

_LARGE = 2000  # stored values and rows, past which one solve is no longer cheap


@dataclass(frozen=True)
class Step:
    """One step of a search that minimizes lam * cost + t."""

    method: str
    t: float  # t* for "penalty"; for "refine", the constraints' violation in scaled units
    cost: float
    lam: float


class Plain(Enum):
    """How a plain `problem.solve()` takes a repair."""

    OPTIMAL = auto()
    GRUDGING = auto()  # the promised solver says "optimal", and CVXPY's default does not
    REFUSED = auto()


@dataclass(frozen=True)
class Options:
    settings: Settings = field(default_factory=Settings)
    tol: float = TOLERANCE
    margin: float = 0.0
    starts: int = 1
    seed: int = 0
    precision: float = 1e-5  # the share of the cost at which refinement stops
    # Round θ to the caller's dtypes (upward or downward, if told), whose precision is `epsilon`.
    round: Callable[..., Array] = lambda theta, toward=None: theta
    epsilon: float = 0.0
    # Given only where a plain solve is promised to work.
    plain_solve: Callable[[Array], Plain] | None = None
    tick: Callable[[], object] = lambda: None  # called after each piece of work


@dataclass
class Slopes:
    """How a side's H depends on the free coordinates: ∂H[row, col] / ∂θ[free[k]] = value."""

    row: Array
    col: Array
    k: Array
    value: Array  # one line an element, in scaled units
    in_matrix: Array  # whether the entry multiplies a variable, rather than τ


class Task:
    def __init__(self, program: ConeProgram, cost: Cost, theta0: Array, options: Options) -> None:
        self.program, self.cost, self.theta0, self.options = program, cost, theta0, options
        self.weight = self._true_weight = cost.weights(theta0)
        lower, upper = cost.bounds(theta0)
        fixed = np.isinf(self.weight)
        self.lower = np.where(fixed, -np.inf, options.round(lower, np.inf))
        self.upper = np.where(fixed, np.inf, options.round(upper, -np.inf))
        scaling = Scaling(program.data(theta0))
        self.factors, self.present = scaling.factors, ~program.absent(theta0)
        self.objective_unit = scaling.objective_unit
        self._find_free()

    def _find_free(self) -> None:
        program = self.program
        matters = np.bincount(program.linear.indices, minlength=self.theta0.shape[1]) > 0
        matters |= ~self.cost.separable | self._out_of_bounds.any(0)
        is_free = matters & np.isfinite(self.weight).any(0)
        self.free, place = np.flatnonzero(is_free), np.cumsum(is_free) - 1
        self.movable = np.isfinite(self.weight[:, self.free])
        self.slopes: dict[Side, Slopes] = {}
        self.in_matrix = np.zeros(len(self.free), bool)
        reach, factors = np.zeros(self.movable.shape), self.factors * self.present
        for side, slope in zip(program.sides, program.slopes, strict=True):
            kept = is_free[slope.col]
            entry, k = slope.row[kept], place[slope.col[kept]]
            value = slope.data[kept] * factors.take(side.source[entry], axis=1)
            row, col = side.pattern.rows[entry], side.pattern.cols[entry]
            self.slopes[side] = found = Slopes(row, col, k, value, col < side.width - 1)
            self.in_matrix[k[found.in_matrix]] = True
            reach = np.maximum(reach, Groups(k, len(self.free)).max(abs(value)))
        # The change of each free coordinate that moves the scaled data by 1.
        self.unit = 1 / np.where(reach > 0, reach, 1)

    @property
    def _out_of_bounds(self) -> Array:
        return (self.theta0 < self.lower) | (self.theta0 > self.upper)

    def __len__(self) -> int:
        return len(self.theta0)

    def take(self, index: Array) -> Task:
        """Some of the elements; they may repeat."""
        part = copy.copy(self)
        for name in (
            "theta0",
            "weight",
            "_true_weight",
            "lower",
            "upper",
            "factors",
            "present",
            "objective_unit",
            "movable",
            "unit",
        ):
            setattr(part, name, getattr(self, name)[index])
        part.slopes = {side: replace(s, value=s.value[index]) for side, s in self.slopes.items()}
        return part

    def reweighted(self, weight: Array) -> Task:
        """The same task searched under other weights. `cost_of` still tells the true cost."""
        other = copy.copy(self)
        other.weight = weight
        other._find_free()
        return other

    def only(self, allowed: Array) -> Task:
        """The same task with only some coordinates of θ free to change."""
        return self.reweighted(np.where(allowed | self._out_of_bounds, self.weight, np.inf))

    def with_options(self, **changes: object) -> Task:
        other = copy.copy(self)
        other.options = replace(self.options, **changes)  # type: ignore[arg-type]
        return other

    def sooner(self, share: float) -> Task:
        """The same task with a share of the time, so that some is left to certify its result."""
        deadline = time.monotonic() + share * self.settings.seconds_left
        return self.with_options(settings=replace(self.settings, deadline=deadline))

    @property
    def settings(self) -> Settings:
        return self.options.settings

    @property
    def is_convex(self) -> bool:
        return not self.in_matrix.any()

    @property
    def is_large(self) -> bool:
        return self.program.structure.size > _LARGE

    @property
    def patient(self) -> bool:
        """Whether to doubt a solver that says "infeasible". HiGHS on a large LP is believed."""
        return not (self.is_large and self.program.structure.is_lp)

    @property
    def sides(self) -> tuple[Side, ...]:
        """The sides that θ reaches. With no objective, y = 0 is always dual feasible."""
        primal, dual = self.program.sides
        reached = [side for side in (primal, dual) if len(self.slopes[side].k)]
        return tuple(side for side in reached if side is primal or self.program.has_objective)

    def matrix(self, side: Side, theta: Array) -> Array:
        """A side's H at θ, in the scaled units of θ0."""
        return side.matrix(self.scaled(theta).values)

    def scaled(self, theta: Array) -> ConeData:
        return ConeData(self.program.structure, self.program.data(theta).values * self.factors)

    def scale(self, solution: Solution) -> Solution:
        _, _, of_b, of_c = self.program.structure.parts
        x_unit, y_unit = (self.factors[:, part] * self.objective_unit for part in (of_c, of_b))
        return Solution(solution.x / x_unit, solution.y / y_unit, solution.status)

    def allows(self, theta: Array) -> Array:
        """Whether θ has the attributes of the Parameters that may change."""
        obeyed = [lay.obeys_attributes(theta[:, lay.slice]) for lay in self.cost.repairable]
        return np.all([np.ones(len(theta), bool), *obeyed], axis=0)

    def user_unit(self, side: Side) -> Array:
        """A slack of 1 in each of the user's rows, or a multiplier of 1, in scaled units."""
        shape = self.program.structure
        of_b = self.factors[:, shape.parts[2]]
        if not side.is_dual:
            return of_b
        of_y = 1 / (of_b * self.objective_unit)[:, shape.dims.zero :]
        return np.concatenate([np.zeros((len(self), shape.n)), of_y], axis=1)

    def touched(self, side: Side, matrix_only: bool = False) -> Array:
        """Marks the rows of the blocks that the free coordinates reach."""
        slopes, block = self.slopes[side], side.cones.block
        rows = slopes.row[slopes.in_matrix] if matrix_only else slopes.row
        return (np.bincount(block[rows], minlength=side.cones.block_count) > 0)[block]

    def change(self, theta: Array) -> Array:
        """θ - θ0 on the free coordinates."""
        moved = np.zeros(self.movable.shape)
        return np.subtract(
            theta[:, self.free], self.theta0[:, self.free], out=moved, where=self.movable
        )

    def changed_by(self, change: Array) -> Array:
        """θ0 + change, within the bounds. A coordinate with no change keeps its bits."""
        theta, old = self.theta0.copy(), self.theta0[:, self.free]
        new = np.where(self.movable & (change != 0), old + change, old)
        theta[:, self.free] = np.clip(new, self.lower[:, self.free], self.upper[:, self.free])
        return theta

    def cost_of(self, theta: Array) -> Array:
        """r(θ)."""
        return self.cost.value(theta, self.theta0, self._true_weight)

    def objective(self, theta: Array) -> Array:
        """What the subproblems minimize: r, or a stand-in with the same minimizers."""
        return self.cost.value(theta, self.theta0, self.weight, counting=False) ** self.cost.power

    def prices(self, distance: float = 1.0) -> Array:
        """The objective for moving each free coordinate alone by so many units; NaN if unpriced."""
        weight = self.weight[:, self.free]
        price = np.where(self.movable & (weight > 0), weight * self.unit * distance, np.nan)
        return price ** (1 + self.cost.squared[self.free])

    def typical_objective(self, quantile: float, distance: float = 1.0) -> Array:
        """A first guess at the objective's size, from the prices."""
        prices = np.sort(self.prices(distance), axis=1)  # NaN goes last
        count = np.isfinite(prices).sum(1)
        if not prices.size:
            return np.full(len(self), distance)
        chosen = prices[np.arange(len(self)), (quantile * np.maximum(count - 1, 0)).astype(int)]
        return np.where(count > 0, chosen, distance)


@dataclass
class Proposal:
    """Values of θ on the edge of the solvable set, not yet certified."""

    theta: Array
    found: Array
    points: dict[Side, Array]  # the feasible point of each side that was considered
    exact: bool = False  # a vertex or a sharpened point, which may need no margin
    solved: tuple[Array, Solution] | None = None  # the subproblem's size and solution

    def take(self, index: Array) -> Proposal:
        points = {side: point[index] for side, point in self.points.items()}
        return Proposal(self.theta[index], self.found[index], points, self.exact)
