"""The coordinates of θ that a repair may change, and how they enter the feasibility systems."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..conic.systems import System
from ..core.arrays import Floats, Indices, Mask
from ..core.pattern import Groups
from ..frontend.program import ConeProgram
from .units import Units


@dataclass(frozen=True)
class Slopes:
    """How H depends on the free coordinates: ∂H[row, col] / ∂θ[free.index[k]] = value."""

    row: Indices
    col: Indices
    k: Indices
    value: Floats  # (B, entries), in scaled units
    in_matrix: Mask  # whether the entry multiplies a variable, rather than τ


@dataclass(frozen=True)
class FreeCoordinates:
    """Those that can change in some element, and whose change could matter. There are f of them."""

    index: Indices  # (f,), into θ
    in_matrix: Mask  # (f,); whether it multiplies a variable
    movable: Mask  # (B, f); whether it can change in this element
    unit: Floats  # (B, f); the change that moves the scaled data by 1
    slopes: dict[System, Slopes]

    @classmethod
    def find(cls, program: ConeProgram, units: Units, movable: Mask, tied: Mask) -> FreeCoordinates:
        """`movable` is (B, k). `tied` (k,) marks those that matter even outside the program."""
        in_program = np.bincount(program.linear.indices, minlength=len(tied)) > 0
        is_free = (in_program | tied) & movable.any(0)
        index, place = np.flatnonzero(is_free), np.cumsum(is_free) - 1
        slopes, in_matrix = {}, np.zeros(len(index), bool)
        reach, factors = np.zeros((len(movable), len(index))), units.factors * units.present
        for system, slope in zip(program.systems, program.slopes, strict=True):
            kept = is_free[slope.col]
            entry, k = slope.row[kept], place[slope.col[kept]]
            value = slope.data[kept] * factors.take(system.source[entry], axis=1)
            row, col = system.pattern.rows[entry], system.pattern.cols[entry]
            slopes[system] = found = Slopes(row, col, k, value, col < system.width - 1)
            in_matrix[k[found.in_matrix]] = True
            reach = np.maximum(reach, Groups(k, len(index)).max(abs(value)))
        return cls(index, in_matrix, movable[:, index], 1 / np.where(reach > 0, reach, 1), slopes)

    def __len__(self) -> int:
        return len(self.index)

    def take(self, elements: Indices) -> FreeCoordinates:
        slopes = {system: replace(s, value=s.value[elements]) for system, s in self.slopes.items()}
        return replace(
            self, movable=self.movable[elements], unit=self.unit[elements], slopes=slopes
        )

    def touched(self, system: System, *, matrix_only: bool = False) -> Mask:
        """Marks the system's rows that lie in a block that these coordinates reach."""
        slopes, block = self.slopes[system], system.cones.block
        rows = slopes.row[slopes.in_matrix] if matrix_only else slopes.row
        return (np.bincount(block[rows], minlength=system.cones.block_count) > 0)[block]
