"""The optimizer as PyTorch sees it: param groups, the closure, and stored state."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..frontend.arguments import check_number
from ..metrics.base import MetricLike
from ..metrics.norms import L1
from . import checkpoint
from .algorithm import PenaltyMethod, Run
from .closure import Closure, Leftovers
from .minibatch import PATIENCE, Batches, MinibatchMethod, is_unmoved
from .ranks import Ranks, chosen_ranks, ranks_of
from .steps import Point
from .terms import Term, bind_terms, binding_key, check_tensors, names_of
from .training import Training, allow_two_backward_passes, check_base

_MESSAGES = {
    "running": "Still running.",
    "solved": "t* is zero, and no step makes the change smaller.",
    "stalled": "t* is above zero, and no allowed step brings it to zero. If a parameter multiplies "
    "a variable, t* can lead away from the solvable set: use SolvabilityLoss(metric=...), or "
    "repair(). Otherwise widen the metric's bounds, or let more parameters change.",
    "max_steps": "max_steps was reached. You may go on calling step() all the same.",
}
_SOLVED_BATCHES = "t* was zero on the last {} batches in a row."
_SCHEDULED = "Without base=, the step size adapts by itself, and a scheduler has no effect."


class ProxPenaltyOptimizer(torch.optim.Optimizer):
    """Minimize a task loss plus r(θ) subject to t*(θ) = 0, by proximal steps on a penalty.

    t* is the value of a `SolvabilityLoss`, or any loss that is zero where θ is acceptable. r is
    the metric of the change from θ0, the value of `params` at construction.

    To train, pass `base`. Call `constrain(t)`, then `backward` on the task loss, then `step()`.
    The optimizer then shares the base's `param_groups` and `state`.

    Without `base` there is no task loss, and `step` takes a closure that computes t*, calls
    `backward` and returns t*. It may run several times in a step, on the same minibatch.

    Args:
        params: Tensors, named tensors or param groups. A group may set its own metric, and
            without `base` its own lr and lam.
        metric: r, summed over the groups. The default is none with `base`, and `L1()` without.
        lr: Without `base`, the first step size α, in coordinates scaled by the metric's weights.
        lam: The first λ. It and α are by default chosen from the first gradient.
        tol: Without `base`, t* counts as zero below this fraction of its first value.
        inner_tol: Without `base`, the test for halving λ, relative to the size of the gradient.
        max_steps: After this many steps `converged` is true, whatever t* is.
        distributed: Average t* and its gradient over the ranks, if torch.distributed is in use.
        group: The process group of those ranks. The default is that of the shards, or all ranks.
        patience: With `base` or with minibatches, "solved" takes t* = 0 on this many steps in a
            row. With `base`, this many steps without progress are "stalled".
        minibatches: Without `base`, whether the data change between steps. By default the losses
            tell.
        base: A torch optimizer on the same tensors, which takes the steps on the task loss.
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
        base: torch.optim.Optimizer | None = None,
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
        self._training = None if base is None else Training(base, self._chosen_ranks, patience)
        metric = L1() if metric is None and base is None else metric
        super().__init__(params, {"metric": metric, "lr": lr, "lam": lam})
        if training := self._training:
            check_base(base, self.param_groups)
            if len(lams := {each["lam"] or 0.0 for each in self.param_groups}) > 1:
                raise ValueError("The groups differ in lam, but base= has one λ. Give it as lam=.")
            training.lam = float(lams.pop())
            training.metric = metric
            self._share(training.base)

    def _share(self, base: torch.optim.Optimizer) -> None:
        """With one list of param groups, a scheduler may be attached to either optimizer."""
        allow_two_backward_passes()
        base.register_load_state_dict_post_hook(self._follow)  # a load replaces that list
        self._follow(base)

    def _follow(self, base: torch.optim.Optimizer) -> None:
        self.param_groups = base.param_groups
        self.defaults = base.defaults
        self.state = base.state

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add tensors, with their present values as θ0. With a base, it gets them too."""
        training = self._training
        if training and self.param_groups is training.base.param_groups:
            return training.add_to_base(param_group)
        super().add_param_group(dict(param_group))
        group = self.param_groups[-1]
        try:
            for name in ("lam",) if training else ("lr", "lam"):
                if group[name] is not None and not 0 < group[name] < math.inf:
                    raise ValueError(
                        f"{name}={group[name]} is not allowed. Give a positive number, or None."
                    )
            self._ranks()
            if training:
                return training.add(group)
            group["lr"] = group["lr"] or 0.0  # loggers want a number before one is chosen
            check_tensors(group)
            for p in group["params"]:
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
        """One of "running", "solved" and "stalled"; without a base, also "max_steps"."""
        if self._training:
            return self._training.status
        status = self._run.status
        confirmed = self._data() == "fixed" or self._batches.clean >= self._options["patience"]
        if status == "running" or (status == "solved" and not confirmed):
            return "max_steps" if self._run.steps >= self._options["max_steps"] else "running"
        return status

    @property
    def converged(self) -> bool:
        """Whether it is solved, stalled or past `max_steps`. Only "solved" is a success."""
        steps = (self._training.counts if self._training else self._run).steps
        return self.status != "running" or steps >= self._options["max_steps"]

    @property
    def message(self) -> str:
        """The status in a sentence, with what to try next."""
        if self._training:
            return self._training.message
        if self.status == "solved" and self._data() == "fresh":
            return _SOLVED_BATCHES.format(self._batches.clean)
        return _MESSAGES[self.status]

    @property
    def t_star(self) -> float:
        """The t* that the last step was given; without a base, t* where that step left θ."""
        return float(self._training.counts.t) if self._training else self._run.t

    @property
    def cost(self) -> float:
        """r where the last step left θ."""
        return self._training.cost if self._training else self._run.cost

    @property
    def lam(self) -> float:
        """The λ of the first param group. It is 0 until one has been chosen."""
        return float(self.param_groups[0].get("lam") or 0.0)

    @torch.compiler.disable
    def constrain(self, t: Tensor) -> None:
        """Record t* and its gradient for the next step. Call this before `backward`.

        It leaves `.grad` and the graph as they are. Several calls before one step add up.

        Args:
            t: One number with a graph, not scaled by a `GradScaler`.
        """
        if not self._training:
            raise RuntimeError(
                "constrain() needs base=, the optimizer of the task loss. With no task loss, give "
                "step() a closure that computes t*, calls backward() and returns t*."
            )
        self._training.constrain(t)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the closure's value from before it."""
        if self._training:
            return self._training.step(closure)
        if closure is None:
            raise TypeError(
                "step() needs a closure that computes t*, calls backward() and returns t*. To "
                "train in a loop that passes none, as GradScaler and most trainers do, construct "
                "this optimizer with base= and call constrain(t) before each backward()."
            )
        params = self._params()
        before = [(p.detach().clone(), p.grad) for p in params]
        run = replace(self._run)
        batches = replace(self._batches)
        rates = [(group["lr"], group["lam"]) for group in self.param_groups]
        try:
            self._undo_scheduler()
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

    def _undo_scheduler(self) -> None:
        """α adapts by itself, so a group that has a scheduler keeps a copy of it as "alpha"."""
        for group in self.param_groups:
            if "initial_lr" in group:
                if "alpha" not in group:
                    warnings.warn(_SCHEDULED, stacklevel=6)  # past the wrappers of `step`
                group["lr"] = group.get("alpha", group["initial_lr"])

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
        for group in self.param_groups:
            if "initial_lr" in group:
                group["alpha"] = group["lr"]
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
        names = [name for group in self.param_groups for name in names_of(group)]
        return ranks_of(self._params(), names, self._chosen_ranks)

    def _terms(self) -> list[Term]:
        """The metrics bound to θ0; bound anew after a load, a new metric or a move to a device."""
        if (key := binding_key(self.param_groups)) != self._bound[0]:
            theta0 = {p: self.state[p]["theta0"] for p in self._params()}
            terms = bind_terms(self.param_groups, theta0, self._ranks())
            if self._bound[0] and [k[0] for k in key] != [k[0] for k in self._bound[0]]:
                self._run.t = math.nan  # a new metric may allow what the old one did not
            self._bound = key, terms
        return self._bound[1]

    def state_dict(self) -> dict[str, Any]:
        """The whole run, the base's too, in a form that loads with `weights_only=True`."""
        if self._training:
            return checkpoint.pack_training(self._training, self._options)
        return checkpoint.pack(super().state_dict(), self._run, self._batches, self._options)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a run, θ0 and built-in metrics included. A function metric must be given anew."""
        if self._training:
            self._options.update(checkpoint.load_training(state_dict, self._training))
            return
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
            "_training": self._training,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Called after a load, as well as for a copy."""
        super().__setstate__({"_training": None} | state)
        if self._training:
            return self._share(self._training.base)
        self._bound = ([], [])
        self._may_scale = True
        self._leftovers = Leftovers(self._params())
