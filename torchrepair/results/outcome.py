"""From a search's arrays to a `RepairResult`, with a message that says what to try next."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..conic.arrays import Floats
from ..frontend.expressions import shift_of
from ..frontend.request import Request
from ..methods.inside.incumbent import Incumbent, RepairOutcome
from ..methods.problem.problem import RepairProblem
from ..methods.problem.proposal import BranchAndBound
from ..text import shorten
from .repair_result import Changes, RepairResult, changes_of
from .values import result_tensors, variable_values

_NAMED = 3  # the number of parameters that a message names


def failure_message(request: Request, problem: RepairProblem, found: Incumbent, cause: str) -> str:
    unrepairable = found.bound.is_infinite[0]
    if not unrepairable and (found.cut_short or not problem.settings.seconds_left):
        return "The time limit came before any repair was certified. Try a larger time_limit."
    if found.uncertified and not unrepairable:
        precision = "float64 values, or " if problem.options.grid.epsilon else ""
        return (
            "A repair was found, but no point near it passed the certificate. Try "
            f"{precision}rescaling the problem's rows and data to near 1."
        )
    if not len(problem.free):
        verdict = "No solution was certified, and no entry that matters may change."
        if not request.problem.parameters():
            verdict = "No solution was certified, and the problem has no Parameters to change."
        elif problem.cost.relative.any():
            verdict += " Under relative=True, an entry that is zero stays zero."
    elif unrepairable:
        verdict = "No allowed values of these parameters make the problem solvable."
        verdict += f" That rests on {solver_word(problem)} tolerances." * bool(found.proof)
    else:
        verdict = "No repair was found, though one may exist."
        verdict += " More starts or another seed may find it." * (not problem.is_convex)
    return " ".join(filter(None, [verdict, cause, *_more_freedom(request, problem)]))


def solver_word(problem: RepairProblem) -> str:
    return "the integer solver's" if problem.program.integer.any() else "SCIP's"


def _more_freedom(request: Request, problem: RepairProblem) -> Iterator[str]:
    free = {layout.parameter.id for layout in request.layouts}
    if fixed := [p.name() for p in request.problem.parameters() if p.id not in free]:
        yield f"Try more parameters: {shorten(', '.join(fixed[:_NAMED]))} did not change."
    terms = [term.metric for term in problem.cost.norms]
    if any(
        np.isfinite(m.lower).any() or np.isfinite(m.upper).any() or np.isinf(m.weight).any()
        for m in terms
    ):
        yield "Wider bounds in the metric may help."


def equality_note(request: Request, theta: Floats) -> str:
    """A warning, if the repair has shifted an equality that `relax` let give."""
    moved = [
        lay.parameter for lay in request.layouts if (theta != request.theta0)[:, lay.slice].any()
    ]
    places = [shift.position for shift in map(shift_of, moved) if shift and shift.is_equality]
    if not places:
        return ""
    name = request.problem.constraints[places[0]].label or f"#{places[0]}"
    which = f"the equality {name}" + (f" and {len(places) - 1:,} more" if places[1:] else "")
    gp = ", gp=True" * request.is_geometric
    return (
        f" It shifts {which}. If that is an identity or a law of physics, hold it with "
        f"relax(problem, hard=[problem.constraints[{places[0]}]]{gp}), or hold them all with "
        'hard="equalities".'
    )


_ONLY_FEASIBLE = (
    " Its solution is a checked integer point, but is not proved optimal: that takes more time, or "
    "the `scip` extra if the objective is not linear."
)


class Wording(NamedTuple):
    solvable: str = "The problem is solvable as it is."
    repaired: str = "The repaired problem is certified solvable."
    # These take the place of what the search would say of itself.
    gap: str = ""
    failure: str = ""


def _success(problem: RepairProblem, found: Incumbent, wording: Wording) -> str:
    message = wording.repaired
    if wording.gap and not found.optimal[0]:
        return f"{message} {wording.gap}"
    exact = problem.is_convex and not problem.options.margin and not problem.cost.counted.any()
    if exact and found.bound.values[0] > 0 and not found.optimal[0] and not found.cut_short:
        return (
            f"{message} A cheaper one may exist, as this has the margin that rounding and a plain "
            "solve need. Rescale the problem's data to near 1 to get closer."
        )
    if found.proof is BranchAndBound.NO_SUCH_CONE:
        return f"{message} SCIP has no PSD cone, so the bound is only that of the convex part."
    if found.proof is BranchAndBound.NOT_DPP:
        return f"{message} The problem is not DPP, so SCIP could not be asked for a bound."
    if found.proof:
        message += f" The lower bound rests on {solver_word(problem)} tolerances."
    if (found.cut_short or not problem.settings.seconds_left) and not found.optimal[0]:
        return f"{message} The time limit ended the search, so a cheaper repair may exist."
    if found.proof and not found.optimal[0]:
        return (
            f"{message} The search gave up before it closed the gap, so a cheaper repair may exist."
        )
    return message


def result_of(outcome: RepairOutcome, wording: Wording | None = None) -> RepairResult:
    request, problem, found, note = outcome
    wording = wording or Wording()
    best = found.best
    (status,), optimal, lower_bound = found.verdict()
    if not (ok := status.is_success):
        message = wording.failure or failure_message(request, problem, found, note)
    elif status == "solvable":
        message = f"{wording.solvable} {note}".strip()
    else:
        success = _success(problem, found, wording)
        message = f"{success}{equality_note(request, best.theta)} {note}".strip()
    if ok and not found.solution_is_optimal:
        message += _ONLY_FEASIBLE
    program = problem.program
    theta = request.own_theta(best.theta)
    read = functools.partial(variable_values, canonical=program.canonical, x=best.solution.x)
    values, solution = result_tensors(
        request.layouts, theta, request.own_variables(read) if ok else None, request.inputs
    )
    objective = float(program.objective(best.theta, best.solution.x)[0]) if ok else math.nan
    changes = changes_of(problem, best.theta)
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
