"""Algorithm 3.1: proximal gradient steps on λ r + t*, with an adaptive α, and λ halved."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from . import ending, steps
from .steps import Point, Rate
from .terms import Term


@dataclass(frozen=True)
class _Schedule:
    # The paper's factors: for α after an accepted and a rejected step, and for λ.
    grow: float = 1.2
    shrink: float = 0.5
    halve: float = 0.5
    # Steps at one λ, at most. At a kink of t* the inner test may never pass.
    inner_steps: int = 20
    # A halving of λ is idle unless t* falls to this fraction of its best.
    progress: float = 0.99
    # The number of idle halvings after which α and λ are chosen afresh.
    idle_halvings: int = 8
    # The number of fresh choices of α and λ in a row that stalls a run.
    restarts: int = 3
    # A t* that differs from the last by more than this fraction comes from other data or another θ.
    same_loss: float = 1e-12
    # α and λ stay within this factor of 1, so that their product is finite.
    largest_rate: float = 1e150


_SCHEDULE = _Schedule()


@dataclass
class Run:
    """The numbers that a run carries from step to step."""

    status: str = "running"
    steps: int = 0
    inner_steps: int = 0
    t: float = math.nan  # t* and r where the last step left θ
    cost: float = math.nan
    first_t: float = 0.0
    best_t: float = math.inf
    idle: int = 0

    def is_zero(self, t: float, tol: float) -> bool:
        return t <= tol * self.first_t

    def end_at(self, point: Point) -> None:
        self.t = point.t
        self.cost = sum(point.costs)


@dataclass
class PenaltyMethod:
    """One step of the algorithm. It updates `run`, and the `lr` (α) and `lam` (λ) of `groups`."""

    run: Run
    groups: list[dict[str, Any]]
    terms: list[Term]
    evaluate: Callable[[list[Tensor]], Point]  # also leaves the tensors at that θ
    tol: float
    inner_tol: float

    def step(self, here: Point) -> None:
        """`here` holds steps 1 and 2 of the algorithm: t* and its gradient."""
        new_data = self._begin(here)
        if self.run.status != "running":
            return

        # Steps 3 and 4: the gradient step and the prox.
        factor = steps.shortening(here, self._rates()) if new_data else 1.0
        rates = self._rates(factor)
        restore = steps.restorer(here)
        trial = self.evaluate(steps.propose(here, rates))

        # Steps 5 and 6: accept and grow α, or reject and halve it.
        move = steps.size_of_move(here, trial)
        if steps.lowers_penalty(here, trial, rates):
            now = trial
            change = _SCHEDULE.grow if factor == 1 else 1.0
            stationary = steps.is_stationary(here, trial, rates, self.inner_tol)
            inner_converged = self._is_free(trial, rates) if self._is_zero(trial.t) else stationary
        else:
            restore()
            now = here
            change = _SCHEDULE.shrink * factor
            # The paper has no such test, and so never leaves a θ that the prox keeps.
            inner_converged = move.is_negligible
        if move.is_nonzero:
            self._multiply("lr", change)

        # Step 7. Stopping at the first solvable θ, as the paper does, would overshoot.
        self.run.end_at(now)
        self.run.inner_steps += 1
        if self._is_zero(now.t):
            self.run.status = "solved" if inner_converged else "running"
        elif inner_converged or self.run.inner_steps >= _SCHEDULE.inner_steps:
            self._halve_lam(now)
        if self.run.status == "solved":
            self.run.end_at(ending.inside(now, self.evaluate, self._is_zero))
        elif self.run.status == "stalled":
            self.run.end_at(ending.start_if_diverged(now, self.evaluate))

    def _is_free(self, now: Point, rates: list[Rate]) -> bool:
        """Whether r is negligible at the first λ. Then the infimum is 0, as for θx = 1, and more
        steps would only lead back to the unsolvable θ0."""
        price = sum(rate.lam * cost for rate, cost in zip(rates, now.costs, strict=True))
        is_first_lam = self.run.inner_steps + 1 == self.run.steps
        return is_first_lam and 0 < price <= self.inner_tol * self.run.first_t

    def _begin(self, here: Point) -> bool:
        """Start, resume or end the run. True if α was learned on data other than these."""
        run = self.run
        changed = not math.isclose(here.t, run.t, rel_tol=_SCHEDULE.same_loss)
        run.end_at(here)
        unset = any(not (group["lr"] and group["lam"]) for group in self.groups)
        if changed:
            run.best_t = here.t
            run.idle = 0
        if self._is_zero(here.t) and (unset or run.status != "running" or not run.cost):
            run.status = "solved"
        elif unset or (changed and run.status != "running"):
            run.status = "running" if self._calibrate(here, restart=not unset) else "stalled"
        return changed and run.steps > 1 and not self._is_zero(here.t)

    def _is_zero(self, t: float) -> bool:
        return self.run.is_zero(t, self.tol)

    def _rates(self, factor: float = 1.0) -> list[Rate]:
        groups = [self.groups[term.group] for term in self.terms]
        return [Rate(factor * group["lr"], group["lam"]) for group in groups]

    def _multiply(self, name: str, factor: float) -> None:
        largest = _SCHEDULE.largest_rate
        for group in self.groups:
            group[name] = min(max(group[name] * factor, 1 / largest), largest)

    def _halve_lam(self, now: Point) -> None:
        run = self.run
        self._multiply("lam", _SCHEDULE.halve)
        run.inner_steps = 0
        if now.t < _SCHEDULE.progress * run.best_t:
            run.best_t = now.t
            run.idle = 0
        else:
            run.idle += 1
        restarts, since = divmod(run.idle, _SCHEDULE.idle_halvings)
        if restarts and not since:
            revived = restarts <= _SCHEDULE.restarts and self._calibrate(now, restart=True)
            run.status = "running" if revived else "stalled"

    def _calibrate(self, here: Point, *, restart: bool) -> bool:
        """Choose α and λ from the gradient. False if no allowed move lowers t*."""
        if (chosen := steps.first_rate(here)) is None:
            return False
        for group in self.groups:
            if restart:
                group["lr"] = chosen.lr
                group["lam"] = min(group["lam"], chosen.lam)
            else:
                group["lr"] = group["lr"] or chosen.lr
                group["lam"] = group["lam"] or chosen.lam
        return True
