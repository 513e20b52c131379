"""L0 on linear rows: a heuristic, and then an exact search that its count cuts off."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..certify.evidence import LowerBound
from ..core.arrays import Mask
from ..core.log import log
from ..instances.batch import Instances
from .counting import Counting
from .covering import Covering
from .dropping import few_entries


@dataclass(frozen=True)
class Fewest:
    support: Mask  # over θ: entries that seem to be enough, which is yet to be certified
    count: float  # theirs; infinite if none were found
    bound: LowerBound


def counts_linear_rows(instances: Instances) -> bool:
    cost = instances.cost
    linear = instances.is_convex and instances.structure.dims.polyhedral
    counted = (cost.counted & cost.separable)[instances.free.index].all() and not cost.functions
    return bool(linear and counted and len(instances) == 1)


def fewest_entries(instances: Instances, known: float) -> Fewest:
    """For one element, which has a repair that changes `known` entries."""
    counting = Counting(instances)
    best = few_entries(counting)
    count = math.inf if best is None else counting.count(best)
    log.debug("fewest: %g entries by L1, and %g by dropping rows", known, count)
    covering = Covering(counting, min(count, known))
    bound = covering.run()
    best = best if covering.best is None else covering.best
    support = np.zeros(instances.theta0.shape[1], bool)
    if best is None or not best.any():  # a conflict can be too slight for the solver to see
        return Fewest(support, math.inf, bound)
    support[instances.free.index] = counting.pairs.whole(best) | counting.costless
    return Fewest(support, counting.count(best), bound)
