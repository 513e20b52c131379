"""Among the equally good solutions of a repaired problem, the smallest.

A least repair makes ties: a cycle that paid becomes free, and a solver would go around it.
"""

from __future__ import annotations

import numpy as np

from ...certify.checked_solve import solve_checked
from ...conic.arrays import Floats, divisor
from ...conic.builder import Builder
from ...conic.cones.product import cones_of
from ...conic.data import ConeData, ConeDims, Solution
from ...conic.kkt import adjoint, polish
from ...conic.scaling.equilibration import Equilibration
from ...solvers import Settings

# After equilibration, a smaller multiplier is rounding error, and does not make its row active.
_LEAST_MULTIPLIER = 1e-9


class Smallest:
    """Minimize a weighted ‖x‖² over the optimal set: Px and the active slacks stay as they are.

    Attributes:
        solution: With the multipliers of the one given. It is yet to be certified.
    """

    def __init__(self, data: ConeData, given: Solution, sizes: Floats, settings: Settings) -> None:
        self._scaling = scaling = Equilibration(data)
        self._given = point = scaling.scale(given)
        data = scaling.data
        A = data.structure.A
        P = data.structure.P
        cones = cones_of(data.structure.dims)
        Ax = A.dot(data.A, point.x)
        force = cones.block_max(abs(point.y))
        depth = np.where(cones.nonlinear, 0, data.b - Ax)
        self._active = active = force > np.maximum(depth, _LEAST_MULTIPLIER)
        active[:, : cones.dims.zero] = True

        builder = Builder(len(data))
        x = builder.variables(data.structure.n)
        weight = sizes * scaling.x_unit**2
        builder.minimize_quadratic(x, x, weight / divisor(weight.max(1, keepdims=True)))
        pressed = builder.rows(ConeDims(zero=len(active.T)), active * Ax)
        builder.add(pressed[A.rows], x[A.cols], -data.A * active[:, A.rows])
        curved = builder.rows(ConeDims(zero=len(x)), P.dot(data.P, point.x))
        builder.add(curved[P.rows], x[P.cols], -data.P)
        others = builder.rows(cones.dims, np.where(active, cones.interior, data.b))
        builder.add(others[A.rows], x[A.cols], -data.A * ~active[:, A.rows])
        self._rows = [builder.position[rows] for rows in (pressed, curved, others)]
        self._data = builder.build()
        found, self.is_found = solve_checked(self._data, settings)
        self._found = polish(self._data, found, deadline=settings.deadline)
        self.solution = Solution(self._found.x * scaling.x_unit, given.y, given.status)

    def pullback(self, dx: Floats) -> tuple[Floats, Floats]:
        """A gradient in the smallest x, as one in the given x and one in the programs' values."""
        scaling = self._scaling
        data = scaling.data
        A = data.structure.A
        P = data.structure.P
        x = self._found.x
        y = self._found.y
        active = self._active
        pressed, curved, others = self._rows
        dc, db = adjoint(self._data, self._found, dx * scaling.x_unit, np.zeros(y.shape))
        of_active = db[:, pressed] * active
        of_others = db[:, others] * ~active
        back = self._given.x - x
        dP = P.outer(y[:, curved], dc) + P.outer(db[:, curved], back)
        dA = A.outer(np.where(active, y[:, pressed], y[:, others]), dc)
        dA += A.outer(of_active, back) - A.outer(of_others, x)
        d_given = A.transposed_dot(data.A, of_active) + P.dot(data.P, db[:, curved])
        d_values = np.concatenate([dP, dA, of_others, np.zeros(x.shape)], axis=1)
        return d_given / scaling.x_unit, d_values * scaling.factors
