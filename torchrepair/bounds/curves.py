"""A function of one number, enclosed between two parallel lines.

All that is needed of a function is where it bends. Between those points it is convex or concave,
so its values at the ends and the middle of a piece bound it on all of that piece.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .forms import OWN_ERROR, Form

# With so many pieces between two bends, the lines are an eighth further apart than they must be.
_PIECES = 4
# Of a function in float64 and of the steps that follow it, as a share of their terms.
_EVALUATION_ERROR = 16 * OWN_ERROR


class Curve(NamedTuple):
    function: Callable[[Tensor], Tensor]
    # In rising order: the kinks, the extrema, and where the curvature changes its sign.
    bends: Sequence[float | Tensor] = ()
    is_straight: bool = False  # between the bends


def enclosed(x: Form, curve: Curve) -> Form:
    knots = torch.stack([x.low, *(x.low.clamp(min=b).minimum(x.high) for b in curve.bends), x.high])
    values = curve.function(knots)
    low = values.amin(0)
    high = values.amax(0)
    width = x.high - x.low
    slope = ((values[-1] - values[0]) / width).where(width > 0, 0)
    if curve.is_straight:
        gaps = values - slope * knots
    else:
        steps = torch.linspace(0, 1, 2 * _PIECES + 1, dtype=knots.dtype, device=knots.device)
        points = knots[:-1].lerp(knots[1:], steps.view(-1, *[1] * knots.ndim))
        gaps = curve.function(points) - slope * points
        mirrored = 2 * gaps[1::2]
        gaps = torch.cat([gaps[::2], mirrored - gaps[:-1:2], mirrored - gaps[2::2]]).flatten(0, 1)
    least = gaps.amin(0)
    most = gaps.amax(0)
    # Lines that are further apart than the function's own ends are of no use.
    is_sloped = most - least < high - low
    slope = slope.where(is_sloped, 0)
    between = Form.between(least.where(is_sloped, low), most.where(is_sloped, high))
    own = _EVALUATION_ERROR * (low.abs() + high.abs() + slope.abs() * x.terms)
    return Form.of(
        slope * x.centre + between.centre,
        slope * x.generators,
        slope.abs() * x.radius + between.radius + own,
        (low, high),
        slope.abs() * x.spread,
    )


def clamped(x: Form, low: float = -math.inf, high: float = math.inf) -> Form:
    bends = sorted(end for end in (low, high) if math.isfinite(end))
    inside = enclosed(x, Curve(lambda t: t.clamp(low, high), bends, is_straight=True))
    return inside.within(min(low, high), high)


def maximum(one: Form, two: Form) -> Form:
    larger = two + clamped(one - two, low=0.0)
    return larger.within(one.low.maximum(two.low), one.high.maximum(two.high))


def largest(x: Form) -> Form:
    """Over the last axis, which is kept."""
    while (count := x.shape[-1]) > 1:
        half = (count + 1) // 2
        halves = (x.moved(lambda t, s=s, n=half: t.narrow(-1, s, n)) for s in (0, count - half))  # type: ignore[misc]
        x = maximum(*halves)
    return x


def power(x: Form, exponent: float) -> Form:
    """It has no bounds across a pole, nor where it is not real."""
    return enclosed(x, Curve(lambda t: t**exponent, [0.0] if exponent % 1 == 0 else []))


def wave(x: Form, function: Callable[[Tensor], Tensor]) -> Form:
    """The sine or the cosine, which bend at each quarter of a turn."""
    quarter = math.pi / 2
    first = (x.low / quarter).floor()
    curve = Curve(function, [(first + k) * quarter for k in range(1, 5)])
    whole = Form.between(0 * x.low - 1, 0 * x.high + 1)
    found = enclosed(x, curve).widened(_EVALUATION_ERROR * x.size)
    return found.where(x.high - x.low < 3 * quarter, whole)
