"""Algorithm 3.1 of the paper as a `torch.optim.Optimizer`. It knows nothing of cones."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from . import checkpoint, steps
from .arguments import check_number
from .metrics import L1, MetricLike, terms_of
from .prox import bind
from .steps import Point, Term

_GROW, _SHRINK = 1.2, 0.5
_INNER_STEPS = 20  # at one λ. Minibatches would never pass the inner test.
_IDLE_HALVINGS = 8  # of λ with no fall in t*, before α and λ are chosen afresh
_RESTARTS = 3  # such choices in a row, before giving up

_MESSAGES = {
    "running": "Still running.",
    "solved": "t* is zero, and no step makes the change smaller.",
    "stalled": "t* is above zero, and no allowed step lowers it. The problem may be beyond repair: "
    "widen the metric's bounds, let more parameters change, or start elsewhere.",
    "max_steps": "max_steps was reached. You may go on calling step() all the same.",
}


@dataclass
class _Run:
    """The numbers that a run carries from step to step."""

    status: str = "running"
    steps: int = 0
    inner_steps: int = 0
    t: float = math.nan  # t* and r where the last step left θ
    cost: float = math.nan
    first_t: float = 0.0
    best_t: float = math.inf
    idle: int = 0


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
        self._run = _Run()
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
        run, terms = self._run, self._terms()
        if not terms:
            raise ValueError("params holds only empty tensors. Pass the tensors to be repaired.")
        # Steps 1 and 2. Nothing is carried over: the minibatch or θ may have changed.
        here = self._evaluate(
            closure, [term.prox.project(term.read(term.params)) for term in terms]
        )
        if not math.isfinite(here.t):
            raise ValueError(
                f"The closure returned {here.t}, or such a gradient. Both must be finite."
            )
        run.steps += 1
        run.first_t = run.first_t or max(here.t, 0.0)
        changed = not math.isclose(here.t, run.t, rel_tol=1e-12)
        run.t, run.cost = here.t, sum(here.costs)
        unset = any(g["lr"] is None or g["lam"] is None for g in self.param_groups)
        if changed:
            run.best_t, run.idle = here.t, 0
        if self._is_zero(here.t) and (unset or run.status != "running" or not run.cost):
            run.status = "solved"
        elif unset or (changed and run.status != "running"):
            run.status = "running" if self._calibrate(here, restart=not unset) else "stalled"
        if run.status != "running":
            return here.loss

        # Steps 3 and 4: the gradient step and the prox.
        moved_on = changed and run.steps > 1 and not self._is_zero(here.t)
        factor = steps.shortening(here, self._rates()) if moved_on else 1.0
        rates = self._rates(factor)
        grads = [(p, p.grad) for term in terms for p in term.params]
        trial = self._evaluate(closure, steps.propose(here, rates))

        # Steps 5 and 6: accept and grow α, or reject and halve it.
        extra = zip(rates, trial.costs, here.costs, strict=True)
        accepted = trial.t - here.t + sum(lam * (new - old) for (_, lam), new, old in extra) < 0
        moved, negligible = steps.size_of_move(here, trial)
        if accepted:
            stationary = steps.is_stationary(here, trial, rates, self._options["inner_tol"])
            settled = stationary and not self._is_zero(trial.t)
        else:  # the paper has no such test, and so never leaves a θ that the prox keeps
            settled = negligible
            for term, theta in zip(terms, here.theta, strict=True):
                term.write(theta)
            for p, grad in grads:
                p.grad = grad
        if moved and not (accepted and factor < 1):
            self._multiply("lr", _GROW if accepted else _SHRINK * factor)
        now = trial if accepted else here
        run.t, run.cost = now.t, sum(now.costs)
        run.inner_steps += 1

        # Step 7. Stopping at the first solvable θ, as the paper does, would overshoot.
        if self._is_zero(now.t):
            if settled:
                run.status = "solved"
        elif settled or run.inner_steps >= _INNER_STEPS:
            self._halve_lam(now)
        return here.loss

    def _is_zero(self, t: float) -> bool:
        return t <= self._options["tol"] * self._run.first_t

    def _rates(self, factor: float = 1.0) -> list[tuple[float, float]]:
        groups = [self.param_groups[term.group] for term in self._terms()]
        return [(factor * group["lr"], group["lam"]) for group in groups]

    def _multiply(self, name: str, factor: float) -> None:
        for group in self.param_groups:
            group[name] = min(max(group[name] * factor, 1e-150), 1e150)

    def _halve_lam(self, now: Point) -> None:
        run = self._run
        self._multiply("lam", 0.5)
        run.inner_steps = 0
        run.best_t, run.idle = (
            (now.t, 0) if now.t < 0.99 * run.best_t else (run.best_t, run.idle + 1)
        )
        restarts, since = divmod(run.idle, _IDLE_HALVINGS)
        if restarts and not since and (restarts > _RESTARTS or not self._calibrate(now, True)):
            run.status = "stalled"

    def _calibrate(self, here: Point, restart: bool) -> bool:
        """Choose α and λ from the gradient. False if no allowed move lowers t*."""
        if (chosen := steps.first_rates(here)) is None:
            return False
        for group in self.param_groups:
            if restart:
                group["lr"], group["lam"] = chosen[0], min(group["lam"], chosen[1])
            else:
                group["lr"], group["lam"] = group["lr"] or chosen[0], group["lam"] or chosen[1]
        return True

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
        self._run, self._options, self._bound = _Run(**run), options, ([], [])
        super().load_state_dict(plain)

    def __getstate__(self) -> dict[str, Any]:
        extra = {name: getattr(self, name) for name in ("_options", "_distributed", "_run")}
        return super().__getstate__() | extra | {"_run": replace(self._run), "_bound": ([], [])}


def _names(group: dict[str, Any]) -> list[str]:
    return group.get("param_names") or [f"params[{k}]" for k in range(len(group["params"]))]
