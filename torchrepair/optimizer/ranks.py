"""The processes that take each step together, and the shards of θ that they hold."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..metrics.prox import Part, Shards


@dataclass(frozen=True)
class Ranks:
    """A process group, or one for each axis of a device mesh. With none, a process is alone."""

    groups: tuple[Any, ...] = ()

    def reduce(self, values: Tensor, *, largest: bool = False) -> Tensor:
        """The sum over the ranks, or the largest."""
        for group in self.groups:
            kinds = [pair.split(":")[0] for pair in dist.get_backend_config(group).split(",")]
            # NCCL cannot carry a tensor that is on the CPU.
            sent = values.to(values.device if values.device.type in kinds else kinds[0], copy=True)
            dist.all_reduce(sent, dist.ReduceOp.MAX if largest else dist.ReduceOp.SUM, group)
            values = sent.to(values.device)
        return values

    def __deepcopy__(self, memo: dict) -> Ranks:
        return self  # a process group cannot be copied


def is_sharded(tensor: Tensor) -> bool:
    return hasattr(tensor, "device_mesh")  # importing DTensor would take a second


def local(tensor: Tensor) -> Tensor:
    """The entries that this rank holds, in the same memory."""
    held: Any = tensor.detach()
    return held.to_local() if is_sharded(held) else held


def local_gradient(p: Any) -> Tensor:
    if p.grad is None:
        return torch.zeros_like(local(p))
    if is_sharded(p):
        return local(p.grad.redistribute(placements=p.placements))
    return local(p.grad.to_dense() if p.grad.is_sparse else p.grad)


def chosen_ranks(group: Any, *, distributed: bool) -> Ranks | None:
    """What the user's arguments fix. None leaves it to the weights, or to the default group."""
    if group is None:
        return None if distributed else Ranks()
    if not distributed:
        raise ValueError("group is given, but distributed=False. Leave one of them out.")
    if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
        raise TypeError(
            f"group is {group!r:.40}. Pass a ProcessGroup that this rank belongs to, or None."
        )
    return Ranks((group,))


def ranks_of(params: Sequence[Any], names: Sequence[str], chosen: Ranks | None) -> Ranks:
    """The ranks that step together. It refuses weights whose shards it cannot put together."""
    mesh = next((p.device_mesh for p in params if is_sharded(p)), None)
    for name, p in zip(names, params, strict=True):
        if getattr(p, "_fsdp_flattened", False):
            raise TypeError(
                f"{name} belongs to a FullyShardedDataParallel (FSDP) module, which hides how it "
                "is sharded. Shard the model with torch.distributed.fsdp.fully_shard instead."
            )
        if is_sharded(p) and (
            p.device_mesh != mesh
            or any(type(place).__name__ not in ("Shard", "Replicate") for place in p.placements)
        ):
            raise ValueError(
                f"{name} is placed as {p.placements} on {p.device_mesh}. "
                "Put all sharded params on one mesh, with Shard and Replicate placements only."
            )
    if mesh is None:
        return chosen or Ranks((None,) if dist.is_available() and dist.is_initialized() else ())
    if chosen is not None:
        members = {rank for group in chosen.groups for rank in dist.get_process_group_ranks(group)}
        if members != set(holders := mesh.mesh.flatten().tolist()):
            raise ValueError(
                f"params are sharded over the ranks {holders}, which must step together. "
                "Leave out group and distributed=False."
            )
    return Ranks(tuple(mesh.get_all_groups()))


def shards_of(params: Sequence[Any], ranks: Ranks) -> Shards | None:
    """How one term's tensors are split over the ranks. None if each rank has all of them."""
    mesh = next((p.device_mesh for p in params if is_sharded(p)), None)
    return None if mesh is None else Shards([_part(p, mesh) for p in params], ranks.reduce)


def _part(p: Any, mesh: Any) -> Part:
    spans = [range(size) for size in p.shape]
    copies = mesh.size()
    for axis, place in enumerate(p.placements if is_sharded(p) else ()):
        if place.is_shard():  # as torch.chunk splits
            size = math.ceil(len(spans[place.dim]) / mesh.size(axis))
            start = size * mesh.get_local_rank(axis)
            spans[place.dim] = spans[place.dim][start : start + size]
            copies //= mesh.size(axis)
    return Part(tuple(p.shape), tuple(slice(span.start, span.stop) for span in spans), copies)
