"""Searches along a segment of θ, for one element, with a test to accept by.

The test is the certificate, or the certificate together with the user's own solver. Near the
boundary of the solvable set a solver fails now and then, and not from some point on. So no search
bisects: a bisection would never look past a failure.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np

from ...certify.verdict import OPTIMALITY_GAP
from ...conic.arrays import Floats
from ..problem.problem import RepairProblem
from .certified import Certified

# Gives the certified repair at θ (1, k), or None if it refuses θ.
Accept: TypeAlias = Callable[[Floats], Certified | None]

# The longest step of `backtrack`, as a fraction of what is left of the segment.
_LONGEST_STEP = 0.25
# A step that saves a smaller fraction of the cost does not show within the optimality gap.
_LEAST_SAVING = OPTIMALITY_GAP / 4
_MAX_STEPS = 24  # each costs a solve or two


def between(problem: RepairProblem, near: Floats, far: Floats, fraction: float) -> Floats:
    """near + fraction (far - near) in the entries that the repair `far` changes; θ0 elsewhere."""
    change = problem.change(far)
    mixed = (1 - fraction) * problem.change(near) * (change != 0) + fraction * change
    return problem.options.grid.round(problem.changed_by(mixed))


def first_accepted(
    problem: RepairProblem, thetas: Iterable[Floats], accept: Accept, max_cost: float = np.inf
) -> Certified | None:
    """The first of `thetas` that is accepted. The search ends at one that costs `max_cost`."""
    for theta in thetas:
        if problem.cost_of(theta)[0] >= max_cost:
            break
        if repair := accept(theta):
            return repair
    return None


def backtrack(
    problem: RepairProblem, near: Floats, far: Certified, accept: Accept
) -> Iterator[Certified]:
    """Ever cheaper accepted repairs, from the accepted `far` toward the refused θ `near`.

    The step doubles after a success and halves after a failure.
    """
    near_cost = problem.cost_of(near)[0]
    step = _LONGEST_STEP
    for _ in range(_MAX_STEPS):
        cost = far.cost[0]
        is_slight = step * (cost - near_cost) <= _LEAST_SAVING * abs(cost)
        if is_slight or not problem.settings.seconds_left:
            return
        theta = between(problem, near, far.theta, 1 - step)
        if nearer := first_accepted(problem, [theta], accept, cost):
            yield nearer
            far = nearer
            step = min(2 * step, _LONGEST_STEP)
        else:
            step /= 2
