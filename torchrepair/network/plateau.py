"""A search along a line on which the slope tells nothing, as behind a saturated sigmoid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class _Rules:
    # A step of 1 moves the argument of the saturated function by about 1. These are tried.
    steps: tuple[float, ...] = tuple(2.0**k for k in range(-10, 21))
    # One must remove this share of the shortfall.
    least_gain: float = 0.1
    # It is then shortened, to a part in a thousand, for as long as that loses under this share.
    bisections: int = 10
    lost_share: float = 1e-3


_RULES = _Rules()


def way_off_plateau(left: Callable[[float], float]) -> float | None:
    """The shortest step that leaves about the least shortfall. None if no step helps."""
    needed = left(0.0)
    found = {}
    for step in _RULES.steps:
        found[step] = left(step)
        if not found[step]:
            break
    if not (least := min(found.values())) < (1 - _RULES.least_gain) * needed:
        return None
    enough = least * (1 + _RULES.lost_share)
    high = next(step for step, violation in found.items() if violation <= enough)
    low = high / 2
    for _ in range(_RULES.bisections):
        middle = (low + high) / 2
        low, high = (low, middle) if left(middle) <= enough else (middle, high)
    return high
