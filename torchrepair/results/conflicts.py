"""Find a problem's conflicts, and name their rows by the user's constraints and attributes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..certify.iis.conflict import Conflict, deletion_filter, small_conflict
from ..certify.iis.members import Members
from ..certify.iis.subsystems import IntegerSubsystems, subsystems_of
from ..certify.optimality.certificate import rescalings
from ..certify.verdict import DiagnosisStatus
from ..conic.arrays import Indices
from ..conic.data import ConeData
from ..frontend.canonical import Role
from ..frontend.compiled import CompiledProblem
from ..frontend.cvxpy_state import using_cvxpy
from ..frontend.geometric import Geometric
from ..solvers import Settings
from ..text import constraint_name, constraint_text
from . import findings
from .diagnosis import Diagnosis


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
    nonempty, first = np.unique(A.rows, return_index=True)
    entries: dict[tuple[int, str], list[int]] = defaultdict(list)
    for row, entry in zip(rows, first[np.searchsorted(nonempty, rows)], strict=True):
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


NO_THETA = np.zeros((1, 0))


class ConflictSearch:
    """`geometric` is given if `compiled` is its problem in logarithms."""

    def __init__(
        self,
        compiled: CompiledProblem,
        settings: Settings,
        count: int,
        geometric: Geometric | None,
        tick: Callable[[], object],
    ) -> None:
        self.compiled = compiled
        self.settings = settings
        self.count = count
        self.tick = tick
        self.geometric = geometric
        self._untried = self._programs()

    def first_look(self) -> Diagnosis | None:
        """Proved conflicts among the constraints alone, as they are scaled now."""
        if not self.settings.seconds_left:  # a compilation could not be stopped
            return None
        return self._search(*next(self._untried), proved=True)

    def run(self, *, proved: bool) -> Diagnosis | None:
        """Conflicts that a checked ray proves; or those that an integer solver claims."""
        for compiled, data in self._untried if proved else self._programs():
            found = self._search(compiled, data, proved=proved)
            if found or not self.settings.seconds_left:
                return found
        return None

    def _programs(self) -> Iterator[tuple[CompiledProblem, ConeData]]:
        """The programs in which to look for a conflict, in order."""
        for compiled in self._feasibility_problems():
            data = compiled.program().data(NO_THETA)
            yield compiled, data
            if not compiled.program().integer.any():  # integer variables cannot be scaled
                yield from ((compiled, each) for each in rescalings(data))

    def _feasibility_problems(self) -> Iterator[CompiledProblem]:
        """The objective's functions have domains too, which come in if the constraints agree."""
        has_definitions = (self.compiled.canonical().role == Role.DEFINITION).any()
        if self.compiled.problem.objective.expr.is_affine() or not has_definitions:
            yield self.compiled
        else:
            yield self._without_objective([])
            with using_cvxpy():
                domain = _domain(self.compiled.problem.objective.expr)
            if domain:
                yield self._without_objective(domain)

    def _without_objective(self, domain: list[cp.Constraint]) -> CompiledProblem:
        problem = self.compiled.problem
        with using_cvxpy():
            present = cp.Minimize(
                sum(0 * cp.sum(cp.real(v) if v.is_complex() else v) for v in problem.variables())
            )
            bare = cp.Problem(present, [*problem.constraints, *domain])
        return CompiledProblem(bare, [], max_size=self.compiled.max_size)

    def _search(
        self, compiled: CompiledProblem, data: ConeData, *, proved: bool
    ) -> Diagnosis | None:
        integer = compiled.program().integer
        members = Members(compiled.canonical(), compiled.user_columns())
        continuous = subsystems_of(data, members, self.settings, self.tick)
        integers = IntegerSubsystems(continuous, integer)
        allowed = np.arange(len(members))
        note = "" if proved else findings.INTEGRALITY
        conflicts: list[Conflict] = []
        while len(conflicts) < self.count and len(allowed):
            if proved:
                found = small_conflict(continuous, allowed)
            else:
                core = integers.test(allowed).core
                found = None if core is None else deletion_filter(integers, core)
            if found and proved and integer.any():
                fewer = deletion_filter(integers, found.members)
                note = (
                    findings.SHRUNK_BY_INTEGRALITY
                    if len(fewer.members) < len(found.members)
                    else note
                )
                found = fewer
            if not found or not len(found.members):
                break
            conflicts.append(found)
            allowed = np.setdiff1d(allowed, found.members)
        return self._diagnosis(compiled, data, members, conflicts, note) if conflicts else None

    def _diagnosis(
        self,
        compiled: CompiledProblem,
        data: ConeData,
        members: Members,
        conflicts: list[Conflict],
        note: str,
    ) -> Diagnosis:
        stated = self.compiled.problem.constraints
        blames = [
            in_user_terms(compiled, data, members.first_row[each.members], len(stated))
            for each in conflicts
        ]
        irreducible = all(
            each.irreducible
            and sum(len(indices) for _, indices in blame.conflict) == len(each.members)
            for each, blame in zip(conflicts, blames, strict=True)
        )
        own = {id(constraint) for constraint in stated}
        can_shift = all(
            any(id(constraint) in own for constraint, _ in blame.conflict) for blame in blames
        )
        advice = findings.conflict_advice(
            irreducible=irreducible,
            is_late=not self.settings.seconds_left,
            can_shift=can_shift,
            gp=bool(self.geometric),
        )
        if self.geometric:
            blames = [_exponentiated(blame, self.geometric) for blame in blames]
        return Diagnosis(
            DiagnosisStatus.of(conflicts[0]),
            f"{note} {advice}".strip(),
            blames[0].conflict,
            irreducible,
            conflicts=[blame.conflict for blame in blames],
            _names=[blame.names for blame in blames],
        )


def _domain(expression: cp.Expression) -> list[cp.Constraint]:
    if isinstance(expression, cp.transforms.indicator):
        return list(expression.args)
    if isinstance(expression, cp.atoms.AddExpression):
        return [c for term in expression.args for c in _domain(term)]
    return [c for c in expression.domain if c.is_dcp()]


def _exponentiated(blame: Blame, geometric: Geometric) -> Blame:
    """The user's own constraints and bounds, in place of those on logarithms."""
    positions = {id(constraint): k for k, constraint in enumerate(geometric.constraints)}
    variables = {each.id: own for own, each in geometric.variables.items()}
    out = Blame([], [])
    for (constraint, indices), name in zip(blame.conflict, blame.names, strict=True):
        if id(constraint) in positions:
            own = geometric.original.constraints[positions[id(constraint)]]
            name = constraint_name(own, positions[id(constraint)])
        elif name.startswith("attribute"):
            variable = variables[constraint.variables()[0].id]
            is_upper = bool(constraint.args[0].variables())
            own = variable <= variable.bounds[1] if is_upper else variable >= variable.bounds[0]
            name = f"attribute: {constraint_text(own)}"
        else:  # CVXPY added it to define a function
            continue
        out.conflict.append((own, indices))
        out.names.append(name)
    return out
