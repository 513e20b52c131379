"""What `repair_model()` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..certify.verdict import RepairStatus
from ..network.alternation import Ending
from ..network.cuts.output_metric import Drift, OutputMetric
from ..network.data.weights import Values
from ..network.finished import Finished
from ..network.norms import cost_fractions
from ..network.region.section import Section
from ..network.subspaces.spaces import WeightMetric
from ..network.subspaces.subspaces import to_numpy
from ..text import entry_name
from .model_messages import failure_message, success_message
from .plot import Bar, Moved, plot_model_repair
from .repair_result import check_applicable, title_of
from .report import ROWS, Report, Reported

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOTTED_PARAMETERS = 3


class _ChangeRow(NamedTuple):
    """A row of the report: the change of one tensor, or of the outputs for one parameter."""

    name: str
    extent: str  # how many entries changed, or their drift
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
        remaining: After a failure, the positions of the inputs that were unsolvable there; or, if
            only some inputs are unrepairable, of those.
        drift: The root mean square change of the outputs' entries over the inputs, at `values`.
        lower_bound: No repair costs less. It is 0 where nothing is proved, and infinite if there
            is no repair.
        risk: With 99% confidence, no more than this share of inputs drawn like `holdout` is
            unsolvable at `values`. It is None without a holdout, after a failure, and if time ran
            out first.
        margin: The one that was passed, or the one that `risk=` led to.
        region_proved: Whether the problem is proved solvable for every input in `region`, at
            `values`. If not, the message says why. It is False without a region.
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
    _changes: list[_ChangeRow]
    drift: float = 0.0
    lower_bound: float = 0.0
    risk: float | None = None
    margin: float = 0.0
    _changed: int = 0  # weights
    _heading: tuple[str, str] = ("tensor", "changed")
    _outputs: list[Moved] = field(default_factory=list)
    region_proved: bool = False
    _section: Section | None = None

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
        torch.clear_autocast_cache()  # it would go on giving the model the old values

    def plot(self) -> Figure:
        """Draw the shares of the cost, and the outputs before and after. Needs matplotlib.

        With a region, it also draws a slice of that, through the input that was worst.
        """
        bars = [
            Bar(entry_name(c.name, ()), c.share, f"up to {c.largest:.2g}")
            for c in self._changes[:ROWS]
        ]
        return plot_model_repair(
            self._title(), bars, len(self._changes), self._outputs, self._section
        )

    def _title(self) -> str:
        return title_of(self.status, self._changed, self.cost, optimal=self.optimal)

    def _report(self) -> Report:
        report = Report(self._title(), (*self._heading, "largest", "share"), notes=[self.message])
        for c in self._changes[:ROWS]:
            report.rows.append(
                (entry_name(c.name, ()), c.extent, f"{c.largest:.3g}", f"{c.share:.1%}")
            )
        if hidden := self._changes[ROWS:]:
            share = sum(change.share for change in hidden)
            report.rows.append((f"and {len(hidden):,} more", "", "", f"{share:.1%}"))
        if self.status == RepairStatus.REPAIRED:
            note = f"The outputs' drift is {self.drift:.3g} (root mean square)."
            if self.lower_bound and not self.optimal:
                note += f" No repair costs less than {self.lower_bound:.6g}."
            report.notes.append(note)
        return report


def model_repair_of(found: Finished, section: Section | None) -> ModelRepair:
    outcome = found.outcome
    drift = found.drift
    tensors = found.weights.tensors
    changed = sum(int((new != tensors[name]).sum()) for name, new in found.values.items())
    status = RepairStatus.of(
        certified=found.ok, changed=changed > 0, impossible=found.is_unrepairable
    )
    before, after = (
        1 - len(s.unsolvable) / s.count if s.complete else math.nan
        for s in (outcome.first, outcome.attempt.survey)
    )
    changes = []
    if drift and changed:
        space = found.space
        changes = _of_weights(space, found.values) if space else _of_outputs(found.metric, drift)
    is_hopeless = outcome.attempt.ending is Ending.HOPELESS_INPUTS
    return ModelRepair(
        status=status,
        message=success_message(found) if found.ok else failure_message(found),
        values=found.values,
        cost=found.cost,
        optimal=found.is_optimal,
        solvable_before=before,
        solvable_after=after,
        remaining=list(outcome.pointwise.hopeless)
        if is_hopeless
        else outcome.attempt.survey.unsolvable,
        _tensors=tensors,
        _changes=sorted(changes, key=lambda each: -each.share),
        drift=drift.root_mean_square(found.metric.layouts) if drift else 0.0,
        lower_bound=found.lower_bound,
        risk=found.risk.bound if found.risk and found.ok else None,
        margin=outcome.margin,
        _changed=changed,
        _heading=("tensor", "changed") if found.space else ("output", "drift"),
        _outputs=_moved(found),
        region_proved=bool(found.ok and outcome.coverage and outcome.coverage.obstacle is None),
        _section=section,
    )


def _of_weights(space: WeightMetric, values: Values) -> list[_ChangeRow]:
    fractions = cost_fractions(space.blocks, to_numpy(space.weighted_change(values)))
    shares = np.split(fractions, np.cumsum(space.weights.sizes)[:-1])
    changes = []
    for (name, new), share in zip(values.items(), shares, strict=True):
        move = (new - space.weights.tensors[name]).abs()
        if changed := int((move != 0).sum()):
            extent = f"{changed:,} of {move.numel():,}"
            changes.append(_ChangeRow(name, extent, float(move.max()), float(share.sum())))
    return changes


def _of_outputs(metric: OutputMetric, drift: Drift) -> list[_ChangeRow]:
    parts = cost_fractions(metric.blocks, drift.norms)
    return [
        _ChangeRow(
            lay.name, f"{drift.root_mean_square([lay]):.3g}", largest, parts[lay.slice].sum()
        )
        for lay in metric.layouts
        if (largest := drift.largest[lay.slice].max(initial=0))
    ]


def _moved(found: Finished) -> list[Moved]:
    if (drift := found.drift) is None:
        return []
    was_solvable = ~np.isin(np.arange(len(drift.before)), found.outcome.first.unsolvable)
    layouts = [lay for lay in found.metric.layouts if not found.metric.constant[lay.slice].all()]
    return [
        Moved(lay.name, drift.before[:, lay.slice], drift.after[:, lay.slice], was_solvable)
        for lay in layouts[:_PLOTTED_PARAMETERS]
    ]
