"""A repair that changes few entries, for the metric L0."""

from __future__ import annotations

import numpy as np

from ..certify.evidence import LowerBound
from ..conic.arrays import Floats
from ..log import log
from .convex.fewest import counts_linear_rows, fewest_entries
from .inside.incumbent import Incumbent
from .least import convex_search
from .nonconvex.search import nonconvex_search
from .problem.problem import RepairProblem

_REWEIGHTINGS = 3  # further rounds gain little
# Reweighting's ε is `_MOVE_RTOL` times the largest move, so that an unchanged entry can come back,
# plus `_MOVE_ATOL`, in case nothing has moved.
_MOVE_RTOL = 1e-2
_MOVE_ATOL = 1e-12
# The fraction of the time for the search for the fewest entries. The rest is for certifying them.
_FEWEST_TIME = 0.7


def sparse_search(problem: RepairProblem) -> Incumbent:
    """L1 first. Then a search among linear rows, or else L1 in which a small change grows dear."""
    found = _least(problem)
    found.bound = LowerBound.none(len(problem))  # it was L1's
    found.solved = None
    if counts_linear_rows(problem) and found.best.ok.all():
        log.debug("method: dropping rows and set covering, as the metric counts entries of an LP")
        hurried = problem.with_time_fraction(_FEWEST_TIME)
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
        other = _least(_reweighted(problem, boundary))
        found.take_over(other)
        boundary[other.best.ok] = other.best.boundary[other.best.ok]
    return found


def _least(problem: RepairProblem) -> Incumbent:
    return convex_search(problem) if problem.is_convex else nonconvex_search(problem)


def _reweighted(problem: RepairProblem, theta: Floats) -> RepairProblem:
    """The problem under the L1 weights 1 / (|θ - θ0| + ε), with which each change costs about 1.

    See Candès, Wakin and Boyd, "Enhancing sparsity by reweighted L1 minimization", 2008.
    """
    pairs = problem.cost.pairs.among(problem.free.index)
    unit = problem.free.unit.copy()
    unit[:, pairs.real] = unit[:, pairs.imag] = np.minimum(unit[:, pairs.real], unit[:, pairs.imag])
    move = pairs.moduli(problem.change(theta)) / unit
    epsilon = _MOVE_RTOL * move.max(1, keepdims=True) + _MOVE_ATOL
    weight = problem.limits.weight.copy()
    old = problem.limits.weight[:, problem.free.index]
    counted = problem.cost.counted[problem.free.index] & problem.free.movable & (old > 0)
    weight[:, problem.free.index] = np.where(
        counted,
        problem.cost.copies[problem.free.index] / (unit * (move + epsilon)),
        old,
    )
    return problem.reweighted(weight)
