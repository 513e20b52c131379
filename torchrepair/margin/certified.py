"""Check values of θ, and hold those that pass."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..certify.certificate import certify, is_strictly_solvable
from ..certify.checked_solve import Checked
from ..core.arrays import Floats, Indices, Mask
from ..core.cone_data import ConeData, Solution, Status
from ..core.log import log
from ..instances.batch import Instances
from ..solvers import Algorithm, plain_back_ends, solve_with


@dataclass
class Certified:
    """Certified repairs, where `cost` is finite."""

    theta: Floats  # (B, k)
    cost: Floats  # (B,)
    solution: Solution  # of the repaired programs
    boundary: Floats  # θ before the step inside
    other_system_fails: Mask  # a system that was left out is infeasible, which no margin mends
    was_refused: bool = False  # by a plain solve: this θ, or one that was tried on the way

    @classmethod
    def none(cls, instances: Instances) -> Certified:
        count = len(instances)
        theta0 = instances.theta0
        failed = Checked(Solution.failed(instances.structure, count), np.zeros(count, bool))
        return cls.of(instances, theta0.copy(), failed, theta0.copy())

    @classmethod
    def of(
        cls, instances: Instances, theta: Floats, checked: Checked, boundary: Floats
    ) -> Certified:
        cost = np.where(
            checked.passed, instances.cost_of(theta) if checked.passed.any() else 0, np.inf
        )
        return cls(theta, cost, checked.solution, boundary, np.zeros(len(instances), bool))

    @property
    def ok(self) -> Mask:
        return np.isfinite(self.cost)

    def improve(self, index: Indices, other: Certified) -> None:
        """Take over the cheaper of `other`'s repairs, which are for the elements `index`.

        The two flags tell of a whole search, so they are left to the caller.
        """
        better = np.flatnonzero(other.cost < self.cost[index])
        at = index[better]
        self.theta[at] = other.theta[better]
        self.boundary[at] = other.boundary[better]
        self.cost[at] = other.cost[better]
        self.solution.put(at, other.solution.take(better))


def certified_at(
    instances: Instances, theta: Floats, boundary: Floats, *, doubt: bool = False
) -> Certified:
    """The certificate at θ; and where it is promised, the plain solver's "optimal" as well.

    With `doubt`, a solver's "infeasible" needs a ray even in a batch.
    """
    data = instances.program.data(theta)
    options = instances.options
    solution = Solution.failed(data.structure, len(data))
    passed = np.zeros(len(data), bool)
    at = np.flatnonzero(instances.allows(theta))
    plain = None
    refused = False
    if options.plain_solve and len(at):  # as with `strict`, the batch is then one element
        plain, refused = _solve_plainly(instances, data, is_repair=instances.has_moved(theta)[0])
        if plain.status[0] != Status.SOLVED:
            solution = plain
            at = at[:0]
    if len(at):
        found, passed[at] = certify(
            data.take(at),
            instances.settings,
            options.tol,
            verify_rays=options.strict
            or ((doubt or plain is not None) and instances.policy.verify_rays),
            known=plain,
        )
        solution.put(at, found)
    if options.strict and passed[0]:
        passed[0] = is_strictly_solvable(data, solution, instances.settings)
    certified = Certified.of(instances, theta, Checked(solution, passed), boundary)
    return replace(certified, was_refused=refused)


def _solve_plainly(
    instances: Instances, data: ConeData, *, is_repair: bool
) -> tuple[Solution, bool]:
    """One program, at the default tolerances of the first plain back end that does not fail; and
    whether it was refused."""
    settings = replace(instances.settings, accuracy=None)
    doubt_presolve = is_repair and instances.is_convex and instances.policy.doubt_presolve
    for back_end in plain_back_ends(data.structure):
        solution = solve_with(back_end, data, settings)
        refused = solution.status[0] != Status.SOLVED
        presolves = settings.presolve and back_end.algorithm is Algorithm.SIMPLEX
        if refused and presolves and doubt_presolve:
            log.debug("retry: without presolve, which can be wrong where an LP is barely feasible")
            solution = solve_with(back_end, data, replace(settings, presolve=False))
        if solution.status[0] != Status.FAILED:
            break
    return solution, refused
