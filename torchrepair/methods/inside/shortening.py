"""Go back from a certified repair, for as long as that still certifies.

A search can stop short where its points grow ill-conditioned, and a margin can be wider than it
must. The certificate, with its retries, reaches further than either. All is for a batch of one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...certify.optimality.certificate import is_strictly_solvable
from ...certify.verdict import OPTIMALITY_GAP
from ...conic.arrays import Floats
from ...log import log
from ..problem.problem import RepairProblem
from .certified import Certified, certified_at
from .incumbent import Incumbent


@dataclass(frozen=True)
class _Tries:
    # Each try gives up this share of the change, which is halved if it fails and doubled if not.
    # A failure may be a solver's bad luck, which a bisection would never look past again.
    first_step: float = 0.25
    last_step: float = OPTIMALITY_GAP / 4
    steps: int = 24
    # The margins that were tried are tenfold apart, so the least lies above this share of the one
    # that passed. So many bisections fix it to within a third.
    failed_share: float = 0.1
    bisections: int = 3


_TRIES = _Tries()


def shorten_repair(problem: RepairProblem, found: Incumbent) -> None:
    for offer in list(found.offers):
        _narrow_margin(problem, found, offer.certified)
    _toward_start(problem, found)


def between(problem: RepairProblem, near: Floats, far: Floats, share: float) -> Floats:
    """θ at this share of the way from `near` to the repair `far`, changing only what that does."""
    change = problem.change(far)
    mixed = (1 - share) * problem.change(near) * (change != 0) + share * change
    return problem.options.grid.round(problem.changed_by(mixed))


def is_strict(problem: RepairProblem, certified: Certified) -> bool:
    """Whether a repair is solvable by more than the certificate's tolerance."""
    data = problem.program.data(certified.theta)
    return certified.ok[0] and is_strictly_solvable(data, certified.solution, problem.settings)


def strictly_certified(problem: RepairProblem, theta: Floats) -> Certified | None:
    """A search along a line would find any θ that passes only by the certificate's tolerance, so
    this asks for more."""
    certified = certified_at(problem, theta, theta)
    return certified if is_strict(problem, certified) else None


def _narrow_margin(problem: RepairProblem, found: Incumbent, wide: Certified) -> None:
    """Bisect between a margin that passed and the last that did not."""
    low = _TRIES.failed_share
    high = 1.0
    for _ in range(_TRIES.bisections):
        least = problem.cost_of(between(problem, wide.boundary, wide.theta, low))[0]
        if not least + OPTIMALITY_GAP * abs(least) < found.best.cost[0]:
            return
        share = (low * high) ** 0.5
        theta = between(problem, wide.boundary, wide.theta, share)
        if not problem.cost_of(theta)[0] < found.best.cost[0]:
            high = share
        elif (certified := certified_at(problem, theta, wide.boundary)).ok[0]:
            log.debug("margin: %.2g of it is enough", share)
            found.accept(np.arange(1), certified)
            high = share
        else:
            low = share


def _toward_start(problem: RepairProblem, found: Incumbent) -> None:
    def improves(step: float) -> bool:
        theta = between(problem, problem.theta0, found.best.theta, 1 - step)
        is_cheaper = problem.cost_of(theta)[0] < found.best.cost[0]
        if not (is_cheaper and (certified := strictly_certified(problem, theta))):
            return False
        log.debug("margin: %.4g of the change is enough", 1 - step)
        found.accept(np.arange(1), certified)
        return True

    if not improves(2 * OPTIMALITY_GAP):  # this fails at once for a repair that is locally least
        return
    step = _TRIES.first_step
    for _ in range(_TRIES.steps):
        step = min(2 * step, _TRIES.first_step) if improves(step) else step / 2
        if step < _TRIES.last_step:
            return
