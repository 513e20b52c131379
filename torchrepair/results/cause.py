"""What is wrong with a problem for which no repair was found, in the user's terms."""

from __future__ import annotations

import cvxpy as cp

from ..certify.classify import sparse_direction
from ..certify.infeasibility.farkas import infeasibility_proof, unboundedness_proof
from ..conic.arrays import Floats
from ..conic.data import ConeData
from ..frontend.compiled import CompiledProblem
from ..frontend.expressions import is_relaxed
from ..frontend.request import Request
from ..methods.inside.incumbent import Incumbent
from ..methods.problem.problem import RepairProblem
from ..solvers import Settings
from .diagnosis import largest_entries
from .values import variable_values


def direction_of(
    compiled: CompiledProblem, data: ConeData, ray: Floats, settings: Settings
) -> dict[cp.Variable, Floats]:
    """A sparse improving direction, whose largest entry is ±1, from any checked `ray` (n,)."""
    columns = compiled.user_columns()
    d = sparse_direction(data, columns, ray, settings)[None]
    return variable_values(
        compiled.problem.variables(), compiled.canonical(), d / abs(d[0, columns]).max()
    )


_NAMED = 3  # the number of a direction's entries that a message names


def cause_of_failure(request: Request, problem: RepairProblem, found: Incumbent) -> str:
    if found.best.ok[0]:
        return ""
    data = problem.program.data(problem.theta0)
    settings = problem.settings
    compiled = request.compiled
    gp = ", gp=True" * request.is_geometric
    if problem.program.has_objective and (ray := unboundedness_proof(data, settings)[0]).any():
        entries = largest_entries(direction_of(compiled, data, ray, settings), _NAMED + 1)
        listed = ", ".join(f"{name} {value}" for name, value in entries[:_NAMED]) + ", …" * (
            len(entries) > _NAMED
        )
        return (
            "Wherever it is feasible, the objective improves for ever along the direction "
            f"({listed}), which no shift of a constraint can stop. Bound those entries, or check "
            "the signs in the objective."
        )
    if is_relaxed(request.problem):
        return (
            f"The cause may lie in what relax() left hard, such as the variables' attributes: "
            f"diagnose(problem{gp}) names it."
        )
    shift = f"repair(*relax(problem{gp}){gp}) shifts the constraints instead, and "
    is_infeasible = infeasibility_proof(data, settings).any() or problem.program.integer.any()
    return f"{shift * bool(is_infeasible)}diagnose(problem{gp}) tells the cause."
