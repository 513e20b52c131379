"""What a method proposes, before the step inside and the certificate."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from ...conic.arrays import Floats, Indices, Mask
from ...conic.data import Solution
from ...conic.systems import Points


@dataclass(frozen=True)
class Step:
    """One step of a search that minimizes lam * cost + t."""

    method: str
    t: float  # t* for "penalty"; for "refine", the constraints' violation in scaled units
    cost: float
    lam: float


class SolvedSubproblem(NamedTuple):
    """The exact method's subproblem, kept so that a gradient need not solve it again."""

    size: Floats  # (B,); see `Subproblem`
    true_weights: Mask
    solution: Solution

    def take(self, index: Indices) -> SolvedSubproblem:
        return SolvedSubproblem(
            self.size[index], self.true_weights[index], self.solution.take(index)
        )


@dataclass
class Proposal:
    """Values of θ on the boundary of the solvable set, not yet certified."""

    theta: Floats  # (B, k)
    found: Mask  # (B,)
    points: Points  # the feasible point of each system that was considered
    exact: bool = False  # a vertex or a polished point, which may need no margin
    solved: SolvedSubproblem | None = None

    def take(self, index: Indices) -> Proposal:
        points = {system: point[index] for system, point in self.points.items()}
        return Proposal(self.theta[index], self.found[index], points, self.exact)


class BranchAndBound(Enum):
    """What became of a search by branch and bound."""

    RAN = auto()
    NO_SUCH_CONE = auto()
    NOT_DPP = auto()
