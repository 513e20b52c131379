"""The evidence for a claim about many programs: a proof for each, with none left out."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..core.arrays import Indices, Mask
from ..core.cone_data import Solution
from .box_rule import AffineRule, BoxSystem, holds_everywhere
from .evidence import Certificate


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
        self, item: int, rules: Iterable[tuple[BoxSystem, AffineRule]], tol: float
    ) -> None:
        """A rule for each system."""
        self._passed[item] |= all(holds_everywhere(box, rule, tol) for box, rule in rules)

    def only(self, kept: Mask) -> None:
        self._passed &= kept
