"""Check values of θ, and hold those that pass."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..certify.certificate import certify
from ..certify.evidence import Certificate
from ..certify.residuals import ROUNDING
from ..core.arrays import Floats, Indices, Mask, finite_part
from ..core.cone_data import ConeData, Solution, Status
from ..core.log import log
from ..instances.batch import Instances
from ..solvers import first_back_end, plain_back_ends, solve_plainly, solve_with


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
    instances: Instances,
    theta: Floats,
    boundary: Floats,
    *,
    persist: bool = False,
    witness: Floats | None = None,
) -> Certified:
    """The certificate at θ. With `persist`, a solver's "infeasible" is doubted even in a batch."""
    certificate = Certificate.none(instances.structure, len(theta))
    if len(at := np.flatnonzero(instances.allows(theta))):
        data = instances.program.data(theta[at])
        policy = instances.policy
        is_repair = instances.is_convex and instances.has_moved(theta).all()
        known = _first_solve(instances, data, is_repair=bool(is_repair))
        persist = (persist or policy.thorough) and not policy.is_large_lp
        tol = instances.options.tol
        certificate.put(
            at,
            certify(
                data,
                instances.settings,
                tol,
                persist=persist,
                known=known,
                witness=witness if len(at) == len(theta) else None,
            ),
        )
    return Certified.of(instances, theta, certificate, boundary)


def past_rounding(instances: Instances, theta: Floats) -> Floats:
    """For one repair at a vertex. Its last bits can fall short by more than the absolute tolerance
    of a solver's presolve. If so, this is the same repair with those bits made up, or else θ."""
    back_end = plain_back_ends(instances.structure)[0]
    change = instances.change(theta)
    sizes = (abs(theta) + abs(instances.theta0))[:, instances.free.index]
    beyond = instances.changed_by(change + np.sign(change) * ROUNDING * finite_part(sizes))
    for each in (theta, beyond):
        found = solve_plainly(back_end, instances.program.data(each), instances.settings)
        if found.status[0] == Status.SOLVED:
            return each
    return theta


def _first_solve(instances: Instances, data: ConeData, *, is_repair: bool) -> Solution:
    """For `repair()`, at a solver's own tolerances, which are about the certificate's. At tighter
    ones, it would refuse equations that a repair meets only to those."""
    settings = instances.settings
    if len(data) > 1 or not instances.policy.thorough:
        first = first_back_end(data.structure, settings.solver)
        return solve_with(first, data, settings, doubts=True)
    back_end = plain_back_ends(data.structure)[0]
    solution = solve_plainly(back_end, data, settings)
    is_refused = solution.status[0] in (Status.INFEASIBLE, Status.FAILED)
    if instances.policy.is_large_lp and is_repair and is_refused:
        log.debug("retry: without presolve, which can be wrong where an LP is barely feasible")
        return solve_plainly(back_end, data, replace(settings, presolve=False))
    return solution
