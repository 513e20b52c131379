"""Check values of θ, and hold those that pass."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..certify.certificate import certify
from ..certify.evidence import Certificate
from ..core.arrays import Floats, Indices, Mask
from ..core.cone_data import Solution
from ..core.log import log
from ..instances.batch import Instances


@dataclass
class Certified:
    """Certified repairs, where `cost` is finite."""

    theta: Floats  # (B, k)
    cost: Floats  # (B,)
    certificate: Certificate  # of the repaired programs
    boundary: Floats  # θ before the step inside

    @classmethod
    def none(cls, instances: Instances) -> Certified:
        nothing = Certificate.none(instances.structure, len(instances))
        return cls.of(instances, instances.theta0.copy(), nothing, instances.theta0.copy())

    @classmethod
    def of(
        cls, instances: Instances, theta: Floats, certificate: Certificate, boundary: Floats
    ) -> Certified:
        passed = certificate.passed
        cost = np.where(passed, instances.cost_of(theta) if passed.any() else 0, np.inf)
        certificate.withdraw(~np.isfinite(cost))  # θ breaks a function metric's own constraints
        return cls(theta, cost, certificate, boundary)

    @property
    def ok(self) -> Mask:
        return self.certificate.passed

    @property
    def solution(self) -> Solution:
        return self.certificate.solution

    def improve(self, index: Indices, other: Certified) -> None:
        """Take over the cheaper of `other`'s repairs, which are for the elements `index`."""
        better = np.flatnonzero(other.cost < self.cost[index])
        at = index[better]
        self.theta[at] = other.theta[better]
        self.boundary[at] = other.boundary[better]
        self.cost[at] = other.cost[better]
        self.certificate.put(at, other.certificate.take(better))


def certified_at(
    instances: Instances, theta: Floats, boundary: Floats, *, persist: bool = False
) -> Certified:
    """The certificate at θ. With `persist`, a solver's "infeasible" is doubted even in a batch."""
    certificate = Certificate.none(instances.structure, len(theta))
    policy = instances.policy
    settings = instances.settings
    tol = instances.options.tol
    if len(at := np.flatnonzero(instances.allows(theta))):
        data = instances.program.data(theta[at])
        found = certify(
            data, settings, tol, persist=(persist or policy.thorough) and not policy.is_large_lp
        )
        is_repair = instances.is_convex and instances.has_moved(theta).all()
        if (
            policy.is_large_lp
            and is_repair
            and settings.presolve
            and not found.solution.has_point.any()
        ):
            log.debug("retry: without presolve, which can be wrong where an LP is barely feasible")
            found = certify(data, replace(settings, presolve=False), tol)
        certificate.put(at, found)
    return Certified.of(instances, theta, certificate, boundary)
