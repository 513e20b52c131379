"""Refuse a problem or a list of parameters that we cannot take, naming the culprit and the cure."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import cvxpy as cp

from ..core.text import shorten
from .canonical import Canonical


def check_problem(problem: cp.Problem) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}.")
    for leaf in (*problem.variables(), *problem.parameters(), *problem.constants()):
        if leaf.is_complex():
            raise ValueError(
                f"{type(leaf).__name__} {shorten(leaf.name())} is complex. "
                "Model its real and imaginary parts separately."
            )


def check_parameters(
    parameters: Any, known: Iterable[cp.Parameter], argument: str, among: str
) -> list[cp.Parameter]:
    """A list of distinct Parameters, all of them in `known`."""
    single = isinstance(parameters, cp.Expression) or not isinstance(parameters, Iterable)
    parameters = [parameters] if single else list(parameters)
    ids, seen = {p.id for p in known}, set()
    for k, parameter in enumerate(parameters):
        if not isinstance(parameter, cp.Parameter):
            raise TypeError(
                f"{argument}[{k}] is {shorten(parameter)} ({type(parameter).__name__}), not a "
                "cvxpy.Parameter. Pass the Parameter objects themselves."
            )
        name = parameter.name()
        if parameter.id not in ids:
            raise ValueError(f"Parameter {name} is not in {among}. Remove it from {argument}.")
        if parameter.id in seen:
            raise ValueError(f"Parameter {name} is in {argument} twice. List it once.")
        seen.add(parameter.id)
    return parameters


def refuse_integers(problem: cp.Problem, canonical: Canonical, who: str) -> None:
    """For whatever needs a gradient, which a problem with integer variables does not have."""
    if canonical.integer.any():
        names = [
            v.name()
            for v in problem.variables()
            if v.attributes["integer"] or v.attributes["boolean"]
        ]
        what = (
            f"Variable {names[0]} is integer or boolean" if names else "The problem has a FiniteSet"
        )
        raise ValueError(
            f"{what}, so its solution jumps, and {who} would have no gradient. Use the continuous "
            "relaxation: write bounds=[0, 1] in place of boolean=True, and drop integer=True but "
            "keep any bounds. repair() and diagnose() take the problem as it is."
        )
