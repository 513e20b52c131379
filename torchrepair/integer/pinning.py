"""The continuous program that is left once the integers are chosen."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..core.arrays import Floats
from ..frontend.program import ConeProgram
from ..solvers.even_units import EvenUnits, even_units
from ..solvers.legs import Legs


class Pinned(NamedTuple):
    program: ConeProgram
    units: EvenUnits  # that it is in, but for the legs of its cones, which only multipliers show


def pin(program: ConeProgram, x: Floats, theta: Floats, *, rows_too: bool = True) -> Pinned:
    """With the integers at x (n,), in the units that suit θ (1, k)."""
    pinned = program.pinned(x)
    data = pinned.data(theta)
    units = even_units(data, program.integer, are_pinned=True)
    # An infinite bound is told by its size, so its row stays as it is.
    rescaled = rows_too & ~pinned.absent(theta)[0, data.structure.parts.b]
    units = units._replace(row=np.where(rescaled, units.row, 1.0))
    factors = units.factors[0]
    pinned.linear = sp.diags_array(factors) @ pinned.linear
    pinned.offset = factors * pinned.offset
    if rows_too:
        legs = Legs(units.data)
        pinned.linear = sp.csr_array(legs.even_out(pinned.linear))
        pinned.offset = legs.even_out(pinned.offset)
    slopes, constant = pinned.constant_term
    pinned.constant_term = (slopes / units.objective, constant / units.objective)
    return Pinned(pinned, units)
