"""What is known of a region of inputs, at some weights."""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

from torch import Tensor


class Obstacle(Enum):
    COUNTEREXAMPLES = auto()
    HOPELESS = auto()  # a counterexample that no weights can mend
    NO_BOUNDS = auto()  # for an operation of the model
    NO_INTERIOR = auto()  # in a system that the outputs do not reach
    NO_ROOM = auto()  # some cells fail, however small they are
    TOO_MANY_CELLS = auto()
    OUT_OF_TIME = auto()


class RegionCoverage(NamedTuple):
    obstacle: Obstacle | None  # None only if every cell has passed
    share: float = 0.0  # of the volume that is proved
    cells: int = 0  # of a whole proof, or that were tried
    operation: str = ""  # that has no bounds
    unsolvable: Tensor | None = None  # an input of the region that is known to be
    is_broken: bool = False  # whether the outputs there are not numbers
