"""The scaled units of each element, which are those of its θ0 throughout a repair."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..conic.scaling import Scaling
from ..conic.systems import System
from ..core.arrays import Floats, Mask, PerElement
from ..core.cone_data import ConeData, Solution, Structure
from ..frontend.program import ConeProgram


@dataclass(frozen=True)
class Units(PerElement):
    factors: Floats  # (B, structure.size); what each of the program's values is multiplied by
    present: Mask  # the same shape; false in an inequality whose bound is infinite
    objective: Floats  # (B, 1)

    @classmethod
    def at(cls, program: ConeProgram, theta0: Floats) -> Units:
        scaling = Scaling(program.data(theta0))
        return cls(scaling.factors, ~program.absent(theta0), scaling.objective_unit)

    def of_data(self, data: ConeData) -> ConeData:
        return ConeData(data.structure, data.values * self.factors)

    def of_variables(self, structure: Structure) -> Floats:
        return self.factors[:, structure.parts.c] * self.objective

    def of_solution(self, structure: Structure, solution: Solution) -> Solution:
        y_unit = self.factors[:, structure.parts.b] * self.objective
        x = solution.x / self.of_variables(structure)
        return Solution(x, solution.y / y_unit, solution.status)

    def of_rows(self, structure: Structure, system: System) -> Floats:
        """A slack of 1 in each of the user's rows, or a multiplier of 1; (B, the system's rows)."""
        of_b = self.factors[:, structure.parts.b]
        if not system.is_dual:
            return of_b
        of_y = 1 / (of_b * self.objective)[:, structure.dims.zero :]
        return np.concatenate([np.zeros((len(of_b), structure.n)), of_y], axis=1)
