"""A repair for all cases, in the user's terms."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp

from ..margin.certified import Certified
from ..results import findings
from ..results.outcome import Wording, result_of
from ..results.repair_result import RepairResult
from ..results.values import result_tensors
from .inspection import Inspection
from .working_set import WorkingSet


def result_for_all(working: WorkingSet) -> RepairResult:
    request, instances, found, note = working.outcome
    family = working.family
    for_all = family.for_all
    inspection = working.proved or working.inspection
    theta = inspection.checker.theta
    was_found = found.best.ok[0]
    worst = working.worst_cases() if working.proved or not was_found else working.cases

    found.bound = working.bound
    if working.proved:
        certificate = inspection.coverage.vouching_for(found.best.solution)
        found.best = Certified.of(instances, theta, certificate, theta)
        note = working.advice
    else:
        found.best = Certified.none(instances)
        found.uncertified |= was_found
        note += " Pass it the same for_all." * ("diagnose(" in note)
    solutions = inspection.checker.solutions
    found.solution_is_optimal = solutions.are_optimal
    extent = f"{for_all.extent}{proof_of(inspection)}"
    wording = Wording(
        f"The problem is solvable as it is, {extent}.",
        f"The repaired problem is certified solvable {extent}.",
        findings.RULE_GAP * working.is_ruled,
        why_unproved(inspection) if was_found and instances.settings.seconds_left else "",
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
