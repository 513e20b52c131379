"""What to try after a repair has failed, chosen by what is wrong and by what was already tried."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..core.arrays import Floats
from ..core.text import shorten
from ..frontend.request import Request
from ..frontend.shifts import shift_of
from ..instances.batch import Instances
from ..search.incumbent import Incumbent

_NAMED = 3  # parameters


def failure_message(request: Request, instances: Instances, found: Incumbent, cause: str) -> str:
    unrepairable = found.bound.is_infinite[0]
    if not unrepairable and (found.cut_short or not instances.settings.seconds_left):
        return "The time limit came before any repair was certified. Try a larger time_limit."
    if found.uncertified and not unrepairable:
        precision = "float64 values, or " if instances.options.grid.epsilon else ""
        return (
            "A repair was found, but no point near it passed the certificate. Try "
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
    return " ".join(filter(None, [verdict, cause, *_more_freedom(request, instances)]))


def solver_word(instances: Instances) -> str:
    return "the integer solver's" if instances.program.integer.any() else "SCIP's"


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
