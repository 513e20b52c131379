"""The continuous program that is left once the integers are chosen."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..core.arrays import Floats
from ..core.cone_data import ConeData
from ..frontend.program import ConeProgram
from ..solvers.even_units import EvenUnits, even_units, reach
from ..solvers.legs import Legs


class Pinned(NamedTuple):
    program: ConeProgram
    units: EvenUnits  # that it is in, but for the legs of its cones, which only multipliers show


def pin(program: ConeProgram, x: Floats, theta: Floats, *, rows_too: bool = True) -> Pinned:
    """With the integers at x (n,), in the units that suit θ (1, k)."""
    pinned = program.pinned(x)
    _fold(pinned, program, x, theta)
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


def _fold(pinned: ConeProgram, program: ConeProgram, x: Floats, theta: Floats) -> None:
    """A parameter times a pinned integer, such as a big-M, is a constant. Moved to b, it leaves the
    repair convex."""
    structure = pinned.structure
    A = structure.A
    of_A = np.arange(structure.parts.A.start, structure.parts.A.stop)
    varies = np.diff(sp.csr_array(pinned.linear).indptr)[of_A] > 0
    # Where an integer can run away, its coefficients bear on whether the objective is bounded.
    steady = ConeData(structure, pinned.data(theta).values.copy())
    steady.A[:, (A.rows < program.integer.sum()) | np.isin(A.rows, A.rows[varies])] = 0
    is_held = program.integer & (np.isfinite(reach(steady)) | (not program.has_objective))
    # The sum in b hides the size of its terms, so the row must be one that a margin can keep met.
    can_give = np.isin(A.rows, A.rows[~program.integer[A.cols]]) & (A.rows >= structure.dims.zero)
    if not len(at := np.flatnonzero(varies & is_held[A.cols] & can_give)):
        return
    size = len(pinned.offset)
    into_b = structure.parts.b.start + A.rows[at], of_A[at]
    move = sp.csr_array((-x[A.cols[at]].round(), into_b), shape=(size, size))
    move += sp.diags_array(1.0 * ~np.isin(np.arange(size), of_A[at]))
    pinned.linear = sp.csr_array(move @ pinned.linear)
    pinned.linear.eliminate_zeros()
    pinned.offset = move @ pinned.offset
