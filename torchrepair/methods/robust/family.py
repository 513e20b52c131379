"""The user's problem for one case, for a few side by side, and for all at once."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ...conic.arrays import Floats
from ...frontend.cvxpy_state import using_cvxpy
from ...frontend.expressions import substitute, with_new_variables
from ...frontend.layout import Layout, layouts_of
from ...frontend.program import ConeProgram
from ...frontend.request import Request
from .for_all import Cases, ForAll

_KEPT_CASES = 512  # the number of separately compiled cases that are cached


class Programs(NamedTuple):
    """A map to cone programs, and the request that reads their solutions."""

    request: Request
    program: ConeProgram
    layouts: Sequence[Layout]  # of the map's coordinates


class Family:
    """Nothing here reads or writes the values of the Parameters in `for_all`.

    Attributes:
        first: The repair of the first case, which tells θ0.
        joint: The problem compiled in (u, θ), if it is DPP in both at once.
    """

    def __init__(
        self,
        problem: cp.Problem,
        for_all: ForAll,
        parameters: Sequence[cp.Parameter] | None,
        values: Sequence[Any] | None,
        *,
        gp: bool,
        max_size: float,
        keeps_rows: bool = False,
    ) -> None:
        """`keeps_rows` keeps the user's units in the rows, as a margin needs."""
        self.problem = problem
        self.for_all = for_all
        self.parameters = parameters
        self._values = values
        self._gp = gp
        self._max_size = max_size
        self._keeps_rows = keeps_rows
        self._known: dict[tuple[int, ...], Request] = {}
        self.reference = for_all.cases(np.arange(1))
        self.first = self.request(self.reference)
        self.parameters = [layout.parameter for layout in self.first.layouts]
        self._open, self._twins = self.with_twins(self.reference)
        start = _arrays(self.first.layouts, self.first.own_theta(self.first.theta0))
        joint = self._compiled(self._open, self.parameters, start)
        self.joint = None if joint is None or joint.compiled.program().lift else joint

    def with_twins(self, case: Cases) -> tuple[cp.Problem, list[Layout]]:
        """A copy in which Parameters of our own, under the same names, hold one case."""
        point = self.for_all.points(case)[0]
        with using_cvxpy():
            twins = {p.id: _twin(p) for p in self.for_all.parameters}
            layouts = layouts_of(list(twins.values()))
            for layout in layouts:
                layout.assign(point[layout.slice])
            problem = substitute(self.problem, twins)
        for own, copied in zip(self.problem.constraints, problem.constraints, strict=True):
            if copied is not own:
                copied.label = own.label
        return problem, layouts

    def _with_constants(self, point: Floats) -> cp.Problem:
        values = {lay.parameter.id: lay.value(point[lay.slice]) for lay in self.for_all.layouts}
        return substitute(self.problem, values)

    def request(self, case: Cases) -> Request:
        """One case, compiled in θ as if it were the whole problem."""
        if (key := case.keys[0]) not in self._known:
            with using_cvxpy():
                problem = self._with_constants(self.for_all.points(case)[0])
            try:
                request = self._request(problem, self.parameters, self._values)
            except ValueError as error:
                if not self._known:  # then the fault need not be this case's
                    raise
                raise ValueError(f"In {self.for_all.name(case)}: {error}") from None
            self._known = dict(list(self._known.items())[-_KEPT_CASES:]) | {key: request}
        return self._known[key]

    def _request(self, problem: cp.Problem, parameters: Any, values: Any) -> Request:
        request = Request(problem, parameters, values, gp=self._gp, max_size=self._max_size)
        rows_too = not self._keeps_rows
        request.compiled.rescale(request.theta0, linear=True, rows_too=rows_too)
        return request

    def _compiled(self, problem: cp.Problem, others: list, values: list) -> Request | None:
        """In u, and then in the `others`. None where u stands in a place that no map can reach."""
        twins = [layout.parameter for layout in self._twins]
        point = _arrays(self._twins, self.for_all.points(self.reference))
        with suppress(ValueError):
            return self._request(problem, [*twins, *others], [*point, *values])
        return None

    def at(self, theta: Floats) -> Programs | None:
        """The map from u, at θ (1, k). Without one, each case must be compiled by itself."""
        if self.joint:
            program = ConeProgram(self.joint.compiled.canonical(), theta[0])
            return Programs(self.joint, program, self._twins)
        own = self.first.own_theta(theta)[0]
        values = {lay.parameter.id: lay.value(own[lay.slice]) for lay in self.first.layouts}
        with using_cvxpy():
            fixed = substitute(self._open, values)
        request = self._compiled(fixed, [], [])
        return Programs(request, request.compiled.program(), self._twins) if request else None

    def coordinates(self, cases: Cases) -> Floats:
        """u as the map from `at` takes it."""
        points = self.for_all.points(cases)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(points) if self._gp else points

    def side_by_side(self, cases: Cases) -> cp.Problem:
        """One problem that is solvable just if they all are. They share the other Parameters."""
        with using_cvxpy():
            first, *others = map(self._with_constants, self.for_all.points(cases))
            problems = [first, *map(with_new_variables, others)]
            objectives = [each.objective.expr for each in problems]
            constraints = [constraint for each in problems for constraint in each.constraints]
            total = functools.reduce(cp.multiply if self._gp else operator.add, objectives)
            return cp.Problem(type(first.objective)(total), constraints)


def _twin(parameter: cp.Parameter) -> cp.Parameter:
    """It is continuous, as a map's coordinates must be."""
    attributes = parameter.attributes | {"integer": False, "boolean": False}
    attributes["nonneg"] = attributes["nonneg"] or parameter.attributes["boolean"] is True
    return cp.Parameter(parameter.shape, name=parameter.name(), **attributes)


def _arrays(layouts: Sequence[Layout], theta: Floats) -> list[np.ndarray]:
    return [layout.scatter(theta[:, layout.slice]).reshape(layout.shape) for layout in layouts]
