"""Refuse a problem or a list of parameters that we cannot take, naming the culprit and the cure."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import cvxpy as cp

from ..text import shorten
from .canonical import Canonical
from .expressions import inside_perspective


def check_problem(problem: cp.Problem) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}.")
    for leaf in (*problem.variables(), *problem.parameters()):
        if leaf.is_complex():
            _check_complex(leaf)
    if hidden := inside_perspective(problem):
        raise ValueError(
            f"Parameter {hidden[0].name()} is inside a perspective, where CVXPY does not track it. "
            f"Write {hidden[0].name()}.value there, or a variable that a constraint sets to it."
        )


def _check_complex(leaf: cp.Variable | cp.Parameter) -> None:
    """CVXPY drops most attributes when it splits a complex leaf into its parts."""
    name = f"{type(leaf).__name__} {shorten(leaf.name())}"
    given = {
        key for key, value in leaf.attributes.items() if value is not None and value is not False
    }
    kept = {"complex", "imag"} if leaf.is_imag() else {"complex", "hermitian", "PSD", "NSD"}
    if isinstance(leaf, cp.Parameter):
        kept |= {"symmetric", "diag", "sparsity"}  # a Layout keeps these
    if lost := sorted(given - kept):
        raise ValueError(
            f"{name} is complex, and CVXPY then ignores its attribute {lost[0]}. Drop the "
            "attribute, and state it as a constraint."
        )
    if leaf.is_hermitian() and leaf.ndim > 2:
        raise ValueError(
            f"{name} is a stack of Hermitian matrices, which CVXPY cannot compile. Use one "
            f"{type(leaf).__name__} for each matrix."
        )


def check_readable(problem: cp.Problem, canonical: Canonical, variables: Iterable[Any]) -> None:
    """Whether the cone program's solution holds each of a layer's `variables`."""
    owners = {v.id: c for c in problem.constraints for v in c.dual_variables}
    for variable in variables:
        key: Any = getattr(variable, "id", None)
        if key in canonical.readouts:
            continue
        if key in owners:
            raise ValueError(
                f"variables holds a dual variable of {shorten(owners[key])}, which CVXPY rewrites "
                "in a form that does not have it. Remove it, or write that constraint with "
                "real equations, inequalities and cones."
            )
        raise ValueError(
            f"variables holds {shorten(variable)}, which is neither one of problem.variables() "
            "nor one of a constraint's dual_variables. Remove it."
        )


def check_parameters(
    parameters: Any, known: Sequence[cp.Parameter], argument: str, among: str
) -> list[cp.Parameter]:
    """A list of distinct Parameters, all of them in `known`. None stands for all."""
    if parameters is None:
        parameters = known
    single = isinstance(parameters, cp.Expression) or not isinstance(parameters, Iterable)
    parameters = [parameters] if single else list(parameters)
    ids = {p.id for p in known}
    seen = set()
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
        if parameter.ndim > 2 and parameter._has_dim_reducing_attr and parameter.sparse_idx is None:
            raise ValueError(
                f"Parameter {name} is a stack of symmetric or diagonal matrices, which CVXPY "
                "cannot compile. Use one Parameter for each matrix."
            )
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
