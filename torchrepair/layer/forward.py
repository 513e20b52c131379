"""Solve a batch, repairing the elements that need it; and differentiate the whole."""

from __future__ import annotations

import numpy as np

from ..certify.certificate import certify
from ..conic.kkt import data_gradient, polish
from ..core.arrays import Floats, Indices, Mask
from ..core.cone_data import ConeData, Solution
from ..exact.instances import Instances
from ..exact.options import Options
from ..frontend.grid import Grid
from ..frontend.layout import Layout
from ..frontend.program import ConeProgram
from ..margin.rounding import rounded_repair
from ..metrics.cost import Cost
from ..search.choice import search, unrepairable
from .gradient import repair_gradient


class BatchRepair:
    """Each element's `values`, `solution` and `cost`, where it is `ok`."""

    def __init__(
        self,
        program: ConeProgram,
        cost: Cost,
        theta0: Floats,
        options: Options,
    ) -> None:
        self.program, self.theta, self.options = program, theta0, options
        self.values = theta0  # θ as the caller's dtypes hold it
        self.data = data = program.data(theta0)
        count = len(theta0)
        self.cost, self.ok = np.zeros(count), np.zeros(count, bool)
        self.repaired, self.unrepairable = np.zeros(count, bool), np.zeros(count, bool)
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

        self.solution = Solution.failed(data.structure, len(data))
        self._solve_as_is(np.flatnonzero(usable & allowed), verify_rays=False)
        self._needy = np.flatnonzero(usable & ~self.ok)
        if len(self._needy):
            coarse = Instances.of(program, cost, theta0[self._needy], options)
            self._instances = coarse.with_options(grid=Grid())
            self._repair(allowed[self._needy])

    def _part(self, index: Indices) -> ConeData:
        return self.data if len(index) == len(self.data) else self.data.take(index)

    def _solve_as_is(self, index: Indices, *, verify_rays: bool) -> None:
        if len(index):
            data = self._part(index)
            found, self.ok[index] = certify(
                data, self.options.settings, self.options.tol, verify_rays=verify_rays
            )
            if (
                not data.structure.dims.polyhedral
            ):  # on a curved boundary, solvers give half the digits
                found = polish(data, found)
            self.solution.put(index, found)

    def _repair(self, allowed: Mask) -> None:
        instances, needy = self._instances, self._needy
        found = search(instances)
        best, self._solved = found.best, found.solved
        self.unrepairable[needy] = unrepairable(instances, found)

        # A quick solve can be wrong about an element that needs no repair.
        unmoved = ~instances.has_moved(best.boundary)
        self._solve_as_is(needy[unmoved & allowed & ~self.unrepairable[needy]], verify_rays=True)
        mended = np.flatnonzero(best.ok & ~self.ok[needy])
        at = needy[mended]
        self._boundary, self.theta = best.boundary, self.theta.copy()
        self.theta[at], self.cost[at] = best.theta[mended], best.cost[mended]
        self.ok[at] = self.repaired[at] = True
        # Just inside the boundary, a solver's last digits decide which constraints look active.
        data = self.program.data(best.theta[mended])
        self.data.values[at] = data.values
        self.solution.put(at, polish(data, best.solution.take(mended), thin=True))

        # The margin that a coarse dtype needs would move x, and change which constraints bind.
        # So only the returned values get it.
        self.values = self.theta
        if self.options.grid.epsilon and len(at):
            coarse = instances.take(mended).with_options(grid=self.options.grid)
            self.values = self.theta.copy()
            self.values[at] = rounded_repair(coarse, self.theta[at], self.solution.take(at))
            self.ok[at] = (np.isfinite(self.values[at]) == np.isfinite(self.theta[at])).all(1)
            self.repaired &= self.ok  # not if the repair overflows the dtype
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
        needy = self._needy
        wanted = gradient[needy].any(1) | (d_cost[needy] != 0)
        mended = np.flatnonzero(self.repaired[needy] & wanted)
        if len(mended):
            at = needy[mended]
            known = self._solved and self._solved.take(mended)
            gradient[at] = repair_gradient(
                self._instances.take(mended),
                self._boundary[mended],
                gradient[at],
                d_cost[at],
                known,
            )
        return gradient
