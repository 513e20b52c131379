"""A metric written in CVXPY, compiled once to a cone program."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..conic.arrays import Floats, Indices
from ..conic.builder import Builder
from ..conic.data import ConeDims, Status
from ..frontend.canonical import real_problem
from ..frontend.compiled import CompiledProblem
from ..frontend.cvxpy_state import LOCK, using_cvxpy
from ..frontend.expressions import set_unchecked
from ..frontend.layout import freeze
from ..solvers import Settings, solve
from ..text import shorten


@dataclass(frozen=True)
class _Tolerances:
    # The function's constraints may give by this fraction of its arguments, as a certificate's do.
    constraint: float = 1e-7
    # A value is only compared with others, to far fewer digits than this.
    value_accuracy: float = 1e-8
    # A prox's error is the root of its objective's, so it needs all the digits there are.
    prox_accuracy: float = 1e-11


_TOL = _Tolerances()


class Argument(NamedTuple):
    shape: tuple[int, ...]
    is_complex: bool = False

    def variable(self) -> cp.Variable:
        """A real variable. For a complex argument, it holds each entry's parts side by side."""
        return cp.Variable(2 * math.prod(self.shape) if self.is_complex else self.shape)

    def of(self, parts: cp.Expression) -> cp.Expression:
        """The argument, from its `variable` or from the same numbers flattened."""
        entries = parts[::2] + 1j * parts[1::2] if self.is_complex else parts
        return entries if entries.shape == self.shape else cp.reshape(entries, self.shape, "C")


class FunctionMetric:
    """It works on the entries of all its arguments, flattened and joined. A complex one is two."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[Argument]) -> None:
        with using_cvxpy():
            self._arguments = arguments
            self._variables = [argument.variable() for argument in arguments]
            self._function = function
            expression, constraints = self.call(*self._variables)
            problem = cp.Problem(cp.Minimize(expression), constraints)
            self._problem = real_problem(freeze(problem, problem.parameters()))
            own = {variable.id for variable in self._variables}
            self._explicit = all(variable.id in own for variable in self._problem.variables())
            self._program = CompiledProblem(self._problem, []).program()
        self._data = self._program.data(np.zeros((1, 0)))
        self.constant = float(self._program.constant_term[1])  # which `add_to` leaves out
        self.is_nonneg = bool(self._problem.objective.expr.is_nonneg())
        self.is_quadratic = bool(self._data.structure.P.nnz)
        readouts = self._program.canonical.readouts
        columns = [
            readouts[v.id].index.ravel() if v.id in readouts else np.full(v.size, -1)
            for v in self._variables
        ]
        column = np.concatenate(columns)
        self.used = np.flatnonzero(column >= 0)  # the entries that it depends on
        self._columns = column[self.used]

    def call(self, *parts: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The user's expression and constraints, checked. `Argument.of` reads each of `parts`."""
        arguments = [a.of(each) for a, each in zip(self._arguments, parts, strict=True)]
        try:
            result = self._function(*arguments)
        except TypeError as error:
            raise TypeError(
                f"metric failed when called with {len(arguments)} CVXPY variables, one for "
                f"each parameter that it covers: {error}"
            ) from error
        paired = isinstance(result, tuple) and len(result) == 2
        expression, constraints = result if paired else (result, [])
        if isinstance(expression, int | float):
            expression = cp.Constant(expression)
        if not isinstance(expression, cp.Expression) or not expression.is_scalar():
            raise TypeError(
                f"metric returned {shorten(repr(expression))}. Return a scalar CVXPY expression, "
                "or a pair (expression, constraints)."
            )
        if expression.is_complex():
            raise ValueError(
                f"metric returned {shorten(expression)}, which is complex. Take cp.abs(), a norm "
                "or cp.real() of it."
            )
        if not expression.is_convex():
            raise ValueError(
                f"metric returned {shorten(expression)}, which is not convex by the DCP rules. "
                "Rewrite it."
            )
        single = isinstance(constraints, cp.Constraint)
        return expression, [constraints] if single else list(constraints)

    def add_to(self, builder: Builder, price: Floats | float) -> Indices:
        """Add price times r to the objective; give the variables for the entries in `used`."""
        v = builder.embed(self._data)
        builder.minimize_objective(self._data, v, price)
        return v[self._columns]

    def value(self, entries: Floats) -> Floats:
        """r for a batch; infinite where a constraint does not hold."""
        entries = np.where(np.isinf(entries), 0, entries)  # those are fixed, and stand for nothing
        if not self._explicit:
            return self._least_value(entries)
        with LOCK, np.errstate(all="ignore"):
            return np.array([self._evaluate(line) for line in entries], float)

    def _evaluate(self, entries: Floats) -> float:
        start = 0
        for variable in self._variables:
            set_unchecked(variable, entries[start : start + variable.size].reshape(variable.shape))
            start += variable.size
        if constraints := self._problem.constraints:
            slack = _TOL.constraint * (1 + abs(entries[self.used]).max(initial=0))
            if not all(np.max(each.violation()) <= slack for each in constraints):
                return math.inf
        value = float(self._problem.objective.value)
        return math.inf if math.isnan(value) else value

    def _least_value(self, entries: Floats) -> Floats:
        """The function has variables of its own, to be minimized over."""
        builder = Builder(len(entries))
        v = self.add_to(builder, 1.0)
        builder.add(builder.rows(ConeDims(zero=len(v)), -entries[:, self.used]), v, 1.0)
        found = solve(builder.build(), Settings(accuracy=_TOL.value_accuracy))
        value = self._program.objective(np.zeros((len(entries), 0)), found.x)
        return np.where(found.has_point, value, np.inf)

    def prox(self, point: Floats, scale: Floats, step: float) -> Floats:
        """The minimizer of step r(θ) + ‖scale (θ - point)‖² / 2."""
        builder = Builder(1)
        scale = scale[self.used]
        v = self.add_to(builder, step)
        move = builder.variables(len(self.used))
        link = builder.rows(
            ConeDims(zero=len(v)), -scale * np.where(np.isfinite(point), point, 0)[self.used]
        )
        builder.add(link, v, scale)
        builder.add(link, move, -1.0)
        builder.minimize_quadratic(move, move, 1.0)
        found = solve(builder.build(), Settings(accuracy=_TOL.prox_accuracy))
        if found.status[0] == Status.INFEASIBLE:
            raise ValueError("The metric's constraints contradict each other. Loosen them.")
        if not found.has_point[0]:
            raise RuntimeError("No back end could compute the metric's prox. Rescale the metric.")
        out = point.copy()
        out[self.used] = found.x[0, v]
        return np.where(np.isfinite(point), out, point)
