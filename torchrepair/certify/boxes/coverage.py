"""The evidence for a claim about many programs: a proof for each, with none left out.

The corners of a box prove the rest of it, if it reaches only b and c: in each system, feasible
points of the corners mix to one of any other point. For a polyhedral program that is enough, by the
theorem of Frank and Wolfe. On a nonlinear cone an optimum might not be attained, so there the
corners must meet Slater's condition, which the mixtures inherit.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from ...conic.arrays import Floats, Indices, Mask
from ...conic.cones.product import cones_of
from ...conic.data import ConeData, Solution, Structure
from ...conic.scaling.equilibration import Equilibration
from ...solvers import Settings
from ..evidence import Certificate
from ..interior import meets_slater
from ..optimality.certificate import is_strictly_solvable
from .rules import AffineRule, BoxSystem, holds_everywhere


def reaches_matrix(structure: Structure, slopes: sp.csr_array) -> Mask:
    """Marks the columns of `slopes`, the derivative of a program's values, that move P or A."""
    return abs(slopes[: structure.parts.A.stop]).sum(axis=0) > 0


def hardest_ends(structure: Structure, slopes: sp.csr_array) -> Indices:
    """For each column of `slopes`, the end that proves the other: -1, 1, or 0 for neither.

    A coordinate has one if moving it only adds to b a vector of K.
    """
    cones = cones_of(structure.dims)
    is_bound = np.zeros(structure.size)
    is_bound[structure.parts.b] = (cones.interior != 0) & ~cones.nonlinear
    is_bound[structure.parts.b.start + cones.heads] = 1
    sizes = abs(slopes)
    loosens = is_bound @ (sizes + slopes) > 0
    tightens = is_bound @ (sizes - slopes) > 0
    is_open = ((1 - is_bound) @ sizes > 0) | (loosens & tightens)
    return np.where(is_open, 0, np.where(loosens, -1, 1))


def as_corners(data: ConeData, certificate: Certificate, settings: Settings) -> Certificate:
    """The certificate of programs with an objective, kept only where it extends to mixtures."""
    certificate = certificate.take(np.arange(len(data)))
    if data.structure.dims.polyhedral or not len(at := np.flatnonzero(certificate.passed)):
        return certificate
    for i in at[~meets_slater(Equilibration(data.take(at)).data, settings), None]:
        if not is_strictly_solvable(data.take(i), certificate.solution.take(i), settings):
            certificate.withdraw(i)
    return certificate


class Coverage:
    """Which of some items are proved solvable. An item is a program, or a whole box of them."""

    def __init__(self, count: int) -> None:
        self._passed = np.zeros(count, bool)

    @property
    def passed(self) -> Mask:
        return self._passed.copy()

    @property
    def is_complete(self) -> bool:
        return bool(self._passed.all())

    def vouching_for(self, solution: Solution) -> Certificate:
        """For all items as one element, of which `solution` solves some."""
        return Certificate(solution, np.array([self.is_complete]))

    def by_certificate(self, index: Indices, certificate: Certificate) -> None:
        self._passed[index] |= certificate.passed

    def by_corners(self, index: Indices, corners: Coverage) -> None:
        """`corners` holds those of each box in turn."""
        self._passed[index] |= corners._passed.reshape(len(index), -1).all(1)

    def by_rules(
        self, item: int, rules: Iterable[tuple[BoxSystem, AffineRule, Floats]], tol: float
    ) -> None:
        """`rules` holds the arguments of `holds_everywhere` for each system."""
        self._passed[item] |= all(holds_everywhere(*each, tol) for each in rules)

    def only(self, kept: Mask) -> None:
        self._passed &= kept
