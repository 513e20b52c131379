"""What the convex part of a repair problem proves: a lower bound, or that there is no repair."""

from __future__ import annotations

import numpy as np

from ..certify.farkas import infeasibility_proof, unboundedness_proof
from ..conic.systems import System
from ..core.arrays import Floats, Mask
from ..instances.batch import Instances
from ..instances.subproblem import Subproblem
from .convex import minimize


def _relax(sub: Subproblem, systems: tuple[System, ...]) -> None:
    """Leave out the blocks whose matrix entries may change. What remains is convex."""
    for system in systems:
        sub.add_system(system, kept=~sub.instances.free.touched(system, matrix_only=True))


def lower_bound(instances: Instances) -> Floats:
    """No repair costs less than this."""
    proposal, proved = minimize(instances, lambda sub, _: _relax(sub, instances.systems))
    return np.where(proved, instances.cost_of(proposal.theta), -np.inf)


def is_unrepairable(instances: Instances) -> Mask:
    """Whether a checked ray shows that no allowed θ makes both systems feasible."""
    primal, dual = instances.program.systems
    data = instances.program.data(instances.theta0)
    proved = np.zeros(len(instances), bool)
    for system, proof in ((primal, infeasibility_proof), (dual, unboundedness_proof)):
        if system not in instances.systems and (
            system is primal or instances.program.has_objective
        ):
            proved |= proof(data, instances.settings).any(1)
    if instances.systems and not proved.all():
        sub = Subproblem(instances, instances.typical_objective(1.0))
        _relax(sub, instances.systems)
        proved |= infeasibility_proof(sub.builder.build(), instances.settings).any(1)
    return proved
