"""The choice of a branch-and-bound solver, for one cone program with integer variables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing

from ..conic.arrays import Indices, Mask
from ..conic.data import ConeData
from ..conic.scaling.integer import integer_scaling
from .back_end import IntegerAnswer, Settings
from .highs import HighsModel
from .magnitudes import visible_part
from .scip import Scip, import_scip

_ANY_GAP = 1e9  # at which a search stops with its first point


def solve_integer(
    data: ConeData, integer: Mask, settings: Settings, gap: float = 0.0
) -> IntegerAnswer:
    """Scale the program, and search until the relative gap is under `gap`."""
    scaling = integer_scaling(data, integer)
    x, bound, out_of_time = branch_and_bound(scaling.apply(data), integer, settings, gap)
    x = None if x is None else x * scaling.x_unit[0]
    return IntegerAnswer(x, bound * scaling.objective.item(), out_of_time)


def branch_and_bound(
    data: ConeData,
    integer: Mask,
    settings: Settings,
    gap: float,
    switches: Sequence[tuple[int, Indices]] = (),
) -> IntegerAnswer:
    """For a program that is scaled already. Each switch is a 0-1 variable, and the
    nonnegative variables that must be 0 where it is."""
    if not settings.seconds_left:
        return IntegerAnswer(out_of_time=True)
    if data.structure.is_lp and not switches:
        part, is_true = visible_part(data)
        answer = HighsModel(part, settings, integer).run_integer(gap)
        return answer if is_true else answer._replace(bound=-math.inf)
    import_scip("A problem with integer variables that is not linear, or whose metric is not,")
    with closing(Scip(data, integer, gap=gap)) as scip:
        for switch, variables in switches:
            scip.add_switch(switch, variables)
        answer = scip.run(settings.seconds_left)
    if answer.bound == math.inf and not data.structure.is_lp and not _is_in_sight(data, settings):
        return IntegerAnswer(out_of_time=not settings.seconds_left)
    return answer


def _is_in_sight(data: ConeData, settings: Settings) -> bool:
    """Whether SCIP finds a point if none need be integer.

    It rules out points at which a square or an exponential passes 1e20, so its "infeasible" counts
    only where the integers are to blame. Any other conflict has a ray to prove it.
    """
    with closing(Scip(data, gap=_ANY_GAP)) as scip:
        return scip.run(settings.seconds_left).x is not None
