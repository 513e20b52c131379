"""What the caller asks of a repair, and the effort that it gets for the problem's size."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from ...certify.residuals import TOLERANCE
from ...conic.data import Structure
from ...frontend.tensors import Grid
from ...solvers import Settings

# Up to this size (`Structure.size`), setting a solve up takes longer than the solve. So a small
# program's starts are solved as one batch, and it can be compiled again for the solver check.
SMALL_SIZE = 2000
STARTS = 4  # of a nonconvex search in a training step, unless the user chooses


@dataclass(frozen=True)
class _Effort:
    # starts = max_starts (tiny_size / size) ** decay, and at least min_starts: 16 up to size 60,
    # where they are nearly free, 4 at size 2,000, and 2 from size 10,000.
    tiny_size: int = 60
    decay: float = 0.4
    max_starts: int = 16
    min_starts: int = 2
    # The total size of the convex repairs of single columns: 100 of a 400 × 40 matrix.
    column_budget: int = 3_500_000
    # The count of rows and variables past which a solver's steps outweigh all else in a layer.
    long_solves: int = 1000
    # The range of `Policy.rtol`, which grows in proportion to the size past `SMALL_SIZE`.
    rtol: tuple[float, float] = (1e-5, 1e-3)
    # Newton's method finishes a layer's repairs, and needs the right constraints to be active.
    layer_rtol: float = 1e-7


_EFFORT = _Effort()


class Purpose(Enum):
    """What a repair is for."""

    RESULT = auto()  # `repair()`: spend solves on a lower bound, and on the cost's last digits
    GRADIENT = auto()  # a layer: smooth in θ0, so with a fixed margin and polished points
    PROBE = auto()  # to learn which margins can be had: any certified repair will do


@dataclass(frozen=True)
class Policy:
    """The defaults are those of `repair()` on a small problem."""

    purpose: Purpose = Purpose.RESULT
    # How many starts a nonconvex search takes.
    starts: int = 1
    # If positive, the search takes more starts until `patience` in a row have gained nothing.
    patience: int = 0
    # How many columns get a convex repair of their own, as starts.
    columns: int = 0
    # Refinement stops once a step would lower the cost by less than `rtol` times the cost.
    rtol: float = _EFFORT.rtol[0]
    # On a large LP, a solver's "infeasible" ends a try, though it proves nothing. And the LP that
    # finds a margin may stall, so a repair should be a vertex that needs none.
    is_large_lp: bool = False
    # With long solves, a layer would rather solve a larger program than two in a row.
    has_long_solves: bool = False


def _by_size(structure: Structure) -> Policy:
    size = structure.size
    starts = round(_EFFORT.max_starts * (_EFFORT.tiny_size / size) ** _EFFORT.decay)
    return Policy(
        starts=min(max(starts, _EFFORT.min_starts), _EFFORT.max_starts),
        columns=_EFFORT.column_budget // (2 * size),  # each has two signs
        rtol=min(_EFFORT.rtol[0] * max(size / SMALL_SIZE, 1), _EFFORT.rtol[1]),
        is_large_lp=structure.is_lp and size > SMALL_SIZE,
        has_long_solves=structure.m + structure.n > _EFFORT.long_solves,
    )


def policy_for_repair(structure: Structure, starts: int | None, *, timed: bool) -> Policy:
    """A time limit is a budget: unless the user sets `starts`, it buys more of them."""
    policy = _by_size(structure)
    if starts:
        return replace(policy, starts=starts)
    return replace(policy, patience=_EFFORT.max_starts * timed)


def policy_without_bound(structure: Structure) -> Policy:
    return replace(_by_size(structure), purpose=Purpose.PROBE)


def policy_for_layer(structure: Structure, starts: int) -> Policy:
    policy = _by_size(structure)
    return replace(policy, purpose=Purpose.GRADIENT, starts=starts, rtol=_EFFORT.layer_rtol)


@dataclass(frozen=True)
class Options:
    settings: Settings
    policy: Policy
    tol: float = TOLERANCE
    margin: float = 0.0
    seed: int = 0
    grid: Grid = field(default_factory=Grid)
    tick: Callable[[], object] = lambda: None  # called after each piece of work
