"""LPs of which most rows will not bind: by the simplex method, for as long as that bears out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import highspy
import numpy as np

from ..core.cone_data import ConeData, Solution, Status
from ..core.log import log
from .back_end import Settings
from .highs import HIGHS, HighsModel


@dataclass(frozen=True)
class _Patience:
    # With no more rows, even a stalled simplex method is soon done.
    rows: int = 5000
    # It gets this many pivots, and more for each variable, which is about twice what a grid needs.
    pivots: int = 1000
    pivots_each: float = 0.4


_PATIENCE = _Patience()


class _Impatient(HighsModel):
    """On a meshed network, the simplex method can take thousands of dense pivots that gain nothing.
    The interior-point method always takes about a plain solve's time, and ends at a vertex too."""

    def run_within(self, pivots: int) -> Status:
        _, usual = self._highs.getOptionValue("simplex_iteration_limit")
        self._set("simplex_iteration_limit", pivots)
        status = self.run_to_a_verdict()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kIterationLimit:
            return status
        log.debug("retry: by HiGHS's interior-point method, after %d pivots", pivots)
        self._highs.clearSolver()
        self._set("simplex_iteration_limit", usual)
        self._set("solver", "ipm")
        return self.run()


def _solve(data: ConeData, settings: Settings) -> Solution:
    structure = data.structure
    settings = replace(settings, few_pivots=True)
    if structure.m <= _PATIENCE.rows:
        return HIGHS.solve(data, settings)
    solution = Solution.failed(structure, len(data))
    pivots = _PATIENCE.pivots + int(_PATIENCE.pivots_each * structure.n)
    for i in range(len(data)):
        model = _Impatient(data.take(np.array([i])), settings)
        if model.run_within(pivots) == Status.SOLVED:
            solution.status[i] = Status.SOLVED
            solution.x[i], solution.y[i] = model.point()
    return solution


FEW_PIVOTS = replace(HIGHS, solve=_solve)
