"""Which numbers a branch-and-bound solver can see. Its bounds are not checked, so they count only
for a program that it has seen whole."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..conic.data import ConeData
from ..conic.scaling.integer import reach


@dataclass(frozen=True)
class _Limits:
    # HiGHS and SCIP drop a coefficient of 1e-9, and their presolves make smaller ones of larger.
    smallest: float = 1e-8
    # Beside a larger coefficient, the solvers' tolerances are under the rounding error of its row.
    largest: float = 1e8
    # Terms that never add up to this are far within the solvers' tolerances, and can be left out.
    negligible: float = 1e-10
    # SCIP's presolve takes a larger constant or cost for huge, and both take 1e20 for infinite.
    huge: float = 1e15


_LIMITS = _Limits()


def visible_part(data: ConeData) -> tuple[ConeData, bool]:
    """One program without what a solver would drop or take for infinite; and whether a bound on
    that is a bound on the program."""
    structure = data.structure
    A = structure.A
    part = ConeData(structure, data.values.copy())

    # Without an inequality that is all but absent, there are only more points.
    far = data.b[0] >= _LIMITS.huge
    far[: structure.dims.zero] = far[structure.dims.zero + structure.dims.nonneg :] = False
    part.A[:, far[A.rows]] = part.b[:, far] = 0

    sizes = reach(part)
    lost = np.zeros(structure.m + 1)  # the most that each row, and then the objective, can lose
    for values, rows, most in (
        (part.A[0], A.rows, sizes[A.cols]),
        (part.c[0], np.full(structure.n, structure.m), sizes),
    ):
        tiny = (values != 0) & (abs(values) < _LIMITS.smallest)
        np.add.at(lost, rows[tiny], abs(values[tiny]) * most[tiny])
        values[tiny] = 0

    curvature = abs(part.P[part.P != 0])
    is_true = (
        (lost <= _LIMITS.negligible).all()
        and (curvature >= _LIMITS.smallest).all()
        and abs(part.A).max(initial=0) <= _LIMITS.largest
        and abs(part.values).max(initial=0) < _LIMITS.huge
    )
    return part, bool(is_true)
