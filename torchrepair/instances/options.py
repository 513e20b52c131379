"""What the caller asks of a repair."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

from ..certify.residuals import TOLERANCE
from ..core.arrays import Floats
from ..frontend.grid import Grid
from ..solvers import Settings
from .policy import Policy


class Verdict(Enum):
    """What the user's own `problem.solve()` would make of a repair."""

    ACCEPTED = auto()
    DEFAULT_SOLVER_FAILS = auto()  # the promised solver says "optimal"; CVXPY's default does not
    REFUSED = auto()


@dataclass(frozen=True)
class Options:
    settings: Settings
    policy: Policy
    tol: float = TOLERANCE
    margin: float = 0.0
    seed: int = 0
    grid: Grid = field(default_factory=Grid)
    plain_solve: Callable[[Floats], Verdict] | None = None  # if one is promised to work
    strict: bool = False  # in its place: a repair must be solvable by more than `tol`
    tick: Callable[[], object] = lambda: None  # called after each piece of work
