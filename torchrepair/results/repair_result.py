"""What `repair()` returns, with the entries that it changed and each one's share of the cost."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from torch import Tensor

from ..certify.verdict import RepairStatus
from ..conic.arrays import Floats
from ..frontend.layout import Layout
from ..methods.problem.problem import RepairProblem
from ..methods.problem.proposal import Step
from ..metrics.cost import NormTerm
from ..text import entry_name
from .plot import Bar, plot_repair
from .report import ROWS, Report, Reported, listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class ChangedEntry:
    name: str
    index: tuple[int, ...]
    old: float | complex
    new: float | complex
    share: float


@dataclass(frozen=True)
class Changes:
    """The dearest changes, and how many there are in all."""

    largest: list[ChangedEntry]
    count: int


def _shares(problem: RepairProblem, theta: Floats, sizes: Floats) -> Floats:
    """Each term's part of the cost, spread over its coordinates by what they add to it."""
    cost = problem.cost
    parts = np.zeros(theta.shape[1])
    moved = np.flatnonzero(sizes)
    if not len(moved):
        return parts
    totals = cost.term_values(theta, problem.theta0, problem.limits.weight)
    for term, total in zip(cost.terms, totals, strict=True):
        at = moved[term.covers[moved]]
        part = sizes[at]  # all there is to go by, for a function
        if isinstance(term, NormTerm):
            part = term.metric._parts(part * problem.limits.weight[0, at])
        parts[at] = part * abs(total[0]) / (part.sum() or 1)
    return parts / (parts.sum() or 1)


def changes_of(problem: RepairProblem, theta: Floats) -> Changes:
    old = problem.theta0[0]
    new = theta[0]
    change = np.subtract(new, old, out=np.zeros(len(old)), where=old != new)
    sizes = problem.cost.pairs.sizes(change)
    shares = _shares(problem, theta, sizes)
    moved = np.flatnonzero(sizes)
    largest = []
    for k in moved[np.argsort(-shares[moved], kind="stable")][:ROWS]:
        layout = next(
            lay for lay in problem.cost.repairable if lay.slice.start <= k < lay.slice.stop
        )
        entry = layout.entries[(layout.coordinate == k - layout.slice.start).argmax()]
        index = tuple(map(int, np.unravel_index(entry, layout.shape)))
        before, after = (layout.entry(v[layout.slice], entry) for v in (old, new))
        largest.append(ChangedEntry(layout.name, index, before, after, float(shares[k])))
    return Changes(largest, len(moved))


def check_applicable(status: RepairStatus, message: str) -> None:
    if not status.is_success:
        raise RuntimeError(f"There is nothing to apply: the status is '{status}'. {message}")


def title_of(status: RepairStatus, count: int, cost: float, *, optimal: bool) -> str:
    if status != RepairStatus.REPAIRED:
        return f"{status}: nothing changed"
    entries = "1 entry" if count == 1 else f"{count:,} entries"
    quality = "proved least" if optimal else "not proved least"
    return f"repaired: {entries} changed, at cost {cost:.6g} ({quality})"


@dataclass(repr=False, eq=False)
class RepairResult(Reported):
    """The outcome of `repair()`. Print it to see what changed.

    Attributes:
        status: "solvable", "repaired", "unrepairable" or "failed".
        message: The status in a sentence; after a failure, what to try next.
        parameters: The parameters that were free to change.
        values: A tensor for each of them: its new value, or its old one after a failure.
        cost: The metric at `values`; infinite after a failure.
        lower_bound: No repair costs less. It is 0 where nothing is known, and infinite if the
            problem is unrepairable.
        optimal: Whether the cost is proved least, to within 0.1% for the margin.
        solution: A tensor for each variable, solving the repaired problem; None after a failure.
            Under `for_all`, it has a leading dimension for the scenarios, and a Box is at its
            centre.
        objective: The repaired problem's optimal value; NaN after a failure. Under `for_all`, it
            is the worst of those of `solution`.
        history: The steps of the search, each with `method`, `t`, `cost` and `lam`. It is empty
            where one exact solve was enough.
        worst_cases: Under `for_all`, the scenarios or corners that decide the cost, or for which no
            repair was found. Each is a dict from those Parameters to one value each.
    """

    status: RepairStatus
    message: str
    parameters: tuple[cp.Parameter, ...]
    values: tuple[Tensor, ...]
    cost: float
    optimal: bool
    solution: dict[cp.Variable, Tensor] | None
    objective: float
    history: list[Step]
    _layouts: list[Layout]
    _theta: Floats
    _changes: Changes
    lower_bound: float = 0.0
    worst_cases: list[dict[cp.Parameter, Any]] = field(default_factory=list)
    _worst_names: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether the problem is solvable at `values`."""
        return self.status.is_success

    def apply(self) -> None:
        """Write the values to the `cp.Parameter`s. Raises RuntimeError after a failure."""
        check_applicable(self.status, self.message)
        for layout in self._layouts:
            layout.assign(self._theta[layout.slice])

    def plot(self) -> Figure:
        """Draw the changes, and the course of t*, r and λ. Needs matplotlib."""
        bars = [
            Bar(entry_name(c.name, c.index), c.share, f"{c.old:.5g} → {c.new:.5g}")
            for c in self._changes.largest
        ]
        return plot_repair(self._title(), bars, self._changes.count, self.history)

    def _title(self) -> str:
        return title_of(self.status, self._changes.count, self.cost, optimal=self.optimal)

    def _gap(self) -> str:
        if not self.lower_bound:
            return "No lower bound above 0 is known, so the gap is 100%."
        gap = (self.cost - self.lower_bound) / max(abs(self.cost), abs(self.lower_bound))
        return f"No repair costs less than {self.lower_bound:.6g}, so the gap is {gap:.1%}."

    def _report(self) -> Report:
        shown = self._changes.largest
        report = Report(self._title(), ("entry", "old", "new", "change", "share"))
        for c in shown:
            numbers = f"{c.old:.6g}", f"{c.new:.6g}", f"{c.new - c.old:+.4g}", f"{c.share:.1%}"
            report.rows.append((entry_name(c.name, c.index), *numbers))
        if hidden := self._changes.count - len(shown):
            share = max(1 - sum(c.share for c in shown), 0)
            report.rows.append((f"and {hidden:,} more", "", "", "", f"{share:.1%}"))
        report.notes.append(self.message)
        if self.status == RepairStatus.REPAIRED and not self.optimal:
            report.notes.append(self._gap())
        if names := self._worst_names:
            report.notes.append(f"Worst case{'s' * (len(names) > 1)}: {listed(names)}.")
        return report
