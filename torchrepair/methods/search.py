"""The choice among the methods, keeping the best certified repair of each element."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..conic.program import ConeProgram
from ..conic.sides import Side
from ..solvers import Array, Solution, Status
from . import convex, fewest
from .margin import Settled, deep_point, settle, tidy
from .penalty import Penalty
from .refine import points_at, refine
from .rounding import settle_on_grid
from .starts import Starts, scattered, several_starts
from .subproblem import Subproblem
from .task import Proposal, Step, Task

_SAME = 1e-3  # costs this close count as equal: it leaves room for the margin
_REWEIGHTINGS = 3


class Search:
    """After a method has run: `best`, a lower `bound` on each cost, and the `path` to the best."""

    def __init__(self, task: Task) -> None:
        self.task, self.best = task, Settled.none(task)
        self.bound = np.full(len(task), -np.inf)
        self.path: list[Step] = []
        self.solved: tuple[Array, Solution] | None = None  # spares a backward pass its own
        self.uncertified = False  # whether a repair was found that failed the checks

    @property
    def optimal(self) -> Array:
        return self.best.ok & (self.best.cost <= self.bound + _SAME * abs(self.best.cost))

    def unrepairable(self) -> Array:
        proved, todo = np.zeros(len(self.task), bool), np.flatnonzero(~self.best.ok)
        if len(todo):
            proved[todo] = convex.is_unrepairable(self.task.take(todo))
        return proved

    def _offer(self, task: Task, proposal: Proposal, index: Array | None = None) -> Settled:
        """Certify the proposals that beat the best so far. `task` holds the elements `index`."""
        index = np.arange(len(task)) if index is None else index
        theta = tidy(task, proposal.theta, 1e-6) if task.cost.counted.any() else proposal.theta
        cost = task.cost_of(theta)
        promising = proposal.found & (cost + 1e-9 * abs(cost) < self.best.cost[index])
        settled = settle(task, replace(proposal, found=promising))
        if task.options.epsilon and len(rest := np.flatnonzero(promising & ~settled.ok)):
            settled.improve(rest, settle_on_grid(task.take(rest), proposal.theta[rest]))
        self.best.improve(index, settled)
        self.uncertified |= bool(
            (promising & ~settled.ok & (settled.solution.status == Status.FAILED)).any()
            and task.is_convex
        )
        return settled

    def automatic(self, best_objective: bool = False) -> None:
        if not len(self.task.free):
            return
        if self.task.cost.counted.any():
            self._fewest()
        else:
            self._by_structure(self.task, best_objective)

    def _by_structure(self, task: Task, best_objective: bool = False) -> None:
        if task.is_convex:
            least = self._convex(task, best_objective)
            if task is self.task:
                self.bound = least
        else:
            self._nonconvex(task)

    def _convex(self, task: Task, best_objective: bool = False) -> Array:
        """Gives the least cost, where that is proved."""
        proposal, proved = convex.least_repair(task, task.sides)
        if task is self.task:
            self.solved = proposal.solved
        least = np.where(proved, task.cost_of(proposal.theta), -np.inf)
        room = self._room(task, proposal)
        if room:
            proposal, _ = convex.least_repair(task, task.sides, room)
        if best_objective and proposal.found.all():
            proposal = convex.with_best_objective(task, proposal, room)
        settled = self._offer(task, proposal)
        failed = ~self.best.ok & (settled.solution.status == Status.FAILED)
        if failed.any() and not task.program.structure.dims.polyhedral and not best_objective:
            self._rein_in(task, np.flatnonzero(failed))
        return least

    def _rein_in(self, task: Task, index: Array) -> None:
        """The least repair is only approached as the points run away. Put a price on their size."""
        for price in (1e-9, 1e-6, 1e-3, 1.0):
            part = task.take(index)

            def constrain(sub: Subproblem, _: Array, price: float = price) -> None:
                for side in task.sides:
                    sub.add_side(side)
                    p = sub.sides[side][0]
                    sub.builder.minimize_quadratic(p, p, price)

            proposal, _ = convex.minimize(part, constrain)
            self._offer(
                part, replace(proposal, theta=tidy(part, proposal.theta, 1e-6, to_zero=1e-2)), index
            )
            index = index[~self.best.ok[index]]
            if not len(index):
                return

    @staticmethod
    def _room(task: Task, proposal: Proposal) -> dict[Side, Array] | None:
        """The margin that the user asked for, so far as each block has room for it."""
        if not task.options.margin or not proposal.found.all():
            return None
        return deep_point(task, proposal, task.options.margin, absolute=True)[1]

    def _nonconvex(self, task: Task) -> None:
        if not task.allows(task.theta0).all():
            self._offer(task, convex.least_repair(task, ())[0])  # perhaps that is all that is wrong
        # With the matrix entries held, the repair is convex: a ceiling on the cost, and a start.
        held = np.ones(task.theta0.shape[1], bool)
        held[task.free[task.in_matrix]] = False
        easy = task.only(held)
        seed = Proposal(task.theta0, np.zeros(len(task), bool), {})
        if len(easy.free) and easy.is_convex:
            seed, _ = convex.least_repair(easy, easy.sides)
        hurried = task.is_large or np.isfinite(task.settings.deadline)
        if hurried and seed.found.any() and not task.options.margin:
            self._offer(easy, seed)
            at_seed = convex.repair_at(task, seed.points)
            self._offer(task, replace(at_seed, found=at_seed.found & seed.found))
            seed_theta = np.where((at_seed.found & seed.found)[:, None], at_seed.theta, seed.theta)
        else:
            seed_theta = seed.theta

        # Most often one side is at fault, and the other survives the repair.
        sides = task.sides
        if len(sides) > 1:
            at_fault: Any = (points_at(task, task.theta0, sides)[1] > 1e-8).any(0)
            sides = (
                tuple(side for side, fault in zip(sides, at_fault, strict=True) if fault) or sides
            )
        lost = self._refine(task, np.arange(len(task)), sides, seed_theta)
        if len(lost) and sides != task.sides:
            self._refine(task.take(lost), lost, task.sides, seed_theta[lost])

        if seed.found.any() and task.options.margin:
            self._convex(easy)
        elif seed.found.any() and not hurried:
            self._offer(easy, seed)
        if (
            task is self.task
            and task.options.plain_solve
            and self.best.ok.any()
            and not task.is_large
        ):
            self.bound = convex.lower_bound(task)

    def _refine(self, task: Task, index: Array, sides: tuple[Side, ...], seed: Array) -> Array:
        """Refine several starts of each element. Gives those whose best start did not certify."""
        if not sides or not task.settings.seconds_left:
            return index[:0]
        count, starts = task.options.starts, several_starts(task, seed)
        sooner = task.sooner(0.7)
        found = refine(sooner.take(starts.group), starts, sides)

        ranking = np.lexsort(
            (found.merit.reshape(-1, count), found.violation.reshape(-1, count) > 1e-3)
        )
        lost = other_side = np.zeros(len(task), bool)
        for rank in range(min(count, 3)):
            pick = np.arange(len(task)) * count + ranking[:, rank]
            proposal = found.proposal.take(pick)
            proposal.found &= lost | (rank == 0)
            if not proposal.found.any():
                break
            if room := self._room(task, proposal):
                proposal = refine(sooner, Starts.single(proposal.theta), sides, room).proposal
            elif len(rough := np.flatnonzero(proposal.found & (found.violation[pick] > 1e-7))):
                exact = convex.repair_at(task.take(rough), proposal.take(rough).points)
                proposal.theta[rough[exact.found]] = exact.theta[exact.found]
                proposal.found[rough] = exact.found | (found.violation[pick][rough] <= 1e-3)
            before = self.best.cost[index]
            settled = self._offer(task, proposal, index)
            if (self.best.cost[index] < before).any():
                self.path = found.paths[pick[0]]
            failed = ~settled.ok & (
                found.merit[pick] ** (1 / task.cost.power) * (1 + _SAME) < self.best.cost[index]
            )
            lost = failed if rank == 0 else lost & failed
            if rank == 0:
                other_side = failed & (settled.solution.status != Status.FAILED)
        return index[other_side | lost | ~self.best.ok[index]]

    def penalty(self, program: Callable[[], ConeProgram], polish: bool = False) -> None:
        """The paper's method, from θ0 and, for as long as it fails, from other starts."""
        task = self.task
        if not len(task.free) or not task.settings.seconds_left:
            return
        sooner = task.sooner(0.8)
        method, random = Penalty(sooner, program()), np.random.default_rng(task.options.seed)
        for attempt in range(1 if task.is_convex or polish else min(task.options.starts, 3)):
            theta, self.path = method.run(scattered(task, random) if attempt else task.theta0)
            if not task.sides:
                return
            proposal = Proposal(theta, np.ones(1, bool), points_at(task, theta, task.sides)[0])
            room = self._room(task, proposal)
            if polish or room:
                refined = refine(sooner, Starts.single(theta), task.sides, room)
                proposal, self.path = refined.proposal, self.path + refined.paths[0]
            if self._offer(task, proposal).ok.all():
                return

    def _fewest(self) -> None:
        """Reweighted L1, in which a small change grows dear; then the exact search, if small."""
        task, counted = self.task, self.task.cost.counted
        unit = np.ones(task.theta0.shape)
        unit[:, task.free] = task.unit
        priced = counted & (task.weight > 0) & np.isfinite(task.weight)
        self._by_structure(task.reweighted(task.weight))
        edge = self.best.edge.copy()
        for _ in range(_REWEIGHTINGS if self.best.ok.any() else 0):
            move = np.zeros(unit.shape)
            move[:, task.free] = abs(task.change(edge)) / task.unit
            small = 1e-2 * move.max(1, keepdims=True) + 1e-12
            inner = Search(
                task.reweighted(np.where(priced, 1 / (unit * (move + small)), task.weight))
            )
            inner._by_structure(inner.task)
            self.best.improve(np.arange(len(task)), inner.best)
            edge = np.where(inner.best.ok[:, None], inner.best.edge, edge)
        if fewest.is_small_lp(task) and self.best.ok.all():
            support, self.bound[0] = fewest.fewest_entries(task, self.best.cost[0])
            if support is not None:
                self._convex(task.only(support))
