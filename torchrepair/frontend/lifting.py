"""Make a problem DPP, by giving each expression that breaks the rules a Parameter φ of its own."""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.utilities import scopes

from ..core.text import shorten
from .expressions import is_dpp


class Definition(NamedTuple):
    """φ is the expression's value, or the square root of that matrix."""

    parameter: cp.Parameter
    expression: cp.Expression
    is_root: bool = False


class Lifting:
    """`problem` is DPP in the old parameters and the new, wherever that can be had."""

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
