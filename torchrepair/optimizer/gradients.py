"""What training loops do to gradients behind the optimizer's back: scaling and accumulation."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core.parts import flat_parts
from .ranks import local, local_gradient
from .steps import read


@dataclass(frozen=True)
class _Tolerances:
    # Two computations of one loss or gradient agree to this share, even in half precision.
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
