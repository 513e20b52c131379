"""A repair that changes few entries, for the metric L0."""

from __future__ import annotations

import numpy as np

from ..certify.evidence import LowerBound
from ..log import log
from .convex.fewest import counts_linear_rows, fewest_entries, reweighted
from .inside.incumbent import Incumbent
from .least import convex_search
from .nonconvex.search import nonconvex_search
from .problem.problem import RepairProblem

# L0's reweighting gains little after so many rounds.
_REWEIGHTINGS = 3
# The search for the fewest entries gets this share of the time. The rest is for certifying them.
_FEWEST_TIME_SHARE = 0.7


def sparse_search(problem: RepairProblem) -> Incumbent:
    """L1 first. Then a search among linear rows, or else L1 in which a small change grows dear."""
    found = _least(problem)
    found.bound = LowerBound.none(len(problem))  # it was L1's
    found.solved = None
    if counts_linear_rows(problem) and found.best.ok.all():
        log.debug("method: dropping rows and set covering, as the metric counts entries of an LP")
        hurried = problem.with_time_fraction(_FEWEST_TIME_SHARE)
        fewest = fewest_entries(hurried, found.best.cost[0])
        found.bound = fewest.bound
        found.cut_short = not hurried.settings.seconds_left
        if fewest.count < found.best.cost[0]:
            found.take_over(convex_search(problem.only(fewest.support)))
        if found.best.cost[0] <= fewest.count < np.inf:
            return found
    log.debug("method: reweighted L1, as the metric counts entries")
    boundary = found.best.boundary.copy()
    for _ in range(_REWEIGHTINGS if found.best.ok.any() else 0):
        other = _least(reweighted(problem, boundary))
        found.take_over(other)
        boundary[other.best.ok] = other.best.boundary[other.best.ok]
    return found


def _least(problem: RepairProblem) -> Incumbent:
    return convex_search(problem) if problem.is_convex else nonconvex_search(problem)
