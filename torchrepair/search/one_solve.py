"""A proposal for `repair()` from the joint program, where that serves."""

from __future__ import annotations

import numpy as np

from ..core.log import log
from ..exact.convex import Least
from ..instances.batch import Instances
from ..instances.proposal import Proposal
from ..joint.program import JointPrograms
from ..joint.repair import repair_jointly


def least_in_one_solve(instances: Instances) -> Least | None:
    """For a batch of one, under the metric's own weights. It comes with its margin.

    An LP is left to the simplex method, whose vertex changes few entries and needs no margin.
    """
    if instances.uses_simplex or len(instances.systems) != 1:
        return None
    (system,) = instances.systems
    program = instances.program
    theta0 = instances.theta0
    joint = JointPrograms(instances.cost).of(program, is_dual=system.is_dual)
    sizes = np.zeros(program.structure.n)
    found = joint and repair_jointly(
        joint, program, program.data(theta0), theta0, instances.options, sizes
    )
    if not found or not found.is_changed[0]:
        return None
    log.debug("method: one joint solve")
    point = np.append(found.limit.z[:, found.joint.p], [[1.0]], axis=1)
    return Least(Proposal(found.values, np.ones(1, bool), {system: point}, exact=True), found.bound)
