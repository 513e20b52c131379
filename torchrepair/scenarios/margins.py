"""The user's margin, as the other cases must have it too."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..conic.builder import Builder
from ..conic.systems import System
from ..conic.tightening import Tightening
from ..core.arrays import Floats
from ..frontend.program import ConeProgram
from ..instances.units import Units
from ..margin.deep_point import reward_margin
from ..solvers import Settings, solve


@dataclass(frozen=True)
class _Shares:
    # A block with all but this share of the margin has all of it, and one with less has none.
    noise: float = 1e-3
    # Of a partial margin, so much is asked. The whole would leave no room at all.
    partial: float = 0.99


_SHARES = _Shares()


def margins_had(
    program: ConeProgram, u: Floats, systems: list[System], margin: float, settings: Settings
) -> Tightening:
    """As much of the margin as each block has in all the cases u, which were repaired for it."""
    units = Units.at(program, u)
    data = units.of_data(program.data(u, slack=1 + margin))
    margins = {}
    for system in systems:
        wanted = margin * system.cones.interior * program.takes_margin(system)
        builder = Builder(len(u))
        rows = system.add_to(builder, system.matrix(data.values)).rows
        scaled = wanted * units.of_rows(program.structure, system)
        share = reward_margin(builder, system.cones, rows, scaled)
        found = solve(builder.build(), settings)
        least = found.x[found.has_point][:, share].min(0, initial=1)
        partial = np.where(least > _SHARES.noise, _SHARES.partial * least, 0)
        margins[system] = wanted * np.where(least > 1 - _SHARES.noise, 1, partial)
    return Tightening.of(program.structure, margins)
