"""The step size that a base optimizer gives each weight.

With a steady gradient ∇f, the base moves the weights by -h ∇f, where h = lr / D and D is its
diagonal preconditioner. A correction must be scaled by the same h. With any other, the two
would cancel at a point where the KKT conditions do not hold.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..frontend.complex import flat_parts, part_count
from .terms import FlatParams


class _Rule(NamedTuple):
    """h = lr / (factor √squares + eps) for one tensor; or h = lr, if there are no squares."""

    lr: Any
    squares: Tensor | None = None  # the base's running sum of squared gradients
    factor: Any = 1.0
    eps: float = 0.0


def _rule(group: Mapping[str, Any], state: Mapping[str, Any]) -> _Rule:
    """Known by the names in the state, so that subclasses and ports of an optimizer count too."""
    lr = 1.0 if group.get("lr") is None else group["lr"]
    if momentum := group.get("momentum"):  # SGD and RMSprop add up their past steps
        lr = lr * (1 - group.get("dampening", 0)) / (1 - momentum) if momentum < 1 else lr
    if "exp_avg_sq" in state and "betas" in group and "step" in state:  # Adam and AdamW
        squares = state["max_exp_avg_sq" if group.get("amsgrad") else "exp_avg_sq"]
        bias_correction = 1 - group["betas"][1] ** state["step"]
        return _Rule(lr, _flat(squares), bias_correction**-0.5, group["eps"])
    if "exp_inf" in state:  # Adamax
        return _Rule(lr, _flat(state["exp_inf"]).square())
    if "square_avg" in state and "alpha" in group:  # RMSprop
        mean = _flat(state["grad_avg"]) if group.get("centered") else 0
        return _Rule(lr, (_flat(state["square_avg"]) - mean**2).clamp(min=0), eps=group["eps"])
    if "sum" in state and "lr_decay" in group:  # Adagrad
        decay = 1 + (state["step"] - 1).clamp(min=0) * group["lr_decay"]
        return _Rule(lr / decay, _flat(state["sum"]), eps=group["eps"])
    return _Rule(lr)


def _flat(tensor: Tensor) -> Tensor:
    flat = flat_parts(tensor)
    return flat.to(torch.promote_types(flat.dtype, torch.float32))  # eps is 0 in float16


def step_sizes(base: torch.optim.Optimizer, blocks: Sequence[FlatParams]) -> list[Tensor]:
    """h for each entry of each block, as of the base's last step. It is 0 for frozen tensors."""
    rules = {
        p: _rule(group, base.state.get(p, {}))
        for group in base.param_groups
        for p in group["params"]
        if p.requires_grad
    }
    roots = {p: rule.squares.sqrt() for p, rule in rules.items() if rule.squares is not None}

    # An entry that the task loss has never reached has D = eps, and would move without bound.
    # The base leaves it alone, so any D keeps the KKT conditions. It takes the mean of the rest.
    sums = [root.sum() * rules[p].factor for p, root in roots.items()]
    mean = None
    if sums:
        total = torch.stack([each.to(sums[0].device) for each in sums]).sum()
        mean = torch.where(total > 0, total / sum(map(len, roots.values())), 1)

    def of(p: Tensor, dtype: torch.dtype) -> Tensor:
        lr, _, factor, eps = rules.get(p, _Rule(0.0))
        D = torch.ones((), dtype=dtype, device=p.device) if mean is None else mean.to(p.device)
        if p not in roots:
            return (lr / D).expand(part_count(p))
        # In place, and with no mask: on large tensors, `where` takes as long as Adam's own step.
        is_unreached = roots[p].sign().neg_().add_(1)
        return roots[p].mul_(factor).add_(eps).addcmul_(is_unreached, D).reciprocal_().mul_(lr)

    return [block.read(of(p, block.dtype) for p in block.params) for block in blocks]
