"""`diagnose()`: why a problem cannot be solved, in the user's own terms."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from .certify.certificate import certify
from .certify.classify import Finding, classify
from .certify.conflict import irreducible_conflict
from .certify.direction import sparse_direction
from .certify.farkas import infeasibility_proof
from .certify.members import Members
from .core.arguments import deadline_after
from .core.arrays import Floats
from .frontend.compiled import CompiledProblem
from .frontend.cvxpy_state import using_cvxpy
from .frontend.size import MAX_SIZE
from .results import findings
from .results.blame import in_user_terms
from .results.diagnosis import Diagnosis, DiagnosisStatus
from .results.values import variable_values
from .solvers import Settings, solver_name

_NO_THETA = np.zeros((1, 0))


def diagnose(
    problem: cp.Problem,
    *,
    time_limit: float | None = None,
    solver: str | None = None,
    max_size: float = MAX_SIZE,
) -> Diagnosis:
    """Say whether a convex problem is solvable and, if it is not, why.

    Args:
        problem: A DCP problem. Its parameters count at their current values.
        time_limit: Seconds after which it answers with what it has; a conflict may then be larger
            than it need be.
        solver: The back end to try first: "moreau", "clarabel", "scs" or "highs".
        max_size: The size past which a problem is refused.
    """
    settings = Settings(solver_name(solver), deadline=deadline_after(time_limit))
    compiled = CompiledProblem(problem, [], max_size=max_size)
    data = compiled.program().data(_NO_THETA)
    if data.broken[0]:
        raise ValueError(compiled.fault(_NO_THETA[0]))
    if certify(data, settings, verify_rays=True).passed[0]:
        return Diagnosis(DiagnosisStatus.SOLVABLE, findings.SOLVED)
    if found := _conflict(compiled, settings):
        return found
    finding, direction = classify(data, settings)
    if direction is not None:
        return _direction(compiled, direction, settings)
    if finding is Finding.SOLVABLE:
        return Diagnosis(DiagnosisStatus.SOLVABLE, findings.EXPLANATIONS[finding])
    if not settings.seconds_left:
        return Diagnosis(DiagnosisStatus.UNKNOWN, findings.OUT_OF_TIME)
    status = DiagnosisStatus.UNKNOWN if finding is Finding.UNKNOWN else DiagnosisStatus.ILL_POSED
    return Diagnosis(status, findings.EXPLANATIONS[finding])


def _direction(compiled: CompiledProblem, ray: Floats, settings: Settings) -> Diagnosis:
    columns = compiled.user_columns()
    d = sparse_direction(compiled.program().data(_NO_THETA), columns, ray, settings)[None]
    found = variable_values(compiled.problem.variables(), compiled.canonical(), d)
    largest = max(abs(value).max(initial=0) for value in found.values())
    direction = {variable: np.array(value / largest) for variable, value in found.items()}
    message = findings.EXPLANATIONS[Finding.UNBOUNDED]
    return Diagnosis(DiagnosisStatus.UNBOUNDED, message, direction=direction)


def _conflict(compiled: CompiledProblem, settings: Settings) -> Diagnosis | None:
    """The objective's functions have domains too, which come in if the constraints alone agree."""
    problem, stated = compiled.problem, len(compiled.problem.constraints)
    nonlinear = not problem.objective.expr.is_affine()
    for with_domain in (False, True)[: 1 + nonlinear]:
        if nonlinear:
            with using_cvxpy():
                domain = _domain(problem.objective.expr) if with_domain else []
                real = [cp.real(v) if v.is_complex() else v for v in problem.variables()]
                present = cp.Minimize(sum(0 * cp.sum(v) for v in real))
                compiled = CompiledProblem(
                    cp.Problem(present, [*problem.constraints, *domain]),
                    [],
                    max_size=compiled.max_size,
                )
        data = compiled.program().data(_NO_THETA)
        if (ray := infeasibility_proof(data, settings)[0]).any():
            members = Members(compiled.canonical(), compiled.user_columns())
            conflict, irreducible = irreducible_conflict(data, members, ray, settings)
            entries, names = in_user_terms(compiled, data, members.first_row[conflict], stated)
            irreducible &= sum(len(indices) for _, indices in entries) == len(conflict)
            return Diagnosis(
                DiagnosisStatus.INFEASIBLE,
                findings.INFEASIBLE,
                entries,
                irreducible,
                _names=names,
            )
    return None


def _domain(expression: cp.Expression) -> list[cp.Constraint]:
    if isinstance(expression, cp.transforms.indicator):
        return list(expression.args)
    if isinstance(expression, cp.atoms.AddExpression):
        return [c for term in expression.args for c in _domain(term)]
    return [c for c in expression.domain if c.is_dcp()]
