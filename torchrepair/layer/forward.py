"""Solve a batch, repairing the elements that need it; and differentiate the whole."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..certify.certificate import certify
from ..certify.evidence import Certificate, LowerBound
from ..certify.verdict import Verdict, verdict_on
from ..conic.kkt import data_gradient, polish
from ..core.arrays import Floats, Indices, Mask
from ..core.cone_data import ConeData, Solution
from ..core.log import log
from ..frontend.grid import Grid
from ..frontend.layout import Layout
from ..frontend.program import ConeProgram
from ..instances.batch import Instances
from ..instances.options import Options
from ..margin.rounding import rounded_repair
from ..metrics.cost import Cost
from ..search.choice import search, seek_impossibility
from ..search.homogeneous import runs_away
from ..search.incumbent import Incumbent
from ..solvers import back_ends, solve_with
from .gradient import Repairs, repair_gradient


class BatchRepair:
    """Each element's `values`, `solution` and `cost`, where it is `ok`."""

    def __init__(
        self,
        program: ConeProgram,
        cost: Cost,
        theta0: Floats,
        options: Options,
        start: Solution | None = None,
    ) -> None:
        """`start` is an earlier batch's solution, for the first solve to start from."""
        self.program = program
        self.theta = theta0
        self.options = options
        self.values = theta0  # θ as the caller's dtypes hold it
        self.data = data = program.data(theta0)
        count = len(theta0)
        self.cost = np.zeros(count)
        self.certificate = Certificate.none(data.structure, count)
        self.bound = LowerBound.none(count)
        self.repaired = np.zeros(count, bool)
        self.broken: Mask = data.broken | np.isnan(theta0).any(axis=1)
        self.misfit: dict[int, Layout] = {}  # elements that break a fixed Parameter's attributes
        allowed = np.ones(count, bool)
        for layout in cost.layouts:
            obeys = layout.obeys_attributes(theta0[:, layout.slice], options.grid.epsilon)
            allowed &= obeys
            if layout not in cost.repairable:
                self.misfit |= dict.fromkeys(np.flatnonzero(~obeys & ~self.broken).tolist(), layout)
        usable = ~self.broken
        usable[list(self.misfit)] = False

        self._solve_as_is(np.flatnonzero(usable & allowed), start, persist=False)
        self._groups: list[tuple[Indices, Repairs]] = []  # elements that were repaired alike
        if len(needy := np.flatnonzero(usable & ~self.ok)):
            coarse = Instances.of(program, cost, theta0[needy], options)
            self._repair(coarse.with_options(grid=Grid()), needy, allowed[needy])

    @property
    def ok(self) -> Mask:
        return self.certificate.passed

    @property
    def solution(self) -> Solution:
        return self.certificate.solution

    def verdict(self) -> Verdict:
        return verdict_on(self.certificate, self.repaired, self.cost, self.bound)

    def _part(self, index: Indices) -> ConeData:
        return self.data if len(index) == len(self.data) else self.data.take(index)

    def _solve_as_is(self, index: Indices, start: Solution | None = None, *, persist: bool) -> None:
        if not len(index):
            return
        data = self._part(index)
        settings = self.options.settings
        warm = None
        if start and (start.x.shape, start.y.shape) == (self.data.c.shape, self.data.b.shape):
            first = back_ends(data.structure, settings.solver)[0]
            warm = solve_with(first, data, replace(settings, start=start.take(index)))
        found = certify(data, settings, self.options.tol, persist=persist, known=warm)
        self.certificate.put(index, found)
        if not data.structure.dims.polyhedral:  # on a curved boundary, solvers give half the digits
            self.solution.put(index, polish(data, found.solution))

    def _repair(self, instances: Instances, needy: Indices, allowed: Mask) -> None:
        found = search(instances)
        seek_impossibility(instances, found)
        self.bound = self.bound.joined(found.bound, needy)

        # A quick solve can be wrong about an element that needs no repair.
        unmoved = ~instances.has_moved(found.best.boundary)
        self._solve_as_is(needy[unmoved & allowed & ~found.bound.is_infinite], persist=True)
        self.theta = self.theta.copy()
        self.values = self.theta.copy() if self.options.grid.epsilon else self.theta
        # If only a floor of ours keeps x finite, that x would be of no use to the caller.
        if len(far := np.flatnonzero(_runs_away(instances, found))):
            log.debug("method: with the matrix held, as x runs away in %d repairs", len(far))
            held = instances.take(far).with_matrix_held()
            self._adopt(held, search(held), needy[far])
        self._adopt(instances, found, needy)

    def _adopt(self, instances: Instances, found: Incumbent, index: Indices) -> None:
        """Take the repairs of those of the elements `index` that still need one."""
        best = found.best
        if not len(mended := np.flatnonzero(best.ok & ~self.ok[index])):
            return
        at = index[mended]
        repairs = Repairs(instances, best.boundary, found.margins, found.solved)
        self._groups.append((at, repairs.take(mended)))
        self.theta[at] = best.theta[mended]
        self.cost[at] = best.cost[mended]
        self.certificate.put(at, best.certificate.take(mended))
        self.repaired[at] = True
        # Just inside the boundary, a solver's last digits decide which constraints look active.
        data = self.program.data(best.theta[mended])
        self.data.values[at] = data.values
        self.solution.put(at, polish(data, best.solution.take(mended), thin=True))

        # The margin that a coarse dtype needs would move x, and change which constraints bind.
        # So only the returned values get it.
        if self.options.grid.epsilon:
            coarse = instances.take(mended).with_options(grid=self.options.grid)
            self.values[at] = rounded_repair(coarse, self.theta[at], self.solution.take(at))
            fits = (np.isfinite(self.values[at]) == np.isfinite(self.theta[at])).all(1)
            self.repaired[at] = fits  # not if the repair overflows the dtype
            self.certificate.withdraw(at[~fits])
            self.cost[at] = coarse.cost_of(self.values[at])

    def gradient(self, dx: Floats, dy: Floats, d_theta: Floats | None, d_cost: Floats) -> Floats:
        """A loss's gradient in θ0. Elements that are not ok get exactly zero."""
        gradient = (
            np.zeros(self.theta.shape)
            if d_theta is None
            else np.where(self.ok[:, None], d_theta, 0)
        )
        at = np.flatnonzero(self.ok & (dx.any(1) | dy.any(1)))
        if len(at):
            values = data_gradient(self._part(at), self.solution.take(at), dx[at], dy[at])
            rows = slice(None) if len(at) == len(gradient) else at  # a slice copies nothing
            gradient[rows] += self.program.pullback(self.theta[rows], values)
        for at, repairs in self._groups:
            wanted = np.flatnonzero(self.repaired[at] & (gradient[at].any(1) | (d_cost[at] != 0)))
            if len(at := at[wanted]):
                # The call's time limit is for the forward pass.
                unhurried = repairs.instances.with_settings(deadline=math.inf)
                repairs = replace(repairs, instances=unhurried)
                gradient[at] = repair_gradient(repairs.take(wanted), gradient[at], d_cost[at])
        return gradient


def _runs_away(instances: Instances, found: Incumbent) -> Mask:
    if instances.is_convex:
        return np.zeros(len(instances), bool)
    scaled = instances.units.of_solution(instances.structure, found.best.solution)
    return found.best.ok & runs_away(instances.program.systems.primal.point(scaled))
