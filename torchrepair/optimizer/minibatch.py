"""A closure whose data change: how that is noticed, and the step that it takes.

A batch is clean if its t* is zero. Algorithm 3.1 would trade t* against r on one batch, and so give
up on a clean batch what the others had gained. Here only a batch that is not clean moves θ, by a
proximal step that is just long enough to clean it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from . import ending, steps
from .algorithm import Run
from .steps import Point, Rate


@dataclass(frozen=True)
class _Tolerances:
    # float32 sums of the same terms in another order differ by less than this fraction.
    rounding: float = 1e-5


_TOL = _Tolerances()

PATIENCE = 100  # batches of 8 all miss a fault in 1% of the inputs once in 3,000 times


@dataclass
class Batches:
    """What a run has learned of its data, and the numbers that minibatch steps carry."""

    kind: str = "unknown"  # or "fixed", or "fresh"
    clean: int = 0  # batches in a row on which the present θ had t* = 0
    age: int = 0  # minibatches so far that were not clean
    trust: float = 1.0  # the fraction of a whole minibatch step that is tried
    room: float = 1.0  # the fraction of the margin and of the pull that it takes
    failures: int = 0  # minibatch steps in a row that were rejected

    def observe(self, run: Run, here: Point) -> None:
        """Compare t* with what the last step saw at the same θ. Two zeros tell nothing."""
        if math.isnan(run.t) or not is_unmoved(run, here) or self.kind == "fresh":
            return
        noise = _TOL.rounding * max(run.first_t, here.t, run.t)
        if abs(here.t - run.t) > noise:
            # After a finished run on fixed data, another loss may well be another fixed one.
            finished = self.kind == "fixed" and run.status != "running"
            self.kind = "unknown" if finished else "fresh"
        elif here.t > noise:
            self.kind = "fixed"


def is_unmoved(run: Run, here: Point) -> bool:
    """Whether θ is where the last step left it, as far as r can tell."""
    return math.isclose(sum(here.costs), run.cost, rel_tol=_TOL.rounding)


@dataclass(frozen=True)
class _Schedule:
    # The prox first pulls θ back by this fraction of its change, to shed what no batch needs.
    pull: float = 0.5
    # The number of unclean batches in which the pull halves, so that θ comes to rest.
    half_life: int = 10
    # A step goes past t* = 0 by this fraction of the change. Steps to the boundary would never end.
    margin: float = 0.03
    # If t* rises again, the margin is to blame only if it is over this fraction of the step.
    harmless: float = 0.5
    # A step is accepted if t* falls by this fraction of what its gradient promised.
    sufficient: float = 0.1
    # A step across a kink, where short steps jam, is accepted unless t* grows by this factor.
    rise: float = 2.0
    # The factors for the next step's length and margin, after a success and after a failure.
    grow: float = 1.5
    shrink: float = 0.5
    # The number of rejections in a row that stalls a run. Steps are then 1e-9 of their length.
    failures: int = 30
    # The secant method for α ends when the fall of t* is right to this fraction.
    accuracy: float = 0.02
    tries: int = 8  # of the secant method, at most
    # One try changes the secant's slope, or lowers α, by this factor at most: the prox has kinks.
    longest_try: float = 8.0


_SCHEDULE = _Schedule()


@dataclass
class MinibatchMethod:
    """One step. It updates `run` and `batches`, and the `lr` (α) and `lam` (λ) of `groups`."""

    run: Run
    batches: Batches
    groups: list[dict[str, Any]]
    evaluate: Callable[[list[Tensor]], Point]  # also leaves the tensors at that θ
    tol: float

    def step(self, here: Point) -> None:
        run = self.run
        batches = self.batches
        run.end_at(here)
        if run.is_zero(here.t, self.tol):
            run.status = "solved"
        else:
            batches.age += 1
            self._adapt(accepted=self._try_step(here))
        if run.status == "stalled" and batches.failures == _SCHEDULE.failures:
            run.end_at(ending.start_if_diverged(here, self.evaluate))
        # t* = 0 is a constraint of each step, so λ is 0. Its ratios still weigh the groups.
        for group in self.groups:
            group["price"] = _price(group)
            group["lam"] = 0.0

    def _adapt(self, *, accepted: bool) -> None:
        batches = self.batches
        batches.failures = 0 if accepted else batches.failures + 1
        stalled = batches.failures >= _SCHEDULE.failures
        trust = batches.trust * (_SCHEDULE.grow if accepted else _SCHEDULE.shrink)
        batches.trust = 1.0 if stalled else min(trust, 1.0)  # other data may yet come
        self.run.status = "stalled" if stalled else "running"

    def _try_step(self, here: Point) -> bool:
        if (lr := steps.reaching_lr(here)) is None:
            return False
        free = _propose(here, lr)
        origin = steps.origin(here)
        change = steps.distance(here.terms, origin, free)
        margin = self.batches.room * _SCHEDULE.margin * change
        overshoot = margin / steps.distance(here.terms, here.theta, free)
        lr *= self.batches.trust * (1 + overshoot)
        if not (wanted := steps.fall_to(here, _propose(here, lr))) > 0:
            return False
        lr, theta = _reach(here, wanted, lr, self._pulls(here, origin, free, change))

        restore = steps.restorer(here)
        trial = self.evaluate(theta)
        crossed = trial.t > 0 and steps.fall_to(trial, here.theta) > 0  # t* is rising again
        if (
            crossed and overshoot > _SCHEDULE.harmless
        ):  # as at an equation, which has no room for a margin
            self.batches.room *= _SCHEDULE.shrink
        elif not crossed:
            self.batches.room = min(self.batches.room * _SCHEDULE.grow, 1.0)
        lowered = here.t - trial.t >= _SCHEDULE.sufficient * min(wanted, here.t)
        if not (lowered or (crossed and trial.t <= _SCHEDULE.rise * here.t)):
            restore()
            return False
        self.run.end_at(trial)
        for group in self.groups:
            group["lr"] = lr
        return True

    def _pulls(
        self, here: Point, origin: list[Tensor], free: list[Tensor], change: float
    ) -> list[float]:
        """Each term's prox step, such that together they take back a fraction of the change."""
        prices = [_price(self.groups[term.group]) for term in here.terms]
        prices = prices if all(prices) else [1.0] * len(prices)
        parts = zip(here.terms, free, origin, strict=True)
        rises = steps.read([t.prox.value(new) - t.prox.value(old) for t, new, old in parts])
        cost = abs(sum(price * rise for price, rise in zip(prices, rises, strict=True)))
        # It shrinks with the margin, or else it would undo more than each step gains.
        fraction = self.batches.trust * self.batches.room * _SCHEDULE.pull
        fraction *= 2 ** (-self.batches.age / _SCHEDULE.half_life)
        return [fraction * change**2 * price / cost if cost else 0.0 for price in prices]


def _price(group: dict[str, Any]) -> float:
    """The last λ that a group had, or 0 if it never had one."""
    return float(group["lam"] or group.get("price", 0.0))


def _propose(here: Point, lr: float, pulls: list[float] | None = None) -> list[Tensor]:
    return steps.propose(here, [Rate(lr, pull / lr) for pull in pulls or [0.0] * len(here.terms)])


def _reach(here: Point, wanted: float, lr: float, pulls: list[float]) -> tuple[float, list[Tensor]]:
    """By the secant method, the α and θ that lower t* as wanted despite the pull and rounding."""
    slope = wanted / lr
    last = None
    best = None
    for _ in range(_SCHEDULE.tries):
        parts = zip(here.terms, _propose(here, lr, pulls), strict=True)
        theta = [term.rounded(values) for term, values in parts]
        gap = 1 - steps.fall_to(here, theta) / wanted
        rank = gap > _SCHEDULE.accuracy, abs(gap)  # too long is better than too short
        if best is None or rank < best[0]:
            best = rank, lr, theta
        if abs(gap) <= _SCHEDULE.accuracy:
            break
        if last is not None and lr != last[0]:
            slope = max(wanted * (last[1] - gap) / (lr - last[0]), slope / _SCHEDULE.longest_try)
        last = lr, gap
        lr = max(lr + wanted * gap / slope, lr / _SCHEDULE.longest_try)
    assert best is not None
    return best[1:]
