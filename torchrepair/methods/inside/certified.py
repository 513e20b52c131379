"""Certify values of θ, and keep those that pass."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...certify.evidence import Certificate
from ...certify.optimality.certificate import certify, is_strictly_solvable
from ...certify.residuals import ROUNDING
from ...conic.arrays import Floats, Indices, Mask, finite_part
from ...conic.data import ConeData, Solution, Status
from ...log import log
from ...solvers import first_back_end, plain_back_ends, solve_plainly, solve_with
from ..problem.options import Purpose
from ..problem.problem import RepairProblem


@dataclass
class Certified:
    """Certified repairs, where `cost` is finite."""

    theta: Floats  # (B, k)
    cost: Floats  # (B,)
    certificate: Certificate  # of the repaired programs
    boundary: Floats  # θ before the step inside

    @classmethod
    def none(cls, problem: RepairProblem) -> Certified:
        nothing = Certificate.none(problem.structure, len(problem))
        return cls.of(problem, problem.theta0.copy(), nothing, problem.theta0.copy())

    @classmethod
    def of(
        cls, problem: RepairProblem, theta: Floats, certificate: Certificate, boundary: Floats
    ) -> Certified:
        passed = certificate.passed
        cost = np.where(passed, problem.cost_of(theta) if passed.any() else 0, np.inf)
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
    problem: RepairProblem,
    theta: Floats,
    boundary: Floats,
    *,
    verify_infeasible: bool = False,
    witness: Floats | None = None,
) -> Certified:
    """The certificate at θ. `verify_infeasible` is as for `certify`, even in a batch."""
    certificate = Certificate.none(problem.structure, len(theta))
    if len(at := np.flatnonzero(problem.allows(theta))):
        data = problem.program.data(theta[at])
        policy = problem.policy
        known = _first_solve(problem, theta, data)
        verify_infeasible |= policy.purpose is Purpose.RESULT
        tol = problem.options.tol
        certificate.put(
            at,
            certify(
                data,
                problem.settings,
                tol,
                verify_infeasible=verify_infeasible and not policy.is_large_lp,
                known=known,
                witness=witness if len(at) == len(theta) else None,
            ),
        )
    return Certified.of(problem, theta, certificate, boundary)


def is_strict(problem: RepairProblem, certified: Certified) -> bool:
    """Whether one repair is solvable by more than the certificate's tolerance."""
    data = problem.program.data(certified.theta)
    return certified.ok[0] and is_strictly_solvable(data, certified.solution, problem.settings)


def strictly_certified(problem: RepairProblem, theta: Floats) -> Certified | None:
    """The test for a search toward the boundary, which would otherwise find a θ that passes only
    by the certificate's tolerance."""
    certified = certified_at(problem, theta, theta)
    return certified if is_strict(problem, certified) else None


def past_rounding(problem: RepairProblem, theta: Floats) -> Floats:
    """For one repair at a vertex. Its last bits can fall short by more than the absolute tolerance
    of a solver's presolve. If so, this is the same repair with those bits made up, or else θ."""
    back_end = plain_back_ends(problem.structure)[0]
    change = problem.change(theta)
    sizes = (abs(theta) + abs(problem.theta0))[:, problem.free.index]
    beyond = problem.changed_by(change + np.sign(change) * ROUNDING * finite_part(sizes))
    for each in (theta, beyond):
        found = solve_plainly(back_end, problem.program.data(each), problem.settings)
        if found.status[0] == Status.SOLVED:
            return each
    return theta


def _first_solve(problem: RepairProblem, theta: Floats, data: ConeData) -> Solution:
    """For `repair()`, at a solver's own tolerances, which are about the certificate's. At tighter
    ones, it would refuse equations that a repair meets only to those."""
    settings = problem.settings
    if len(data) > 1 or problem.policy.purpose is not Purpose.RESULT:
        first = first_back_end(data.structure, settings.solver)
        return solve_with(first, data, settings, verify_infeasible=True)
    back_end = plain_back_ends(data.structure)[0]
    solution = solve_plainly(back_end, data, settings)
    is_refused = solution.status[0] in (Status.INFEASIBLE, Status.FAILED)
    is_repair = problem.is_convex and problem.has_moved(theta).all()
    if problem.policy.is_large_lp and is_repair and is_refused:
        log.debug("retry: without presolve, which can be wrong where an LP is barely feasible")
        return solve_plainly(back_end.without_presolve or back_end, data, settings)
    return solution
