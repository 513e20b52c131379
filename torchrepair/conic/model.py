"""A user's problem and the parameters that make up θ: checked, and compiled once."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from ..solvers import Array, Structure
from . import canonical
from .layout import Layout, current_theta, freeze, layouts_of
from .program import ConeProgram
from .size import MAX_SIZE


def shorten(text: object, width: int = 70) -> str:
    """One line of at most `width` characters."""
    line = " ".join(str(text).split())
    return line if len(line) <= width else f"{line[: width * 2 // 3 - 1]}…{line[-(width // 3) :]}"


def check_problem(problem: cp.Problem) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}.")
    for variable in problem.variables():
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            raise ValueError(
                f"Variable {variable.name()} is integer or boolean, so the problem is not convex. "
                "Drop that attribute to work on the continuous relaxation."
            )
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


class Model:
    """The other parameters act as constants, at whatever value they have when it is used."""

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Any,
        *,
        quadratic: bool = True,
        reused: bool = False,
        max_size: float = MAX_SIZE,
    ) -> None:
        """`quadratic` keeps P rather than moving it into a cone. `reused` keeps the other
        parameters symbolic where DPP allows, so that new values need no new compilation."""
        with canonical.cvxpy_turn():
            check_problem(problem)
            known = problem.parameters()
            self.parameters = check_parameters(
                known if parameters is None else parameters, known, "parameters", "the problem"
            )
            self.problem, self.quadratic, self.max_size = problem, quadratic, max_size
            self.layouts = layouts_of(self.parameters)
            chosen = {p.id for p in self.parameters}
            others = [p for p in known if p.id not in chosen]
            for parameter in known:
                if chosen and isinstance(parameter, cp.CallbackParam):
                    raise ValueError(
                        f"Parameter {parameter.name()} is a CallbackParam, which may depend on the "
                        "others unseen. Write it as an expression of them, or as a plain Parameter."
                    )
            for parameter in self.parameters:
                if parameter.attributes["integer"] or parameter.attributes["boolean"]:
                    raise ValueError(
                        f"Parameter {parameter.name()} is integer or boolean, but changes are "
                        "continuous. Drop that attribute, or leave it out of `parameters`."
                    )
            frozen = self._must_freeze(others) if reused else others
            frozen_ids = {p.id for p in frozen}
            self._frozen = layouts_of(frozen)
            self._live = layouts_of([p for p in others if p.id not in frozen_ids])
            self._compiled: tuple[Array, canonical.Canonical] | None = None
            self._current: tuple[Array, ConeProgram] | None = None
        self.compiled()

    def _must_freeze(self, others: list[cp.Parameter]) -> list[cp.Parameter]:
        if canonical.is_dpp(self.problem, self.quadratic):
            return []
        frozen = list(others)
        for candidate in others:
            rest = [p for p in frozen if p is not candidate]
            if canonical.is_dpp(freeze(self.problem, rest), self.quadratic):
                frozen = rest
        return frozen

    def compiled(self) -> canonical.Canonical:
        """Compiles again only if a parameter that had to be frozen has a new value."""
        with canonical.LOCK:
            frozen = current_theta(self._frozen)
            if self._compiled is None or not np.array_equal(frozen, self._compiled[0]):
                self._compiled, self._current = (frozen, self._compile(frozen)), None
            return self._compiled[1]

    def _compile(self, frozen: Array) -> canonical.Canonical:
        with canonical.cvxpy_turn():
            values = {lay.parameter.id: lay.value(frozen[lay.slice]) for lay in self._frozen}
            problem = canonical.substitute(self.problem, values)
            self._check_rules(problem)
            symbolic = [*self.parameters, *(layout.parameter for layout in self._live)]
            return canonical.canonicalize(problem, symbolic, self.quadratic, self.max_size)

    def _check_rules(self, problem: cp.Problem) -> None:
        if not problem.is_dcp():
            raise ValueError(
                f"The problem is not DCP, because of {shorten(canonical.culprit(problem, False))}. "
                "Rewrite that expression by CVXPY's rules for convexity."
            )
        if not canonical.is_dpp(problem, self.quadratic):
            raise ValueError(
                f"The problem is not DPP, because of {shorten(canonical.culprit(problem, True))}. "
                "Leave a parameter of that expression out of `parameters`, so that it acts as a "
                "constant, or give the product or quotient a Parameter of its own."
            )
        if canonical.division_by_zero(problem) is not None:
            # The user's own problem shows a held parameter by name, not by value.
            quotient = canonical.division_by_zero(self.problem)
            raise ValueError(
                f"{shorten(quotient)} divides by zero. Give the divisor another value, or "
                "multiply through by it."
            )

    @property
    def structure(self) -> Structure:
        return self.compiled().structure

    def program(self) -> ConeProgram:
        with canonical.LOCK:
            compiled, live = self.compiled(), current_theta(self._live)
            if self._current is None or not np.array_equal(live, self._current[0]):
                self._current = live, ConeProgram(compiled, live)
            return self._current[1]

    def fault(self, theta: Array) -> str:
        """Why the program at this θ holds a value that is not finite."""
        named = [(layout, theta[layout.slice]) for layout in self.layouts]
        named += [(layout, layout.current()) for layout in (*self._live, *self._frozen)]
        for layout, values in named:
            if np.isnan(values).any():
                return f"Parameter {layout.name} holds NaN. Give it numbers."
        names = [layout.name for layout, values in named if np.isinf(values).any()]
        where = f"Parameter {' or '.join(names)}" if names else "A constant in the problem"
        return (
            f"{where} is not finite where it must be. Only the loose side of an inequality may be "
            "infinite (x <= inf); use finite numbers elsewhere."
        )

    def twin(self) -> tuple[cp.Problem, list[Layout]]:
        """A copy of the problem with Parameters of its own for θ, which are free to be set."""
        with canonical.cvxpy_turn():
            twins = {p.id: cp.Parameter(p.shape, **p.attributes) for p in self.parameters}
            return canonical.substitute(self.problem, twins), layouts_of(list(twins.values()))

    def __deepcopy__(self, memo: dict) -> Model:
        return self  # a copied module goes on following the user's Parameters

    def __setstate__(self, state: dict) -> None:
        self.__dict__.update(state)
        canonical.reserve_ids(self.problem)
