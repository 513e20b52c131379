"""φ(θ), the values of the expressions that `lifting` took out of a problem, and their slopes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from ..core.arrays import Floats, Indices, Mask, finite_part
from ..core.pattern import Pattern
from .cvxpy_state import LOCK
from .expressions import set_unchecked, substitute
from .layout import Layout, layouts_of
from .lifting import Definition
from .ranges import Range, range_of


@dataclass(frozen=True)
class _Differences:
    # The cube root of the rounding error, at which a central difference is most accurate.
    step: float = 6e-6
    # A search asks for each θ several times in a row, for all its starts.
    remembered: int = 256


_DIFFERENCES = _Differences()


class Lift:
    """It is NaN where an expression has no value, or lacks the sign that keeps the problem convex.

    Attributes:
        pattern: Which coordinates of φ depend on which of θ.
    """

    def __init__(self, definitions: Sequence[Definition], layouts: Sequence[Layout]) -> None:
        twins = {
            lay.parameter.id: cp.Parameter(lay.shape, **lay.parameter.attributes) for lay in layouts
        }
        self._inputs = layouts_of(list(twins.values()))
        self._outputs = layouts_of([each.parameter for each in definitions])
        holder = cp.Problem(cp.Minimize(0), [cp.Zero(each.expression) for each in definitions])
        self._expressions = [
            constraint.args[0] for constraint in substitute(holder, twins).constraints
        ]
        self.definitions = definitions
        self._known: dict[bytes, Floats] = {}
        self.pattern = self._find_pattern(self._inputs[-1].slice.stop)
        self._colours = _colours(self.pattern)

    def _evaluate(self, theta: Floats) -> Floats:
        parts = []
        with LOCK, np.errstate(all="ignore"):
            for layout in self._inputs:
                set_unchecked(layout.parameter, layout.value(theta[layout.slice]))
            for layout, expression, each in zip(
                self._outputs, self._expressions, self.definitions, strict=True
            ):
                try:
                    value = expression.value
                    parts.append(
                        layout.gather(
                            np.asarray(_root(value) if each.is_root else value, float).reshape(
                                1, -1
                            )
                        )[0]
                    )
                except (ValueError, ArithmeticError):  # a matrix function outside its domain
                    parts.append(np.full(layout.size, np.nan))
        return np.concatenate(parts)

    def _find_pattern(self, size: int) -> Pattern:
        """A NaN spreads to all that depends on it, even through a kink that is flat here."""
        base = np.random.default_rng(0).uniform(1, 2, size)
        cols = [
            np.isnan(self._evaluate(np.where(np.arange(size) == k, np.nan, base)))
            for k in range(size)
        ]
        row, col = np.nonzero(np.transpose(cols))
        return Pattern(row, col, (len(cols[0]), size))

    def __call__(self, theta: Floats) -> Floats:
        if len(self._known) > _DIFFERENCES.remembered:
            self._known.clear()
        for row in theta:
            if row.tobytes() not in self._known:
                self._known[row.tobytes()] = self._evaluate(row)
        phi = np.array([self._known[row.tobytes()] for row in theta]).reshape(len(theta), -1)
        obeyed = [layout.obeys_attributes(phi[:, layout.slice]) for layout in self._outputs]
        return np.where(np.all(obeyed, axis=0)[:, None] & np.isfinite(phi), phi, np.nan)

    def jacobian(self, theta: Floats) -> Floats:
        """The entries (B, nnz) of `pattern`, by differences; one-sided at the end of a domain."""
        rows = self.pattern.rows
        cols = self.pattern.cols
        size = abs(finite_part(theta))
        here = self(theta)
        step = _DIFFERENCES.step * np.where(size > 0, size, 1)
        out = np.zeros((len(theta), self.pattern.nnz))
        for colour in range(self._colours.max(initial=-1) + 1):
            move = step * (self._colours == colour)
            at = np.flatnonzero(self._colours[cols] == colour)
            ahead, behind = (
                (sign * (self(theta + sign * move) - here))[:, rows[at]] for sign in (1, -1)
            )
            sides = np.isfinite(ahead) * 1 + np.isfinite(behind)
            out[:, at] = (finite_part(ahead) + finite_part(behind)) / (
                np.maximum(sides, 1) * step[:, cols[at]]
            )
        return out

    def ranges(self, low: Floats, high: Floats) -> Range:
        """Of φ, while θ (k,) is within these bounds; infinite where that is not known."""
        box = np.array([low, high])
        parts = []
        with LOCK, np.errstate(all="ignore"):
            given = {
                lay.parameter.id: Range(*lay.scatter(box[:, lay.slice]).reshape(2, *lay.shape))
                for lay in self._inputs
            }
            for layout, expression, each in zip(
                self._outputs, self._expressions, self.definitions, strict=True
            ):
                found = None if each.is_root else range_of(expression, given)
                ends = [np.broadcast_to(end, layout.shape) for end in found or (-np.inf, np.inf)]
                parts.append(layout.gather(np.array(ends, float).reshape(2, -1)))
        return Range(*np.concatenate(parts, axis=1))

    def fault(self, theta: Floats) -> str | None:
        """Why φ has no value at θ (k,), if it has none."""
        phi = self._evaluate(theta)
        for layout in self._outputs:
            own = phi[None, layout.slice]
            if not np.isfinite(own).all() or not layout.obeys_attributes(own)[0]:
                return (
                    f"{layout.name} has no value, or divides by zero, where the repair starts. "
                    "Give its parameters other values."
                )
        return None


def _root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _colours(pattern: Pattern) -> Indices:
    """Coordinates that share no row can be moved at once (Curtis, Powell and Reid, 1974)."""
    matrix = pattern.csc(np.ones(pattern.nnz))
    colours = np.full(pattern.shape[1], -1)
    taken: list[Mask] = []
    for k in np.unique(pattern.cols):
        rows = matrix.indices[matrix.indptr[k] : matrix.indptr[k + 1]]
        colours[k] = next((c for c, used in enumerate(taken) if not used[rows].any()), len(taken))
        if colours[k] == len(taken):
            taken.append(np.zeros(pattern.shape[0], bool))
        taken[colours[k]][rows] = True
    return colours
