"""The best certified repair of each element so far. Every method offers its results here."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..solvers import Array, Solution
from .margin import Settled, settle, tidy
from .rounding import settle_on_grid
from .task import Proposal, Step, Task

SAME = 1e-3  # costs this close count as equal, which leaves room for the margin


class Incumbent:
    def __init__(self, task: Task) -> None:
        self.best = Settled.none(task)
        self.bound = np.full(len(task), -np.inf)  # no repair costs less
        self.path: list[Step] = []  # to the first element's best
        self.solved: tuple[Array, Solution] | None = None  # the exact method's subproblem
        self.cut_short = False  # by the time limit
        self.uncertified = False  # whether an exact repair failed the checks

    @property
    def optimal(self) -> Array:
        cost = np.where(self.best.ok, self.best.cost, 0)
        return self.best.ok & (cost <= self.bound + SAME * abs(cost))

    def offer(self, task: Task, proposal: Proposal, index: Array | None = None) -> Settled:
        """Certify the proposals that beat the best so far. `task` holds the elements `index`."""
        index = np.arange(len(task)) if index is None else index
        theta = tidy(task, proposal.theta) if task.cost.counted.any() else proposal.theta
        cost = task.cost_of(theta)
        promising = proposal.found & (cost + 1e-9 * abs(cost) < self.best.cost[index])
        settled = settle(task, replace(proposal, found=promising))
        if task.options.epsilon and len(rest := np.flatnonzero(promising & ~settled.ok)):
            settled.improve(rest, settle_on_grid(task.take(rest), proposal.theta[rest]))
        self.best.improve(index, settled)
        if task.is_convex and (promising & ~settled.ok & ~settled.other_side_fails).any():
            self.uncertified = True
        return settled
