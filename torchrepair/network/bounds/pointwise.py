"""Bounds for the ATen operations that work entry by entry.

A rule takes the operation's `Precision` and then its arguments, in the order and under the names
of its schema. An argument that depends on the input is a `Form` of the result's shape. A truth
value is a form of 0 and 1.

A nonlinear function is enclosed between two parallel lines, for which only its bends are needed.
Between them it is convex or concave, so its values at the ends and the middle of a piece bound it
on all of that piece.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor

from .forms import OWN_ERROR, Form, Operand
from .precision import Precision

# With `_PIECES` pieces between two bends, the lines are an eighth further apart than need be.
_PIECES = 4
# The error of a function in float64 and of the steps that follow it, relative to their terms.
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


Rule: TypeAlias = Callable[..., Form]

# The roots of the first and second derivatives.
_GELU = {
    "none": (-(2**0.5), -0.7517915246935645, 2**0.5),
    "tanh": (-1.4185040087908283, -0.7524614220710163, 1.4185040087908283),
}
_SILU = (-2.3993572805154675, -1.2784645427610738, 2.3993572805154675)
_MISH = (-2.256376396360793, -1.1924312145154952, 1.4905711794854284)
_LEAK = 0.01  # the default of leaky_relu


class NoBounds(Exception):
    """Its text names what the model does that has none."""


def size_of(value: Operand) -> Any:
    return value.size if isinstance(value, Form) else abs(value)


def _forms(*values: Operand) -> list[Form]:
    first = next(value for value in values if isinstance(value, Form))
    return [first.like(value) for value in values]


def _add(p: Precision, one: Any, other: Any, alpha: float = 1) -> Form:
    if alpha == 1 and isinstance(other, Form) and isinstance(one, Form):
        return p.rounded(one + other)
    # A constant is itself rounded, as is a multiple.
    exact = one + other * alpha
    inexact = size_of(other) * abs(alpha) if alpha != 1 or isinstance(one, Form) else size_of(one)
    return p.rounded(exact.widened(p.relative_error(3) * inexact))


def _sub(p: Precision, one: Any, other: Any, alpha: float = 1) -> Form:
    return _add(p, one, -other, alpha)


def _mul(p: Precision, one: Any, other: Any) -> Form:
    product = power(one, 2) if one is other else one * other
    # A factor under the dtype's least number may be lost whole.
    return product.rounded(p.relative_error(3), p.tiny * (1 + size_of(one) + size_of(other)))


def _div(p: Precision, one: Any, other: Any, rounding_mode: str | None = None) -> Form:
    if rounding_mode:
        raise NoBounds("a division that rounds to integers")
    if isinstance(other, Form):
        return _mul(p, one, _pow(p, other, -1))
    return _mul(p, one, 1 / torch.as_tensor(other, dtype=torch.float64, device="cpu"))


def _pow(p: Precision, x: Form, exponent: Any) -> Form:
    if not isinstance(exponent, int | float):
        raise NoBounds("a power whose exponent is a tensor")
    found = power(x, exponent)
    if float(p.stored(exponent)) != exponent:  # type: ignore[arg-type]
        logarithm = found.size.clamp(min=p.tiny).log().abs() + 1
        found = found.widened(p.relative_error(2) * found.size * logarithm)
    return found.rounded(p.of_function, p.tiny)


def _smooth(
    function: Callable[[Tensor], Tensor],
    *bends: float,
    ends: tuple[float, float] = (-math.inf, math.inf),
    cancels: bool = False,
) -> Rule:
    """If it `cancels`, its error is relative to its argument, and not only to its value."""

    def rule(p: Precision, x: Form) -> Form:
        found = enclosed(x, Curve(function, bends))
        if cancels:
            found = found.widened((p.of_function + 16 * OWN_ERROR) * x.size)
        return found.rounded(p.of_function, p.tiny).within(*ends)

    return rule


def _softplus(p: Precision, x: Form, beta: float = 1, threshold: float = 20) -> Form:
    """Past the threshold, PyTorch gives x itself."""
    scaled = p.rounded(x * beta, 2)
    found = _smooth(lambda t: t.logaddexp(0 * t))(p, scaled)
    jump = math.log1p(math.exp(-threshold)) * (scaled.high >= threshold).double()
    least = 0.0 if threshold >= 0 else -math.inf
    return p.rounded(found.widened(jump).within(least, math.inf) * (1 / beta), 2)


def _elu(p: Precision, x: Form, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Form:
    def function(t: Tensor) -> Tensor:
        return scale * t.where(t > 0, alpha * (input_scale * t.clamp(max=0)).expm1())

    if input_scale <= 0:
        raise NoBounds("an ELU that grows to the left")
    return _smooth(function, 0.0)(p, x).widened(p.of_function * abs(alpha * scale))


def _leaky_relu(p: Precision, x: Form, negative_slope: Any = _LEAK) -> Form:
    if isinstance(negative_slope, Form):
        raise NoBounds("a PReLU whose slope depends on the input")
    curve = Curve(lambda t: t.where(t > 0, negative_slope * t), [0.0], is_straight=True)
    return p.rounded(enclosed(x, curve), 2)


def _maximum(p: Precision, one: Operand, other: Operand) -> Form:
    return maximum(*_forms(p.stored(one), p.stored(other)))


def _minimum(p: Precision, one: Operand, other: Operand) -> Form:
    return -_maximum(p, -one, -other)


def _clamp(p: Precision, x: Any, min: Any = None, max: Any = None) -> Form:
    if all(isinstance(end, int | float | None) for end in (min, max)):
        ends = -math.inf if min is None else min, math.inf if max is None else max
        return clamped(x, *(float(p.stored(end)) for end in ends))  # type: ignore[arg-type]
    for end, rule in ((min, _maximum), (max, _minimum)):
        x = x if end is None else rule(p, *_forms(*map(p.stored, (x, end))))
    return x


def _greater(p: Precision, one: Operand, other: Operand) -> Form:
    """A tie may go either way, so this serves ≥ too."""
    left, right = (p.rounded(form) for form in _forms(one, other))
    gap = left - right
    unknown = 0 * gap.radius
    return Form.between((gap.low > 0) + unknown, (gap.high >= 0) + unknown)


def _where(p: Precision, condition: Operand, one: Operand, other: Operand) -> Form:
    condition, one, other = _forms(condition, p.stored(one), p.stored(other))
    either = condition * (one - other) + other
    either = either.within(one.low.minimum(other.low), one.high.maximum(other.high))
    return one.where(condition.low > 0, other.where(condition.high < 1, either))


def _wave(function: Callable[[Tensor], Tensor]) -> Rule:
    return lambda p, x: wave(x, function).widened(p.of_function).within(-1.0, 1.0)


POINTWISE: dict[str, Rule] = {
    "add": _add,
    "sub": _sub,
    "rsub": lambda p, one, other, alpha=1: _sub(p, other, one, alpha),
    "neg": lambda p, x: -x,
    "mul": _mul,
    "div": _div,
    "pow": _pow,
    "reciprocal": lambda p, x: _pow(p, x, -1),
    "sqrt": lambda p, x: _pow(p, x, 0.5),
    "rsqrt": lambda p, x: _pow(p, x, -0.5),
    "abs": lambda p, x: enclosed(x, Curve(torch.abs, [0.0], is_straight=True)),
    "relu": lambda p, x: clamped(x, low=0.0),
    "leaky_relu": _leaky_relu,
    "_prelu_kernel": _leaky_relu,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda p, x, max: _clamp(p, x, None, max),
    "hardtanh": lambda p, x, min_val=-1, max_val=1: _clamp(p, x, min_val, max_val),
    "maximum": _maximum,
    "minimum": _minimum,
    "tanh": _smooth(torch.tanh, 0.0, ends=(-1.0, 1.0)),
    "sigmoid": _smooth(torch.sigmoid, 0.0, ends=(0.0, 1.0)),
    "atan": _smooth(torch.atan, 0.0),
    "erf": lambda p, x: _smooth(torch.erf, 0.0)(p, x).widened(p.of_function),
    "exp": _smooth(torch.exp),
    "expm1": _smooth(torch.expm1),
    "log": _smooth(torch.log),
    "log1p": _smooth(torch.log1p),
    "sin": _wave(torch.sin),
    "cos": _wave(torch.cos),
    "softplus": _softplus,
    "log_sigmoid_forward": _smooth(F.logsigmoid),
    "elu": _elu,
    "celu": lambda p, x, alpha=1.0: _elu(p, x, alpha, 1, 1 / alpha),
    "gelu": lambda p, x, approximate="none": _smooth(
        lambda t: F.gelu(t, approximate=approximate), *_GELU[approximate], cancels=True
    )(p, x),
    "silu": _smooth(F.silu, *_SILU, cancels=True),
    "mish": _smooth(F.mish, *_MISH, cancels=True),
    "hardswish": _smooth(F.hardswish, -3.0, -1.5, 3.0, cancels=True),
    "hardsigmoid": _smooth(F.hardsigmoid, -3.0, 3.0, ends=(0.0, 1.0)),
    "gt": _greater,
    "ge": _greater,
    "lt": lambda p, one, other: _greater(p, other, one),
    "le": lambda p, one, other: _greater(p, other, one),
    "where": _where,
}
