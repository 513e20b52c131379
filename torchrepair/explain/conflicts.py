"""Find a problem's conflicts, and put them in the user's own terms."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain

import cvxpy as cp
import numpy as np

from ..certify.conflict import Conflict, deletion_filter, small_conflict
from ..certify.hidden import in_other_units
from ..certify.members import Members
from ..certify.subsystems import IntegerSubsystems, subsystems_of
from ..certify.verdict import DiagnosisStatus
from ..core.cone_data import ConeData
from ..core.text import constraint_name, constraint_text
from ..frontend.canonical import Role
from ..frontend.compiled import CompiledProblem
from ..frontend.cvxpy_state import using_cvxpy
from ..frontend.geometric import Geometric
from ..results import findings
from ..results.blame import Blame, in_user_terms
from ..results.diagnosis import Diagnosis
from ..solvers import Settings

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
        self._has_looked = False

    def run(self, *, proved: bool) -> Diagnosis | None:
        """Conflicts that a checked ray proves; or those that an integer solver claims."""
        for compiled in self._feasibility_problems():
            data = compiled.program().data(NO_THETA)
            is_known = proved and self._has_looked and compiled is self._constraints_alone
            # Integer variables must keep their units.
            others = () if compiled.program().integer.any() else in_other_units(data)
            for each in others if is_known else chain([data], others):
                if found := self._search(compiled, each, proved=proved):
                    return found
                if not self.settings.seconds_left:
                    return None
        return None

    def first_look(self) -> Diagnosis | None:
        """Only among the constraints, and in their own units."""
        if not self.settings.seconds_left:  # a compilation could not be stopped
            return None
        compiled = self._constraints_alone
        self._has_looked = True
        return self._search(compiled, compiled.program().data(NO_THETA), proved=True)

    def _feasibility_problems(self) -> Iterator[CompiledProblem]:
        """The objective's functions have domains too, which come in if the constraints agree."""
        yield self._constraints_alone
        if self._constraints_alone is not self.compiled:
            with using_cvxpy():
                domain = _domain(self.compiled.problem.objective.expr)
            if domain:
                yield self._without_objective(domain)

    @cached_property
    def _constraints_alone(self) -> CompiledProblem:
        has_definitions = (self.compiled.canonical().role == Role.DEFINITION).any()
        if self.compiled.problem.objective.expr.is_affine() or not has_definitions:
            return self.compiled
        return self._without_objective([])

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
