"""What a model computes from one input, as steps that can be taken on forms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...conic.arrays import divisor
from .forms import Form, concatenated
from .pointwise import Rule
from .precision import Precision


@dataclass(frozen=True)
class _Limits:
    # An error that has a symbol can cancel in later layers, but costs as much as an input does.
    # These cap the symbols for the input's entries, for one step's errors, and in all.
    input_symbols: int = 256
    step_symbols: int = 128
    symbols: int = 768
    # A step whose errors are under `least_error` times its spread, as rounding is, gets no symbol.
    least_error: float = 1e-3


_LIMITS = _Limits()


@dataclass(frozen=True, eq=False)
class TracedTensor:
    """A tensor, some of whose entries are the results of steps. The input is result 0."""

    sources: list[int]
    constants: Tensor  # flat
    places: Tensor | None  # among the sources' entries and then the constants; None if in order
    shape: torch.Size

    def form(self, results: dict[int, Form], cells: int) -> Form:
        parts = [results[source] for source in self.sources]
        if len(self.constants) or not parts:
            parts.append(Form.between(*[self.constants.expand(cells, -1)] * 2))
        whole = concatenated(parts) if len(parts) > 1 else parts[0]
        if self.places is not None:
            whole = whole.moved(lambda part: part[..., self.places])
        return whole.reshaped(*self.shape)


class GraphStep(NamedTuple):
    rule: Rule
    precision: Precision
    arguments: Sequence[Any]
    keywords: dict[str, Any]
    size: int  # of its result

    @property
    def operands(self) -> list[TracedTensor]:
        given = (*self.arguments, *self.keywords.values())
        return [each for each in given if isinstance(each, TracedTensor)]


class OutputBounds(NamedTuple):
    outputs: list[Form]
    # (symbols, cells, inputs): how much of each symbol is due to each of the input's entries.
    causes: Tensor
    input_symbols: int  # the first ones; the rest stand for errors


class Graph:
    def __init__(
        self, steps: Sequence[GraphStep], outputs: Sequence[TracedTensor], inputs: int
    ) -> None:
        self._steps = steps
        self._outputs = outputs
        reads = [*(step.operands for step in steps), outputs]
        self._last_read = {s: k for k, read in enumerate(reads, 1) for e in read for s in e.sources}
        sizes = [inputs, *(step.size for step in steps)]
        # About how many numbers the bounds of one cell take.
        self.work = sum(sizes) * min(sum(sizes) // 2 + 1, _LIMITS.symbols)

    def bounds(self, low: Tensor, high: Tensor) -> OutputBounds:
        """For the boxes between these ends, which are flat: (cells, inputs), in float64."""
        cells, inputs = low.shape
        box = Form.between(low, high)
        first, at = _with_new_symbols(box, 0, _LIMITS.input_symbols)
        causes = low.new_zeros(len(at), cells, inputs).scatter_(2, at[..., None], 1.0)
        results = {0: first}
        for k, step in enumerate(self._steps, 1):
            if k not in self._last_read:
                continue
            forms = {each: each.form(results, cells) for each in step.operands}
            found = _taken(step, forms)
            room = min(_LIMITS.step_symbols, _LIMITS.symbols - len(causes))
            is_rough = found.radius.nansum() > _LIMITS.least_error * found.spread.nansum()
            if room and is_rough:
                found, at = _with_new_symbols(found, len(causes), room)
                cause = _cause(list(forms.values()), causes, at, step.size)
                causes = torch.cat([causes, cause])
            results = {s: form for s, form in results.items() if self._last_read.get(s, 0) > k}
            results[k] = found
        outputs = [each.form(results, cells).with_symbols(len(causes)) for each in self._outputs]
        return OutputBounds(outputs, causes, len(first.generators))


def _taken(step: GraphStep, forms: dict[TracedTensor, Form]) -> Form:
    def given(value: Any) -> Any:
        return forms[value] if isinstance(value, TracedTensor) else value

    keywords = {name: given(value) for name, value in step.keywords.items()}
    found = step.rule(step.precision, *map(given, step.arguments), **keywords)
    found = replace(found, generators=found.generators.expand(-1, *found.centre.shape))
    found = replace(found, spread=found.spread.expand_as(found.centre)).reshaped(step.size)
    overflow = 0 * step.precision.error(found.size, 0.0)
    low, high, radius = (part + overflow for part in (found.low, found.high, found.radius))
    return replace(found, low=low, high=high, radius=radius)


def _with_new_symbols(x: Form, known: int, most: int) -> tuple[Form, Tensor]:
    """A flat form's largest radii become symbols. It also gives their entries, (new, cells)."""
    radius = x.radius.nan_to_num(0.0, 0.0)
    is_large = radius > _LIMITS.least_error * radius.amax(1, keepdim=True) * bool(known)
    sizes, at = radius.topk(min(most, int(is_large.sum(1).max())))
    generators = x.centre.new_empty(known + len(sizes.T), *x.centre.shape)
    generators[: len(x.generators)] = x.generators
    generators[len(x.generators) :] = 0
    generators[known:].scatter_(2, at.T[..., None], sizes.T[..., None])
    moved = torch.zeros_like(radius).scatter_(1, at, sizes)
    return replace(x, generators=generators, spread=x.spread + moved, radius=x.radius - moved), at.T


def _cause(operands: Sequence[Form], causes: Tensor, at: Tensor, size: int) -> Tensor:
    """An error is due to the inputs that move its operands. This only steers the subdivision."""
    total = causes.new_zeros(*at.shape, causes.shape[-1])
    for operand in operands:
        count = math.prod(operand.shape)
        sizes = operand.reshaped(count).generators.abs()
        by_entry = sizes.permute(1, 2, 0) @ causes[: len(sizes)].transpose(0, 1)
        if count == size:
            total += by_entry.take_along_dim(at.T[..., None], 1).transpose(0, 1)
        else:
            total += by_entry.mean(1)
    return total / torch.from_numpy(divisor(total.sum(-1, keepdim=True).numpy()))
