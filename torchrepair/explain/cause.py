"""What is wrong with a problem for which no repair was found."""

from __future__ import annotations

from ..certify.farkas import infeasibility_proof, unboundedness_proof
from ..frontend.request import Request
from ..frontend.shifts import is_relaxed
from ..instances.batch import Instances
from ..results.diagnosis import largest_entries
from ..search.incumbent import Incumbent
from .direction import direction_of

_NAMED = 3  # entries of a direction


def cause_of_failure(request: Request, instances: Instances, found: Incumbent) -> str:
    if found.best.ok[0]:
        return ""
    data = instances.program.data(instances.theta0)
    settings = instances.settings
    compiled = request.compiled
    gp = ", gp=True" * request.is_geometric
    if instances.program.has_objective and (ray := unboundedness_proof(data, settings)[0]).any():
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
    is_infeasible = infeasibility_proof(data, settings).any() or instances.program.integer.any()
    return f"{shift * bool(is_infeasible)}diagnose(problem{gp}) tells the cause."
