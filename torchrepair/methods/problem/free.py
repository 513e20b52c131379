"""The coordinates of θ that a repair may change, and how they enter the scaled feasibility systems.

Each element keeps the scaling of its θ0 throughout a repair.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...conic.arrays import Floats, Indices, Mask, runs
from ...conic.data import Structure
from ...conic.pattern import Groups
from ...conic.scaling.equilibration import Equilibration, Scaling
from ...conic.systems import System
from ...frontend.program import ConeProgram


@dataclass(frozen=True)
class Units(Scaling):
    present: Mask  # (B, structure.size); false in an inequality whose bound is infinite

    @classmethod
    def at(cls, program: ConeProgram, theta0: Floats, scaling: Scaling | None = None) -> Units:
        """The scaling is by default the equilibration at θ0."""
        scaling = scaling or Equilibration(program.data(theta0)).scaling
        return cls(**vars(scaling), present=~program.absent(theta0))

    def of_rows(self, structure: Structure, system: System) -> Floats:
        """A slack of 1 in each of the user's rows, or a multiplier of 1; (B, the system's rows)."""
        of_b = self.factors[:, structure.parts.b]
        if not system.is_dual:
            return of_b
        of_y = 1 / (of_b * self.objective)[:, structure.dims.zero :]
        return np.concatenate([np.zeros((len(of_b), structure.n)), of_y], axis=1)


@dataclass(frozen=True)
class Slopes:
    """How H depends on the free coordinates: ∂H[row, col] / ∂θ[free.index[k]] = value."""

    row: Indices
    col: Indices
    k: Indices
    value: Floats  # (B, entries), in scaled units
    in_matrix: Mask  # whether the entry multiplies a variable, or is not linear in θ
    # Where θ enters through φ(θ): the value but for the derivative of φ, and which that is (or -1).
    outer: Floats
    inner: Indices

    def at(self, jacobian: Floats) -> Slopes:
        padded = np.concatenate([jacobian, np.ones((len(jacobian), 1))], axis=1)
        return replace(self, value=self.outer * padded[:, self.inner])

    def take(self, elements: Indices) -> Slopes:
        value = self.value[elements]
        return replace(
            self, value=value, outer=value if self.outer is self.value else self.outer[elements]
        )


@dataclass(frozen=True)
class FreeCoordinates:
    """Those that can change in some element, and whose change could matter. There are f of them."""

    index: Indices  # (f,), into θ
    in_matrix: Mask  # (f,); whether it makes the repair nonconvex, as by multiplying a variable
    movable: Mask  # (B, f); whether it can change in this element
    unit: Floats  # (B, f); the change that moves the scaled data by 1
    slopes: dict[System, Slopes]

    @classmethod
    def find(
        cls, program: ConeProgram, theta0: Floats, units: Units, movable: Mask, tied: Mask
    ) -> FreeCoordinates:
        """`movable` is (B, k). `tied` (k,) marks those that matter even outside the program."""
        reached = _through_lift(program, program.linear.indices, len(tied)).coordinate
        in_program = np.bincount(reached, minlength=len(tied)) > 0
        is_free = (in_program | tied) & movable.any(0)
        index = np.flatnonzero(is_free)
        place = np.cumsum(is_free) - 1
        slopes = {}
        in_matrix = np.zeros(len(index), bool)
        reach = np.zeros((len(movable), len(index)))
        factors = units.factors * units.present
        for system, slope in zip(program.systems, program.slopes, strict=True):
            source, coordinate, inner = _through_lift(program, slope.cols, len(tied))
            kept = is_free[coordinate]
            entry = slope.rows[source[kept]]
            k = place[coordinate[kept]]
            inner = inner[kept]
            value = slope.values[source[kept]] * factors.take(system.source[entry], axis=1)
            row = system.pattern.rows[entry]
            col = system.pattern.cols[entry]
            found = Slopes(
                row, col, k, value, (col < system.width - 1) | (inner >= 0), value, inner
            )
            slopes[system] = found = (
                found.at(program.lift.jacobian(theta0)) if program.lift else found
            )
            in_matrix[k[found.in_matrix]] = True
            reach = np.maximum(reach, Groups(k, len(index)).max(abs(found.value)))
        unit = 1 / np.where(reach > 0, reach, 1)
        if program.lift:  # products and powers bend on the scale of their own arguments
            lifted = np.isin(index, program.lift.pattern.cols)
            unit = np.maximum(unit, lifted * np.nan_to_num(abs(theta0[:, index]), posinf=0))
        return cls(index, in_matrix, movable[:, index], unit, slopes)

    def __len__(self) -> int:
        return len(self.index)

    def take(self, elements: Indices) -> FreeCoordinates:
        slopes = {system: s.take(elements) for system, s in self.slopes.items()}
        return replace(
            self, movable=self.movable[elements], unit=self.unit[elements], slopes=slopes
        )

    def touched(self, system: System, *, matrix_only: bool = False) -> Mask:
        """Marks the system's rows that lie in a block that these coordinates reach."""
        slopes = self.slopes[system]
        block = system.cones.block
        rows = slopes.row[slopes.in_matrix] if matrix_only else slopes.row
        return (np.bincount(block[rows], minlength=system.cones.block_count) > 0)[block]


class _Chain(NamedTuple):
    source: Indices
    coordinate: Indices
    inner: Indices  # the entry of φ's Jacobian that lies between; -1 for none


def _through_lift(program: ConeProgram, columns: Indices, size: int) -> _Chain:
    """Columns of the program's map as coordinates of θ. One of φ stands for all it depends on."""
    direct = np.flatnonzero(columns < size)
    if not program.lift:
        return _Chain(direct, columns, np.full(len(direct), -1))
    pattern = program.lift.pattern
    lifted = np.flatnonzero(columns >= size)
    starts, counts = (
        v[columns[lifted] - size] for v in (pattern.by_row.offsets, np.diff(pattern.by_row.offsets))
    )
    inner = runs(starts, counts)
    return _Chain(
        np.append(direct, lifted.repeat(counts)),
        np.append(columns[direct], pattern.cols[inner]),
        np.append(np.full(len(direct), -1), inner),
    )
