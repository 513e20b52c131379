"""Affine arithmetic, for many cells of inputs at once.

See Stolfi and de Figueiredo, "Self-validated numerical methods and applications", 1997. The
arithmetic here is that of real numbers: each operation covers its own error in float64, and the
model's is added by `rounded`. NaN stands for an entry that has no bounds, and it spreads.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

# The error of one step in float64, relative to its terms: a few roundings.
OWN_ERROR = 2.0**-50
# The relative error of a sum over all the symbols, of which there are thousands at most.
_SUM_ERROR = 2.0**-40

Linear: TypeAlias = Callable[[Tensor], Tensor]  # the same map for each line of the first axis


@dataclass(frozen=True)
class Form:
    """The tensors centre + Σ εᵢ generators[i] + e within [low, high]; |ε| ≤ 1 and |e| ≤ radius.

    The first axis runs over the cells, and `generators` has one for the symbols ε before it. All
    forms of a cell share their symbols, and an earlier form has only the first few. Axes are
    counted from the end, so that they mean the same in every field.
    """

    centre: Tensor
    generators: Tensor
    spread: Tensor  # Σ |generators|
    radius: Tensor
    low: Tensor
    high: Tensor

    @classmethod
    def of(
        cls,
        centre: Tensor,
        generators: Tensor,
        radius: Tensor,
        ends: tuple[Tensor, Tensor],
        spread: Tensor | None = None,
    ) -> Form:
        """`ends` may have been rounded once."""
        spread = generators.abs().sum(0) if spread is None else spread
        reach = (spread + radius) * (1 + _SUM_ERROR) + OWN_ERROR * centre.abs()
        low = (ends[0] - OWN_ERROR * ends[0].abs()).maximum(centre - reach)
        high = (ends[1] + OWN_ERROR * ends[1].abs()).minimum(centre + reach)
        unknown = 0 * (reach + low + high)
        return cls(centre, generators, spread, radius + unknown, low + unknown, high + unknown)

    @classmethod
    def between(cls, low: Tensor, high: Tensor) -> Form:
        centre = (low + high) / 2
        radius = (high - centre).maximum(centre - low) * (1 + OWN_ERROR)
        return cls(centre, centre[None][:0], torch.zeros_like(centre), radius, low, high)

    @property
    def shape(self) -> torch.Size:
        """Of the tensor in one cell."""
        return self.centre.shape[1:]

    @property
    def size(self) -> Tensor:
        return self.low.abs().maximum(self.high.abs())

    @property
    def terms(self) -> Tensor:
        return self.centre.abs() + self.spread + self.radius

    def like(self, value: Operand) -> Form:
        """A constant as a form of this shape."""
        if isinstance(value, Form):
            return value
        constant = torch.zeros_like(self.centre) + value
        return Form.between(constant, constant)

    def moved(self, move: Callable[[Tensor], Tensor]) -> Form:
        """After a function that only moves entries about, along the last axes."""
        return Form(*map(move, vars(self).values()))

    def reshaped(self, *shape: int, last: int | None = None) -> Form:
        """With this shape in place of the last few axes, or of all."""
        count = len(self.shape) if last is None else last
        return self.moved(lambda part: part.reshape(*part.shape[: part.ndim - count], *shape))

    def with_symbols(self, count: int) -> Form:
        if not (missing := count - len(self.generators)):
            return self
        zeros = self.centre.new_zeros(missing, *self.centre.shape)
        return replace(self, generators=torch.cat([self.generators, zeros]))

    def widened(self, error: Tensor | float) -> Form:
        ends = self.low - error, self.high + error
        radius = (self.radius + error) * (1 + OWN_ERROR)
        return Form.of(self.centre, self.generators, radius, ends, self.spread)

    def rounded(self, relative: float, tiny: Tensor | float) -> Form:
        """After a `relative` error in each entry, or an underflow. Neither changes a sign."""
        wide = self.widened(relative * self.size + tiny)
        low = self.low - relative * self.low.abs() - tiny
        high = self.high + relative * self.high.abs() + tiny
        keeps = relative < 1
        return wide.within(
            low.clamp(min=0).where(keeps & (self.low >= 0), wide.low),
            high.clamp(max=0).where(keeps & (self.high <= 0), wide.high),
        )

    def within(self, low: Tensor | float, high: Tensor | float) -> Form:
        """With ends that are known by other means."""
        return replace(self, low=self.low.clamp(min=low), high=self.high.clamp(max=high))

    def __neg__(self) -> Form:
        return Form(-self.centre, -self.generators, self.spread, self.radius, -self.high, -self.low)

    def __add__(self, other: Operand) -> Form:
        if not isinstance(other, Form):
            centre = self.centre + other
            radius = self.radius + OWN_ERROR * (centre.abs() + self.radius)
            ends = self.low + other, self.high + other
            return Form.of(centre, self.generators, radius, ends, self.spread)
        one, two = aligned([self, other])
        radius = one.radius + two.radius + OWN_ERROR * (one.terms + two.terms)
        ends = one.low + two.low, one.high + two.high
        return Form.of(one.centre + two.centre, one.generators + two.generators, radius, ends)

    def __sub__(self, other: Operand) -> Form:
        return self + -other

    def __mul__(self, other: Operand) -> Form:
        if not isinstance(other, Form):
            size: Any = abs(other)
            radius = (self.radius + OWN_ERROR * self.terms) * size
            ends = _hull(self.low * other, self.high * other)
            spread = self.spread * size
            return Form.of(self.centre * other, self.generators * other, radius, ends, spread)
        one, two = aligned([self, other])
        radius = (
            one.centre.abs() * two.radius
            + two.centre.abs() * one.radius
            + (one.spread + one.radius) * (two.spread + two.radius) * (1 + _SUM_ERROR)
            + OWN_ERROR * one.terms * two.terms
        )
        generators = one.generators * two.centre + two.generators * one.centre
        ends = _hull(*(a * b for a in (one.low, one.high) for b in (two.low, two.high)))
        return Form.of(one.centre * two.centre, generators, radius, ends)

    __radd__ = __add__
    __rmul__ = __mul__

    def mapped(self, linear: Linear, absolute: Linear, count: int) -> Form:
        """`absolute` has the sizes of the map's coefficients; an output sums `count` terms."""
        own = (count + 1) * OWN_ERROR * self.terms
        box = Form.between(self.low, self.high)
        centre, middle = linear(torch.cat([self.centre, box.centre])).chunk(2)
        radius, half = absolute(torch.cat([self.radius + own, box.radius + own])).chunk(2)
        generators = centre[None][:0]
        if len(self.generators):
            generators = linear(self.generators.flatten(0, 1)).unflatten(0, (-1, len(centre)))
        return Form.of(centre, generators, radius, (middle - half, middle + half))

    def summed(self) -> Form:
        """Over the last axis, which is kept."""

        def total(part: Tensor) -> Tensor:
            return part.sum(-1, keepdim=True)

        return self.mapped(total, total, self.shape[-1]).signed_as(self)

    def signed_as(self, terms: Form) -> Form:
        """For sums of these terms with coefficients that are not negative."""
        flat = terms.reshaped(math.prod(terms.shape))
        each = (-1, *[1] * len(self.shape))
        return replace(
            self,
            low=self.low.clamp(min=0).where((flat.low >= 0).all(1).view(each), self.low),
            high=self.high.clamp(max=0).where((flat.high <= 0).all(1).view(each), self.high),
        )

    def where(self, kept: Tensor, other: Form) -> Form:
        one, two = (vars(form).values() for form in aligned([self, other]))
        return Form(*(a.where(kept, b) for a, b in zip(one, two, strict=True)))


Operand: TypeAlias = Form | Tensor | float


def _hull(*values: Tensor) -> tuple[Tensor, Tensor]:
    stacked = torch.stack(values)
    return stacked.amin(0), stacked.amax(0)


def aligned(forms: Sequence[Form]) -> list[Form]:
    count = max(len(form.generators) for form in forms)
    return [form.with_symbols(count) for form in forms]


def concatenated(forms: Sequence[Form]) -> Form:
    """Along the last axis."""
    fields = zip(*(vars(form).values() for form in aligned(forms)), strict=True)
    return Form(*(torch.cat(parts, -1) for parts in fields))
