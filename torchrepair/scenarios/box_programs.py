"""A box as a set of cone programs, and the refusal of one whose corners would prove nothing."""

from __future__ import annotations

import itertools

import numpy as np
import scipy.sparse as sp

from ..certify.corners import hardest_ends, reaches_matrix
from ..conic.systems import System
from ..core.arrays import Indices
from .checker import Checker
from .rules import Sides

# An infinite bound stays infinite over a side that is shorter than this.
_SHORT_BESIDE_INFINITY = 1e15


class BoxPrograms:
    """
    Attributes:
        open: The sides of which neither end is plainly the harder.
    """

    def __init__(self, checker: Checker) -> None:
        self._checker = checker
        for_all = checker.family.for_all
        if checker.is_integer:
            raise ValueError(
                "The problem has integer variables, so it may be unsolvable between corners of a "
                "Box that are solvable. Give for_all scenarios in place of the Box."
            )
        if not checker.shared or checker.shared.program.lift:
            names = ", ".join(layout.name for layout in for_all.layouts)
            raise ValueError(
                f"The problem is not DPP in {names}, so the corners of a Box prove nothing of the "
                "points between them. Give the expression that breaks DPP a Parameter and a Box "
                "of its own, or give for_all scenarios in place of the Box."
            )
        self.program = checker.shared.program
        self._slopes = sp.csr_array(self.program.linear[:, for_all.ranging])
        if (in_matrix := reaches_matrix(self.program.structure, self._slopes)).any():
            name = for_all.entry_name(for_all.ranging[in_matrix.argmax()])
            raise ValueError(
                f"{name} multiplies a variable, so the corners of its Box prove nothing of the "
                "points between them. Give that Parameter scenarios, or give that entry equal ends."
            )
        self._hardest = hardest_ends(self.program.structure, self._slopes)
        self.open = np.flatnonzero(self._hardest == 0)

    def corners(self, ends: Indices | None = None) -> Indices:
        """Whole corners from the `ends` (C, open sides); by default, all that need a check."""
        if ends is None:
            ends = np.array(list(itertools.product((1, -1), repeat=len(self.open))), int)
        corners = np.tile(self._hardest, (len(ends), 1))
        corners[:, self.open] = ends
        return corners

    def sides(self, scenario: int) -> Sides:
        """The box over the open sides, with the others at their harder ends."""
        family = self._checker.family
        ends = self.corners(np.array([[-1], [1]]).repeat(len(self.open), axis=1))
        lower, upper = family.coordinates(family.for_all.cases(np.array([scenario]), ends))
        centre = (lower / 2 + upper / 2)[None]
        at = family.for_all.ranging[self.open]
        slopes = self._slopes[:, self.open] @ sp.diags_array(upper[at] / 2 - lower[at] / 2)
        is_absent = self.program.absent(centre)[0]
        is_absent &= abs(slopes).sum(axis=1) < _SHORT_BESIDE_INFINITY
        data = self.program.data(centre)
        if tightening := self._checker.tightening:
            data = tightening.apply(data)
        return Sides(data, sp.csr_array(sp.diags_array(1.0 * ~is_absent) @ slopes))

    @property
    def systems(self) -> tuple[System, ...]:
        """With no objective, any feasible x is a solution."""
        return self.program.systems[: 1 + self.program.has_objective]

    @property
    def rule_size(self) -> int:
        structure = self.program.structure
        return len(self.open) * (structure.m + structure.n)
