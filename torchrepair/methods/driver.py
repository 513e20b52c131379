"""The driver, which runs a list of methods; and the methods that every caller's list has."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..conic.arrays import Indices, Mask
from ..log import log
from .convex.exact import impossibility
from .inside.incumbent import Incumbent
from .least import best_objective_search, convex_search, plainest_search
from .nonconvex.search import nonconvex_search
from .problem.problem import RepairProblem
from .sparse import sparse_search

State = TypeVar("State")


@dataclass(frozen=True)
class Method(Generic[State]):
    """One way to improve what is known of a batch: its certified repairs, or its lower bounds."""

    name: str
    applies: Callable[[State], Mask]  # marks the elements that it should work on
    run: Callable[[State, Indices], None]


def drive(methods: Iterable[Method[State]], state: State) -> State:
    """Run each method in turn, on the elements that it applies to."""
    for method in methods:
        if len(index := method.applies(state).nonzero()[0]):
            log.debug("method: %s, on %d elements", method.name, len(index))
            method.run(state, index)
    return state


class Search:
    """A batch of repair problems, and the best that has been certified for each."""

    def __init__(self, problem: RepairProblem) -> None:
        self.problem = problem
        self.found = Incumbent(problem)
        self.is_searched = False  # by a method that proposes repairs

    def unrepaired(self) -> Mask:
        """Marks the elements that have no repair, and that no ray shows to have none."""
        return ~self.found.best.ok & ~self.found.bound.is_infinite


def proposer(
    name: str,
    suits: Callable[[RepairProblem], object],
    propose: Callable[[RepairProblem], Incumbent],
) -> Method[Search]:
    """A method that searches for repairs. Of several in a list, the first that suits is run."""

    def applies(state: Search) -> Mask:
        problem = state.problem
        can_run = not state.is_searched and problem.settings.seconds_left > 0
        return state.unrepaired() & (can_run and bool(suits(problem)))

    def run(state: Search, _: Indices) -> None:
        state.found = propose(state.problem)
        state.is_searched = True

    return Method(name, applies, run)


def _seek_ray(state: Search, index: Indices) -> None:
    bound = impossibility(state.problem.take(index))
    state.found.bound = state.found.bound.joined(bound, index)


NOTHING_FREE = proposer("none, as nothing may change", lambda each: not len(each.free), Incumbent)
SPARSE = proposer("sparse", lambda each: each.cost.counted.any(), sparse_search)
CONVEX = proposer("convex", lambda each: each.is_convex, convex_search)
PLAINEST = proposer("convex", lambda each: each.is_convex, plainest_search)
BEST_OBJECTIVE = proposer("convex", lambda each: each.is_convex, best_objective_search)
NONCONVEX = proposer("nonconvex", lambda each: not each.is_convex, nonconvex_search)
PROPOSERS = NOTHING_FREE, SPARSE, CONVEX, NONCONVEX
FARKAS = Method[Search](
    "a Farkas ray that rules out any repair",
    lambda state: state.unrepaired() & (state.problem.settings.seconds_left > 0),
    _seek_ray,
)


def search(problem: RepairProblem, methods: Iterable[Method[Search]] = PROPOSERS) -> Incumbent:
    """The best certified repair of each element."""
    return drive(methods, Search(problem)).found
