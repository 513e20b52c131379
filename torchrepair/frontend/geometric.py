"""A geometric program, as the convex problem in the logarithms of its variables and parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp

from ..conic.arrays import Floats
from ..text import shorten
from .checks import check_parameters, check_problem
from .cvxpy_state import using_cvxpy
from .expressions import set_unchecked, substitute
from .tensors import Grid


class Geometric:
    """`problem` is that convex problem. A parameter that is an exponent stands in it as it is."""

    def __init__(self, problem: cp.Problem) -> None:
        check_problem(problem)
        self.original = problem
        with using_cvxpy():
            check_geometric(problem)
            reduction = Dgp2Dcp()
            convex, _ = reduction.apply(problem)
            new = {leaf.id: leaf for leaf in (*convex.variables(), *convex.parameters())}
            self.variables = {v: new[reduction.var_id_map[v.id][0]] for v in problem.variables()}
            bare = {
                p: reduction.param_id_map[p.id][0]
                for p in problem.parameters()
                if p.id in reduction.param_id_map
            }
            self._logarithms = {p.id: _logarithm_of(p) for p, key in bare.items() if key in new}
            self._exponents = {p.id for p in problem.parameters() if p.id in new}
            self.problem = substitute(
                convex, {key: self._logarithms[p.id] for p, key in bare.items() if key in new}
            )
        places = {c.id: k for k, c in enumerate(convex.constraints)}
        renamed = reduction.cons_id_map
        # The convex problem's constraint for each of the user's; CVXPY may have added others.
        self.constraints = [
            self.problem.constraints[places[renamed.get(c.id, c.id)]] for c in problem.constraints
        ]

    def is_logarithm(self, parameter: cp.Parameter) -> bool:
        return parameter.id in self._logarithms

    def parameter(self, parameter: cp.Parameter) -> cp.Parameter:
        return self._logarithms.get(parameter.id, parameter)

    def repairable(
        self, parameters: Any, known: Sequence[cp.Parameter], argument: str, among: str
    ) -> list[cp.Parameter]:
        """Check the user's list. By default it holds all that are not exponents."""
        if parameters is None:
            return [p for p in known if p.id not in self._exponents]
        chosen = check_parameters(parameters, known, argument, among)
        for parameter in chosen:
            if parameter.id in self._exponents:
                raise ValueError(
                    f"Parameter {parameter.name()} is an exponent, which gp=True cannot repair. "
                    f"Leave it out of {argument}."
                )
        return chosen

    def follow_values(self) -> None:
        """Bring the logarithms up to date with the user's Parameters."""
        for parameter in self.original.parameters():
            if self.is_logarithm(parameter) and parameter.value is not None:
                set_unchecked(self.parameter(parameter), np.log(parameter.value))


def check_geometric(problem: cp.Problem) -> None:
    for variable in problem.variables():
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            raise ValueError(
                f"{variable.name()} is an integer variable, which CVXPY takes for a continuous one "
                "in a geometric program. Drop that attribute."
            )
    for part in (problem.objective, *problem.constraints):
        if not part.is_dgp():
            raise ValueError(
                f"The problem is not a geometric program, because of {shorten(part)}. Give its "
                "variables and parameters pos=True and follow the DGP rules, or drop gp=True."
            )


def _logarithm_of(parameter: cp.Parameter) -> cp.Parameter:
    bounds = parameter.bounds and [logarithm(bound) for bound in parameter.bounds]
    twin = cp.Parameter(
        parameter.shape,
        name=parameter.name(),
        symmetric=parameter.attributes["symmetric"],
        bounds=bounds,
    )
    if parameter.value is not None:
        set_unchecked(twin, np.log(parameter.value))
    return twin


def logarithm(values: Any) -> Floats:
    """-inf for a value that is not positive."""
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(values, 0.0))


@dataclass(frozen=True)
class LogGrid(Grid):
    """The logarithms of the values that the caller can store."""

    def round(self, theta: Floats, toward: Floats | float | None = None) -> Floats:
        if not self.epsilon:
            return theta
        with np.errstate(over="ignore"):
            exact = np.exp(theta)
        near = super().round(exact, toward)
        # The exponential of a stored value's logarithm is off by a rounding error of float64.
        on_grid = logarithm(super().round(exact)) == theta
        return np.where(on_grid | (near == exact), theta, logarithm(near))
