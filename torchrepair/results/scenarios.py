"""The results of `repair()` and `diagnose()` under `for_all`, in the user's terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from ..certify.classify import Finding
from ..certify.verdict import DiagnosisStatus
from ..methods.inside.certified import Certified
from ..methods.problem.options import Options
from ..methods.robust.checker import Checker
from ..methods.robust.family import Family
from ..methods.robust.for_all import Cases
from ..methods.robust.inspection import Inspection
from ..methods.robust.working_set import WorkingSet
from . import findings
from .diagnosis import Diagnosis
from .outcome import Wording, result_of
from .repair_result import RepairResult
from .values import result_tensors


def result_for_all(working: WorkingSet) -> RepairResult:
    request, problem, found, note = working.outcome
    family = working.family
    for_all = family.for_all
    inspection = working.proved or working.inspection
    theta = inspection.checker.theta
    was_found = found.best.ok[0]
    worst = working.worst_cases() if working.proved or not was_found else working.cases

    found.bound = working.bound
    if working.proved:
        certificate = inspection.coverage.vouching_for(found.best.solution)
        found.best = Certified.of(problem, theta, certificate, theta)
        note = working.advice
    else:
        found.best = Certified.none(problem)
        found.uncertified |= was_found
        note += " Pass it the same for_all." * ("diagnose(" in note)
    solutions = inspection.checker.solutions
    found.solution_is_optimal = solutions.are_optimal
    extent = f"{for_all.extent}{proof_of(inspection)}"
    wording = Wording(
        f"The problem is solvable as it is, {extent}.",
        f"The repaired problem is certified solvable {extent}.",
        findings.RULE_GAP * working.is_ruled,
        why_unproved(inspection) if was_found and problem.settings.seconds_left else "",
    )
    result = replace(
        result_of(working.outcome._replace(note=note), wording),
        worst_cases=[for_all.as_given(case) for case in worst.each()],
        _worst_names=list(map(for_all.name, worst.each())),
    )
    if not result.ok:
        return result
    values = {v: each if for_all.has_scenarios else each[0] for v, each in solutions.values.items()}
    objectives = solutions.objectives
    is_maximized = isinstance(family.problem.objective, cp.Maximize)
    return replace(
        result,
        solution=result_tensors(request.layouts, theta, values, request.inputs).solution,
        objective=float(objectives.min() if is_maximized else objectives.max()),
    )


def proof_of(inspection: Inspection) -> str:
    if not inspection.box:
        return ""
    return ", as an affine rule proves" if inspection.used_rule else ", as its corners prove"


def why_unproved(inspection: Inspection) -> str:
    """For a box in which no case was found to be unsolvable. Empty, if there is no more to say."""
    if inspection.unproved is not None:
        return findings.NO_RULE
    curved = inspection.box and not inspection.box.program.structure.dims.polyhedral
    return findings.NO_INTERIOR_AT_CORNER if curved and inspection.failing.ends.any() else ""


# The fraction of a time limit in which cases are checked. The rest is for the worst's conflict.
_CHECK_FRACTION = 0.7


def diagnose_all(
    family: Family, options: Options, diagnose: Callable[[cp.Problem], Diagnosis]
) -> Diagnosis:
    for_all = family.for_all
    settings = options.settings.with_time_fraction(_CHECK_FRACTION)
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
