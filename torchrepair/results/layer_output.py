"""What a RepairLayer returns or raises."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor


class RepairError(RuntimeError):
    """A `RepairLayer` could not solve or repair the batch elements in `indices`."""

    def __init__(self, message: str, indices: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.indices = list(indices)


class LayerOutput(tuple):
    """The variables' values, as from CvxpyLayer, and how each element fared.

    Attributes:
        status: A tuple with a `RepairStatus` for each element; one status if there is no batch.
        ok: A boolean tensor: whether the element was solved, with or without a repair.
        repaired: A boolean tensor: whether it took a repair.
        optimal: A boolean tensor: whether it needed no repair, or its repair is proved least to
            within 0.1%. A margin, or a repair of entries that multiply a variable, has no proof.
        values: Every parameter after repair, in order, each with the batch dimension.
        cost: The metric for each element; zero where nothing was repaired.
    """

    status: Any
    ok: Tensor
    repaired: Tensor
    optimal: Tensor
    values: tuple[Tensor, ...]
    cost: Tensor

    def __new__(cls, *items: Any) -> LayerOutput:
        # PyTorch rebuilds a tuple's subclass from its items, as it would a namedtuple.
        packed = len(items) == 1 and not isinstance(items[0], Tensor)
        return super().__new__(cls, items[0] if packed else items)
