"""The optimizer's tensors as flat vectors, one for each term of r."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..frontend.complex import flat_parts, from_parts, in_precision, part_count
from ..metrics.prox import Prox, bind
from ..metrics.terms import terms_of
from .ranks import Ranks, is_sharded, local, shards_of


@dataclass
class FlatParams:
    """Tensors on one device, which are read and written as one real vector."""

    params: list[Tensor]

    def __post_init__(self) -> None:
        self.dtype = _working_dtype(self.params)

    def read(self, tensors: Iterable[Tensor]) -> Tensor:
        """One tensor in the shape of each of `params`, joined."""
        return torch.cat([flat_parts(local(t)) for t in tensors]).to(self.dtype)

    def rounded(self, theta: Tensor) -> Tensor:
        """The nearest θ that the tensors' dtypes can hold."""
        parts = zip(self._split(theta), self.params, strict=True)
        return self.read(part.to(p.dtype.to_real()) for part, p in parts)

    def write(self, theta: Tensor) -> None:
        for part, p in zip(self._split(theta), self.params, strict=True):
            held = local(p) if is_sharded(p) else p
            if p.requires_grad or p.grad is not None:  # or else the user has frozen it
                held.copy_(from_parts(part, held))
        torch.clear_autocast_cache()  # it would go on giving the model the old values

    def _split(self, theta: Tensor) -> Sequence[Tensor]:
        return theta.split([part_count(local(p)) for p in self.params])


@dataclass
class Term(FlatParams):
    """One term of r, with the tensors that it covers and the position of their param group."""

    prox: Prox
    group: int


def _working_dtype(params: Sequence[Tensor]) -> torch.dtype:
    """Half precision cannot hold the sums."""
    is_double = any(p.dtype.to_real() == torch.float64 for p in params)
    return torch.float64 if is_double else torch.float32


def names_of(group: Mapping[str, Any]) -> list[str]:
    return group.get("param_names") or [f"params[{k}]" for k in range(len(group["params"]))]


def check_tensors(group: Mapping[str, Any]) -> None:
    for name, p in zip(names_of(group), group["params"], strict=True):
        if not (p.is_floating_point() or p.is_complex()):
            raise TypeError(f"{name} has dtype {p.dtype}. Convert it with .float() or .double().")
        if local(p).isnan().any():
            raise ValueError(f"{name} holds NaN. Give it numbers.")


def binding_key(groups: Sequence[Mapping[str, Any]]) -> list[tuple]:
    """What `bind_terms` depends on, but for θ0."""
    return [
        (group["metric"], [(id(p), p.device, p.dtype) for p in group["params"]]) for group in groups
    ]


def bind_terms(
    groups: Sequence[Mapping[str, Any]], theta0: Mapping[Tensor, Tensor], ranks: Ranks
) -> list[Term]:
    """The terms of the groups' metrics, each bound to its θ0. Empty ones are left out."""
    terms = []
    for k, group in enumerate(groups):
        names = names_of(group)
        for metric, positions in terms_of(group["metric"], len(names)):
            params = [group["params"][i] for i in positions]
            if sum(p.numel() for p in params):
                dtype = _working_dtype(params)
                start = [in_precision(local(theta0[p]), dtype).to(p.device) for p in params]
                prox = bind(metric, start, [names[i] for i in positions], shards_of(params, ranks))
                terms.append(Term(params, prox, k))
    return terms
