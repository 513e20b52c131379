"""What `diagnose()` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import cvxpy as cp
import numpy as np

from ..core.arrays import Floats
from .report import ROWS, Report, Reported, entry_name

_INDICES = 5


class DiagnosisStatus(StrEnum):
    SOLVABLE = "solvable"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    ILL_POSED = "ill_posed"
    UNKNOWN = "unknown"


@dataclass(repr=False, eq=False)
class Diagnosis(Reported):
    """Why a problem cannot be solved. Print it to read that.

    Attributes:
        status: "solvable", "infeasible", "unbounded", "ill_posed" or "unknown".
        message: What that means here, and what to try next.
        conflict: If infeasible, pairs (constraint, indices) that cannot all hold. An index is an
            int for a vector or scalar, a tuple for a matrix, and the number of the cone for a
            cone constraint. A variable's attribute appears as the constraint that it stands for.
        irreducible: Whether dropping any one index was proved to end the conflict.
        direction: If unbounded, an array for each variable: together, a direction along which the
            constraints hold and the objective improves for ever. Its largest entry is ±1.
    """

    status: DiagnosisStatus
    message: str
    conflict: list[tuple[cp.Constraint, list[Any]]] = field(default_factory=list)
    irreducible: bool = False
    direction: dict[cp.Variable, Floats] = field(default_factory=dict)
    _names: list[str] = field(default_factory=list)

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
        report.title += f": {what} ({'' if self.irreducible else 'not '}proved irreducible)"
        report.header = ("constraint", "entries")
        for name, (constraint, indices) in zip(self._names[:ROWS], self.conflict, strict=False):
            shown = _INDICES if np.ndim(indices[0]) == 0 else 2
            more = f" and {len(indices) - shown:,} more" if len(indices) > shown else ""
            whole = constraint.size == 1 or (getattr(constraint, "num_cones", int)() == 1)
            report.rows.append(
                (entry_name(name, ()), "" if whole else ", ".join(map(str, indices[:shown])) + more)
            )
        if count > ROWS:
            report.rows.append((f"and {count - ROWS:,} more", ""))

    def _list_direction(self, report: Report) -> None:
        report.title += ": the objective improves for ever along this direction"
        report.header = ("entry", "direction")
        largest = [
            (ray.flat[k], variable.name(), np.unravel_index(k, ray.shape))
            for variable, ray in self.direction.items()
            for k in np.argsort(-abs(ray), axis=None, kind="stable")[:ROWS]
            if ray.flat[k]
        ]
        for value, name, index in sorted(largest, key=lambda entry: -abs(entry[0]))[:ROWS]:
            report.rows.append((entry_name(name, index), f"{value:+.4g}"))
        if hidden := sum(map(np.count_nonzero, self.direction.values())) - len(report.rows):
            report.rows.append((f"and {hidden:,} more", ""))
