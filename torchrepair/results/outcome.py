"""From a search's arrays to a `RepairResult`, with a message that says what to do next."""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import numpy as np

from ..frontend.request import Request
from ..instances.batch import Instances
from ..instances.proposal import Proof
from ..search.incumbent import Incumbent
from .advice import equality_note, failure_message, solver_word
from .changes import Changes, changes_of
from .repair_result import RepairResult, RepairStatus
from .values import result_tensors, variable_values

_ONLY_FEASIBLE = (
    " Its solution is a checked integer point, but is not proved optimal: that takes more time, or "
    "the `scip` extra if the objective is not linear."
)


def _success(instances: Instances, found: Incumbent) -> str:
    message = "The repaired problem is certified solvable."
    least = found.bound[0]
    exact = (
        instances.is_convex and not instances.options.margin and not instances.cost.counted.any()
    )
    if exact and least > 0 and not found.optimal[0] and not found.cut_short:
        return (
            f"{message} The least cost is {least:.6g}; the rest is the margin that rounding and a "
            "plain solve need. Rescale the problem's data to near 1 to get closer."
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


def _lower_bound(found: Incumbent, status: RepairStatus) -> float:
    if status in (RepairStatus.SOLVABLE, RepairStatus.UNREPAIRABLE):
        return float(found.best.cost[0])
    # A function of the user's own may be negative.
    return float(min(found.bound[0] if np.isfinite(found.bound[0]) else 0, found.best.cost[0]))


def result_of(
    request: Request,
    instances: Instances,
    found: Incumbent,
    *,
    unrepairable: bool = False,
) -> RepairResult:
    best = found.best
    ok = bool(found.best.ok[0])
    if not ok:
        status = RepairStatus.UNREPAIRABLE if unrepairable else RepairStatus.FAILED
        message = failure_message(request, instances, found, unrepairable=unrepairable)
    elif np.array_equal(best.theta, instances.theta0):
        status = RepairStatus.SOLVABLE
        message = "The problem is solvable as it is."
    else:
        status = RepairStatus.REPAIRED
        message = _success(instances, found) + equality_note(request, best.theta)

    message = f"{message} {found.solver_advice}".strip()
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
        lower_bound=_lower_bound(found, status),
        optimal=status == RepairStatus.SOLVABLE or bool(found.optimal[0]),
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
