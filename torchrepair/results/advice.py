"""What to try after a repair has failed, chosen by what is wrong and by what was already tried."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..certify.farkas import infeasibility_proof, unboundedness_proof
from ..core.arrays import Floats
from ..core.text import shorten
from ..explain.direction import direction_of
from ..frontend.request import Request
from ..frontend.shifts import is_relaxed, shift_of
from ..instances.batch import Instances
from ..search.incumbent import Incumbent
from .diagnosis import largest_entries

_NAMED = 3  # parameters, or entries of a direction


def failure_message(
    request: Request, instances: Instances, found: Incumbent, *, unrepairable: bool
) -> str:
    if not unrepairable and (found.cut_short or not instances.settings.seconds_left):
        return "The time limit came before any repair was certified. Try a larger time_limit."
    if found.uncertified and not unrepairable:
        precision = "float64 values, or " if instances.options.grid.epsilon else ""
        cost = f" at cost {found.bound[0]:.6g}" if np.isfinite(found.bound[0]) else ""
        return (
            f"A repair was found{cost}, but no point near it passed the certificate. Try "
            f"{precision}rescaling the problem's rows and data to near 1."
        )
    if not len(instances.free):
        verdict = "No solution was certified, and no entry that matters may change."
        if not request.problem.parameters():
            verdict = "No solution was certified, and the problem has no Parameters to change."
        elif instances.cost.relative.any():
            verdict += " Under relative=True, an entry that is zero stays zero."
    elif unrepairable:
        verdict = "No allowed values of these parameters make the problem solvable."
        verdict += f" That rests on {solver_word(instances)} tolerances." * bool(found.proof)
    else:
        verdict = "No repair was found, though one may exist."
        verdict += " More starts or another seed may find it." * (not instances.is_convex)
    return " ".join(
        filter(None, [verdict, _cause(request, instances), *_more_freedom(request, instances)])
    )


def solver_word(instances: Instances) -> str:
    return "the integer solver's" if instances.program.integer.any() else "SCIP's"


def _cause(request: Request, instances: Instances) -> str:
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


def _more_freedom(request: Request, instances: Instances) -> Iterator[str]:
    free = {layout.parameter.id for layout in request.layouts}
    if held := [p.name() for p in request.problem.parameters() if p.id not in free]:
        yield f"Try more parameters: {shorten(', '.join(held[:_NAMED]))} did not change."
    terms = [term.metric for term in instances.cost.norms]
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
