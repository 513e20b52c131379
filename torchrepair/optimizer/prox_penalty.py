"""The optimizer as PyTorch sees it: param groups, the closure, and stored state."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..core.arguments import check_number
from ..metrics.base import MetricLike
from ..metrics.bound import bind
from ..metrics.norms import L1
from ..metrics.terms import terms_of
from . import checkpoint, steps
from .algorithm import PenaltyMethod, Run
from .steps import Point, Term

_MESSAGES = {
    "running": "Still running.",
    "solved": "t* is zero, and no step makes the change smaller.",
    "stalled": "t* is above zero, and no allowed step lowers it. The problem may be beyond repair: "
    "widen the metric's bounds, let more parameters change, or start elsewhere.",
    "max_steps": "max_steps was reached. You may go on calling step() all the same.",
}


class ProxPenaltyOptimizer(torch.optim.Optimizer):
    """Minimize r(θ) subject to t*(θ) = 0, by proximal gradient steps on λ r(θ) + t*(θ).

    θ0 is the value of `params` at construction. `step` takes a closure that computes t* (or any
    loss that is zero where θ is acceptable), calls `backward` and returns it. The closure runs
    twice a step, and must use the same minibatch both times.

    Args:
        params: Tensors, named tensors or param groups. A group may set metric, lr and lam.
        metric: r, summed over the groups. The default is `L1()`.
        lr: The first step size α, in coordinates scaled by the metric's weights.
        lam: The first λ. Both are by default chosen from the first gradient.
        tol: The outer test: t* counts as zero below this fraction of its first value.
        inner_tol: The inner test, relative to the size of the gradient.
        max_steps: After this many steps `converged` is true, whatever t* is.
        distributed: Average t* and its gradient over the ranks, if torch.distributed is in use.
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
    ) -> None:
        check_number("tol", tol, 0)
        check_number("inner_tol", inner_tol, 0)
        check_number("max_steps", max_steps, 0)
        self._options = {"tol": tol, "inner_tol": inner_tol, "max_steps": max_steps}
        self._distributed = distributed
        self._run = Run()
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
            for name, p in zip(_names(group), group["params"], strict=True):
                if not p.is_floating_point():
                    raise TypeError(
                        f"{name} has dtype {p.dtype}. Convert it with .float() or .double()."
                    )
                if p.isnan().any():
                    raise ValueError(f"{name} holds NaN. Give it numbers.")
                self.state[p]["theta0"] = p.detach().clone()
            self._terms()
        except BaseException:
            for p in self.param_groups.pop()["params"]:
                self.state.pop(p, None)
            raise
        self._run.status = "running"

    @property
    def status(self) -> str:
        """Why it stopped ("solved", "stalled" or "max_steps"), or else "running"."""
        out_of_steps = self._run.steps >= self._options["max_steps"]
        return "max_steps" if self._run.status == "running" and out_of_steps else self._run.status

    @property
    def converged(self) -> bool:
        """Whether it has stopped, for any reason. Only `status == "solved"` is a success."""
        return self.status != "running"

    @property
    def message(self) -> str:
        """The status in a sentence, with what to try next."""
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
                "step() needs a closure that computes the loss, calls backward() and returns it."
            )
        params = [p for group in self.param_groups for p in group["params"]]
        before = [p.detach().clone() for p in params]
        run, rates = replace(self._run), [(g["lr"], g["lam"]) for g in self.param_groups]
        try:
            return self._step(closure)
        except BaseException:  # Ctrl-C too
            for p, value in zip(params, before, strict=True):
                p.copy_(value)
            for group, (lr, lam) in zip(self.param_groups, rates, strict=True):
                group["lr"], group["lam"] = lr, lam
            self._run = run
            raise

    def _step(self, closure: Callable[[], Any]) -> Any:
        if not (terms := self._terms()):
            raise ValueError("params holds only empty tensors. Pass the tensors to be repaired.")
        method = PenaltyMethod(
            self._run,
            self.param_groups,
            terms,
            functools.partial(self._evaluate, closure),
            self._options["tol"],
            self._options["inner_tol"],
        )
        return method.step().loss

    def _evaluate(self, closure: Callable[[], Any], theta: list[Tensor]) -> Point:
        terms = self._terms()
        for term, values in zip(terms, theta, strict=True):
            term.write(values)
        self.zero_grad()
        with torch.enable_grad():
            loss = closure()
        if loss is None or math.prod(getattr(loss, "shape", ())) != 1:
            raise TypeError(
                "The closure must return the loss as one number. End it with `return loss`."
            )
        theta = [term.read(term.params) for term in terms]  # as rounded to their dtype
        grads = [
            term.read(torch.zeros_like(p) if p.grad is None else p.grad for p in term.params)
            for term in terms
        ]
        t = torch.as_tensor(loss, dtype=theta[0].dtype, device=theta[0].device).detach().reshape(1)
        if self._distributed and dist.is_available() and dist.is_initialized():
            joined = torch.cat([t, *grads])
            dist.all_reduce(joined)
            t, *grads = (joined / dist.get_world_size()).split([1, *map(len, grads)])
        gradient = [
            torch.where(term.prox.fixed, 0, g / term.prox.scale)
            for term, g in zip(terms, grads, strict=True)
        ]
        costs = [term.prox.value(values) for term, values in zip(terms, theta, strict=True)]
        value, size, *read = steps.read([t[0], steps.dot(gradient, gradient), *costs])
        if value > 0 and not size and all(p.grad is None for term in terms for p in term.params):
            raise RuntimeError(
                "The closure left no gradient on any parameter. Call backward() in it."
            )
        return Point(terms, theta, gradient, value if math.isfinite(size) else math.nan, read, loss)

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
                        if any(p.dtype == torch.float64 for p in params)
                        else torch.float32
                    )
                    theta0 = [self.state[p]["theta0"].to(p.device, dtype) for p in params]
                    terms.append(
                        Term(k, params, bind(metric, theta0, [names[i] for i in positions]))
                    )
            if self._bound[0] and [k[0] for k in key] != [k[0] for k in self._bound[0]]:
                self._run.t = math.nan  # a new metric may allow what the old one did not
            self._bound = key, terms
        return self._bound[1]

    def state_dict(self) -> dict[str, Any]:
        """The whole run, in a versioned form that loads with `weights_only=True`."""
        return checkpoint.pack(super().state_dict(), asdict(self._run), self._options)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a run, θ0 and built-in metrics included. A function metric must be given anew."""
        plain, run, options = checkpoint.unpack(state_dict, self.param_groups)
        self._run, self._options, self._bound = Run(**run), options, ([], [])
        super().load_state_dict(plain)

    def __getstate__(self) -> dict[str, Any]:
        extra = {name: getattr(self, name) for name in ("_options", "_distributed", "_run")}
        return super().__getstate__() | extra | {"_run": replace(self._run), "_bound": ([], [])}


def _names(group: dict[str, Any]) -> list[str]:
    return group.get("param_names") or [f"params[{k}]" for k in range(len(group["params"]))]
