"""What the caller asks of a repair."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from ..certify.residuals import TOLERANCE
from ..frontend.grid import Grid
from ..solvers import Settings
from .policy import Policy


@dataclass(frozen=True)
class Options:
    settings: Settings
    policy: Policy
    tol: float = TOLERANCE
    margin: float = 0.0
    seed: int = 0
    grid: Grid = field(default_factory=Grid)
    tick: Callable[[], object] = lambda: None  # called after each piece of work
