"""From rows of the cone program back to the user's constraints and attributes."""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..core.arrays import Indices
from ..core.cone_data import ConeData
from ..core.text import constraint_name
from ..frontend.canonical import Role
from ..frontend.compiled import CompiledProblem
from ..frontend.cvxpy_state import using_cvxpy


class Blame(NamedTuple):
    conflict: list[tuple[cp.Constraint, list[Any]]]  # as in `Diagnosis`
    names: list[str]


def in_user_terms(compiled: CompiledProblem, data: ConeData, rows: Indices, stated: int) -> Blame:
    """Name the rows. The first `stated` constraints are the user's; the rest are domains."""
    canonical = compiled.canonical()
    found: dict[Any, tuple[cp.Constraint, list, str]] = {}
    for row in sorted(rows, key=lambda row: (canonical.role[row], canonical.owner[row], row)):
        if canonical.role[row] == Role.CONSTRAINT:
            key: Any = int(canonical.owner[row])
            constraint = compiled.problem.constraints[key]
            shape = () if hasattr(constraint, "num_cones") else constraint.shape
            index = _index(int(canonical.entry[row]), shape, "F")
            if key not in found:
                name = (
                    constraint_name(constraint, key)
                    if key < stated
                    else f"domain of the objective: {constraint}"
                )
                found[key] = constraint, [], name
        else:
            key, constraint, index = _attribute(compiled, data, row)
            label = (
                f"{constraint.variables()[0].name()} is semidefinite"
                if key[1] == "definite"
                else constraint
            )
            found.setdefault(key, (constraint, [], f"attribute: {label}"))
        # CVXPY breaks general power cones up together, so they can only be blamed together.
        whole = isinstance(constraint, cp.PowConeND)
        found[key][1].extend(range(constraint.num_cones()) if whole else [index])
    conflict = [(constraint, sorted(indices)) for constraint, indices, _ in found.values()]
    return Blame(conflict, [name for *_, name in found.values()])


def _index(flat: int, shape: tuple[int, ...], order: Any) -> int | tuple[int, ...]:
    return flat if len(shape) < 2 else tuple(map(int, np.unravel_index(flat, shape, order=order)))


def _attribute(
    compiled: CompiledProblem, data: ConeData, row: int
) -> tuple[Any, cp.Constraint, Any]:
    """The attribute behind a row: a key for it, the constraint that it stands for, the entry."""
    structure = data.structure
    readouts = compiled.canonical().readouts
    entry = np.flatnonzero(structure.A.rows == row)[0]
    places = {
        v: (readouts[v.id].index == structure.A.cols[entry]) & (readouts[v.id].scale != 0)
        for v in compiled.problem.variables()
    }
    variable, place = next((v, place) for v, place in places.items() if place.any())
    with using_cvxpy():
        if row >= structure.dims.zero + structure.dims.nonneg:
            return (
                (variable.id, "definite"),
                variable >> 0 if variable.is_psd() else variable << 0,
                0,
            )
        is_upper = bool(data.A[0, entry] > 0)
        signed = data.b[0, row] == 0 and (
            variable.is_nonpos() if is_upper else variable.is_nonneg()
        )
        bound = 0 if signed else variable.bounds[is_upper]
        constraint = variable <= bound if is_upper else variable >= bound
    return (
        (variable.id, is_upper, bool(signed)),
        constraint,
        _index(int(place.argmax()), variable.shape, "C"),
    )
