"""From a search's arrays to a `RepairResult`, with a message that says what to do next."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..frontend.request import Request
from ..instances.batch import Instances
from ..instances.proposal import Proof
from ..search.incumbent import Incumbent
from .advice import equality_note, failure_message, solver_word
from .changes import Changes, changes_of
from .repair_result import RepairResult
from .values import result_tensors, variable_values

_ONLY_FEASIBLE = (
    " Its solution is a checked integer point, but is not proved optimal: that takes more time, or "
    "the `scip` extra if the objective is not linear."
)


class Outcome(NamedTuple):
    request: Request
    instances: Instances
    found: Incumbent
    note: str = ""  # the cause of a failure, or how to solve the repaired problem


class Wording(NamedTuple):
    solvable: str = "The problem is solvable as it is."
    repaired: str = "The repaired problem is certified solvable."
    # These take the place of what the search would say of itself.
    gap: str = ""
    failure: str = ""


def _success(instances: Instances, found: Incumbent, wording: Wording) -> str:
    message = wording.repaired
    if wording.gap and not found.optimal[0]:
        return f"{message} {wording.gap}"
    exact = (
        instances.is_convex and not instances.options.margin and not instances.cost.counted.any()
    )
    if exact and found.bound.values[0] > 0 and not found.optimal[0] and not found.cut_short:
        return (
            f"{message} A cheaper one may exist, as this has the margin that rounding and a plain "
            "solve need. Rescale the problem's data to near 1 to get closer."
        )
    if found.proof is Proof.NO_SUCH_CONE:
        return f"{message} SCIP has no PSD cone, so the bound is only that of the convex part."
    if found.proof is Proof.NOT_DPP:
        return f"{message} The problem is not DPP, so SCIP could not be asked for a bound."
    if found.proof:
        message += f" The lower bound rests on {solver_word(instances)} tolerances."
    if (found.cut_short or not instances.settings.seconds_left) and not found.optimal[0]:
        return f"{message} The time limit ended the search, so a cheaper repair may exist."
    if found.proof and not found.optimal[0]:
        return (
            f"{message} The search gave up before it closed the gap, so a cheaper repair may exist."
        )
    return message


def result_of(outcome: Outcome, wording: Wording | None = None) -> RepairResult:
    request, instances, found, note = outcome
    wording = wording or Wording()
    best = found.best
    (status,), optimal, lower_bound = found.verdict()
    if not (ok := status.is_success):
        message = wording.failure or failure_message(request, instances, found, note)
    elif status == "solvable":
        message = f"{wording.solvable} {note}".strip()
    else:
        success = _success(instances, found, wording)
        message = f"{success}{equality_note(request, best.theta)} {note}".strip()
    if ok and not found.solution_is_optimal:
        message += _ONLY_FEASIBLE
    program = instances.program
    theta = request.own_theta(best.theta)
    read = functools.partial(variable_values, canonical=program.canonical, x=best.solution.x)
    values, solution = result_tensors(
        request.layouts, theta, request.own_variables(read) if ok else None, request.inputs
    )
    objective = float(program.objective(best.theta, best.solution.x)[0]) if ok else math.nan
    changes = changes_of(instances, best.theta)
    return RepairResult(
        status=status,
        message=message,
        parameters=tuple(layout.parameter for layout in request.layouts),
        values=values,
        cost=float(best.cost[0]),
        lower_bound=float(lower_bound[0]),
        optimal=bool(optimal[0]),
        solution=solution,
        objective=request.own_objective(objective),
        history=found.path,
        _layouts=request.layouts,
        _theta=theta[0],
        _changes=_exponentiated(changes) if request.is_geometric else changes,
    )


def _exponentiated(changes: Changes) -> Changes:
    largest = [replace(c, old=np.exp(c.old), new=np.exp(c.new)) for c in changes.largest]
    return replace(changes, largest=largest)
