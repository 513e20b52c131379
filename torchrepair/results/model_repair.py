"""What `repair_model()` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..margin.incumbent import OPTIMALITY_GAP
from ..network.cuts import Separator
from ..network.outputs import Values
from ..network.passes import Ending, Outcome
from ..network.weights import Weights
from .plot import Bar, plot_repair
from .repair_result import RepairStatus, check_applicable, title_of
from .report import ROWS, Report, Reported, entry_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class TensorChange(NamedTuple):
    name: str
    changed: int  # entries
    size: int
    largest: float
    share: float  # of the cost


@dataclass(repr=False, eq=False)
class ModelRepair(Reported):
    """The outcome of `repair_model()`. Print it to see what changed.

    Attributes:
        status: "solvable", "repaired", "unrepairable" or "failed".
        message: The status in a sentence; after a failure, what to try next.
        values: The weights that were free to change, by name: new ones, or the old after a failure.
        cost: The metric at `values`; infinite after a failure.
        optimal: Whether the cost is proved least, to within 0.1% for rounding.
        solvable_before: The share of the inputs for which the problem was certified solvable. It
            is NaN if time ran out first.
        solvable_after: The same at `values`; after a failure, at the best weights that were tried.
        remaining: After a failure, the positions of the inputs that were unsolvable there.
    """

    status: RepairStatus
    message: str
    values: dict[str, Tensor]
    cost: float
    optimal: bool
    solvable_before: float
    solvable_after: float
    remaining: list[int]
    _tensors: dict[str, Tensor]
    _changes: list[TensorChange]

    @property
    def ok(self) -> bool:
        """Whether the problem is solvable for every input at `values`."""
        return self.status.is_success

    def apply(self) -> None:
        """Write the values to the model's tensors. Raises RuntimeError after a failure."""
        check_applicable(self.status, self.message)
        with torch.no_grad():
            for name, tensor in self._tensors.items():
                tensor.copy_(self.values[name])

    def plot(self) -> Figure:
        """Draw each tensor's share of the cost. Needs matplotlib."""
        bars = [
            Bar(entry_name(c.name, ()), c.share, f"up to {c.largest:.2g}")
            for c in self._changes[:ROWS]
        ]
        return plot_repair(self._title(), bars, len(self._changes), [])

    def _title(self) -> str:
        count = sum(change.changed for change in self._changes)
        return title_of(self.status, count, self.cost, optimal=self.optimal)

    def _report(self) -> Report:
        report = Report(
            self._title(), ("tensor", "changed", "largest", "share"), notes=[self.message]
        )
        for c in self._changes[:ROWS]:
            cells = f"{c.changed:,} of {c.size:,}", f"{c.largest:.3g}", f"{c.share:.1%}"
            report.rows.append((entry_name(c.name, ()), *cells))
        if hidden := self._changes[ROWS:]:
            share = sum(change.share for change in hidden)
            report.rows.append((f"and {len(hidden):,} more", "", "", f"{share:.1%}"))
        return report


def model_repair_of(weights: Weights, outcome: Outcome, separator: Separator) -> ModelRepair:
    first, best, ok = (
        outcome.first,
        outcome.best,
        outcome.best.complete and not outcome.best.unsolvable,
    )
    values = (ok and outcome.values) or weights.at(None)
    change = weights.weighted_change(values)
    cost, changes = weights.cost(change) if ok else math.inf, _changes(weights, values, change)
    if ok:
        status = RepairStatus.REPAIRED if changes else RepairStatus.SOLVABLE
    else:
        status = (
            RepairStatus.UNREPAIRABLE
            if outcome.ending is Ending.UNREPAIRABLE
            else RepairStatus.FAILED
        )
    before, after = (
        1 - len(s.unsolvable) / s.count if s.complete else math.nan for s in (first, best)
    )
    return ModelRepair(
        status=status,
        message=_success(outcome, separator) if ok else _failure(outcome, separator.margin),
        values=values,
        cost=cost,
        optimal=ok and cost * (1 - OPTIMALITY_GAP) <= outcome.lower_bound,
        solvable_before=before,
        solvable_after=after,
        remaining=best.unsolvable,
        _tensors=weights.tensors,
        _changes=changes,
    )


def _changes(weights: Weights, values: Values, change: Tensor) -> list[TensorChange]:
    parts = torch.zeros_like(change)
    for metric, part in weights.blocks:
        own = metric._parts(change[part])
        parts[part] = (own * metric._value(change[part]) / own.sum()).nan_to_num()
    shares = (parts / parts.sum()).nan_to_num().split([value.numel() for value in values.values()])
    changes = []
    for (name, new), share in zip(values.items(), shares, strict=True):
        move = (new - weights.tensors[name]).abs()
        if changed := int((move != 0).sum()):
            changes.append(
                TensorChange(name, changed, move.numel(), float(move.max()), float(share.sum()))
            )
    return sorted(changes, key=lambda each: -each.share)


def _success(outcome: Outcome, separator: Separator) -> str:
    count, before = outcome.first.count, len(outcome.first.unsolvable)
    message = f"The problem is certified solvable for all {count:,} inputs"
    message += f"; {before:,} were not." if before else "."
    if separator.margin_is_reduced:
        message += " The constraints leave no space for so wide a margin, so some rows have less."
    if outcome.ending is Ending.DONE:
        return message
    why = "the time limit came first" if outcome.ending is Ending.OUT_OF_TIME else "no step gave it"
    what = (
        "the margin"
        if separator.margin
        else "a margin for rounding, which other batch sizes may need"
    )
    return f"{message} Some lack {what}: {why}."


def _failure(outcome: Outcome, margin: float) -> str:
    best = outcome.best
    if outcome.ending is Ending.UNREPAIRABLE:
        return (
            "No values of these parameters make the problem solvable, so no weights do. Give them "
            "values and call diagnose(problem) to see the cause."
        )
    if not best.complete:
        return "The time limit came before every input was judged. Try a larger time_limit."
    listed = ", ".join(map(str, best.unsolvable[:ROWS])) + (
        ", …" if len(best.unsolvable) > ROWS else ""
    )
    remain = f"{len(best.unsolvable):,} of {best.count:,} inputs remain unsolvable"
    remain += f", at positions {listed}."
    if outcome.ending is Ending.OUT_OF_TIME:
        return f"The time limit came first: {remain} Try a larger time_limit."
    if outcome.ending is Ending.NO_GRADIENT:
        return (
            f"No repair was found: {remain} For some, no gradient reaches the weights that may "
            "change. Let other weights change, and look for a detach() or a clipped output."
        )
    first = "Lower the margin, let" if margin else "Let"
    return (
        f"No repair was found: {remain} {first} more weights change, or widen the metric's bounds. "
        "If the outputs must meet an equation exactly, use float64, or build it into the model."
    )
