"""Certify cases at one θ, each by itself and with the margin, and keep their solutions."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from ...certify.boxes.coverage import Coverage, as_corners
from ...certify.evidence import Certificate
from ...certify.optimality.certificate import certify
from ...conic.arrays import Floats, Indices, Mask
from ...conic.builder import Builder
from ...conic.systems import System, Tightening
from ...frontend.program import ConeProgram
from ...metrics.cost import Cost
from ...metrics.norms import L1
from ...solvers import Settings, solve
from ..inside.certified import certified_at
from ..inside.deep_point import reward_margin
from ..integer.search import IntegerSearch
from ..problem.free import Units
from ..problem.options import Options
from ..problem.problem import RepairProblem
from .family import Family, Programs
from .for_all import Cases

# A fraction of the margin within this distance of 0 or 1 counts as 0 or 1.
_NOISE = 1e-3
# Where a block has only a part of the margin, this fraction of that part is asked of other cases.
# All of it would leave no interior.
_PARTIAL = 0.99


def margins_had(
    program: ConeProgram, u: Floats, systems: list[System], margin: float, settings: Settings
) -> Tightening:
    """As much of the margin as each block has in all the cases u, which were repaired for it."""
    scaling = Units.at(program, u)
    data = scaling.apply(program.data(u, slack=1 + margin))
    margins = {}
    for system in systems:
        wanted = margin * system.cones.interior * program.takes_margin(system)
        builder = Builder(len(u))
        rows = system.add_to(builder, system.matrix(data.values)).rows
        scaled = wanted * scaling.of_rows(program.structure, system)
        fraction = reward_margin(builder, system.cones, rows, scaled)
        found = solve(builder.build(), settings)
        least = found.x[found.has_point][:, fraction].min(0, initial=1)
        partial = np.where(least > _NOISE, _PARTIAL * least, 0)
        margins[system] = wanted * np.where(least > 1 - _NOISE, 1, partial)
    return Tightening.of(program.structure, margins)


class Solutions:
    """A solution for each scenario, with the box at its centre."""

    def __init__(self, problem: cp.Problem, count: int) -> None:
        self.values = {
            v: np.zeros((count, *v.shape), complex if v.is_complex() else float)
            for v in problem.variables()
        }
        self.objectives = np.full(count, np.nan)
        self.are_optimal = True  # with integer variables, some may only be feasible

    def put(self, scenarios: Indices, programs: Programs, theta: Floats, x: Floats) -> None:
        request, program, _ = programs

        def read(variables: Any) -> dict[cp.Variable, Any]:
            return {v: program.canonical.readouts[v.id].read(x, x) for v in variables}

        found = {v.id: value for v, value in request.own_variables(read).items()}
        for variable, values in self.values.items():
            values[scenarios] = found.get(variable.id, 0)
        self.objectives[scenarios] = list(map(request.own_objective, program.objective(theta, x)))


class Checker:
    """Certifies cases at one θ.

    Attributes:
        shared: The map from u to the programs, if there is one.
        tightening: The margin that cases must have, if one was asked for.
    """

    def __init__(
        self,
        family: Family,
        theta: Floats,
        options: Options,
        repaired: Cases,
        margined: Collection[bool],
    ) -> None:
        """θ was found for the cases `repaired`. `margined` holds `is_dual` for each system in which
        they got the user's margin."""
        self.family = family
        self.theta = theta
        self.options = replace(options, margin=0.0)
        self.repaired = repaired
        self.shared = family.at(theta)
        self.solutions = Solutions(family.problem, len(family.for_all))
        self.is_integer = bool(family.first.compiled.program().integer.any())
        self.tightening = None
        # Which blocks can have a margin then depends on more than the data.
        self.cannot_check_margin = bool(margined) and (self.is_integer or not self.shared)
        if margined and self.shared and not self.is_integer:
            program = self.shared.program
            systems = [system for system in program.systems if system.is_dual in margined]
            u = family.coordinates(repaired)
            self.tightening = margins_had(program, u, systems, options.margin, options.settings)

    @property
    def takes_batches(self) -> bool:
        return self.shared is not None and not self.is_integer

    def quickly(self, cases: Cases, coverage: Coverage, index: Indices) -> Mask:
        """Add the cases to the coverage, as its items `index`. Marks those that fail."""
        if not (self.shared and self.takes_batches):
            return self.thoroughly(cases, coverage, index)
        u = self.family.coordinates(cases)
        data = self.shared.program.data(u)
        certificate = Certificate.none(data.structure, len(cases))
        if len(at := np.flatnonzero(~data.broken)):
            certificate.put(at, certify(data.take(at), self.options.settings, self.options.tol))
        self._record(cases, self.shared, u, certificate, coverage, index)
        return ~coverage.passed[index]

    def thoroughly(self, cases: Cases, coverage: Coverage, index: Indices) -> Mask:
        """As `quickly`, with all the tries that `repair()` gives one problem."""
        for i in np.arange(len(cases))[:, None]:
            case = cases.take(i)
            for programs, theta in self._forms(case):
                if self.options.settings.seconds_left and not coverage.passed[index[i]].all():
                    certificate = self._certificate(programs, theta)
                    self._record(case, programs, theta, certificate, coverage, index[i])
        return ~coverage.passed[index]

    def _forms(self, case: Cases) -> Iterator[tuple[Programs, Floats]]:
        """Compiled by itself, a case gets its own scaling. But corners must be of one program."""
        if self.shared:
            u = self.family.coordinates(case)
            if not self.shared.program.data(u).broken[0]:
                yield self.shared, u
                if self.is_integer or case.ends.any():
                    return
        compiled = (request := self.family.request(case)).compiled
        is_defined = not compiled.program().data(self.theta).broken[0]
        if is_defined and not case.ends.any():
            yield Programs(request, compiled.program(), compiled.layouts), self.theta

    def _certificate(self, programs: Programs, theta: Floats) -> Certificate:
        options = replace(self.options, policy=replace(self.options.policy, is_large_lp=False))
        problem = RepairProblem.of(
            programs.program, Cost(L1(), programs.layouts, []), theta, options
        )
        if not self.is_integer:
            return certified_at(problem, theta, theta).certificate
        found = IntegerSearch(problem).run(goes_global=False)
        self.solutions.are_optimal &= found.solution_is_optimal
        return found.best.certificate

    def _record(
        self,
        cases: Cases,
        programs: Programs,
        theta: Floats,
        certificate: Certificate,
        coverage: Coverage,
        index: Indices,
    ) -> None:
        is_centre = ~cases.ends.any(1)
        if programs.program.has_objective and not is_centre.all():
            certificate = as_corners(
                programs.program.data(theta), certificate, self.options.settings
            )
        if self.tightening:
            at = np.flatnonzero(certificate.passed & ~cases.among(self.repaired))
            certificate.withdraw(at[~self._has_margin(cases.take(at))])
        coverage.by_certificate(index, certificate)
        if len(at := np.flatnonzero(certificate.passed & is_centre)):
            self.solutions.put(cases.scenario[at], programs, theta[at], certificate.solution.x[at])
        self.options.tick()

    def _has_margin(self, cases: Cases) -> Mask:
        assert self.shared and self.tightening
        if not len(cases):
            return np.zeros(0, bool)
        data = self.tightening.apply(self.shared.program.data(self.family.coordinates(cases)))
        return certify(data, self.options.settings, self.options.tol).passed
