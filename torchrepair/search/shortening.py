"""Go back along the line from a certified repair toward θ0, for as long as that still certifies.

A search can stop short where its points grow ill-conditioned, and a margin can be wider than it
must. The certificate, with its retries, reaches further than either.
"""

from __future__ import annotations

import numpy as np

from ..certify.certificate import is_strictly_solvable
from ..certify.verdict import OPTIMALITY_GAP
from ..core.arrays import Floats
from ..core.log import log
from ..instances.batch import Instances
from ..margin.certified import certified_at
from .incumbent import Incumbent

# Enough to fix the share of the change to a part in a thousand.
_BISECTIONS = 10


def shorten_repair(instances: Instances, found: Incumbent) -> None:
    """For a batch of one, with a certified repair."""
    change = instances.change(found.best.theta)
    low = 0.0
    high = 1.0
    share = 1 - 2 * OPTIMALITY_GAP  # this fails at once for a repair that is locally least
    for _ in range(1 + _BISECTIONS):
        if _improves(
            instances, found, instances.options.grid.round(instances.changed_by(share * change))
        ):
            log.debug("margin: %.4g of the change is enough", share)
            high = share
        elif high == 1:
            return
        else:
            low = share
        share = (low + high) / 2


def _improves(instances: Instances, found: Incumbent, theta: Floats) -> bool:
    if not instances.cost_of(theta)[0] < found.best.cost[0]:
        return False
    candidate = certified_at(instances, theta, theta)
    # A bisection would find any θ that passes only by the certificate's tolerance, so ask for more.
    if not candidate.ok[0] or not is_strictly_solvable(
        instances.program.data(theta), candidate.solution, instances.settings
    ):
        return False
    found.accept(np.arange(1), candidate)
    return True
