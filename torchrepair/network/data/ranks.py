"""The ranks of a process group, each with a share of the inputs. With no group, there is one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ...text import shorten
from .inputs import Example, map_tensors

Result = TypeVar("Result")


@dataclass(frozen=True)
class InputRanks:
    group: Any
    device: torch.device

    def __post_init__(self) -> None:
        if self.group is not None and not isinstance(self.group, dist.ProcessGroup):
            raise TypeError(
                f"group is {shorten(repr(self.group), 40)}. Pass a process group that this rank "
                "is in, such as torch.distributed.group.WORLD."
            )

    @property
    def is_first(self) -> bool:
        return self.group is None or dist.get_rank(self.group) == 0

    def gather(self, work: Callable[[], Result]) -> list[Result]:
        """Each rank's result. An error on one is raised on all, so that none is left waiting."""
        if self.group is None:
            return [work()]
        try:
            own: Any = work()
        except Exception as error:
            self._exchange(RuntimeError(f"Rank {dist.get_rank(self.group)} failed: {error!r}"))
            raise
        results = self._exchange(own)
        for result in results:
            if isinstance(result, RuntimeError):
                raise result
        return results

    def _exchange(self, own: Any) -> list[Any]:
        results: list[Any] = [None] * dist.get_world_size(self.group)
        dist.all_gather_object(results, own, self.group)
        return results

    def from_first(self, work: Callable[[], Result]) -> Result:
        """The result of work that only the first rank does."""
        return self.gather(lambda: work() if self.is_first else None)[0]  # type: ignore[return-value]

    def broadcast(self, tensor: Tensor) -> Tensor:
        """The first rank's tensor."""
        if self.group is not None:
            tensor = tensor.clone()
            dist.broadcast(tensor, dist.get_global_rank(self.group, 0), self.group)
        return tensor

    def total(self, work: Callable[[], Tensor], like: Tensor) -> Tensor:
        """The sum over the ranks of a vector shaped as `like`. It is faster than `gather`."""
        if self.group is None:
            return work()
        try:
            own = torch.cat([work(), like.new_zeros(1)])
        except Exception:
            dist.all_reduce(like.new_ones(len(like) + 1), group=self.group)
            raise
        dist.all_reduce(own, group=self.group)
        if own[-1]:
            raise RuntimeError("Another rank failed. Its own error tells why.")
        return own[:-1]

    def localized(self, example: Example) -> Example:
        """An example from another rank, with what was on that rank's device on ours."""

        def move(tensor: Tensor) -> Tensor:
            return tensor if tensor.device.type == "cpu" else tensor.to(self.device)

        return (
            example
            if self.group is None
            else Example(map_tensors(move, example.batch), example.row)
        )
