"""How badly cases fail, and the way to worse ones. It only steers, and proves nothing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..conic.builder import Builder
from ..conic.scaling import Scaling
from ..conic.systems import System
from ..conic.tightening import Tightening
from ..core.arrays import Floats, finite_part
from ..core.cone_data import ConeData
from ..frontend.program import ConeProgram
from ..solvers import Settings, solve
from .family import Family
from .for_all import Cases


@dataclass(frozen=True)
class _Tolerances:
    # A climb has seldom more than a step or two to go.
    steps: int = 4
    # A step counts if it gains this share, which is more than a solver's error.
    least_gain: float = 1e-6
    # An infinite bound scores as a bound this large.
    infinite: float = 1e100


_TOL = _Tolerances()


class Violation:
    """The least sum of the blocks' violations, in scaled units that all cases share."""

    def __init__(
        self,
        family: Family,
        program: ConeProgram,
        settings: Settings,
        tightening: Tightening | None,
    ) -> None:
        self._family = family
        self._program = program
        self._settings = settings
        self._tightening = tightening
        self._factors = Scaling(program.data(family.coordinates(family.reference))).factors
        primal, dual = program.systems
        is_reached = program.has_objective and len(program.slopes[1].rows)
        self._systems = [primal, dual] if is_reached else [primal]

    def of(self, cases: Cases, room: float = 0.0) -> tuple[Floats, Floats]:
        """Its value (B,) and its gradient in u, with so much `room` asked of each cone."""
        u = self._family.coordinates(cases)
        data = self._program.data(u)
        data = self._tightening.apply(data) if self._tightening else data
        data = ConeData(data.structure, finite_part(data.values) * self._factors)
        value = np.zeros(len(cases))
        gradient = np.zeros(data.values.shape)
        for system in self._systems:
            own, slope = _least_violation(system, data, room, self._settings)
            value += own
            gradient += slope
        return value, finite_part(self._program.pullback(u, gradient * self._factors))

    def climb(self, cases: Cases, room: float = 0.0) -> tuple[Cases, Floats]:
        """From each case, to the scenario and the corner that its multipliers score highest.

        Gives the distinct cases that were reached, the worst first, and their violations.
        """
        for_all = self._family.for_all
        table = self._family.coordinates(for_all.cases(np.arange(len(for_all))))
        table = np.nan_to_num(table, posinf=_TOL.infinite, neginf=-_TOL.infinite)
        value, gradient = self.of(cases, room)
        reached: dict[tuple[int, ...], float] = {}
        known = dict(zip(cases.keys, value, strict=True))
        for _ in range(_TOL.steps):
            ends = np.sign(gradient[:, for_all.ranging]).astype(int)
            ends = np.where(ends, ends, np.where(cases.ends, cases.ends, 1))
            scenario = (gradient @ table.T).argmax(1)
            targets = Cases(np.where(gradient.any(1), scenario, cases.scenario), ends)
            new = targets.take(np.array([key not in known for key in targets.keys])).distinct()
            if len(new):
                new_value, gradient = self.of(new, room)
                known.update(zip(new.keys, new_value, strict=True))
            for start, target in zip(cases.keys, targets.keys, strict=True):
                if known[target] <= known[start] * (1 + _TOL.least_gain):
                    reached[start] = known[start]
            if not len(cases := new):
                break
        reached |= {key: known[key] for key in cases.keys}
        order = sorted(reached, key=lambda key: -reached[key])
        keys = np.array(order, int)
        return Cases(keys[:, 0], keys[:, 1:]), np.array([reached[key] for key in order])


def _least_violation(
    system: System, data: ConeData, room: float, settings: Settings
) -> tuple[Floats, Floats]:
    """The value, and its gradient in the programs' values."""
    builder = Builder(len(data))
    cones = system.cones
    zero = cones.dims.zero
    p, rows = system.add_to(builder, system.matrix(data.values))
    builder.add_constant(rows, -room * cones.interior)
    # A block gives along its axis, and an equation both ways.
    give = builder.nonnegative(cones.block_count + zero)
    builder.add(rows, give[cones.block], cones.interior + (np.arange(cones.size) < zero))
    builder.add(rows[:zero], give[cones.block_count :], -1.0)
    builder.minimize(give, 1.0)
    found = solve(builder.build(), settings)
    point = np.column_stack([found.x[:, p], np.ones(len(data))])
    slope = -system.pullback(found.y[:, builder.position[rows]], point, data.structure.size)
    value = np.maximum(found.x[:, give].sum(1), 0)
    return value * found.has_point, slope * found.has_point[:, None]
