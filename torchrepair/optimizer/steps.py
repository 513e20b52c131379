"""The arithmetic of a proximal gradient step, on the device. Only scalars are read back."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from .terms import Term


@dataclass(frozen=True)
class _Tolerances:
    # A move under this fraction of the distance from θ0 changes the cost by nothing that matters.
    negligible_move: float = 1e-4
    # On new data, a step may go this many times as far as t* = 0.
    overshoot: float = 1.2
    # A step that overshoots is cut back to this multiple of the way to t* = 0.
    shortened_to: float = 1.1
    # The most times that a step is cut back. Once is not enough, as the prox is not linear.
    shortenings: int = 4


@dataclass(frozen=True)
class _FirstRate:
    # A first step longer than this many times θ comes of a gradient that is only noise.
    farthest: float = 1e3
    # The first λ leaves the step this fraction of its effect on t*. A little more would leave none.
    kept_fraction: float = 0.1
    # λ is sought within this factor of a guess, by enough bisections to fix it to 0.5%.
    bracket: float = 1e4
    bisections: int = 12


_TOL = _Tolerances()
_FIRST = _FirstRate()


class Rate(NamedTuple):
    lr: float  # α
    lam: float  # λ


Rates: TypeAlias = list[Rate]  # one for each term


class Move(NamedTuple):
    is_nonzero: bool
    is_negligible: bool


@dataclass
class Point:
    """θ, term by term, with t*, its gradient in scaled coordinates, and r."""

    terms: list[Term]
    theta: list[Tensor]
    gradient: list[Tensor]
    t: float
    costs: list[float]
    loss: Any


def read(scalars: list[Tensor]) -> list[float]:
    """Read scalars from the device, all at once."""
    return torch.stack([s.to(scalars[0].device) for s in scalars]).cpu().tolist()


def dot(terms: list[Term], left: list[Tensor], right: list[Tensor]) -> Tensor:
    products = [t.prox.entries.sum(a * b) for t, a, b in zip(terms, left, right, strict=True)]
    return torch.stack([p.to(products[0].device) for p in products]).sum()


def propose(here: Point, rates: Rates) -> list[Tensor]:
    """Steps 3 and 4 of Algorithm 3.1: the gradient step, and the prox."""
    parts = zip(here.terms, here.theta, here.gradient, rates, strict=True)
    return [
        t.prox.prox(theta - lr * g / t.prox.scale, lr * lam) for t, theta, g, (lr, lam) in parts
    ]


def _between(terms: list[Term], start: list[Tensor], end: list[Tensor]) -> list[Tensor]:
    """From start to end, in scaled coordinates."""
    parts = zip(terms, end, start, strict=True)
    return [torch.where(t.prox.fixed, 0, t.prox.scale * (new - old)) for t, new, old in parts]


def move_to(here: Point, theta: list[Tensor]) -> list[Tensor]:
    return _between(here.terms, here.theta, theta)


def distance(terms: list[Term], start: list[Tensor], end: list[Tensor]) -> float:
    move = _between(terms, start, end)
    return float(dot(terms, move, move).sqrt())


def origin(here: Point) -> list[Tensor]:
    """θ0, within the metric's bounds."""
    return [term.prox.project(term.prox.theta0) for term in here.terms]


def fall_to(here: Point, theta: list[Tensor]) -> float:
    """How far a move would lower t*, to first order."""
    return -float(dot(here.terms, here.gradient, move_to(here, theta)))


def _fall(here: Point, rates: Rates) -> float:
    return fall_to(here, propose(here, rates))


def restorer(here: Point) -> Callable[[], None]:
    """A function that puts the tensors, and the gradients that they have now, back at `here`."""
    grads = [(p, p.grad) for term in here.terms for p in term.params]

    def restore() -> None:
        for term, theta in zip(here.terms, here.theta, strict=True):
            term.write(theta)
        for p, grad in grads:
            p.grad = grad

    return restore


def lowers_penalty(here: Point, trial: Point, rates: Rates) -> bool:
    """Whether L = λ r + t* is lower at the trial point."""
    costs = zip(rates, trial.costs, here.costs, strict=True)
    return trial.t - here.t + sum(rate.lam * (new - old) for rate, new, old in costs) < 0


def size_of_move(here: Point, trial: Point) -> Move:
    moves = move_to(here, trial.theta), move_to(here, [term.prox.theta0 for term in here.terms])
    length, distance = read([dot(here.terms, move, move).sqrt() for move in moves])
    return Move(length > 0, length <= _TOL.negligible_move * distance)


def is_stationary(here: Point, trial: Point, rates: Rates, tol: float) -> bool:
    """The paper's inner stopping criterion, relative to the gradient."""
    parts = zip(move_to(here, trial.theta), trial.gradient, here.gradient, rates, strict=True)
    residual = [new - old - move / lr for move, new, old, (lr, _) in parts]
    error, slope = read([dot(here.terms, v, v).sqrt() for v in (residual, here.gradient)])
    return error <= tol * slope


def shortening(here: Point, rates: Rates) -> float:
    """A factor for an α that was learned on other data.

    A step far past t* = 0 would be accepted on these, however much it harmed the rest.
    """
    factor = 1.0
    for _ in range(_TOL.shortenings):
        fall = _fall(here, [Rate(factor * lr, lam) for lr, lam in rates])
        if fall <= _TOL.overshoot * here.t:
            break
        factor *= _TOL.shortened_to * here.t / fall
    return factor


def reaching_lr(here: Point) -> float | None:
    """The α at which a step with λ = 0 would just reach t* = 0; None if no move lowers t*."""
    count = len(here.terms)

    def fall(lr: float, lam: float) -> float:
        return _fall(here, [Rate(lr, lam)] * count)

    slope = float(dot(here.terms, here.gradient, here.gradient))
    if not slope or not (full := fall(lr := here.t / slope, 0.0)) > 0:
        return None
    if full < here.t / 2 and fall(lr * here.t / full, 0.0) > 2 * full:  # most of it was blocked
        lr *= here.t / full
        full = fall(lr, 0.0)

    # A gradient that is next to nothing would send θ beyond all reason.
    moves = (
        move_to(here, propose(here, [Rate(lr, 0.0)] * count)),
        move_to(here, [0 * v for v in here.theta]),
    )
    length, size = read([dot(here.terms, move, move).sqrt() for move in moves])
    if length > _FIRST.farthest * size > 0:
        lr *= _FIRST.farthest * size / length
        full = fall(lr, 0.0)
    return lr if full > 0 else None


def first_rate(here: Point) -> Rate | None:
    """α and λ from the gradient, in any units; None if no allowed move lowers t*."""
    if (lr := reaching_lr(here)) is None:
        return None
    count = len(here.terms)

    def fall(lr: float, lam: float) -> float:
        return _fall(here, [Rate(lr, lam)] * count)

    full = fall(lr, 0.0)

    # λ: the step keeps a fraction of that fall.
    free = zip(here.terms, propose(here, [Rate(lr, 0.0)] * count), strict=True)
    guess = full / (abs(sum(read([term.prox.value(theta) for term, theta in free]))) or full)
    low = guess / _FIRST.bracket
    high = guess * _FIRST.bracket
    unpriced = max(fall(lr, high), 0.0)
    wanted = (1 - _FIRST.kept_fraction) * unpriced + _FIRST.kept_fraction * full
    for _ in range(_FIRST.bisections):
        lam = math.sqrt(low * high)
        low, high = (lam, high) if fall(lr, lam) > wanted else (low, lam)
    return Rate(lr, low)
