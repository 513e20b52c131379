"""From rows of the cone program back to the user's constraints and attributes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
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
    rows = rows[np.lexsort((rows, canonical.owner[rows], canonical.role[rows]))]
    is_stated = canonical.role[rows] == Role.CONSTRAINT
    entries: dict[int, list[int]] = defaultdict(list)
    for row in rows[is_stated]:
        entries[int(canonical.owner[row])].append(int(canonical.entry[row]))
    blame = Blame([], [])
    constraints = compiled.problem.constraints
    for k, flat in entries.items():
        constraint = constraints[k]
        # CVXPY breaks general power cones up together, so they can only be blamed together.
        is_whole = isinstance(constraint, cp.PowConeND)
        shape = () if hasattr(constraint, "num_cones") else constraint.shape
        blamed = range(constraint.num_cones()) if is_whole else flat
        blame.conflict.append((constraint, _indices(blamed, shape, "F")))
        is_domain = k >= stated
        blame.names.append(
            f"domain of the objective: {constraint}"
            if is_domain
            else constraint_name(constraint, k)
        )
    for constraint, indices, label in _attributes(compiled, data, rows[~is_stated]):
        blame.conflict.append((constraint, indices))
        blame.names.append(f"attribute: {label}")
    return blame


def _indices(flat: Sequence[int], shape: tuple[int, ...], order: Any) -> list[Any]:
    if len(shape) < 2:
        return sorted(flat)
    return sorted(map(tuple, np.transpose(np.unravel_index(flat, shape, order=order)).tolist()))


def _attributes(
    compiled: CompiledProblem, data: ConeData, rows: Indices
) -> Iterator[tuple[cp.Constraint, list[Any], str]]:
    """For each attribute behind the rows: a constraint that states it, its entries, and a label."""
    structure = data.structure
    A = structure.A
    variables = compiled.problem.variables()
    holder, place = _readers(compiled, variables, structure.n)
    held, first = np.unique(A.rows, return_index=True)
    entries: dict[tuple[int, str], list[int]] = defaultdict(list)
    for row, entry in zip(rows, first[np.searchsorted(held, rows)], strict=True):
        column = A.cols[entry]
        variable = variables[holder[column]]
        is_zero = data.b[0, row] == 0
        if row >= structure.dims.zero + structure.dims.nonneg:
            kind = "definite"
        elif data.A[0, entry] > 0:
            kind = "nonpos" if is_zero and variable.is_nonpos() else "upper"
        else:
            kind = "nonneg" if is_zero and variable.is_nonneg() else "lower"
        entries[holder[column], kind].append(int(place[column]))
    for (k, kind), flat in entries.items():
        variable = variables[k]
        with using_cvxpy():
            constraint = _stating(variable, kind)
        if kind == "definite":
            yield constraint, [0], f"{variable.name()} is semidefinite"
        else:
            yield constraint, _indices(flat, variable.shape, "C"), str(constraint)


def _readers(
    compiled: CompiledProblem, variables: list[cp.Variable], n: int
) -> tuple[Indices, Indices]:
    """For each column, the variable that reads it, and the first of its entries that does."""
    readouts = compiled.canonical().readouts
    holder = np.zeros(n, int)
    place = np.zeros(n, int)
    for k, variable in enumerate(variables):
        readout = readouts[variable.id]
        reads = np.flatnonzero(readout.scale)
        columns, first = np.unique(readout.index.ravel()[reads], return_index=True)
        holder[columns] = k
        place[columns] = reads[first]
    return holder, place


def _stating(variable: cp.Variable, kind: str) -> cp.Constraint:
    if kind == "definite":
        return variable >> 0 if variable.is_psd() else variable << 0
    if kind in ("nonpos", "upper"):
        return variable <= (0 if kind == "nonpos" else variable.bounds[1])
    return variable >= (0 if kind == "nonneg" else variable.bounds[0])
