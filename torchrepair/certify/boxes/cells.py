"""The certificate that a program is solvable for every θ of a cell.

A polyhedral program is solvable if both of its systems are feasible. With a nonlinear cone, both
must also have a point inside it, which is Slater's condition. With no objective, y = 0 serves.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...conic.arrays import Floats, Mask, finite_part
from ...conic.scaling.equilibration import Equilibration
from ...conic.systems import Margins
from ...frontend.layout import Bounds, Layout
from ...frontend.program import ConeProgram
from ...solvers import Settings
from ..interior import has_interior
from ..optimality.certificate import certify
from ..residuals import ROUNDING
from .rules import CellCheck, CellRules, Cells


class CellCertifier:
    """`inward` is zero on the rows that can have no slack. `ranges` are bounds that θ must keep."""

    def __init__(
        self,
        program: ConeProgram,
        layouts: Sequence[Layout],
        ranges: Bounds,
        inward: Margins,
        settings: Settings,
    ) -> None:
        self._program = program
        self._layouts = layouts
        self._ranges = ranges
        self._settings = settings
        self._fixed = []
        self._rules = []
        for system in program.systems[: 1 + program.has_objective]:
            loose = inward.get(system, system.cones.interior) != 0
            if not system.is_dual and program.binding_rows is not None:
                loose |= ~program.binding_rows  # those of the objective ask for no margin
            rules = CellRules(program, system, loose, settings)
            if rules.varies:
                self._rules.append(rules)
            else:
                self._fixed.append(system)
        self.count = 1 + len(self._rules)
        self.work = sum(rules.work for rules in self._rules)

    def holds_elsewhere(self, theta: Floats) -> bool:
        """Whether the systems that θ does not reach are as they must be. θ (1, k) is solvable."""
        data = self._program.data(theta)
        if data.structure.dims.polyhedral:
            return not self._fixed or bool(certify(data, self._settings).passed[0])
        scaled = Equilibration(data).data
        return all(has_interior(system, scaled, self._settings)[0] for system in self._fixed)

    def check(self, cells: Cells, known: Mask) -> CellCheck:
        """The conditions are the ranges of the parameters, and then each system that θ reaches.

        `known` (B, conditions) marks those that were proved for a set around the cell.
        """
        with np.errstate(invalid="ignore"):
            is_bounded = np.isfinite(cells.generators.sum((1, 2)) + cells.reach.sum(1))
            is_bounded &= ~self._program.data(cells.centre).broken
        passed = known.copy()
        depth = np.where(is_bounded, np.inf, -np.inf)
        blame = np.zeros((len(cells), cells.generators.shape[2]))
        at = np.flatnonzero(is_bounded & ~known[:, 0])
        outside = self._out_of_range(cells.take(at))
        passed[at, 0] = ~outside.any(1)
        depth[at[outside.any(1)]] = 0
        blame[at] = np.einsum("bk,bkg->bg", outside, _fractions(cells.generators[at]))
        for k, rules in enumerate(self._rules, 1):
            if len(at := np.flatnonzero(is_bounded & ~known[:, k])):
                found = rules.check(cells.take(at))
                passed[at, k] = found.passed
                depth[at] = np.minimum(depth[at], found.depth)
                blame[at] += found.blame
        return CellCheck(passed, depth, blame)

    def _out_of_range(self, cells: Cells) -> Mask:
        """Marks the coordinates that may break a bound, or an attribute of their Parameter."""
        outside = ~((cells.low >= self._ranges.lower) & (cells.high <= self._ranges.upper))
        for layout in self._layouts:
            at = layout.slice
            lower, upper = layout.bounds()
            outside[:, at] |= ~((cells.low[:, at] >= lower) & (cells.high[:, at] <= upper))
            if layout.definite and len(cells):
                centre, reach = (
                    layout.scatter(each[:, at]).reshape(-1, *layout.shape)
                    for each in (cells.centre, cells.reach)
                )
                least = np.linalg.eigvalsh(layout.definite * centre)[..., 0]
                change = np.linalg.eigvalsh(reach + ROUNDING * abs(centre))[..., -1]
                outside[:, at] |= (least < change).reshape(len(cells), -1).any(1, keepdims=True)
        return outside


def _fractions(generators: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return finite_part(abs(generators) / abs(generators).sum(-1, keepdims=True))
