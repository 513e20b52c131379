"""Where a run on a closure leaves θ, once it is solved or has stalled.

`evaluate` leaves the tensors at the θ that it is given, and so does each function here.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from . import steps
from .steps import Point, Rate


@dataclass(frozen=True)
class _Tolerances:
    # A solver's t* reads zero a little outside the solvable set. So a solved run moves on, away
    # from θ0, by this fraction of the change; or by this fraction of θ, if that is further.
    margin_of_change: float = 1e-4
    margin_of_theta: float = 1e-6
    # If t* is not zero there, as at an equation, up to this many steps go to its linearized zero.
    returns: int = 3
    # θ has diverged if the first tenth of the way from θ0 gives 99% of the fall of t*.
    early_way: float = 0.1
    early_fall: float = 0.99


_TOL = _Tolerances()

Evaluate = Callable[[list[Tensor]], Point]


def inside(now: Point, evaluate: Evaluate, is_zero: Callable[[float], bool]) -> Point:
    """A point near `now` at which t* is zero with room to spare, or else `now`."""
    restore = steps.restorer(now)
    margin = max(_TOL.margin_of_theta * _size_over_change(now), _TOL.margin_of_change)
    point = evaluate(_along_change(now, 1 + min(margin, 1)))
    for _ in range(_TOL.returns):
        point = _within_change(point)
        if is_zero(point.t) or (lr := steps.reaching_lr(point)) is None:
            break
        point = evaluate(steps.propose(point, [Rate(lr, 0.0)] * len(point.terms)))
    if is_zero(point.t):
        return point
    restore()
    return now


def start_if_diverged(now: Point, evaluate: Evaluate) -> Point:
    """θ0, if t* has only levelled off while θ grew without bound. Otherwise `now`."""
    restore = steps.restorer(now)
    early = evaluate(_along_change(now, _TOL.early_way))
    start = evaluate(steps.origin(now))
    if start.t - early.t >= _TOL.early_fall * (start.t - now.t):
        return start
    restore()
    return now


def _along_change(here: Point, factor: float) -> list[Tensor]:
    """θ0 plus this multiple of the change, within the bounds."""
    parts = zip(here.terms, steps.origin(here), here.theta, strict=True)
    return [
        term.prox.project(torch.where(term.prox.fixed, theta, start.lerp(theta, factor)))
        for term, start, theta in parts
    ]


def _size_over_change(here: Point) -> float:
    """How many times its change θ is, in the entries that have changed most."""
    ends = steps.origin(here), [0 * theta for theta in here.theta]
    change, size = ([each.abs() for each in steps.move_to(here, end)] for end in ends)
    along, square = steps.read([steps.dot(here.terms, each, change) for each in (size, change)])
    return along / square if square else 0.0


def _within_change(here: Point) -> Point:
    """With no gradient in the entries that are still at θ0, so that a step changes no others."""
    parts = zip(here.terms, here.theta, here.gradient, strict=True)
    return replace(here, gradient=[g * (theta != term.prox.theta0) for term, theta, g in parts])
