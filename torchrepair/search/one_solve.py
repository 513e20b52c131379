"""`repair()` by the joint program, where that serves."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..exact.convex import least_repair
from ..instances.batch import Instances
from ..instances.proposal import Proposal
from ..joint.program import JointPrograms
from ..joint.repair import repair_jointly
from ..margin.certified import Certified
from ..margin.step_inside import StepInside
from .incumbent import Incumbent


def in_one_solve(instances: Instances) -> Incumbent | None:
    """For a batch of one. None unless the repair is certified and proved least.

    An LP is left to the simplex method, whose vertex changes few entries and needs no margin.
    """
    options = instances.options
    if not instances.is_convex or instances.uses_simplex or options.grid.epsilon:
        return None
    program = instances.program
    theta0 = instances.theta0
    programs = JointPrograms(instances.cost)
    for system in instances.systems:
        joint = programs.of(program, is_dual=system.is_dual)
        sizes = np.zeros(program.structure.n)
        if repair := joint and repair_jointly(
            joint, program, program.data(theta0), theta0, options, sizes
        ):
            found = Incumbent(instances)
            found.bound = repair.bound
            # The wider margins, and the exact method's repair, are worked out only on demand.
            scaled = instances.units.of_solution(program.structure, repair.certificate.solution)
            pending = Proposal(repair.theta, np.zeros(1, bool), {system: system.point(scaled)})
            certified = Certified.of(instances, repair.theta, repair.certificate, repair.theta)
            found.accept(np.arange(1), certified, StepInside(instances, pending))
            found.reserves.append(_least(instances))
            return found
    return None


def _least(instances: Instances) -> Iterator[Proposal]:
    yield least_repair(instances, instances.systems).proposal
