"""`relax()`: parameters for a model that was written without them."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds

from .core.text import shorten
from .frontend.checks import check_problem
from .frontend.cvxpy_state import using_cvxpy
from .results.report import constraint_name


def relax(
    problem: cp.Problem, constraints: Sequence[cp.Constraint] | None = None
) -> tuple[cp.Problem, list[cp.Parameter]]:
    """A copy of the problem with a zero-valued shift on each chosen constraint, and the shifts.

    `repair(*relax(problem))` then tells how far each constraint must give. `a <= b` becomes
    `a <= b + shift` (and `a >= b`, `a + shift >= b`), `a == b` becomes `a == b + shift`, and a
    cone constraint moves by its shift toward the inside of the cone: `X + shift * I >> 0`.

    Args:
        problem: A CVXPY problem. The copy shares its variables.
        constraints: Those that may give; by default, all. The others stay hard.
    """
    check_problem(problem)
    if constraints is None:
        constraints = problem.constraints
    chosen = [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)
    position = {id(c): k for k, c in reversed(list(enumerate(problem.constraints)))}
    shifted: dict[int, tuple[cp.Constraint, cp.Parameter]] = {}
    with using_cvxpy():
        for constraint in chosen:
            if id(constraint) not in position:
                raise ValueError(
                    f"constraints holds {shorten(constraint)}, which is not in "
                    "problem.constraints. "
                    "Pass the very objects that the problem was built from."
                )
            if id(constraint) not in shifted:
                shifted[id(constraint)] = _shift(
                    constraint, constraint_name(constraint, position[id(constraint)])
                )
        relaxed = [shifted[id(c)][0] if id(c) in shifted else c for c in problem.constraints]
        return cp.Problem(problem.objective, relaxed), [shift for _, shift in shifted.values()]


def _shift(constraint: cp.Constraint, name: str) -> tuple[cp.Constraint, cp.Parameter]:
    args = constraint.args
    if isinstance(constraint, kinds.PSD):
        shape = args[0].shape[:-2]
    elif isinstance(constraint, kinds.PowConeND):
        shape = args[1].shape
    else:
        shape = (
            constraint.expr.shape
            if isinstance(constraint, kinds.Inequality | kinds.Equality)
            else args[0].shape
        )
    shift = cp.Parameter(shape, name=name, value=np.zeros(shape))
    match constraint:
        case kinds.Inequality() | kinds.Equality():
            new = type(constraint)(args[0], args[1] + shift)
        case kinds.Zero() | kinds.NonPos():
            new = type(constraint)(args[0] - shift)
        case kinds.NonNeg():
            new = kinds.NonNeg(args[0] + shift)
        case kinds.SOC():
            new = kinds.SOC(args[0] + shift, args[1], constraint.axis)
        case kinds.PSD():
            diagonal = cp.reshape(shift, (*shape, 1, 1), order="C") if shape else shift
            new = kinds.PSD(args[0] + cp.multiply(diagonal, np.eye(args[0].shape[-1])))
        case kinds.ExpCone():
            new = kinds.ExpCone(args[0] - shift, args[1] + shift, args[2] + shift)
        case kinds.PowCone3D():
            new = kinds.PowCone3D(args[0] + shift, args[1] + shift, args[2], constraint.alpha)
        case kinds.PowConeND():
            new = kinds.PowConeND(
                args[0]
                + (
                    cp.reshape(shift, (-1, 1), order="C")
                    if args[0].ndim > 1 and constraint.axis
                    else shift
                ),
                args[1],
                constraint.alpha,
                constraint.axis,
            )
        case _:
            raise TypeError(
                f"A {type(constraint).__name__} cannot be relaxed ({name}). Leave it out of "
                "`constraints`."
            )
    new.label = constraint.label
    return new, shift
