"""Whether a problem is solvable in every case, and the diagnosis of the worst if it is not."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from ..certify.classify import Finding
from ..certify.verdict import DiagnosisStatus
from ..instances.options import Options
from ..results import findings
from ..results.diagnosis import Diagnosis
from .checker import Checker
from .family import Family
from .for_all import Cases
from .inspection import Inspection
from .result import proof_of, why_unproved

# The share of a time limit in which cases are checked. The rest is for the worst one's conflict.
_CHECK_SHARE = 0.7


def diagnose_all(
    family: Family, options: Options, diagnose: Callable[[cp.Problem], Diagnosis]
) -> Diagnosis:
    for_all = family.for_all
    settings = options.settings.with_share_of_time(_CHECK_SHARE)
    none = for_all.cases(np.arange(0))
    checker = Checker(family, family.first.theta0, replace(options, settings=settings), none, ())
    inspection = Inspection(checker, counts=True).run()
    is_counted = settings.seconds_left > 0
    failing = inspection.failing
    # A diagnosis has ways to prove a case solvable that need no solution.
    for i, case in enumerate(failing.each()):
        problem, _ = family.with_twins(case)
        found = diagnose(problem)
        if found.status != "solvable":
            found = _in_own_terms(found, problem, family.problem)
            return _as_worst(found, family, failing.take(slice(i, None)), is_counted=is_counted)
        if inspection.box:
            break
    solvable = f"The problem is certified solvable {for_all.extent}{proof_of(inspection)}."
    if len(failing) and is_counted and not inspection.box:
        return replace(found, message=solvable)
    status = DiagnosisStatus.of(inspection.coverage)
    if status == "solvable":
        return Diagnosis(status, solvable)
    reason = why_unproved(inspection) or findings.EXPLANATIONS[Finding.UNKNOWN]
    return Diagnosis(status, reason if is_counted else findings.OUT_OF_TIME)


def _as_worst(found: Diagnosis, family: Family, failing: Cases, *, is_counted: bool) -> Diagnosis:
    for_all = family.for_all
    worst = failing.take(slice(1))
    scenarios = list(dict.fromkeys(failing.scenario.tolist())) * for_all.has_scenarios
    name = for_all.name(worst)
    summary = f"Not all of the box is solvable. This is for {name}."
    if for_all.has_scenarios:
        count = (
            f"{len(scenarios):,} of {len(for_all):,} scenarios fail{'s' * (len(scenarios) == 1)}"
        )
        is_exact = is_counted and not for_all.has_box
        summary = f"{'At least ' * (not is_exact)}{count}. This is for the worst, {name}."
    message = f"{summary} {found.message}"
    if "repair(" in message:
        message += " Pass repair() the same for_all."
    return replace(
        found, message=message, worst_case=for_all.as_given(worst), failed_scenarios=scenarios
    )


def _in_own_terms(found: Diagnosis, copy: cp.Problem, problem: cp.Problem) -> Diagnosis:
    """The user's own constraints and variables, in place of the copy's."""
    own = dict(zip(map(id, copy.constraints), problem.constraints, strict=True))
    conflicts = [[(own.get(id(c), c), indices) for c, indices in each] for each in found.conflicts]
    variables = {v.id: v for v in problem.variables()}
    return replace(
        found,
        conflict=conflicts[0] if conflicts else [],
        conflicts=conflicts,
        direction={variables[v.id]: ray for v, ray in found.direction.items()},
    )
