"""A search along a line on which the slope tells nothing, as behind a saturated sigmoid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class _Rules:
    # The steps that are tried. A step of 1 moves the saturated function's argument by about 1.
    steps: tuple[float, ...] = tuple(2.0**k for k in range(-10, 21))
    # A step must remove `min_gain` of the violation.
    min_gain: float = 0.1
    # Bisection then shortens the step, while the violation stays within `rtol` of the least.
    bisections: int = 10
    rtol: float = 1e-3


_RULES = _Rules()


def step_off_plateau(violation_at: Callable[[float], float]) -> float | None:
    """The shortest step that leaves about the least violation. None if no step helps."""
    needed = violation_at(0.0)
    found = {}
    for step in _RULES.steps:
        found[step] = violation_at(step)
        if not found[step]:
            break
    if not (least := min(found.values())) < (1 - _RULES.min_gain) * needed:
        return None
    enough = least * (1 + _RULES.rtol)
    high = next(step for step, violation in found.items() if violation <= enough)
    low = high / 2
    for _ in range(_RULES.bisections):
        middle = (low + high) / 2
        low, high = (low, middle) if violation_at(middle) <= enough else (middle, high)
    return high
