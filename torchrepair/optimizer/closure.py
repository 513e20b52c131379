"""From the user's closure to t* and its gradient, alike on every rank.

A loop may have scaled the gradient, or accumulated another outside the closure. Both are noticed.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..frontend.complex import flat_parts
from . import steps
from .ranks import Ranks, is_sharded, local, local_gradient
from .steps import Point, read
from .terms import Term


@dataclass(frozen=True)
class _Tolerances:
    # Two computations of one loss or gradient agree to this fraction, even in half precision.
    same: float = 2e-2


_TOL = _Tolerances()


def _size(tensors: Sequence[Tensor]) -> float:
    return sum(read([flat_parts(t).float().abs().sum() for t in tensors]))


def gradients(params: Sequence[Tensor]) -> list[Tensor]:
    return [local_gradient(p) for p in params]


def differ(left: Sequence[Tensor], right: Sequence[Tensor]) -> bool:
    return _size([a - b for a, b in zip(left, right, strict=True)]) > _TOL.same * _size(left)


class ScaleWatch(TorchFunctionMode):
    """Sees whether a closure calls `backward` on a multiple of its loss, as with a GradScaler."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        super().__init__()
        self._params = params
        self._factor = 1.0
        self._total = 0.0
        self._size = 0.0

    def __torch_function__(
        self, func: Callable, types: Any, args: Any = (), kwargs: dict | None = None
    ) -> Any:
        if func is not Tensor.backward:
            return func(*args, **(kwargs or {}))
        root = args[0]
        is_product = type(root.grad_fn).__name__ == "MulBackward0" and root.numel() == 1
        factor = root.grad_fn._saved_other if is_product else None
        result = func(*args, **(kwargs or {}))
        if factor is not None and not factor.requires_grad:
            self._factor = float(factor)
            self._size = _size(gradients(self._params))
            self._total += float(root.detach())
        return result

    def factor(self, loss: float) -> float:
        """How many times too large the gradients are. It is 1 if the closure unscaled them."""
        scaled = self._factor > 0 and math.isclose(
            self._total, self._factor * loss, rel_tol=_TOL.same
        )
        return self._factor if scaled and self._size == _size(gradients(self._params)) else 1.0


class Leftovers:
    """The weights and gradients as the optimizer last saw them."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        self._values = [local(p).clone() for p in params]
        self._grads = [None if p.grad is None else local_gradient(p).clone() for p in params]

    def pending(self, params: Sequence[Tensor]) -> list[list[Tensor]]:
        """What a `backward` since then gave, if no other optimizer has used it.

        There are two readings, as the older gradients may or may not have been cleared first.
        """
        if all(p.grad is None for p in params):
            return []
        now = gradients(params)
        parts = zip(now, self._grads, strict=True)
        added = [new if old is None else new - old.to(new) for new, old in parts]
        if not _size(added) > 0 or not _size(now) > 0:
            return []
        values = zip(map(local, params), self._values, strict=True)
        return [] if _size([new != old.to(new) for new, old in values]) else [now, added]


@dataclass
class Closure:
    """The closure of one step."""

    function: Callable[[], Any]
    params: list[Tensor]
    terms: list[Term]
    ranks: Ranks
    may_scale: bool  # until a positive loss has been seen with an unscaled gradient

    def first(self, pending: list[list[Tensor]]) -> Point | None:
        """t* at the present θ, or None if the closure skips its batch.

        `pending` are the readings of a gradient that was computed outside the closure.
        """
        found = [p.grad for p in self.params]
        here = self._at([term.prox.project(term.read(term.params)) for term in self.terms])
        if here is not None and not math.isfinite(here.t):
            raise ValueError(
                f"The closure returned {here.t}, or such a gradient. Both must be finite."
            )
        own = gradients(self.params) if pending or self.ranks.groups else []
        if self._on_any_rank(flag=bool(pending) and all(differ(own, g) for g in pending)):
            # A closure that clears the gradient does not mean to add to it.
            for p, grad in zip(self.params, found, strict=True):
                p.grad = None if grad is None else grad.clone()
            with torch.enable_grad():
                self.function()
            if self._on_any_rank(flag=differ(own, gradients(self.params))):
                raise RuntimeError(
                    "params hold gradients that were accumulated outside the closure, whose loss "
                    "step() cannot evaluate again. Loop over the micro-batches inside the closure "
                    "(in Lightning, set accumulate_grad_batches=1), or call zero_grad() first."
                )
        return here

    def evaluate(self, theta: list[Tensor]) -> Point:
        """t* at a trial point. It leaves the tensors there."""
        if (trial := self._at(theta)) is None:
            raise TypeError(
                "The closure returned a loss, and then None in the same step. "
                "Return the loss both times, even if it is zero."
            )
        return trial

    def _on_any_rank(self, *, flag: bool) -> bool:
        if not self.ranks.groups:
            return flag
        return bool(self.ranks.reduce(self.terms[0].prox.theta0.new_tensor([flag])))

    def _call(self) -> tuple[Any, float]:
        """The closure's value, and the factor by which its gradient is too large."""
        for p in self.params:
            p.grad = None
        watch = ScaleWatch(self.params)
        with torch.enable_grad(), watch if self.may_scale else contextlib.nullcontext():
            loss = self.function()
        if loss is None and all(p.grad is None for p in self.params):
            return None, 1.0
        if loss is None or math.prod(getattr(loss, "shape", ())) != 1:
            raise TypeError(
                "The closure must return the loss as one number. End it with `return loss`."
            )
        return loss, watch.factor(float(self._number(loss))) if self.may_scale else 1.0

    def _number(self, loss: Any) -> Tensor:
        like = self.terms[0].prox.theta0
        loss = loss.full_tensor() if is_sharded(loss) else loss
        return torch.as_tensor(loss, dtype=like.dtype, device=like.device).detach().reshape(1)

    def _at(self, theta: list[Tensor]) -> Point | None:
        terms = self.terms
        for term, values in zip(terms, theta, strict=True):
            term.write(values)
        loss, factor = self._call()
        theta = [term.read(term.params) for term in terms]  # as rounded to their dtype
        t = self._number(0 if loss is None else loss)
        sums = torch.cat([t, factor * t, torch.full_like(t, loss is not None)])
        total, scaled, count = self.ranks.reduce(sums).cpu().tolist()
        if not count:
            return None
        value = total / count
        factor = scaled / total if total > 0 else 1.0
        self.may_scale &= not total > 0 or factor != 1
        gradient = [
            torch.where(term.prox.fixed, 0, self._gradient(term, count) / factor / term.prox.scale)
            for term in terms
        ]
        costs = [term.prox.value(values) for term, values in zip(terms, theta, strict=True)]
        size, *read = steps.read([steps.dot(terms, gradient, gradient), *costs])
        if value > 0 and not size and all(p.grad is None for p in self.params):
            raise RuntimeError(
                "The closure left no gradient on any parameter. Call backward() in it."
            )
        return Point(terms, theta, gradient, value if math.isfinite(size) else math.nan, read, loss)

    def _gradient(self, term: Term, count: float) -> Tensor:
        """The mean over the ranks. That of a shard has been averaged by `backward` already."""
        grads = gradients(term.params)
        if term.prox.shards is None:
            return self.ranks.reduce(term.read(grads)) / count
        parts = zip(term.params, grads, strict=True)
        return term.read(g if is_sharded(p) else self.ranks.reduce(g) / count for p, g in parts)
