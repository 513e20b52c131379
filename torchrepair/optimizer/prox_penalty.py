"""The optimizer as PyTorch sees it: param groups, the closure, and stored state."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.arguments import check_number
from ..core.parts import in_precision
from ..metrics.base import MetricLike
from ..metrics.bound import bind
from ..metrics.norms import L1
from ..metrics.terms import terms_of
from . import checkpoint
from .algorithm import PenaltyMethod, Run
from .batches import PATIENCE, Batches, is_unmoved
from .closure import Closure
from .gradients import Leftovers
from .minibatch import MinibatchMethod
from .ranks import Ranks, chosen_ranks, local, ranks_of, shards_of
from .steps import Point, Term

_MESSAGES = {
    "running": "Still running.",
    "solved": "t* is zero, and no step makes the change smaller.",
    "stalled": "t* is above zero, and no allowed step lowers it. The problem may be beyond repair: "
    "widen the metric's bounds, let more parameters change, or start elsewhere.",
    "max_steps": "max_steps was reached. You may go on calling step() all the same.",
}
_SOLVED_BATCHES = "t* was zero on the last {} batches in a row."


class ProxPenaltyOptimizer(torch.optim.Optimizer):
    """Minimize r(θ) subject to t*(θ) = 0, by proximal gradient steps on λ r(θ) + t*(θ).

    θ0 is the value of `params` at construction. `step` takes a closure that computes t* (or any
    loss that is zero where θ is acceptable), calls `backward` and returns it. The closure may
    run several times in a step, and must use the same minibatch each time.

    Args:
        params: Tensors, named tensors or param groups. A group may set metric, lr and lam.
        metric: r, summed over the groups. The default is `L1()`.
        lr: The first step size α, in coordinates scaled by the metric's weights.
        lam: The first λ. Both are by default chosen from the first gradient.
        tol: The outer test: t* counts as zero below this fraction of its first value.
        inner_tol: The inner test, relative to the size of the gradient.
        max_steps: After this many steps `converged` is true, whatever t* is.
        distributed: Average t* and its gradient over the ranks, if torch.distributed is in use.
        group: The process group of those ranks. The default is that of the shards, or all ranks.
        patience: With minibatches, "solved" takes this many clean ones in a row.
        minibatches: Whether the data change between steps. By default the losses tell.
    """

    def __init__(
        self,
        params: Iterable[Any],
        metric: MetricLike | None = None,
        lr: float | None = None,
        lam: float | None = None,
        *,
        tol: float = 1e-12,
        inner_tol: float = 1e-2,
        max_steps: int = 1000,
        distributed: bool = True,
        group: Any = None,
        patience: int = PATIENCE,
        minibatches: bool | None = None,
    ) -> None:
        check_number("tol", tol, 0)
        check_number("inner_tol", inner_tol, 0)
        check_number("max_steps", max_steps, 0)
        check_number("patience", patience, 1, integer=True)
        if minibatches is not None and not isinstance(minibatches, bool):
            raise TypeError(
                f"minibatches={minibatches!r:.40} is not allowed. Give True, False or None."
            )
        self._options: dict[str, Any] = {
            "tol": float(tol),
            "inner_tol": float(inner_tol),
            "max_steps": float(max_steps),
            "patience": int(patience),
            "minibatches": minibatches,
        }
        self._chosen_ranks = chosen_ranks(group, distributed=distributed)
        self._run = Run()
        self._batches = Batches()
        self._may_scale = True
        self._bound: tuple[list, list[Term]] = [], []
        super().__init__(
            params, {"metric": L1() if metric is None else metric, "lr": lr, "lam": lam}
        )

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(dict(param_group))
        group = self.param_groups[-1]
        try:
            for name in ("lr", "lam"):
                if group[name] is not None and not 0 < group[name] < math.inf:
                    raise ValueError(
                        f"{name}={group[name]} is not allowed. Give a positive number, or None."
                    )
            group["lr"] = group["lr"] or 0.0  # loggers want a number before one is chosen
            self._ranks()
            for name, p in zip(_names(group), group["params"], strict=True):
                if not (p.is_floating_point() or p.is_complex()):
                    raise TypeError(
                        f"{name} has dtype {p.dtype}. Convert it with .float() or .double()."
                    )
                if local(p).isnan().any():
                    raise ValueError(f"{name} holds NaN. Give it numbers.")
                self.state[p]["theta0"] = p.detach().clone()
            self._terms()
        except BaseException:
            for p in self.param_groups.pop()["params"]:
                self.state.pop(p, None)
            raise
        self._run.status = "running"
        self._batches.clean = 0
        self._leftovers = Leftovers(self._params())

    @property
    def status(self) -> str:
        """Why it stopped ("solved", "stalled" or "max_steps"), or else "running"."""
        status = self._run.status
        confirmed = self._data() == "fixed" or self._batches.clean >= self._options["patience"]
        if status == "running" or (status == "solved" and not confirmed):
            return "max_steps" if self._run.steps >= self._options["max_steps"] else "running"
        return status

    @property
    def converged(self) -> bool:
        """Whether it has stopped, for any reason. Only `status == "solved"` is a success."""
        return self.status != "running"

    @property
    def message(self) -> str:
        """The status in a sentence, with what to try next."""
        if self.status == "solved" and self._data() == "fresh":
            return _SOLVED_BATCHES.format(self._batches.clean)
        return _MESSAGES[self.status]

    @property
    def t_star(self) -> float:
        """The closure's value where the last step left θ."""
        return self._run.t

    @property
    def cost(self) -> float:
        """r where the last step left θ."""
        return self._run.cost

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Try one step, and return the closure's value from before it."""
        if closure is None:
            raise TypeError(
                "step() needs a closure that computes the loss, calls backward() and returns it. "
                "GradScaler.step() passes none: call step(closure) yourself, or use bfloat16."
            )
        params = self._params()
        before = [(p.detach().clone(), p.grad) for p in params]
        run = replace(self._run)
        batches = replace(self._batches)
        rates = [(group["lr"], group["lam"]) for group in self.param_groups]
        try:
            return self._step(closure)
        except BaseException:  # Ctrl-C too
            for p, (value, grad) in zip(params, before, strict=True):
                p.copy_(value)
                p.grad = grad
            for group, (lr, lam) in zip(self.param_groups, rates, strict=True):
                group["lr"] = lr
                group["lam"] = lam
            self._run = run
            self._batches = batches
            raise

    def _step(self, function: Callable[[], Any]) -> Any:
        params = self._params()
        ranks = self._ranks()
        if not (terms := self._terms()):
            raise ValueError("params holds only empty tensors. Pass the tensors to be repaired.")
        closure = Closure(function, params, terms, ranks, self._may_scale)
        here = closure.first(self._leftovers.pending(params))
        self._run.steps += 1
        if here is not None:
            self._advance(here, closure)
        self._may_scale = closure.may_scale
        self._leftovers = Leftovers(params)
        return None if here is None else here.loss

    def _advance(self, here: Point, closure: Closure) -> None:
        """Take the step that suits the data, and count the clean batches."""
        run = self._run
        batches = self._batches
        groups = self.param_groups
        tol = self._options["tol"]
        run.first_t = run.first_t or max(here.t, 0.0)
        batches.observe(run, here)
        clean = batches.clean if is_unmoved(run, here) else 0
        if self._data() == "fresh":
            MinibatchMethod(run, batches, groups, closure.evaluate, tol).step(here)
        else:
            inner_tol = self._options["inner_tol"]
            PenaltyMethod(run, groups, here.terms, closure.evaluate, tol, inner_tol).step(here)
        batches.clean = clean + 1 if run.status == "solved" and run.is_zero(here.t, tol) else 0

    def _data(self) -> str:
        """Whether the data are "fixed" or "fresh", as declared or as seen; or else "unknown"."""
        declared = self._options["minibatches"]
        return self._batches.kind if declared is None else "fresh" if declared else "fixed"

    def _params(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _ranks(self) -> Ranks:
        names = [name for group in self.param_groups for name in _names(group)]
        return ranks_of(self._params(), names, self._chosen_ranks)

    def _terms(self) -> list[Term]:
        """The metrics bound to θ0; bound anew after a load, a new metric or a move to a device."""
        key = [
            (group["metric"], [(id(p), p.device, p.dtype) for p in group["params"]])
            for group in self.param_groups
        ]
        if key != self._bound[0]:
            terms = []
            for k, group in enumerate(self.param_groups):
                names = _names(group)
                for metric, positions in terms_of(group["metric"], len(names)):
                    params = [group["params"][i] for i in positions]
                    if not sum(p.numel() for p in params):
                        continue
                    # Half precision cannot hold the sums.
                    dtype = (
                        torch.float64
                        if any(p.dtype.to_real() == torch.float64 for p in params)
                        else torch.float32
                    )
                    theta0 = [
                        in_precision(local(self.state[p]["theta0"]), dtype).to(p.device)
                        for p in params
                    ]
                    shards = shards_of(params, self._ranks())
                    prox = bind(metric, theta0, [names[i] for i in positions], shards)
                    terms.append(Term(k, params, prox))
            if self._bound[0] and [k[0] for k in key] != [k[0] for k in self._bound[0]]:
                self._run.t = math.nan  # a new metric may allow what the old one did not
            self._bound = key, terms
        return self._bound[1]

    def state_dict(self) -> dict[str, Any]:
        """The whole run, in a versioned form that loads with `weights_only=True`."""
        return checkpoint.pack(super().state_dict(), self._run, self._batches, self._options)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a run, θ0 and built-in metrics included. A function metric must be given anew."""
        plain, run, batches, options = checkpoint.unpack(state_dict, self.param_groups)
        super().load_state_dict(plain)
        self._run = run
        self._batches = batches
        self._options = options

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {
            "_options": self._options,
            "_chosen_ranks": self._chosen_ranks,
            "_run": replace(self._run),
            "_batches": replace(self._batches),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Called after a load, as well as for a copy."""
        super().__setstate__(state)
        self._bound = ([], [])
        self._may_scale = True
        self._leftovers = Leftovers(self._params())


def _names(group: dict[str, Any]) -> list[str]:
    return group.get("param_names") or [f"params[{k}]" for k in range(len(group["params"]))]
