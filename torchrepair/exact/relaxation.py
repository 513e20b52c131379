"""What the convex part of a repair problem proves: a lower bound, or that there is no repair."""

from __future__ import annotations

from ..certify.evidence import LowerBound
from ..conic.systems import System
from ..instances.batch import Instances
from ..instances.subproblem import Subproblem
from .convex import minimize


def _relax(sub: Subproblem, systems: tuple[System, ...]) -> None:
    """Leave out the blocks whose matrix entries may change. What remains is convex."""
    for system in systems:
        kept = ~sub.instances.free.touched(system, matrix_only=True)
        sub.add_system(system, kept=None if kept.all() else kept)


def lower_bound(instances: Instances) -> LowerBound:
    return minimize(instances, lambda sub, _: _relax(sub, instances.systems), prove=True).bound


def impossibility(instances: Instances) -> LowerBound:
    """Infinite where a checked ray shows that no allowed θ makes both systems feasible."""
    data = instances.program.data(instances.theta0)
    bound = LowerBound.none(len(instances))
    for system in instances.program.systems:
        if system not in instances.systems and (
            not system.is_dual or instances.program.has_objective
        ):
            bound = bound.joined(
                LowerBound.by_ray(data, instances.settings, of_dual=system.is_dual)
            )
    if instances.systems and not bound.is_infinite.all():
        sub = Subproblem(instances, instances.typical_objective(1.0))
        _relax(sub, instances.systems)
        bound = bound.joined(LowerBound.by_ray(sub.builder.build(), instances.settings))
    return bound
