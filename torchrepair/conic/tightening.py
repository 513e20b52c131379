"""A program that is solvable exactly if another one is, with margins."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats
from ..core.cone_data import ConeData, Structure
from .cones.product import cones_of
from .systems import System


@dataclass(frozen=True)
class Tightening:
    """s - `slack` must be in K, and y - `multiplier` in its dual. Both are (m,)."""

    slack: Floats
    multiplier: Floats

    @classmethod
    def of(cls, structure: Structure, margins: dict[System, Floats]) -> Tightening:
        slack, multiplier = np.zeros((2, structure.m))
        for system, margin in margins.items():
            if system.is_dual:
                multiplier[structure.dims.zero :] = margin[structure.n :]
            else:
                slack = margin
        return cls(slack, multiplier)

    def apply(self, data: ConeData) -> ConeData:
        tight = ConeData(data.structure, data.values.copy())
        y = np.tile(self.multiplier, (len(data), 1))
        # A row with nothing in it stands for an infinite bound, and needs no margin.
        present = (data.b != 0) | (data.structure.A.by_row.max(abs(data.A)) > 0)
        tight.b -= self.slack * cones_of(data.structure.dims).block_max(present.astype(float))
        tight.c += data.structure.A.transposed_dot(data.A, y)
        return tight

    def pullback(self, structure: Structure, gradient: Floats) -> Floats:
        """A gradient in the values that `apply` gives, as one in those that it takes."""
        out = ConeData(structure, gradient.copy())
        out.A += structure.A.outer(np.tile(self.multiplier, (len(out), 1)), out.c)
        return out.values
