"""Bounds for the ATen operations that combine entries: products, sums, pools and norms.

The rules are written as in `pointwise`, but each form keeps its own shape. A result may have any
shape that holds the right entries in the right order.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .forms import Form, Linear
from .pointwise import POINTWISE, Curve, NoBounds, Rule, enclosed, largest, power, size_of
from .precision import Precision

aten = torch.ops.aten


def _refuse_varying(what: str, *values: Any) -> None:
    if any(isinstance(value, Form) for value in values):
        raise NoBounds(f"{what} whose weights depend on the input")


def _with_axes(x: Any, count: int) -> Any:
    """Give a form leading axes of length 1, as broadcasting does."""
    return x.reshaped(*[1] * (count - len(x.shape)), *x.shape) if isinstance(x, Form) else x


def _unsqueezed(x: Any, axis: int) -> Any:
    return x.moved(lambda part: part.unsqueeze(axis)) if isinstance(x, Form) else x.unsqueeze(axis)


def _addmm(p: Precision, bias: Any, left: Any, right: Any, beta: Any = 1, alpha: Any = 1) -> Form:
    count = left.shape[-1]
    if not isinstance(left, Form) and not isinstance(right, Form):
        shape = (*left.shape[:-1], right.shape[-1])
        bias = _with_axes(bias, len(shape))
        bias = bias.moved(lambda part: part.expand(*part.shape[: -len(shape)], *shape))
        left = Form.between(*[left.expand(len(bias.centre), *left.shape)] * 2)
    if not isinstance(right, Form):
        exact = left.mapped(lambda t: t @ right, lambda t: t @ right.abs(), count)
    elif not isinstance(left, Form):
        exact = right.mapped(lambda t: left @ t, lambda t: left.abs() @ t, count)
    else:
        products = _unsqueezed(left, -2) * _unsqueezed(right.moved(lambda part: part.mT), -3)
        exact = products.summed().moved(lambda part: part[..., 0])
    underflow = p.tiny / p.relative_error(1)  # a smaller factor may be lost whole
    terms = (size_of(left) + underflow) @ (size_of(right) + underflow) * max(abs(alpha), 1)
    exact = exact if alpha == 1 else exact * alpha
    if beta:
        bias = _with_axes(bias, len(exact.shape))
        exact += bias * beta
        terms = terms + size_of(bias) * abs(beta)
    return exact.widened(p.of_products(terms, count))


def _mm(p: Precision, left: Any, right: Any) -> Form:
    return _addmm(p, None, left, right, beta=0)


def _addmv(p: Precision, bias: Any, matrix: Any, vector: Any, **factors: Any) -> Form:
    return _addmm(p, _unsqueezed(bias, -1), matrix, _unsqueezed(vector, -1), **factors)


def _for_each(function: Linear) -> Linear:
    """For a function that has its own axis of a batch."""
    return lambda part: function(part.flatten(0, 1)).unflatten(0, (len(part), -1))


def _convolution(p: Precision, x: Form, weight: Tensor, bias: Tensor | None, *layout: Any) -> Form:
    _refuse_varying("a convolution", weight, bias)
    linear = _for_each(lambda part: aten.convolution(part, weight, None, *layout))
    absolute = _for_each(lambda part: aten.convolution(part, weight.abs(), None, *layout))
    is_transposed = layout[3]
    count = weight[:, 0].numel() if is_transposed else weight[0].numel()
    shift = 0.0 if bias is None else bias.view(-1, *[1] * (weight.ndim - 2))
    # A fast algorithm spreads its error over the image.
    size = x.size.amax(tuple(range(3, x.size.ndim)), keepdim=True).expand_as(x.size)
    terms = absolute(size + p.tiny / p.relative_error(1)) + size_of(shift)
    return (x.mapped(linear, absolute, count) + shift).widened(p.of_products(terms, count))


def _averaged(p: Precision, x: Form, linear: Linear, count: int) -> Form:
    """By coefficients that are not negative, and at least 1 / `count` if not zero."""
    terms = linear(x.size)
    error = p.of_sum(terms, count + 2) + 0 * p.error(count * terms, 0.0)  # a mean is a sum first
    return x.mapped(linear, linear, count).widened(error).signed_as(x)


def _average_pool(operation: Any, axes: int) -> Rule:
    def rule(p: Precision, x: Form, size: Sequence[int], *layout: Any) -> Form:
        count = math.prod(size) ** (axes // len(size))
        return _averaged(p, x, _for_each(lambda part: operation(part, size, *layout)), count)

    return rule


def _adaptive_average_pool(operation: Any) -> Rule:
    def rule(p: Precision, x: Form, size: Sequence[int]) -> Form:
        sides = zip(x.shape[-len(size) :], size, strict=True)
        count = math.prod(old // new + 2 for old, new in sides)
        return _averaged(p, x, _for_each(lambda part: operation(part, size)), count)

    return rule


def _largest_in_windows(x: Form, windows: Sequence[Tensor]) -> Form:
    """For each of the last axes, a matrix with a window's places in each row."""
    for axis, places in enumerate(windows, -len(windows)):
        pooled = largest(x.moved(lambda t, a=axis, at=places: t.movedim(a, -1)[..., at]))  # type: ignore[misc]
        x = pooled.moved(lambda t, a=axis: t[..., 0].movedim(-1, a))  # type: ignore[misc]
    return x


def _max_pool(axes: int) -> Rule:
    def rule(
        p: Precision,
        x: Form,
        size: Any,
        stride: Any = (),
        padding: Any = (0,),
        dilation: Any = (1,),
        *ceil_mode: bool,
    ) -> Form:
        windows = []
        layout = (list(each) * axes for each in (size, stride or size, padding, dilation))
        for length, k, step, pad, gap in zip(x.shape[-axes:], *layout, strict=False):
            line = torch.zeros(1, length, device="cpu")
            count = torch.max_pool1d(line, k, step, pad, gap, *ceil_mode).shape[-1]
            starts = torch.arange(count, device="cpu")[:, None] * step - pad
            places = starts + gap * torch.arange(k, device="cpu")
            is_real = (places >= 0) & (places < length)
            if not is_real.any(1).all():
                raise NoBounds("a pool over nothing but padding")
            windows.append(places.where(is_real, (places * is_real).amax(1, keepdim=True)))
        return _largest_in_windows(x, windows)

    return rule


def _adaptive_max_pool(p: Precision, x: Form, size: Sequence[int]) -> Form:
    windows = []
    for old, new in zip(x.shape[-len(size) :], size, strict=True):
        ends = torch.arange(new + 1, device="cpu")[:, None] * old
        first = ends[:-1] // new
        last = (ends[1:] - 1) // new
        steps = torch.arange(int((last - first).max()) + 1, device="cpu")
        windows.append((first + steps).minimum(last))
    return _largest_in_windows(x, windows)


def _last(x: Form, dim: int | Sequence[int] | None) -> Form:
    """With these axes as one, at the end. None or none stands for all."""
    count = len(x.shape)
    dims = [dim] if isinstance(dim, int) else dim or range(count)
    axes = sorted(each % count - count for each in dims) if count else []
    moved = x.moved(lambda part: part.movedim(axes, list(range(-len(axes), 0))))
    return moved.reshaped(math.prod(x.shape[axis] for axis in axes), last=len(axes))


def _along(rule: Callable[[Precision, Form], Form]) -> Rule:
    """For a rule that works on the last axis, and keeps the shape."""

    def on_axis(p: Precision, x: Form, dim: int, *unused: Any, dtype: Any = None) -> Form:
        x = _with_axes(x, max(len(x.shape), 1))
        axis = dim % len(x.shape) - len(x.shape)
        return rule(p, _last(x, dim)).moved(lambda part: part.movedim(-1, axis))

    return on_axis


def _reduction(rule: Callable[[Precision, Form], Form]) -> Rule:
    return lambda p, x, dim=None, keepdim=False, dtype=None: rule(p, _last(x, dim))


def _sum(p: Precision, x: Form) -> Form:
    return _averaged(p, x, lambda part: part.sum(-1, keepdim=True), x.shape[-1])


def _mean(p: Precision, x: Form) -> Form:
    return _averaged(p, x, lambda part: part.mean(-1, keepdim=True), x.shape[-1])


def _vector_norm(p: Precision, x: Form, ord: float = 2, *axes: Any, dtype: Any = None) -> Form:
    x = _last(x, axes[0] if axes else None)
    if ord == 2:
        return POINTWISE["sqrt"](p, _sum(p, p.rounded(power(x, 2))))
    if ord not in (1, math.inf):
        raise NoBounds(f"a norm of order {ord}")
    sizes = POINTWISE["abs"](p, x)
    return _sum(p, sizes) if ord == 1 else largest(sizes)


def _exponentials(x: Form) -> tuple[Form, Form]:
    """x less a constant, which keeps the second result, its exponential, from overflowing."""
    shifted = x - x.high.amax(-1, keepdim=True)
    return shifted, enclosed(shifted, Curve(torch.exp))


def _softmax(p: Precision, x: Form) -> Form:
    shifted, powers = _exponentials(x)
    exact = (powers * power(powers.summed(), -1)).within(0.0, 1.0)
    error = 2 * p.of_function + p.relative_error(2 * x.shape[-1]) + 0 * p.error(shifted.size, 0.0)
    return exact.widened(error).within(0.0, math.inf)


def _log_softmax(p: Precision, x: Form) -> Form:
    shifted, powers = _exponentials(x)
    exact = shifted - enclosed(powers.summed(), Curve(torch.log))
    terms = 2 * x.size.amax(-1, keepdim=True) + exact.size + 1
    return exact.widened(p.error(terms, 2 * p.of_function) + p.relative_error(2 * x.shape[-1]))


def _scaled(p: Precision, x: Form, terms: Tensor, weight: Any, bias: Any) -> Form:
    """The end of a normalization. A kernel may multiply out, so that `terms` cancel only last."""
    _refuse_varying("a normalization", weight, bias)
    weight = 1.0 if weight is None else weight
    bias = 0.0 if bias is None else bias
    return (x * weight + bias).widened(p.error(terms * abs(weight) + abs(bias), 2 * p.of_function))


def _by_channel(x: Form, *values: Any) -> list[Any]:
    _refuse_varying("a normalization", *values)
    return [None if v is None else v.view(-1, *[1] * (len(x.shape) - 2)) for v in values]


def _batch_norm(p: Precision, x: Form, *arguments: Any) -> Form:
    *tensors, is_training, _, eps = arguments
    weight, bias, mean, variance = _by_channel(x, *tensors)
    if is_training:  # as an InstanceNorm is, on a batch of one with all the channels
        if x.shape[0] > 1:
            raise NoBounds("a BatchNorm that takes its statistics from the batch")
        return _group_norm(p, x, *tensors[:2], 1, x.shape[1], x.shape[2:].numel(), x.shape[1], eps)
    factor = (variance + eps).rsqrt()
    return _scaled(p, (x - mean) * factor, (x.size + mean.abs()) * factor, weight, bias)


def _standardized(p: Precision, x: Form, eps: float, *, by_squares: bool) -> tuple[Form, Tensor]:
    """Over the last axis; and the size of its terms.

    `by_squares` allows for a variance that is taken as the mean square less the squared mean.
    """
    count = x.shape[-1]
    relative = p.relative_error(count + 4)
    top = x.size.amax(-1, keepdim=True)

    def centred(part: Tensor) -> Tensor:
        return part - part.mean(-1, keepdim=True)

    deviation = x.mapped(centred, lambda part: part + part.mean(-1, keepdim=True), count)
    deviation = deviation.widened(2 * relative * top)
    variance = (power(deviation, 2).summed() * (1 / count)).rounded(relative, p.tiny)
    cancelled = p.error(count * top**2, 3 * relative / count * by_squares)
    factor = power(p.rounded(variance.widened(cancelled) + eps, 2), -0.5)
    return deviation * factor, 2 * top * factor.size.expand_as(x.size)


def _layer_norm(p: Precision, x: Form, shape: Any, weight: Any, bias: Any, eps: float) -> Form:
    flat = x.reshaped(math.prod(shape), last=len(shape))
    standard, terms = _standardized(p, flat, eps, by_squares=False)
    return _scaled(p, standard.reshaped(*x.shape), terms.reshape(x.size.shape), weight, bias)


def _group_norm(p: Precision, x: Form, weight: Any, bias: Any, *layout: Any) -> Form:
    batch, channels, places, groups, eps = layout
    flat = x.reshaped(batch, groups, channels * places // groups)
    standard, terms = _standardized(p, flat, eps, by_squares=True)
    terms = terms.reshape(x.size.shape)
    return _scaled(p, standard.reshaped(*x.shape), terms, *_by_channel(x, weight, bias))


def _glu(p: Precision, x: Form, dim: int = -1) -> Form:
    axis = dim % len(x.shape) - len(x.shape)
    gate = POINTWISE["sigmoid"](p, x.moved(lambda part: part.chunk(2, axis)[1]))
    return POINTWISE["mul"](p, x.moved(lambda part: part.chunk(2, axis)[0]), gate)


_LARGEST = _reduction(lambda p, x: largest(x))
_SMALLEST = _reduction(lambda p, x: -largest(-x))

LAYERS: dict[str, Rule] = {
    "mm": _mm,
    "bmm": _mm,
    "mv": lambda p, matrix, vector: _mm(p, matrix, _unsqueezed(vector, -1)),
    "dot": lambda p, one, other: _mm(p, _unsqueezed(one, -2), _unsqueezed(other, -1)),
    "addmm": _addmm,
    "baddbmm": _addmm,
    "addmv": _addmv,
    "convolution": _convolution,
    "_convolution": lambda p, *arguments: _convolution(p, *arguments[:9]),
    "avg_pool2d": _average_pool(aten.avg_pool2d, 2),
    "avg_pool3d": _average_pool(aten.avg_pool3d, 3),
    "_adaptive_avg_pool2d": _adaptive_average_pool(aten._adaptive_avg_pool2d),
    "max_pool2d_with_indices": _max_pool(2),
    "max_pool3d_with_indices": _max_pool(3),
    "adaptive_max_pool2d": _adaptive_max_pool,
    "sum": _reduction(_sum),
    "mean": _reduction(_mean),
    "cumsum": _along(lambda p, x: _averaged(p, x, lambda part: part.cumsum(-1), x.shape[-1])),
    "amax": _LARGEST,
    "max": _LARGEST,
    "amin": _SMALLEST,
    "min": _SMALLEST,
    "linalg_vector_norm": _vector_norm,
    "_softmax": _along(_softmax),
    "_log_softmax": _along(_log_softmax),
    "glu": _glu,
    "native_batch_norm": _batch_norm,
    "_native_batch_norm_legit_no_training": lambda p, x, *rest: _batch_norm(
        p, x, *rest[:4], False, *rest[4:]
    ),
    "cudnn_batch_norm": _batch_norm,
    "native_layer_norm": _layer_norm,
    "native_group_norm": _group_norm,
}
