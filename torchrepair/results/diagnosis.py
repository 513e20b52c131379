"""What `diagnose()` returns."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from ..certify.verdict import DiagnosisStatus
from ..conic.arrays import Floats
from ..text import entry_name, readable
from .report import ROWS, Report, Reported

_INDICES = 5  # the number of entries that a line lists
_FEW = 4  # in a group of up to this size, such as a start and a target, each gets a line


@dataclass(repr=False, eq=False)
class Diagnosis(Reported):
    """Why a problem cannot be solved. Print it to read that.

    Attributes:
        status: "solvable", "infeasible", "unbounded", "ill_posed" or "unknown".
        message: What that means here, and what to try next.
        conflict: If infeasible, pairs (constraint, indices) that cannot all hold. An index is an
            int for a vector or scalar, a tuple for a matrix, and the number of the cone for a
            cone constraint. A variable's attribute appears as the constraint that it stands for.
        conflicts: All that were asked for and found, with no entry in common. `conflict` is first.
        irreducible: Whether dropping any one index was proved to end its conflict.
        direction: If unbounded, an array for each variable: together, a direction along which the
            constraints hold and the objective improves for ever. Its largest entry is ±1.
        worst_case: Under `for_all`, the scenario or corner that all of the above is about, as a
            dict from those Parameters to one value each; None if none was found to fail.
        failed_scenarios: The indices of the scenarios that were found to fail, the worst first.
    """

    status: DiagnosisStatus
    message: str
    conflict: list[tuple[cp.Constraint, list[Any]]] = field(default_factory=list)
    irreducible: bool = False
    direction: dict[cp.Variable, Floats] = field(default_factory=dict)
    conflicts: list[list[tuple[cp.Constraint, list[Any]]]] = field(default_factory=list)
    _names: list[list[str]] = field(default_factory=list)
    worst_case: dict[cp.Parameter, Any] | None = None
    failed_scenarios: list[int] = field(default_factory=list)

    def _report(self) -> Report:
        report = Report(str(self.status), notes=[self.message])
        if self.conflict:
            self._list_conflict(report)
        elif self.direction:
            self._list_direction(report)
        return report

    def _list_conflict(self, report: Report) -> None:
        count = len(self.conflict)
        what = (
            "these entries of one constraint cannot all hold"
            if count == 1
            else f"these {count:,} constraints cannot all hold"
        )
        if count == 1 and len(self.conflict[0][1]) == 1:
            what = "this constraint cannot hold"
        if len(self.conflicts) > 1:
            what = f"{len(self.conflicts):,} conflicts, with no entry in common"
        report.title += f": {what} ({'' if self.irreducible else 'not '}proved irreducible)"
        report.header = ("constraint", "entries")
        shown = self.conflicts[: ROWS // 3]
        for k, (conflict, names) in enumerate(zip(shown, self._names, strict=False)):
            if len(self.conflicts) > 1:
                report.rows.append((f"Conflict {k + 1}:", ""))
            report.rows += _conflict_rows(conflict, names, ROWS // len(shown))
        if hidden := len(self.conflicts) - len(shown):
            report.rows.append((f"and {hidden:,} more conflicts", ""))

    def _list_direction(self, report: Report) -> None:
        report.title += ": the objective improves for ever along this direction"
        report.header = ("entry", "direction")
        report.rows += largest_entries(self.direction, ROWS)
        if hidden := sum(map(np.count_nonzero, self.direction.values())) - len(report.rows):
            report.rows.append((f"and {hidden:,} more", ""))


def largest_entries(direction: dict[cp.Variable, Floats], count: int) -> list[tuple[str, str]]:
    """The names and values of a direction's `count` largest entries."""
    largest = [
        (ray.flat[k], variable.name(), np.unravel_index(k, ray.shape))
        for variable, ray in direction.items()
        for k in np.argsort(-abs(ray), axis=None, kind="stable")[:count]
        if ray.flat[k]
    ]
    largest.sort(key=lambda entry: -abs(entry[0]))
    return [(entry_name(name, index), f"{value:+.4g}") for value, name, index in largest[:count]]


def _alike(
    conflict: list[tuple[cp.Constraint, list[Any]]], names: list[str], most: int
) -> list[list[int]]:
    """Groups of the constraints. While there are lines to spare, a constraint whose constants are
    unlike those that most of its group share is set apart, and so is each of a group of few."""
    groups: dict[Any, list[int]] = {}
    for k, (name, (constraint, _)) in enumerate(zip(names, conflict, strict=True)):
        likeness = re.sub(r"-?[\d.]+(e[-+]?\d+)?", "", constraint.label or readable(constraint))
        likeness = re.sub(r"\s+", " ", likeness)
        groups.setdefault((likeness, name.startswith("#")), []).append(k)
    out = []
    spare = most - len(groups)
    for group in sorted(groups.values(), key=len):
        constants = [tuple(map(str, conflict[k][0].constants())) for k in group]
        usual, count = Counter(constants).most_common(1)[0]
        odd = [k for k, own in zip(group, constants, strict=True) if own != usual]
        odd = group[1:] if len(group) <= _FEW else odd if len(odd) < count else []
        odd = odd if len(odd) <= spare else []
        out += [[k for k in group if k not in odd], *([k] for k in odd)]
        spare -= len(odd)
    return out


def _conflict_rows(
    conflict: list[tuple[cp.Constraint, list[Any]]], names: list[str], most: int
) -> list[tuple[str, str]]:
    """Where they do not fit, constraints that differ only in their numbers share a line."""
    fits = len(conflict) <= most
    groups = [[k] for k in range(len(conflict))] if fits else _alike(conflict, names, most)
    # What is unlike the rest is most likely the mistake, so it comes first.
    sizes = [sum(len(conflict[k][1]) for k in group) for group in groups]
    rarest = [group for _, group in sorted(zip(sizes, groups, strict=True))]
    is_long = sum(sizes) > most
    rows = []
    for first, *others in rarest[:most] if is_long else groups:
        constraint, indices = conflict[first]
        shown = _INDICES if np.ndim(indices[0]) == 0 else 2
        more = f" and {len(indices) - shown:,} more" if len(indices) > shown else ""
        whole = constraint.size == 1 or (getattr(constraint, "num_cones", int)() == 1)
        entries = "" if whole else ", ".join(map(str, indices[:shown])) + more
        rows.append(
            (entry_name(names[first], ()), f"and {len(others):,} like it" if others else entries)
        )
    if hidden := sum(map(len, rarest[most:])):
        rows.append((f"and {hidden:,} more", ""))
    return rows
