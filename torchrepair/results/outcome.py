"""From a search's arrays to a `RepairResult`, with a message that says what to do next."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

from ..exact.instances import Instances
from ..exact.proposal import Proof
from ..frontend.compiled import CompiledProblem
from ..frontend.tensors import Inputs
from ..margin.incumbent import Incumbent
from .changes import changes_of
from .repair_result import RepairResult, RepairStatus
from .values import result_tensors, variable_values

_MORE = (
    "Try more parameters or wider bounds, repair(*relax(problem)) to shift the constraints, or "
    "diagnose(problem) to see the cause."
)


_NOTABLE_MARGIN = 1.01  # a margin that makes the cost this many times the least is explained


def _success(instances: Instances, found: Incumbent) -> str:
    message, least = "The repaired problem is certified solvable.", found.bound[0]
    exact = (
        instances.is_convex and not instances.options.margin and not instances.cost.counted.any()
    )
    if exact and 0 < least < found.best.cost[0] / _NOTABLE_MARGIN:
        return (
            f"{message} The least cost is {least:.6g}; the rest is the margin that rounding and a "
            "plain solve need. Rescale the problem's data to near 1 to get closer."
        )
    if found.proof is Proof.NO_SUCH_CONE:
        return f"{message} SCIP has no PSD cone, so the bound is only that of the convex part."
    if found.proof:
        message += " The lower bound rests on SCIP's tolerances."
    if (found.cut_short or not instances.settings.seconds_left) and not found.optimal[0]:
        return f"{message} The time limit ended the search, so a cheaper repair may exist."
    return message


def _advice(instances: Instances, found: Incumbent, *, unrepairable: bool) -> str:
    if not unrepairable and (found.cut_short or not instances.settings.seconds_left):
        return "The time limit came before any repair was certified. Try a larger time_limit."
    if not len(instances.free):
        zeros = (
            "Under relative=True, an entry that is zero stays zero. "
            * instances.cost.relative.any().item()
        )
        return f"No solution was certified, and no entry that matters may change. {zeros}{_MORE}"
    if unrepairable:
        word = " That rests on SCIP's tolerances." if found.proof else ""
        return f"No allowed values of these parameters make the problem solvable.{word} {_MORE}"
    if found.uncertified:
        precision = "float64 values, or " if instances.options.grid.epsilon else ""
        cost = f" at cost {found.bound[0]:.6g}" if np.isfinite(found.bound[0]) else ""
        return (
            f"A repair was found{cost}, but no point near it passed both the certificate and a "
            f"plain solve. Try {precision}rescaling the problem's rows and data to near 1."
        )
    starts = "" if instances.is_convex else "More starts or another seed may find it. "
    return f"No repair was found, though one may exist. {starts}{_MORE}"


def _lower_bound(found: Incumbent, status: RepairStatus) -> float:
    if status in (RepairStatus.SOLVABLE, RepairStatus.UNREPAIRABLE):
        return float(found.best.cost[0])
    # A function of the user's own may be negative.
    return float(min(found.bound[0] if np.isfinite(found.bound[0]) else 0, found.best.cost[0]))


def result_of(
    compiled: CompiledProblem,
    instances: Instances,
    inputs: Inputs | None,
    found: Incumbent,
    *,
    unrepairable: bool = False,
) -> RepairResult:
    best, ok = found.best, bool(found.best.ok[0])
    if not ok:
        status = RepairStatus.UNREPAIRABLE if unrepairable else RepairStatus.FAILED
        message = _advice(instances, found, unrepairable=unrepairable)
    elif np.array_equal(best.theta, instances.theta0):
        status, message = RepairStatus.SOLVABLE, "The problem is solvable as it is."
    else:
        status, message = RepairStatus.REPAIRED, _success(instances, found)

    variables = variable_values(
        compiled.problem.variables(), instances.program.canonical, best.solution.x
    )
    values, solution = result_tensors(
        compiled.layouts, best.theta, variables if ok else None, inputs
    )
    sign = -1 if isinstance(compiled.problem.objective, cp.Maximize) else 1
    return RepairResult(
        status=status,
        message=message,
        parameters=tuple(compiled.parameters),
        values=values,
        cost=float(best.cost[0]),
        lower_bound=_lower_bound(found, status),
        optimal=status == RepairStatus.SOLVABLE or bool(found.optimal[0]),
        solution=solution,
        objective=sign * float(instances.program.objective(best.theta, best.solution.x)[0])
        if ok
        else math.nan,
        history=found.path,
        _layouts=compiled.layouts,
        _theta=best.theta[0],
        _changes=changes_of(instances, best.theta),
    )
