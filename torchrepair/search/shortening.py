"""Go back from a certified repair, for as long as that still certifies.

A search can stop short where its points grow ill-conditioned, and a margin can be wider than it
must. The certificate, with its retries, reaches further than either. All is for a batch of one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..certify.certificate import is_strictly_solvable
from ..certify.verdict import OPTIMALITY_GAP
from ..core.arrays import Floats
from ..core.log import log
from ..instances.batch import Instances
from ..margin.certified import Certified, certified_at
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


def shorten_repair(instances: Instances, found: Incumbent) -> None:
    for offer in list(found.offers):
        _narrow_margin(instances, found, offer.certified)
    _toward_start(instances, found)


def between(instances: Instances, near: Floats, far: Floats, share: float) -> Floats:
    """θ at this share of the way from `near` to the repair `far`, changing only what that does."""
    change = instances.change(far)
    mixed = (1 - share) * instances.change(near) * (change != 0) + share * change
    return instances.options.grid.round(instances.changed_by(mixed))


def is_strict(instances: Instances, certified: Certified) -> bool:
    """Whether a repair is solvable by more than the certificate's tolerance."""
    data = instances.program.data(certified.theta)
    return certified.ok[0] and is_strictly_solvable(data, certified.solution, instances.settings)


def strictly_certified(instances: Instances, theta: Floats) -> Certified | None:
    """A search along a line would find any θ that passes only by the certificate's tolerance, so
    this asks for more."""
    certified = certified_at(instances, theta, theta)
    return certified if is_strict(instances, certified) else None


def _narrow_margin(instances: Instances, found: Incumbent, wide: Certified) -> None:
    """Bisect between a margin that passed and the last that did not."""
    low = _TRIES.failed_share
    high = 1.0
    for _ in range(_TRIES.bisections):
        least = instances.cost_of(between(instances, wide.boundary, wide.theta, low))[0]
        if not least + OPTIMALITY_GAP * abs(least) < found.best.cost[0]:
            return
        share = (low * high) ** 0.5
        theta = between(instances, wide.boundary, wide.theta, share)
        if not instances.cost_of(theta)[0] < found.best.cost[0]:
            high = share
        elif (certified := certified_at(instances, theta, wide.boundary)).ok[0]:
            log.debug("margin: %.2g of it is enough", share)
            found.accept(np.arange(1), certified)
            high = share
        else:
            low = share


def _toward_start(instances: Instances, found: Incumbent) -> None:
    def improves(step: float) -> bool:
        theta = between(instances, instances.theta0, found.best.theta, 1 - step)
        is_cheaper = instances.cost_of(theta)[0] < found.best.cost[0]
        if not (is_cheaper and (certified := strictly_certified(instances, theta))):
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
