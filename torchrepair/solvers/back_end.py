"""What a back end is: what it can do, how it is told to solve, and what it gives back."""

from __future__ import annotations

import importlib.util
import math
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..conic.arrays import Floats, Indices
from ..conic.data import ConeData, Solution, Status
from ..threads import thread_count

# Solvers read a time limit of zero as no limit at all.
SHORTEST_TIME_LIMIT = 1e-3
# A ray is checked column by column, which takes far more digits than a solver's own test.
RAY_TOL = 1e-13


@dataclass(frozen=True)
class Settings:
    """How to solve."""

    solver: str | None = None  # the back end to try first
    # The default is a hundredth of the certificate's tolerance, so that most points pass at once.
    # None leaves the solver's own tolerances, as `problem.solve()` does.
    accuracy: float | None = 1e-9
    deadline: float = math.inf  # on time.monotonic()
    ray_tol: float | None = None  # an interior-point method's relative tolerance on a Farkas ray
    quickest: bool = False  # show a small program first to the solver that is quickest on it
    start: Solution | None = None  # for each element, if the back end can start warm
    cuda: int | None = None  # the GPU that holds the caller's tensors

    def take(self, index: Indices) -> Settings:
        """For some of the elements."""
        return replace(self, start=self.start.take(index)) if self.start else self

    def with_time_fraction(self, fraction: float) -> Settings:
        return replace(self, deadline=time.monotonic() + fraction * self.seconds_left)

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)


class Algorithm(Enum):
    SIMPLEX = auto()  # gives an exact vertex and no ray; its "infeasible" is seldom wrong
    ACTIVE_SET = auto()  # the same, for a strictly convex QP
    INTERIOR_POINT = auto()  # gives a point that Newton's method can polish, or a dense ray
    FIRST_ORDER = auto()  # is slow to reach the digits that a certificate needs


@dataclass(eq=False)
class BackEnd:
    """The rest of the library asks what a back end can do, and never for its name."""

    name: str  # as `solver=` takes it
    module: str  # that must be installed
    algorithm: Algorithm
    cones: frozenset[str]  # fields of `ConeDims`
    quadratic: bool  # whether it takes P
    solve: Callable[[ConeData, Settings], Solution]
    cvxpy_name: str | None = None  # if every installation of CVXPY has it too
    without_presolve: BackEnd | None = None  # the same solver, if its presolve can be switched off

    @property
    def installed(self) -> bool:
        if self.module in sys.modules:
            return sys.modules[self.module] is not None
        try:
            return importlib.util.find_spec(self.module) is not None
        except ImportError:
            return False


class Answer(NamedTuple):
    """A solver's answer to one program. The sign of y is that of Px + Aᵀy + c = 0, with y ∈ K*."""

    x: Floats
    y: Floats
    status: Status


def solve_each(
    data: ConeData, solve_one: Callable[[int], Answer], *, threaded: bool = True
) -> Solution:
    """Run a solver of single programs over a batch."""
    if not threaded or min(len(data), thread_count()) == 1:
        answers = list(map(solve_one, range(len(data))))
    else:
        with ThreadPoolExecutor(thread_count()) as pool:
            answers = list(pool.map(solve_one, range(len(data))))
    x, y, status = zip(*answers, strict=True)
    return Solution(np.array(x, float), np.array(y, float), np.array(status, int))


class IntegerAnswer(NamedTuple):
    """What a branch-and-bound solver says of one program. Only `bound` is a claim."""

    x: Floats | None = None  # the best point found, which is yet to be checked
    bound: float = -math.inf  # on the objective; infinite if there is no point at all
    out_of_time: bool = False
