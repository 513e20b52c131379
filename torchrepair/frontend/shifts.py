"""The mark that `relax()` leaves on its Parameters, so that a report can speak of constraints."""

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
