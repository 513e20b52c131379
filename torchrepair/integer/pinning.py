"""The continuous program that is left once the integers are chosen."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..core.arrays import Floats
from ..core.cone_data import Solution
from ..frontend.program import ConeProgram
from ..solvers.even_units import even_units


class Pinned(NamedTuple):
    program: ConeProgram  # with its variables in even units
    col: Floats  # (n,); the user's variable is this times the program's

    def undo(self, solution: Solution) -> Solution:
        return Solution(solution.x * self.col, solution.y, solution.status)


def pin(program: ConeProgram, x: Floats, theta: Floats) -> Pinned:
    """With the integers at x (n,), in the units that suit θ (1, k).

    A pinned integer is rescaled like any variable, so its big-M hides nothing. The rows stay as
    they are, since a margin is in their units.
    """
    pinned = program.pinned(x)
    data = pinned.data(theta)
    col = even_units(data, pinned.integer).col
    factors = data.structure.factors(np.ones_like(data.b), col[None])[0]
    pinned.linear = sp.diags_array(factors) @ pinned.linear
    pinned.offset = factors * pinned.offset
    return Pinned(pinned, col)
