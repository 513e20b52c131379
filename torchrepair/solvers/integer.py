"""The choice of a branch-and-bound solver, for one cone program with integer variables."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..core.arrays import Indices, Mask
from ..core.cone_data import ConeData
from .back_end import IntegerAnswer, Settings
from .highs import HighsModel
from .scip import Scip, import_scip


def solve_integer(
    data: ConeData,
    integer: Mask,
    settings: Settings,
    gap: float = 0.0,
    switches: Sequence[tuple[int, Indices]] = (),
) -> IntegerAnswer:
    """Stop within the share `gap` of the best. Each switch is a 0-1 variable, and the nonnegative
    variables that must be 0 where it is."""
    if not settings.seconds_left:
        return IntegerAnswer(None, -math.inf, finished=False)
    if data.structure.is_lp and not switches:
        return HighsModel(data, settings, integer, gap).run_integer()
    import_scip("A problem with integer variables that is not linear, or whose metric is not,")
    scip = Scip(data, integer, gap=gap)
    for switch, variables in switches:
        scip.add_switch(switch, variables)
    return scip.run(settings.seconds_left)
