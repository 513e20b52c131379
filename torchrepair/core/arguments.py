"""Checks of the numeric arguments that several public functions share."""

import math
import numbers
import time
from typing import Any

# Below this range float64 cannot meet a tolerance, and above it a certificate would mean little.
_TOL_RANGE = 1e-13, 1e-3


def check_number(
    name: str, value: Any, low: float, high: float = math.inf, *, integer: bool = False
) -> None:
    kind: Any = numbers.Integral if integer else numbers.Real
    if not isinstance(value, kind) or not low <= value <= high or math.isinf(value):
        span = f"at least {low}" if math.isinf(high) else f"from {low} to {high}"
        raise ValueError(
            f"{name}={value!r} is not allowed. Give {'an integer' if integer else 'a number'}, "
            f"{span}."
        )


def check_tol(tol: float) -> None:
    check_number("tol", tol, *_TOL_RANGE)


def deadline_after(time_limit: float | None) -> float:
    if time_limit is None or time_limit == math.inf:
        return math.inf
    check_number("time_limit", time_limit, 0)
    return time.monotonic() + time_limit
