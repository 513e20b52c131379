"""The mark that `relax()` leaves on what it makes, so that a report can speak of constraints."""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp

_MARK = "torchrepair_shift"  # an attribute, since CVXPY's reductions go by a leaf's exact type


class Shift(NamedTuple):
    position: int  # in `problem.constraints`
    is_equality: bool


def mark_shift(parameter: cp.Parameter, shift: Shift) -> None:
    setattr(parameter, _MARK, shift)


def shift_of(parameter: cp.Parameter) -> Shift | None:
    return getattr(parameter, _MARK, None)


def mark_relaxed(problem: cp.Problem) -> None:
    setattr(problem, _MARK, True)


def is_relaxed(problem: cp.Problem) -> bool:
    """Whether `relax()` made it, even if it left every constraint hard."""
    return hasattr(problem, _MARK) or any(map(shift_of, problem.parameters()))
