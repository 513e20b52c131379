"""Training under a task loss: the base optimizer's step, and then one toward t* = 0."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..frontend.complex import part_count
from .preconditioner import step_sizes
from .projection import Linearization, Progress, project, proximal
from .ranks import Ranks, is_sharded, ranks_of
from .terms import FlatParams, Term, bind_terms, binding_key, check_tensors, names_of

_MIXED = (
    "step() got a closure that did not call constrain(), after constrain() was called outside it. "
    "Call step() with no closure, or call constrain() inside the closure."
)
_STALLED = (
    "t* is {t:.3g}, and {why}. If a parameter multiplies a variable, t* can lead away from the "
    "solvable set: use SolvabilityLoss(metric=L2()). Otherwise the model may be unable to make "
    "the problem solvable: widen the metric's bounds, or let more weights change."
)


@dataclass
class Counts:
    """After a step on several ranks, `t` and `clean` are tensors on the device."""

    steps: int = 0
    t: Any = math.nan  # as the last step was given it
    clean: Any = 0  # steps in a row that were given t* = 0


@dataclass
class _Recorded:
    """What `constrain` has summed since the last step."""

    calls: int = 0
    t: float = 0.0
    gradient: list[Tensor] = field(default_factory=list)  # for each block; none while t is 0


class Training:
    """All that a `ProxPenaltyOptimizer` with a base does.

    λ is kept in the base's param groups, where a user logs it.

    Attributes:
        metric: That of a param group that is added later and names none.
        priced: The param groups that have a metric. The base may group its tensors otherwise.
    """

    def __init__(self, base: torch.optim.Optimizer, ranks: Ranks | None, patience: int) -> None:
        if not isinstance(base, torch.optim.Optimizer):
            raise TypeError(
                f"base is {base!r:.60}. Pass an optimizer, such as torch.optim.Adam(params)."
            )
        self.base = base
        self.patience = patience
        self.metric: Any = None
        self.priced: list[dict[str, Any]] = []
        self.theta0: dict[Tensor, Tensor] = {}
        self.counts = Counts()
        self.progress = Progress()
        self._chosen_ranks = ranks
        self._has_warned = False
        self.forget()

    def forget(self) -> None:
        """Drop what is derived from the metrics and θ0, and what `constrain` has recorded."""
        self._recorded = _Recorded()
        self._bound: tuple[Any, list[FlatParams]] = None, []

    def add(self, group: dict[str, Any]) -> None:
        """Take on a param group, whose tensors the base has too. It is checked first."""
        check_tensors(group)
        if any(map(is_sharded, group["params"])):
            raise TypeError(
                "params are sharded, and base= needs whole weights, as under fully_shard no "
                "gradient of t* can be taken beside the task's. Use DistributedDataParallel."
            )
        if group["metric"] is not None:
            theta0 = {p: p.detach().clone() for p in group["params"]}
            bind_terms([group], theta0, Ranks())
            self.theta0 |= theta0
            self.priced.append(group)

    def add_to_base(self, given: dict[str, Any]) -> None:
        """Add a param group to the base, and take it on."""
        groups = self.base.param_groups
        self.base.add_param_group({k: v for k, v in given.items() if k != "metric"})
        try:
            self.add(groups[-1] | {"metric": given.get("metric", self.metric)})
        except BaseException:
            groups.pop()
            raise
        groups[-1]["lam"] = self.lam

    @property
    def lam(self) -> Any:
        return self.base.param_groups[0].get("lam", 0.0)

    @lam.setter
    def lam(self, value: Any) -> None:
        for group in self.base.param_groups:
            group["lam"] = value

    @property
    def status(self) -> str:
        if self.progress.stalled or self.progress.flat:
            return "stalled"
        return "solved" if self.counts.clean >= self.patience else "running"

    @property
    def message(self) -> str:
        t = float(self.counts.t)
        if self.progress.stalled:
            why = "no correction brought it to zero, so the weights were put back at their best"
            return _STALLED.format(t=t, why=why)
        if self.progress.flat:
            return _STALLED.format(t=t, why="its gradient is all but zero, or is not finite")
        if math.isnan(t):
            return "No step has been constrained yet."
        if t > 0:
            return f"t* was {t:.3g} on the last step. End with repair() or repair_model()."
        return f"t* was zero on the last {int(self.counts.clean)} steps in a row."

    @property
    def cost(self) -> float:
        terms = [block for block in self._blocks() if isinstance(block, Term)]
        return math.fsum(float(term.prox.value(term.read(term.params))) for term in terms)

    def constrain(self, t: Tensor) -> None:
        value = _checked(t)
        recorded = self._recorded
        blocks = self._blocks()
        gradient = recorded.gradient
        if value > 0:
            new = _gradient(t, blocks)
            gradient = [a + b for a, b in zip(gradient, new, strict=True)] if gradient else new
        self._recorded = _Recorded(recorded.calls + 1, recorded.t + max(value, 0.0), gradient)

    def step(self, closure: Callable[[], Any] | None) -> Any:
        loss = None if closure is None else self._call(closure)
        blocks = self._blocks()
        recorded = self._recorded
        ranks = ranks_of([], [], self._chosen_ranks)
        if not recorded.calls and not self._has_warned:
            warnings.warn(
                "step() was called with no constrain() since the last step, so nothing keeps the "
                "problem solvable. Call optimizer.constrain(t) before backward().",
                stacklevel=5,  # past the wrappers of `Optimizer.step`
            )
            self._has_warned = True
        # Another rank may have a t* above zero, so all must take part.
        at = _linearized(recorded, blocks, ranks) if recorded.t or ranks.groups else None
        self._step_base(closure, loss)
        self._recorded = _Recorded()

        if at is not None:
            p = [block.read(block.params) for block in blocks]
            h = step_sizes(self.base, blocks)
            new, self.lam, self.progress = project(
                blocks, at, p, h, self.lam, self.progress, self.patience
            )
        else:
            blocks = [block for block in blocks if isinstance(block, Term)]
            p = [block.read(block.params) for block in blocks]
            new = proximal(blocks, p, step_sizes(self.base, blocks)) if blocks else []
            self.progress = Progress()
        for block, theta in zip(blocks, new, strict=True):
            block.write(theta)

        counts = self.counts
        counts.steps += 1
        if recorded.calls:
            counts.t = 0.0 if at is None else at.t
            counts.clean = (counts.clean + 1) * (counts.t == 0)
        return loss

    def _call(self, closure: Callable[[], Any]) -> Any:
        """Lightning passes a closure always: a training step, or one that does nothing."""
        before = self._recorded
        try:
            with torch.enable_grad():
                loss = closure()
        except BaseException:
            self._recorded = before
            raise
        if before.calls and self._recorded is before and loss is not None:
            raise RuntimeError(_MIXED)
        return loss

    def _step_base(self, closure: Callable[[], Any] | None, loss: Any) -> None:
        if not isinstance(self.base, torch.optim.LBFGS):
            self.base.step()
        elif closure is None:
            raise TypeError("base is an LBFGS, so step() needs a closure that calls constrain().")
        else:
            known = [loss]
            self.base.step(lambda: known.pop() if known else closure())

    def _blocks(self) -> list[FlatParams]:
        """The terms of r, and then the other weights that are not frozen, by device."""
        if self._recorded.gradient:  # it is laid out in the blocks as they were
            return self._bound[1]
        free = defaultdict(list)
        for group in self.base.param_groups:
            for p in group["params"]:
                if p.requires_grad and p not in self.theta0:
                    free[p.device, p.dtype].append(p)
        key = binding_key(self.priced), {k: list(map(id, params)) for k, params in free.items()}
        if key != self._bound[0]:
            blocks = [
                *bind_terms(self.priced, self.theta0, Ranks()),
                *map(FlatParams, free.values()),
            ]
            sizes = [sum(map(part_count, block.params)) for block in blocks]
            if sizes != list(map(len, self.progress.best)):
                self.progress = Progress()
            self._bound = key, blocks
        return self._bound[1]


def check_base(base: Any, groups: list[dict[str, Any]]) -> None:
    """`groups` are the wrapper's own. Only a frozen tensor may be missing on either side."""
    theirs = {p: group for group in base.param_groups for p in group["params"]}
    ours = {p: group for group in groups for p in group["params"]}
    for group in (*groups, *base.param_groups):
        for name, p in zip(names_of(group), group["params"], strict=True):
            if p.requires_grad and not (p in ours and p in theirs):
                owner, other = ("params", "base") if p in ours else ("base", "params")
                raise ValueError(
                    f"{name} of {owner}, with shape {tuple(p.shape)}, is not in {other}. "
                    "Construct base and this optimizer on the same tensors."
                )
            if p in theirs and group.get("lr") and group["lr"] != theirs[p].get("lr"):
                raise ValueError(
                    f"lr={group['lr']} has no effect beside base=. Give the learning rate to base."
                )


def allow_two_backward_passes() -> None:
    """A compiled backward pass overwrites its saved tensors, unless told not to as it compiles."""
    from torch._functorch import config

    if config.donated_buffer:
        config.donated_buffer = False
        torch.compiler.reset()  # what was compiled before would still overwrite them


def _checked(t: Any) -> float:
    """The one number that is read back from the device."""
    if not isinstance(t, Tensor) or t.numel() != 1 or not t.is_floating_point():
        found = f"a tensor of shape {tuple(t.shape)}" if isinstance(t, Tensor) else f"{t!r:.40}"
        raise TypeError(
            f"t is {found}. Pass one floating-point number as a tensor, such as the value of a "
            "SolvabilityLoss with reduction='mean'."
        )
    if not t.requires_grad:
        raise ValueError(
            "t has no graph. Compute it from the weights outside torch.no_grad(), and do not "
            "detach it. In evaluation, do not call constrain()."
        )
    if not math.isfinite(value := t.item()):
        raise ValueError(f"t is {value}. It must be finite; check the weights and the batch.")
    return value


def _gradient(t: Tensor, blocks: list[FlatParams]) -> list[Tensor]:
    params = [p for block in blocks for p in block.params if p.requires_grad]
    if not params:
        raise ValueError("All of params are frozen. Call requires_grad_() on those to be trained.")
    try:
        grads = torch.autograd.grad(t, params, retain_graph=True, allow_unused=True)
    except RuntimeError as error:
        error.add_note("constrain(t) must come before backward(), which frees the graph.")
        raise
    found = {p: g.to_dense() for p, g in zip(params, grads, strict=True) if g is not None}
    if not found:
        raise ValueError(
            "t does not depend on any of params. Compute it from the weights that are trained."
        )
    # An entry that overflowed in half precision must not reach the weights.
    return [
        block.read(
            found[p] if p in found else torch.zeros_like(p) for p in block.params
        ).nan_to_num_(0, 0, 0)
        for block in blocks
    ]


def _linearized(recorded: _Recorded, blocks: list[FlatParams], ranks: Ranks) -> Linearization:
    """t and g are averaged over the ranks here, as DistributedDataParallel never sees them."""
    w = [block.read(block.params) for block in blocks]
    t = w[0].new_full((), recorded.t)
    g = recorded.gradient or list(map(torch.zeros_like, w))
    if ranks.groups:
        t, count = ranks.reduce(torch.stack([t, torch.ones_like(t)]))
        t = t / count
        g = [ranks.reduce(part) / count.to(part) for part in g]
    return Linearization(t, w, g)
