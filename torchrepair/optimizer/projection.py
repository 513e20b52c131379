"""The step that follows a base optimizer's, on the device. Nothing is read back.

The base has moved the weights from w to p with step sizes h, and t and g are t* and its gradient
at w. The new weights minimize the paper's penalty, with t* linearized:

    r(v) + max(0, t + gᵀ(v - w)) / λ + Σ (v - p)² / 2h.

The minimizer is v = prox(p - μ h g), for the least multiplier μ that brings the linearized t* to
zero, up to a cap of 1 / λ.

Between two constraints at a narrow angle, such steps would zigzag and fall behind the base. So the
linearization is first combined with that of the last step, as in a bundle method with aggregation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .terms import FlatParams, Term


@dataclass(frozen=True)
class _Tolerances:
    """A distance is t / ‖g‖: how far away the linearization puts the solvable set."""

    # A distance is short if it is at most this many of the base's steps, or at most this fraction
    # of ‖w‖. The first λ allows a correction of just that length.
    short_steps: float = 10.0
    short_fraction: float = 1e-3
    # A distance of more than this many times ‖w‖ comes from a t* that is all but flat.
    flat: float = 1e5
    # The paper's factor for λ.
    halve: float = 0.5
    # A step makes progress if its distance is under this fraction of that of the last that did.
    progress: float = 0.5
    # At a distance under this fraction of the base's step, the last linearization is dropped. On a
    # nonconvex set it could otherwise hold the weights at a point that is not stationary.
    negligible: float = 1e-3
    # Two gradients are parallel, but for rounding, if the sine of their angle squared is smaller.
    parallel: float = 1e-5
    # With a metric, μ is the root of a piecewise linear function. Each iteration takes one prox.
    root_iterations: int = 5


_TOL = _Tolerances()

Vectors = Sequence[Tensor]  # one for each block


@dataclass
class Progress:
    """What a step leaves for the next. After a step, each number is a tensor on the device.

    A step is slow if its distance is long, or if the cap binds. Progress is judged among those.
    """

    normal: list[Tensor] = field(default_factory=list)  # of the last correction; 0 after none
    best: list[Tensor] = field(default_factory=list)  # the weights after the last progress
    best_distance: Any = math.inf  # there; infinite unless the last step was slow
    best_size: Any = math.inf  # ‖w‖ there, plus a short distance; infinite likewise
    idle: Any = 0.0  # corrections since then
    stalled: Any = False  # λ stays as it is until there is progress again
    flat: Any = False  # on the last step


class Linearization(NamedTuple):
    t: Tensor
    w: Vectors
    g: Vectors


def _dot(left: Vectors, right: Vectors) -> Tensor:
    first, *others = (a.dot(b) for a, b in zip(left, right, strict=True))
    return sum((other.to(first) for other in others), first)


def _norm(vectors: Vectors) -> Tensor:
    return _dot(vectors, vectors).sqrt()


def _minus(left: Vectors, right: Vectors) -> list[Tensor]:
    return [a - b for a, b in zip(left, right, strict=True)]


def _times(left: Vectors, right: Vectors) -> list[Tensor]:
    return [a * b for a, b in zip(left, right, strict=True)]


def proximal(blocks: Sequence[FlatParams], points: Vectors, h: Vectors) -> list[Tensor]:
    """The prox of r with the step sizes h. A block that is no `Term` has r = 0."""
    return [
        block.prox.prox(point, step * block.prox.scale**2) if isinstance(block, Term) else point
        for block, point, step in zip(blocks, points, h, strict=True)
    ]


def project(
    blocks: Sequence[FlatParams],
    at: Linearization,
    p: Vectors,
    h: Vectors,
    lam: Any,
    last: Progress,
    patience: int,
) -> tuple[list[Tensor], Tensor, Progress]:
    """The new weights, λ and progress. A `lam` of 0 is yet to be chosen. It uses up `at`."""
    t, w, g = at

    move = _minus(p, w)
    distance = torch.where(t > 0, t / _norm(g), 0)
    size = _norm(w)
    stride = _norm(move)
    short = (_TOL.short_steps * stride).maximum(_TOL.short_fraction * size)
    short = torch.where(short > 0, short, distance.nan_to_num(posinf=0))  # w = p = 0 has no scale
    size += short
    farthest = _TOL.flat * size.clamp(max=last.best_size)
    is_flat = distance > farthest

    has_metric = any(isinstance(block, Term) for block in blocks)
    free = _minus(proximal(blocks, p, h), w) if has_metric else move  # the step at μ = 0
    direction = _times(h, g)
    if last.normal:
        normal = [a.to(b) for a, b in zip(last.normal, g, strict=True)]
        t = _aggregate(t, g, direction, normal, _times(h, normal), free)
    length = _norm(direction)
    is_active = (distance > 0) & (length > 0) & ~is_flat
    lam = lam.to(t) if isinstance(lam, Tensor) else t.new_full((), lam)
    lam = torch.where(is_active & (lam == 0), length / short, lam)
    cap = torch.where(is_active, 1 / lam, 0)

    def point(mu: Tensor) -> list[Tensor]:
        """It overwrites `move`, as new memory costs more than the arithmetic."""
        parts = zip(p, direction, move, strict=True)
        points = [torch.addcmul(a, d, mu.to(d), value=-1, out=out) for a, d, out in parts]
        return proximal(blocks, points, h)

    excess = t + _dot(g, free)
    if has_metric:
        mu = _root(lambda mu: t + _dot(g, _minus(point(mu), w)), excess, cap)
    else:
        mu = (excess / _dot(g, direction)).nan_to_num().clamp(min=0).minimum(cap)
    new = point(mu)
    is_kept = (mu > 0) & (distance > _TOL.negligible * stride)
    normal = [part.mul_(is_kept.to(part)) for part in g]

    # A run stalls if its corrections have led to a flat t*, or have long been in vain.
    binds = is_active & (mu >= cap)
    is_slow = (distance > short) | binds
    has_progressed = ~is_slow | (distance < _TOL.progress * last.best_distance)
    idle = (is_active.to(t) + last.idle) * ~has_progressed
    was_stalled = ~has_progressed & last.stalled
    stalls = ~was_stalled & ((is_flat & (idle > 0)) | (idle >= patience))
    halves = binds & ~was_stalled & (cap * length < farthest)
    lam = torch.where(halves, _TOL.halve * lam, lam) * ~stalls

    def as_of_progress(now: Tensor, before: Any) -> Tensor:
        return torch.where(is_slow, torch.where(has_progressed, now, before), math.inf)

    # With a weight of 0 or 1, lerp chooses as `where` would, in a fraction of the time.
    best = [b.to(a) for a, b in zip(new, last.best or w, strict=True)]
    best = [b.lerp_(a, has_progressed.to(a)) for a, b in zip(new, best, strict=True)]
    new = [a.lerp_(b, stalls.to(a)) for a, b in zip(new, best, strict=True)]
    marks = as_of_progress(distance, last.best_distance), as_of_progress(size, last.best_size)
    return new, lam, Progress(normal, best, *marks, idle, was_stalled | stalls, is_flat)


def _aggregate(
    t: Tensor, g: Vectors, hg: Vectors, a: Vectors, ha: Vectors, move: Vectors
) -> Tensor:
    """Combine the cut t + gᵀd ≤ 0 with aᵀd ≤ 0, which says that the last correction is not undone.

    The step d = `move` projects onto the combination as it does onto both. This gives the new t,
    and overwrites g and its product with h.
    """
    gg = _dot(g, hg)
    ga = _dot(g, ha)
    aa = _dot(a, ha)
    excess = t + _dot(g, move)
    undone = _dot(a, move)
    # The multipliers of the two, if both bind, times the determinant.
    of_g = (excess * aa - undone * ga).clamp(min=0)
    of_a = (undone * gg - excess * ga).clamp(min=0)
    weight = (of_a / (of_a + of_g)).nan_to_num() * (ga * ga < (1 - _TOL.parallel) * gg * aa)
    for new, old in zip([*g, *hg], [*a, *ha], strict=True):
        new.lerp_(old, weight.to(new))
    return t * (1 - weight)


def _root(excess: Callable[[Tensor], Tensor], at_zero: Tensor, cap: Tensor) -> Tensor:
    """The μ in [0, cap] that is nearest to a root of a decreasing function.

    It takes a fixed number of steps of regula falsi, in the Anderson-Björck variant.
    """
    a = torch.zeros_like(cap)
    b = cap
    at_a = at_zero
    at_b = at_cap = excess(b)
    for remaining in reversed(range(_TOL.root_iterations + 1)):
        mu = a.lerp(b, (at_a / (at_a - at_b)).nan_to_num().clamp(0, 1))
        if not remaining:
            break
        at_mu = excess(mu)
        crossed = (at_mu > 0) != (at_b > 0)
        factor = 1 - at_mu / at_b
        a = torch.where(crossed, b, a)
        at_a = torch.where(crossed, at_b, at_a * torch.where(factor > 0, factor, 0.5))
        b = mu
        at_b = at_mu
    return torch.where(at_zero > 0, torch.where(at_cap > 0, cap, mu), 0)
