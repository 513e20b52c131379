"""Make a problem DPP, by giving each expression that breaks the rules a Parameter φ(θ)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.utilities import scopes

from ..conic.arrays import Floats, Indices, Mask, finite_part
from ..conic.pattern import Pattern
from ..text import shorten
from .cvxpy_state import LOCK
from .expressions import is_dpp, set_unchecked, substitute
from .layout import Layout, layouts_of

# A relative step of the cube root of the rounding error makes a central difference most accurate.
_STEP = 6e-6


class Range(NamedTuple):
    low: Floats
    high: Floats


def range_of(node: Any, given: Mapping[int, Range]) -> Range | None:
    """An expression's range by interval arithmetic, given each Parameter's range by its id.

    It is None unless every atom is monotone.
    """
    if node.is_complex():
        return None
    if isinstance(node, cp.Parameter):
        return given[node.id]
    if not node.parameters():
        value: Any = node.value
        is_dense = isinstance(value, np.ndarray | float)
        return Range(np.asarray(value), np.asarray(value)) if is_dense else None
    ranges = [each for arg in node.args if (each := range_of(arg, given))]
    if len(ranges) < len(node.args) or not isinstance(node, AffAtom | Elementwise):
        return None
    if {p.id for p in node.parameters()} - {p.id for arg in node.args for p in arg.parameters()}:
        return None  # an exponent, which is no argument
    if _is_even(node):
        low, high = ranges[0]
        ranges = [Range(np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high))]
    # CVXPY's word on monotonicity holds only within an atom's domain, and away from a pole.
    if isinstance(node, DivExpression) and not np.all(ranges[1].low > 0):
        return None
    is_unlimited = node.is_atom_affine() or isinstance(node, type(cp.exp(node)))
    if not is_unlimited and not all(np.all(each.low >= 0) for each in ranges):
        return None
    signed = node.copy([_with_sign(*each) for each in zip(node.args, ranges, strict=True)])
    ends = []
    for k, (low, high) in enumerate(ranges):
        if not (np.array_equal(low, high) or signed.is_incr(k) or signed.is_decr(k)):
            return None
        ends.append((low, high) if signed.is_incr(k) else (high, low))
    found = Range(*(np.asarray(node.numeric(list(end))) for end in zip(*ends, strict=True)))
    return found if np.all(found.low <= found.high) else None


def _is_even(node: Any) -> bool:
    is_power = isinstance(node, type(cp.square(node)))
    return isinstance(node, type(cp.abs(node))) or (is_power and node.p.value == 2)


def _with_sign(arg: Any, values: Range) -> Any:
    if not arg.parameters():
        return arg
    is_nonneg = bool(np.all(values.low >= 0))
    is_nonpos = not is_nonneg and bool(np.all(values.high <= 0))
    return cp.Parameter(arg.shape, nonneg=is_nonneg, nonpos=is_nonpos)


class Definition(NamedTuple):
    """φ is the expression's value, or the square root of that matrix."""

    parameter: cp.Parameter
    expression: cp.Expression
    is_root: bool = False


class Lifting:
    """Rewrites a problem. `problem` is then DPP in the old parameters and the new, if it can be."""

    def __init__(self, problem: cp.Problem, *, quadratic: bool) -> None:
        self.definitions: list[Definition] = []
        self._added: list[cp.Constraint] = []
        self._seen: dict[int, Any] = {}
        self._keeps_quad_form = quadratic
        objective = self._rewritten(problem.objective)
        if not is_dpp(cp.Problem(objective), quadratic=quadratic):
            self._keeps_quad_form = False
            self._seen = {}
            objective = self._rewritten(problem.objective)
        self._keeps_quad_form = False
        self._seen = {}
        constraints = [c if c.is_dpp() else self._rewritten(c) for c in problem.constraints]
        self.problem = cp.Problem(objective, constraints + self._added)

    def _rewritten(self, node: Any) -> Any:
        if id(node) not in self._seen:
            is_plain = not node.args or not node.parameters()
            self._seen[id(node)] = node if is_plain else self._rewrite(node)
        return self._seen[id(node)]

    def _rewrite(self, node: Any) -> Any:
        if isinstance(node, cp.Expression) and not node.variables():
            with scopes.dpp_scope():
                is_affine = node.is_affine()
            return node if is_affine or node.is_complex() else self._define(node)
        if isinstance(node, DivExpression) and node.args[1].parameters():
            reciprocal = self._define(np.ones(node.args[1].shape) / node.args[1])
            return cp.multiply(self._free_of_parameters(self._rewritten(node.args[0])), reciprocal)
        if isinstance(node, QuadForm) and node.args[1].parameters() and not self._keeps_quad_form:
            sign = 1 if node.args[1].is_psd() else -1
            x = self._free_of_parameters(self._rewritten(node.args[0]))
            return sign * cp.sum_squares(self._define(sign * node.args[1], is_root=True) @ x)
        args = [self._rewritten(arg) for arg in node.args]
        if isinstance(node, cp.Expression) and all(arg.parameters() for arg in args):
            with scopes.dpp_scope():
                is_product = (
                    not node.copy(args).is_atom_convex() and not node.copy(args).is_atom_concave()
                )
            if is_product:
                args = [self._free_of_parameters(arg) if arg.variables() else arg for arg in args]
        return node.copy(args)

    def _define(self, expression: cp.Expression, *, is_root: bool = False) -> cp.Parameter:
        """The new parameter has the sign that made the expression's use convex."""
        attributes: dict[str, bool] = {}
        if not is_root:
            is_square = expression.ndim == 2 and expression.shape[0] == expression.shape[1] > 1
            if is_square and (expression.is_psd() or expression.is_nsd()):
                attributes = {"PSD" if expression.is_psd() else "NSD": True}
            else:
                attributes = _sign_of(expression)
        parameter = cp.Parameter(expression.shape, name=shorten(expression), **attributes)
        self.definitions.append(Definition(parameter, expression, is_root))
        return parameter

    def _free_of_parameters(self, expression: cp.Expression) -> cp.Expression:
        """A new variable for a factor, which DPP does not allow to hold parameters itself."""
        if not expression.parameters():
            return expression
        variable = cp.Variable(expression.shape, **_sign_of(expression))
        if expression.is_affine():
            self._added.append(variable == expression)
        else:
            self._added.append(
                variable >= expression if expression.is_convex() else variable <= expression
            )
        return variable


def _sign_of(expression: cp.Expression) -> dict[str, bool]:
    if expression.is_nonneg():
        return {"nonneg": True}
    return {"nonpos": True} if expression.is_nonpos() else {}


class Lift:
    """The function φ(θ): the values of the expressions that `Lifting` took out of a problem.

    It is NaN where an expression has no value, or lacks the sign that keeps the problem convex.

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
                    value = _root(expression.value) if each.is_root else expression.value
                    parts.append(layout.gather(np.asarray(value, float).reshape(1, -1))[0])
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
        phi = np.array([self._evaluate(row) for row in theta]).reshape(len(theta), -1)
        obeyed = [layout.obeys_attributes(phi[:, layout.slice]) for layout in self._outputs]
        return np.where(np.all(obeyed, axis=0)[:, None] & np.isfinite(phi), phi, np.nan)

    def jacobian(self, theta: Floats) -> Floats:
        """The entries (B, nnz) of `pattern`, by differences; one-sided at the end of a domain."""
        rows = self.pattern.rows
        cols = self.pattern.cols
        size = abs(finite_part(theta))
        here = self(theta)
        step = _STEP * np.where(size > 0, size, 1)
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
