"""`relax()`: parameters for a model that was written without them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds

from .frontend.checks import check_problem
from .frontend.cvxpy_state import using_cvxpy
from .frontend.expressions import Shift, mark_relaxed, mark_shift
from .frontend.geometric import check_geometric
from .text import constraint_name, shorten


def relax(
    problem: cp.Problem,
    constraints: Sequence[cp.Constraint] | None = None,
    *,
    hard: Sequence[cp.Constraint] | str | None = None,
    gp: bool = False,
) -> tuple[cp.Problem, list[cp.Parameter]]:
    """A copy of the problem with a zero-valued shift on each chosen constraint, and the shifts.

    `repair(*relax(problem))` then tells how far each constraint must give. `a <= b` becomes
    `a <= b + shift` (and `a >= b`, `a + shift >= b`), `a == b` becomes `a == b + shift`, and a
    cone constraint moves by its shift toward the inside of the cone: `X + shift * I >> 0`.

    Args:
        problem: A CVXPY problem. The copy shares its variables.
        constraints: Those that may give; by default, all. The others stay hard.
        hard: Those that may not give after all, or "equalities" for every equality.
        gp: Whether the problem is a geometric program. Each constraint then gets a factor that
            starts at 1, as in `a <= b * factor`.
    """
    check_problem(problem)
    position = {id(c): k for k, c in reversed(list(enumerate(problem.constraints)))}
    if isinstance(hard, str):
        if hard != "equalities":
            raise ValueError(
                f"hard={hard!r} is unknown. Pass a list of constraints, or 'equalities'."
            )
        hard = [c for c in problem.constraints if _is_equality(c)]
    chosen = _own(
        problem.constraints if constraints is None else constraints, position, "constraints"
    )
    kept_hard = _own(() if hard is None else hard, position, "hard")
    relaxed = {}
    shifts = []
    with using_cvxpy():
        _check_gp(problem, gp=gp)
        for key, constraint in chosen.items():
            # A FiniteSet is a variable's type in all but name, and stays as its attributes do.
            if key not in kept_hard and not (
                constraints is None and isinstance(constraint, kinds.FiniteSet)
            ):
                name = constraint_name(constraint, position[key])
                relaxed[key], shift = (_scale if gp else _shift)(constraint, name)
                relaxed[key].label = constraint.label
                mark_shift(shift, Shift(position[key], _is_equality(constraint)))
                shifts.append(shift)
        copy = cp.Problem(problem.objective, [relaxed.get(id(c), c) for c in problem.constraints])
    mark_relaxed(copy)
    return copy, shifts


def _is_equality(constraint: cp.Constraint) -> bool:
    return isinstance(constraint, kinds.Equality | kinds.Zero)


def _own(constraints: Any, position: dict[int, int], argument: str) -> dict[int, cp.Constraint]:
    """Check the user's list, and key it by identity."""
    listed = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    for constraint in listed:
        if id(constraint) not in position:
            raise ValueError(
                f"{argument} holds {shorten(constraint)}, which is not in problem.constraints. "
                "Pass the very objects that the problem was built from."
            )
    return {id(constraint): constraint for constraint in listed}


def _check_gp(problem: cp.Problem, *, gp: bool) -> None:
    if gp:
        check_geometric(problem)
    elif not problem.is_dcp() and problem.is_dgp():
        raise ValueError("The problem is not DCP, but it is a geometric program. Pass gp=True.")


def _scale(constraint: cp.Constraint, name: str) -> tuple[cp.Constraint, cp.Parameter]:
    if not isinstance(constraint, kinds.Inequality | kinds.Equality):
        raise _cannot_relax(constraint, name)
    factor = cp.Parameter(constraint.shape, name=name, pos=True, value=np.ones(constraint.shape))
    return type(constraint)(constraint.args[0], cp.multiply(constraint.args[1], factor)), factor


def _cannot_relax(constraint: cp.Constraint, name: str) -> TypeError:
    return TypeError(
        f"A {type(constraint).__name__} cannot be relaxed ({name}). List it in `hard`."
    )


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
    is_complex = _is_equality(constraint) and any(arg.is_complex() for arg in args)
    shift = cp.Parameter(shape, name=name, value=np.zeros(shape), complex=is_complex)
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
            raise _cannot_relax(constraint, name)
    return new, shift
