"""How much effort a repair gets, and how it is spent, by the problem's size and by who calls.

What the caller asks of a repair.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache

from ...certify.residuals import TOLERANCE
from ...conic.data import Structure
from ...frontend.tensors import Grid
from ...solvers import Settings


@dataclass(frozen=True)
class _Effort:
    """A program's size is the number of its stored values and rows."""

    # Up to this size, starts are solved as one batch and are nearly free, so there are the most.
    tiny: int = 60
    most_starts: int = 16
    # Their number then falls as this power of the size: to 4 at 2,000, and to this few at 10,000.
    decay: float = 0.4
    fewest_starts: int = 2
    # The convex repairs of single columns may have this size in all: 100 of a 400 × 40 matrix.
    column_budget: int = 3_500_000
    # Past this size, a solve takes longer than setting it up, so nothing is gained by batching.
    batched: int = 2000
    # With more rows and variables, a solver's steps outweigh all else that a layer does.
    long_solves: int = 1000
    # The least gain worth a step grows in proportion from there, between these shares of the cost.
    least_gain: tuple[float, float] = (1e-5, 1e-3)
    # Newton's method finishes a layer's repairs, and needs the right constraints to be binding.
    layer_least_gain: float = 1e-7


_EFFORT = _Effort()

STARTS = 4  # of a nonconvex search in a training step, unless the user chooses


@dataclass(frozen=True)
class Policy:
    """The defaults are those of `repair()` on a small problem."""

    # How many starts a nonconvex search takes.
    starts: int = 1
    # If positive, it goes on for as long as there is time and the last so many starts have gained.
    patience: int = 0
    # How many columns get a convex repair of their own, as starts.
    columns: int = 0
    # Refinement stops once a step would gain less than this share of the cost.
    least_gain: float = _EFFORT.least_gain[0]
    # Refine the starts together, on an interior-point solver. If not, they go one by one, and
    # their LPs to a simplex method.
    batched: bool = True
    # Then a solver's "infeasible" is taken as the end of a try, though it proves nothing. And the
    # LP that finds a margin may stall, so a repair should be a vertex that needs none.
    is_large_lp: bool = False
    # Then a layer would rather solve a larger program than wait for two solves in a row.
    has_long_solves: bool = False
    # Spend solves on a lower bound, and on the last digits of a cost that is only approached.
    thorough: bool = True
    # Make the repair a smooth function of θ0: a fixed margin, and points at rounding error.
    differentiable: bool = False


def _by_size(structure: Structure) -> Policy:
    return _of_sizes(structure.size, structure.m + structure.n, is_lp=structure.is_lp)


@lru_cache  # a layer asks at every call
def _of_sizes(size: int, unknowns: int, *, is_lp: bool) -> Policy:
    effort = _EFFORT
    starts = round(effort.most_starts * (effort.tiny / size) ** effort.decay)
    small = size <= effort.batched
    return Policy(
        starts=min(max(starts, effort.fewest_starts), effort.most_starts),
        columns=effort.column_budget // (2 * size),  # each has two signs
        least_gain=min(effort.least_gain[0] * max(size / effort.batched, 1), effort.least_gain[1]),
        batched=small,
        is_large_lp=is_lp and not small,
        has_long_solves=unknowns > effort.long_solves,
    )


def policy_for_repair(structure: Structure, starts: int | None, *, timed: bool) -> Policy:
    """A time limit is a budget: it lifts the limits that stand in for one."""
    policy = _by_size(structure)
    if starts:
        return replace(policy, starts=starts)
    return replace(policy, patience=_EFFORT.most_starts * timed)


def policy_without_bound(structure: Structure) -> Policy:
    return replace(_by_size(structure), thorough=False)


def policy_for_layer(structure: Structure, starts: int) -> Policy:
    return _for_layer(_by_size(structure), starts)


@lru_cache
def _for_layer(policy: Policy, starts: int) -> Policy:
    return replace(
        policy,
        thorough=False,
        starts=starts,
        least_gain=_EFFORT.layer_least_gain,
        differentiable=True,
    )


@dataclass(frozen=True)
class Options:
    settings: Settings
    policy: Policy
    tol: float = TOLERANCE
    margin: float = 0.0
    seed: int = 0
    grid: Grid = field(default_factory=Grid)
    tick: Callable[[], object] = lambda: None  # called after each piece of work
