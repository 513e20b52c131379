"""Few entries that repair linear rows, by Chinneck's heuristic of 2001 and a local search.

The heuristic solves the elastic LP, makes one of its dearest changes free of charge, and repeats
until nothing is paid. The local search charges for some of those entries again, and lets the
heuristic finish from there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...conic.arrays import Floats, Indices, Mask, divisor, no_indices
from ...solvers.simplex import ElasticLP, ElasticRows
from ..problem.problem import RepairProblem
from ..problem.subproblem import Subproblem


class Counting:
    """One element's L0 repair of linear rows. All arrays are over the free coordinates.

    Attributes:
        rows: In which d is the change of each coordinate, in its own unit.
        counts: What each adds to the count. A complex entry is paid for by its real part.
        costless: Marks those whose weight is zero.
    """

    def __init__(self, problem: RepairProblem) -> None:
        self.problem = problem
        self.rows = _rows(problem)
        self.pairs = problem.cost.pairs.among(problem.free.index)
        self.costless = problem.free_weight[0] == 0
        self.counts = problem.cost.copies[problem.free.index] * ~self.costless
        self.counts[self.pairs.imag] = 0

    def count(self, changed: Mask) -> float:
        return float(self.counts @ self.pairs.whole(changed))


def _rows(problem: RepairProblem) -> ElasticRows:
    sub = Subproblem(problem, problem.typical_objective(1.0))
    for system in problem.systems:
        sub.add_system(system)
    data = sub.builder.build()
    A = data.structure.A.csc(data.A[0])
    # The other rows are the surrogate's.
    rows = [each.rows for each in sub.systems.values()] + [each.rows for each in sub.limits]
    kept = np.unique(sub.builder.position[np.concatenate([no_indices(), *rows])])
    equations = int((kept < data.structure.dims.zero).sum())
    points = np.concatenate([no_indices(), *(placed.p for placed in sub.systems.values())])
    A = A[kept]
    return ElasticRows(A[:, points], A[:, sub.up], data.b[0, kept], equations)


@dataclass(frozen=True)
class _Effort:
    # In the units of `ElasticLP.work`: about 15 seconds.
    work: float = 8e9
    # The fraction of `work` that each start plans to take at most.
    start_fraction: float = 0.2
    # How many of the dearest changes are tried; the one that lowers the cost most is made free.
    candidates: int = 7
    # The largest fraction of the changes that is made free at once, if there is no work to spare.
    largest_batch: float = 0.2
    # The local search ends after min(`patience`, `patience_each` × count) tries without a gain.
    patience_each: int = 10
    patience: int = 300
    # The σ of the log-normal factors by which a try picks entries, and multiplies their prices.
    noise: float = 1.0


_EFFORT = _Effort()
# In scaled units, a smaller change is within the solver's accuracy.
_NO_CHANGE = 1e-9
# The largest ratio between a price and the median one, so that the solver sees them all.
_PRICE_RANGE = 1e4


@dataclass(frozen=True)
class _Repair:
    count: float
    change: Floats  # in size, and zero where there is none
    price: Floats  # under which it was found


def few_entries(counting: Counting) -> Mask | None:
    """Marks free coordinates whose change is enough. None, if the solver fails."""
    search = _Search(counting)
    nothing = np.zeros_like(counting.costless)
    starts = [
        search.descend(price, nothing, _EFFORT.start_fraction * _EFFORT.work, _EFFORT.candidates)
        for price in _prices(counting)
    ]
    if not (found := [start for start in starts if start]):
        return None
    return search.improved(min(found, key=lambda start: start.count)).change > 0


def _prices(counting: Counting) -> list[Floats]:
    """The heuristic depends on the rows' units. So it starts under the user's weights, which thus
    win a tie, and then under prices that the user's units have no bearing on."""
    problem = counting.problem
    A, S, b, _ = counting.rows
    S = abs(S)
    own = problem.free_weight[0] * problem.free.unit[0]
    by_side = S.T @ abs(b)
    by_length = S.T @ np.sqrt(A.power(2).sum(1))
    prices: list[Floats] = []
    for price in (own, *(np.where(v > 0, 1 / divisor(v), 0) for v in (by_side, by_length))):
        if price.any():
            relative = np.where(price > 0, price / np.median(price[price > 0]), 1)
            relative = np.clip(relative, 1 / _PRICE_RANGE, _PRICE_RANGE) * ~counting.costless
            prices += [relative] * (not any(np.allclose(relative, other) for other in prices))
    return prices


class _Search:
    def __init__(self, counting: Counting) -> None:
        self._counting = counting
        self._lp = ElasticLP(counting.rows, counting.problem.settings)

    def descend(self, price: Floats, freed: Mask, work: float, candidates: int) -> _Repair | None:
        """The heuristic, with the entries `freed` free of charge. To keep to `work`, it gives up
        trying candidates, and then frees several entries at a time."""
        lp = self._lp
        counting = self._counting
        freed = freed.copy()
        end = lp.work + work
        best = None
        while lp.solve(price * ~freed) is not None:
            counting.problem.options.tick()
            change = lp.changes()
            change[change <= _NO_CHANGE] = 0
            count = counting.count(change > 0)
            if best is None or count <= best.count:
                best = _Repair(count, change, price)
            paid = change * price * ~freed
            if not (left := np.count_nonzero(paid)):
                break
            dearest = np.argsort(-paid, kind="stable")[:left]
            solves_each = max(end - lp.work, 1) / lp.mean_work / left
            if left > 1 and 1 < candidates < solves_each:
                freed[self._best_of(dearest[:candidates], price * ~freed)] = True
            else:
                batch = min(1 / solves_each, _EFFORT.largest_batch * left)
                freed[dearest[: math.ceil(batch)]] = True
            freed = counting.pairs.whole(freed)
        return best

    def _best_of(self, candidates: Indices, price: Floats) -> int:
        every = np.arange(len(price))
        costs = [self._lp.solve(price * (every != k)) for k in candidates]
        return candidates[np.argmin([math.inf if cost is None else cost for cost in costs])]

    def improved(self, best: _Repair) -> _Repair:
        """Walks among repairs of the same count, and gives the first of the least count."""
        problem = self._counting.problem
        random = np.random.default_rng(problem.options.seed)
        current = best
        failures = 0
        while (
            best.count > 1
            and failures < min(_EFFORT.patience, _EFFORT.patience_each * best.count)
            and self._lp.work < _EFFORT.work
            and problem.settings.seconds_left
        ):
            failures += 1
            other = self._neighbour(current, random)
            if other and other.count <= current.count:
                current = other
            if current.count < best.count:
                best = current
                failures = 0
        return best

    def _neighbour(self, repair: _Repair, random: np.random.Generator) -> _Repair | None:
        """Entries with small changes are the likeliest to be done without."""
        price = repair.price.copy()
        freed = repair.change * price > 0
        changed = np.flatnonzero(freed)
        size = (repair.change * price)[changed] * random.lognormal(0, _EFFORT.noise, len(changed))
        # As often one or two as ten or twenty.
        charged = changed[size.argsort()[: round(len(changed) ** random.random())]]
        freed[charged] = False
        price[charged] *= random.lognormal(0, _EFFORT.noise, len(charged))
        other = self.descend(price, freed, 0, 1)
        return other and replace(other, price=repair.price)
