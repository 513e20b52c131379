"""From the edge of the solvable set to a certified point just inside it.

One subproblem finds a point deep inside, with whatever margin each block has room for. By
convexity, a fraction of the way toward it gives that fraction of the margin, so the least
fraction that certifies is found with no further subproblem.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..conic.builder import Builder
from ..conic.certificate import certify, solve_checked
from ..conic.cones import Cones
from ..conic.kkt import polish
from ..solvers import Array, Solution, Status, solve_with
from .subproblem import Chart, Subproblem
from .task import Plain, Points, Proposal, Task

_DEPTH = 1e-3  # the deep point's margin, as a share of each row's terms
_FIRST = 1e-4  # the first fraction tried, unless it raises the cost by more than this share
_FIXED = 3e-5  # the same for a layer, whose x errs by the root of it, and is noisy under less
_REWARD = 1e3  # for a full margin, against a cost near 1
_COURTESY = 5e-4  # the share of cost spent, at most, to suit CVXPY's default solver too


@dataclass
class Settled:
    """Certified repairs, where `cost` is finite."""

    theta: Array
    cost: Array
    solution: Solution
    edge: Array  # θ before the step inside
    other_side_fails: Array  # a side that was left out is infeasible, which no margin mends

    @classmethod
    def none(cls, task: Task) -> Settled:
        solution = Solution.failed(task.program.structure, len(task))
        return cls.of(
            task, task.theta0.copy(), solution, np.zeros(len(task), bool), task.theta0.copy()
        )

    @classmethod
    def of(cls, task: Task, theta: Array, solution: Solution, ok: Array, edge: Array) -> Settled:
        cost = np.where(ok, task.cost_of(theta), np.inf) if ok.any() else np.full(len(task), np.inf)
        return cls(theta, cost, solution, edge, np.zeros(len(task), bool))

    @property
    def ok(self) -> Array:
        return np.isfinite(self.cost)

    def improve(self, index: Array, other: Settled) -> Array:
        """Take over the cheaper of `other`'s repairs, which are for the elements `index`."""
        better = np.flatnonzero(other.cost < self.cost[index])
        at = index[better]
        self.theta[at], self.cost[at], self.edge[at] = (
            other.theta[better],
            other.cost[better],
            other.edge[better],
        )
        self.solution.put(at, other.solution.take(better))
        return at


def check(task: Task, theta: Array) -> tuple[Solution, Array]:
    """The certificate at θ; and where it is promised, the plain solver's "optimal" as well."""
    data, options = task.program.data(theta), task.options
    solution, solvable, at = (
        Solution.failed(data.structure, len(data)),
        np.zeros(len(task), bool),
        np.flatnonzero(task.allows(theta)),
    )
    plain = None
    if options.plain_solve and len(at):
        defaults = replace(
            task.settings, accuracy=None, solver="highs" if data.structure.is_lp else "clarabel"
        )
        plain = solve_with(str(defaults.solver), data, defaults)
        if data.structure.is_lp and plain.status[0] == Status.FAILED:
            plain = solve_with("clarabel", data, defaults)
        if plain.status[0] != Status.SOLVED:
            return plain, solvable
    if len(at):
        found, solvable[at] = certify(data.take(at), task.settings, options.tol, known=plain)
        solution.put(at, found)
    return solution, solvable


def _reward_margin(builder: Builder, cones: Cones, rows: Array, wanted: Array) -> Array:
    """Reward each block for its part of `wanted`; give the variable for each row's share."""
    inward = np.flatnonzero(wanted.any(0))
    blocks, block = np.unique(cones.block[inward], return_inverse=True)
    share = builder.nonnegative(len(blocks))
    builder.at_most(share, 1.0)
    builder.minimize(share, -_REWARD)
    builder.add(rows[inward], share[block], -wanted[:, inward])
    variable = np.zeros(cones.size, int)
    variable[inward] = share[block]
    return variable


def deep_point(
    task: Task, edge: Proposal, depth: float, absolute: bool = False
) -> tuple[Array, Points]:
    """θ with a margin of `depth` where there is room (NaN if none is found), and those margins.

    The margin is a share of the size of each row's terms or, if `absolute`, in the user's units.
    """
    size = np.maximum(abs(task.objective(edge.theta)), task.typical_objective(1.0, depth))
    sub, shares = Subproblem(task, np.where(np.isfinite(size), size, 1)), {}
    for side, point in edge.points.items():
        if task.is_convex:
            rows = sub.add_side(side)
        elif task.is_large:
            rows = sub.add_side(side, edge.theta, point)
        else:
            point = point / np.linalg.norm(point, axis=1, keepdims=True)
            rows = sub.add_side(side, edge.theta, point, chart=Chart(point, point[:, -1:] / 2))
        if absolute:
            scale = task.user_unit(side) * point[:, -1:] * side.cones.interior
        else:
            scale = side.inward(task.matrix(side, edge.theta), point)
        shares[side] = (
            _reward_margin(sub.builder, side.cones, rows, depth * scale),
            depth * scale / point[:, -1:],
        )
    for cones, rows in sub.definite:
        _reward_margin(sub.builder, cones, rows, depth * cones.interior[None])
    if not task.is_convex:
        sub.trust(edge.theta, np.full(len(task), 30 * depth))
    settings = replace(task.settings, accuracy=1e-8, active_set=False)
    data = sub.builder.build()
    found, _ = solve_checked(data, settings, 1e-5, patient=task.is_convex)
    if not task.options.plain_solve and not data.structure.dims.polyhedral:
        found = polish(data, found)  # x moves as the root of the margin, and so does its noise
    room = {
        side: np.clip(found.x[:, share], 0, 1) * wanted for side, (share, wanted) in shares.items()
    }
    return np.where(found.has_point[:, None], sub.theta(found), np.nan), room


def requested_room(task: Task, edge: Proposal) -> Points | None:
    """The margin that the user asked for, so far as each block has room for it."""
    if not task.options.margin or not edge.found.all():
        return None
    return deep_point(task, edge, task.options.margin, absolute=True)[1]


def tidy(task: Task, theta: Array, noise: float = 1e-6, to_zero: float = 1e-7) -> Array:
    """Undo the changes that are a solver's noise, and finish those that all but reach zero."""
    change = task.change(theta)
    effect = abs(change) / task.unit
    price = abs(change) * np.where(task.movable, task.weight[:, task.free], 0)
    largest_effect, largest_price = (v.max(1, keepdims=True, initial=0) for v in (effect, price))
    slight = (effect <= noise * np.minimum(1, 100 * largest_effect)) & (
        price <= 100 * noise * largest_price
    )
    start = np.where(task.movable, task.theta0[:, task.free], 0)
    change = np.where(abs(start + change) <= to_zero * abs(change), -start, change)
    return task.changed_by(np.where(slight | (effect <= 1e-11), 0, change))


class _Route:
    """A line from the edge inward, found when it is first needed."""

    def __init__(self, task: Task, edge: Proposal, sparse: bool, depth: float) -> None:
        self.task, self.edge, self.sparse, self.depth = task, edge, sparse, depth
        self.start = tidy(task, edge.theta) if sparse else edge.theta
        self.direction = np.zeros(task.movable.shape)
        self.known = np.zeros(len(task), bool)

    def at(self, index: Array, fraction: Array) -> Array:
        new = index[~self.known[index]]
        if len(new):
            part = self.task.take(new)
            narrow = part.only(self.start[new] != part.theta0) if self.sparse else part
            if len(narrow.free):
                deep, _ = deep_point(
                    narrow, replace(self.edge.take(new), theta=self.start[new]), self.depth
                )
                self.direction[new] = np.nan_to_num(
                    part.change(deep) - part.change(self.start[new])
                )
            self.known[new] = True
        part = self.task.take(index)
        theta = part.changed_by(
            part.change(self.start[index]) + fraction[:, None] * self.direction[index]
        )
        return theta if self.sparse else tidy(part, theta, 1e-8)


def _candidates(task: Task, edge: Proposal, todo: Array) -> Iterator[tuple[Array, Array]]:
    """Elements and their θ, ever further inside. The caller clears `todo` as they are done."""
    options = task.options
    depth = max(_DEPTH, 32 * options.epsilon)
    sparse, dense = _Route(task, edge, True, depth), _Route(task, edge, False, depth)
    if edge.exact and not options.epsilon and todo.any():
        yield np.flatnonzero(todo), sparse.start[todo]
    fraction = np.zeros(len(task))
    if todo.any():
        fraction[todo] = _first_fraction(task, sparse, np.flatnonzero(todo), depth)
    while (todo & (fraction < 10)).any():
        for route in (sparse, dense):
            if len(at := np.flatnonzero(todo & (fraction < 10))):
                yield at, options.round(route.at(at, np.minimum(fraction[at], 1)))
        fraction *= 10


def settle(task: Task, edge: Proposal) -> Settled:
    """Step inside by the least amount that certifies, changing no further entry if possible."""
    options, settled, todo = task.options, Settled.none(task), edge.found.copy()
    tried: set[tuple[int, bytes]] = set()
    for at, theta in _candidates(task, edge, todo):
        if not task.settings.seconds_left:
            break
        keys = [(i, row.tobytes()) for i, row in zip(at.tolist(), theta, strict=True)]
        fresh = np.array([key not in tried for key in keys])
        tried.update(keys)
        if not fresh.any():
            continue
        at, theta, part = at[fresh], theta[fresh], task.take(at[fresh])
        found = Settled.of(part, theta, *check(part, theta), edge.theta[at])
        options.tick()
        done = found.ok
        if options.plain_solve and done.all():
            verdict = options.plain_solve(theta[0])
            cheap = found.cost <= part.cost_of(edge.theta[at]) * (1 + _COURTESY)
            if verdict is Plain.REFUSED:
                continue
            if verdict is Plain.GRUDGING:
                done = ~cheap
            elif cheap.all():
                settled.cost[at] = np.inf  # it replaces any that was taken grudgingly
        settled.improve(at, found)
        lost = ~found.ok & np.isin(found.solution.status, _failures_elsewhere(task, edge))
        settled.other_side_fails[at[lost]] = True
        todo[at[done | lost]] = False
    return settled


def _failures_elsewhere(task: Task, edge: Proposal) -> list[Status]:
    claims = zip(task.program.sides, (Status.INFEASIBLE, Status.UNBOUNDED), strict=True)
    return [claim for side, claim in claims if side not in edge.points]


def _first_fraction(task: Task, route: _Route, index: Array, depth: float) -> Array:
    """A margin that solvers can see and rounding cannot undo, at a negligible cost."""
    if not task.options.plain_solve:  # a margin that varied with θ0 would bend the gradients
        return np.full(len(index), max(_FIXED, task.options.epsilon / depth))
    part = task.take(index)
    cost = abs(part.objective(route.start[index]))
    rise = abs(part.objective(route.at(index, np.full(len(index), _FIRST)))) - cost
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where((cost > 0) & (rise > 0), _FIRST * cost / rise, 1)
    return np.maximum(
        _FIRST * np.clip(np.nan_to_num(share, nan=1), 1e-3, 1), task.options.epsilon / depth
    )
