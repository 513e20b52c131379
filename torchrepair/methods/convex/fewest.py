"""The fewest entries that repair linear rows, and a lower bound on their count, at a set effort.

The heuristic of `dropping` gives a first count. An exact search then tries to beat it:

    minimize  Σ count[k] z[k]  over z ∈ {0, 1},  subject to  Σ_{k ∈ C} z[k] ≥ 1 for each conflict C.

If the LP stays infeasible with the chosen entries free, its ray names a new conflict: entries of
which one must change. This is the set-covering method of Parker and Ryan, "Finding the minimum
weight IIS cover of an infeasible system of linear inequalities", 1996. A big-M model would need a
bound on each change, and a wrong bound would make "optimal" false.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from ...certify.evidence import LowerBound
from ...certify.infeasibility.rays import checked_vertex_ray
from ...conic.arrays import Floats, Indices, Mask
from ...log import log
from ...solvers.back_end import IntegerAnswer
from ...solvers.simplex import ElasticLP, ElasticRows, linear_program
from ..problem.problem import RepairProblem
from .dropping import Counting, few_entries


@dataclass(frozen=True)
class _Effort:
    """Each of these limits is reached in a few seconds."""

    conflicts: int = 1000
    # In the units of `ElasticLP.work`.
    work: float = 2e9
    # The sum, over all covering programs, of their nonzeros times their nodes.
    branching: float = 2e6
    # The nodes that a root counts as, with its cuts and heuristics.
    root: int = 100
    # The swaps of the local search for a cover, which take a fraction of a root's time.
    swaps: int = 500


_EFFORT = _Effort()
# In scaled units, rows that are violated by less are met.
_MET = 1e-9
# The error of an integer solver's bound, which is taken off before the bound is rounded up.
_BOUND_ERROR = 1e-4
_INFEASIBLE = 2  # the status of `milp`


class Covering:
    """The set-covering search for fewer entries than `known`.

    Attributes:
        best: Entries that beat the known count, if any were found.
    """

    def __init__(self, counting: Counting, known: float) -> None:
        self._counting = counting
        self._settings = counting.problem.settings
        self._known = known
        self._lp = _worst_violation(counting)
        self._by_row = sp.hstack(counting.rows[:2], format="csr")
        self._conflicts: list[Indices] = []
        self._branching = _EFFORT.branching
        self._bound = 0.0
        self.best: Mask | None = None

    def run(self) -> LowerBound:
        # Conflicts that z no entry give a first bound, for one solve each.
        self._grow(self._counting.costless, disjoint=True)
        while self._conflicts and self._bound < self._known:
            chosen = self._cover()
            if chosen is None or not self._grow(chosen):
                break
        return LowerBound.on_solvers_word(IntegerAnswer(None, self._bound))

    def _grow(self, chosen: Mask, *, disjoint: bool = False) -> bool:
        """Add entries until they are enough, with a conflict at each step. False, if stuck."""
        counting = self._counting
        chosen = chosen.copy()
        before = len(self._conflicts), self._known
        while len(self._conflicts) < _EFFORT.conflicts and self._lp.work < _EFFORT.work:
            chosen = counting.pairs.whole(chosen)
            if (violation := self._lp.solve(np.where(chosen, 0, np.inf))) is None:
                break
            if violation <= _MET:
                if counting.count(chosen) < self._known:
                    self.best = chosen
                    self._known = counting.count(chosen)
                break
            if not len(conflict := self._checked_conflict(chosen)):
                break
            counting.problem.options.tick()
            self._conflicts.append(conflict)
            if disjoint:
                self._bound += counting.counts[conflict].min()
                chosen[conflict] = True
            else:
                seen = np.bincount(np.concatenate(self._conflicts))
                chosen[conflict[seen[conflict].argmax()]] = True
        return (len(self._conflicts), self._known) != before

    def _checked_conflict(self, chosen: Mask) -> Indices:
        """Entries outside `chosen`, one of which must change too; none, if the ray fails."""
        counting = self._counting
        A, S, b, equations = counting.rows
        y, mirrored = np.split(self._lp.multipliers()[:-1], [len(b)])
        y[:equations] -= mirrored
        fixed = counting.pairs.whole(S.T @ y != 0) & ~chosen
        rows = np.flatnonzero(y)
        rest = self._by_row[rows][:, np.flatnonzero(np.append(np.ones(A.shape[1], bool), ~fixed))]
        # A column of zeros is added, as a program needs a variable.
        rest = sp.hstack([rest[:, np.unique(rest.indices)], sp.csr_array((len(rows), 1))])
        data = linear_program(rest, b[rows], int((rows < equations).sum()), np.zeros(rest.shape[1]))
        is_proved = len(rows) and checked_vertex_ray(data, y[rows]).any()
        return np.flatnonzero(fixed & (counting.counts > 0) & bool(is_proved))

    def _cover(self) -> Mask | None:
        """Raise the bound, and give fewer entries than are known that meet every conflict.

        Branching is slow, so it is left until rounding the relaxation and swapping entries fail.
        """
        entries, column = np.unique(np.concatenate(self._conflicts), return_inverse=True)
        offsets = np.cumsum([0, *map(len, self._conflicts)])
        meets = sp.csr_array((np.ones(len(column)), column, offsets))
        counts = self._counting.counts[entries]
        if (z := self._least_cover(meets, counts, nodes=0)) is None:
            return None
        if self._bound >= self._known:
            return None
        if (cover := _swapped(meets, counts, _rounded(meets, z), self._known - 1)) is None:
            nodes = int(self._branching / meets.nnz) - _EFFORT.root
            if nodes <= 0 or (z := self._least_cover(meets, counts, nodes)) is None:
                return None
            cover = z > 0.5
        chosen = self._counting.costless.copy()
        chosen[entries[cover]] = True
        return chosen

    def _least_cover(self, meets: sp.csr_array, counts: Floats, nodes: int) -> Floats | None:
        """z of the covering program, or of its relaxation if `nodes` is 0. It raises the bound."""
        if self._branching <= 0 or not (seconds := self._settings.seconds_left):
            return None
        cut_off = LinearConstraint(counts, ub=self._known - 1)
        found = milp(
            counts,
            integrality=np.full(len(counts), nodes > 0),
            bounds=Bounds(0, 1),
            constraints=[LinearConstraint(meets, lb=1), cut_off],
            options={"time_limit": seconds, "node_limit": max(nodes, 1), "mip_rel_gap": 0},
        )
        self._branching -= meets.nnz * (_EFFORT.root + (found.mip_node_count or 0) if nodes else 1)
        if found.status == _INFEASIBLE:
            self._bound = self._known
            return None
        bound = found.mip_dual_bound if nodes else found.fun if found.success else None
        if bound is not None and math.isfinite(bound):
            self._bound = max(self._bound, min(math.ceil(bound - _BOUND_ERROR), self._known))
        return found.x


def _rounded(meets: sp.csr_array, z: Floats) -> Mask:
    """The entries with z > 0, less those that can be spared, from the smallest z up."""
    cover = z > 0
    times_met = meets @ cover
    by_entry = meets.tocsc()
    for k in np.flatnonzero(cover)[z[cover].argsort(kind="stable")]:
        conflicts = by_entry.indices[by_entry.indptr[k] : by_entry.indptr[k + 1]]
        if (times_met[conflicts] > 1).all():
            cover[k] = False
            times_met[conflicts] -= 1
    return cover


def _swapped(meets: sp.csr_array, counts: Floats, cover: Mask, most: float) -> Mask | None:
    """A cover whose count is at most `most`. A conflict weighs more the longer it is unmet."""
    by_entry = meets.T.tocsr()
    weight = np.ones(meets.shape[0])
    added = dropped = None
    for _ in range(_EFFORT.swaps):
        while counts @ cover > most:
            loss = np.where(cover, by_entry @ (weight * (meets @ cover == 1)) / counts, np.inf)
            if added is not None and cover[added]:
                loss[added] = weight.sum() + 1  # it goes last, or the swap would be undone
            dropped = loss.argmin()
            cover[dropped] = False
        if not (unmet := meets @ cover == 0).any():
            return cover
        weight += unmet
        gain = by_entry @ (weight * unmet) / counts
        if dropped is not None:
            gain[dropped] = 0
        added = gain.argmax()
        cover[added] = True
    return None


def _worst_violation(counting: Counting) -> ElasticLP:
    """At a vertex of this program, the multipliers are the ray of an irreducible conflict."""
    A, S, b, equations = counting.rows
    A, S = (sp.vstack([M, -M[:equations], sp.csc_array((1, M.shape[1]))], "csc") for M in (A, S))
    b = np.concatenate([b, -b[:equations], [0]])
    A = sp.hstack([A, sp.csc_array(-np.ones((len(b), 1)))], "csc")
    worst = np.append(np.zeros(A.shape[1] - 1), 1)
    return ElasticLP(ElasticRows(A, S, b, 0), counting.problem.settings, worst)


@dataclass(frozen=True)
class Fewest:
    support: Mask  # over θ: entries that seem to be enough, which is yet to be certified
    count: float  # theirs; infinite if none were found
    bound: LowerBound


def counts_linear_rows(problem: RepairProblem) -> bool:
    cost = problem.cost
    linear = problem.is_convex and problem.structure.dims.polyhedral
    counted = (cost.counted & cost.separable)[problem.free.index].all() and not cost.functions
    return bool(linear and counted and len(problem) == 1)


def fewest_entries(problem: RepairProblem, known: float) -> Fewest:
    """For one element, which has a repair that changes `known` entries."""
    counting = Counting(problem)
    best = few_entries(counting)
    count = math.inf if best is None else counting.count(best)
    log.debug("fewest: %g entries by L1, and %g by dropping rows", known, count)
    covering = Covering(counting, min(count, known))
    bound = covering.run()
    best = best if covering.best is None else covering.best
    support = np.zeros(problem.theta0.shape[1], bool)
    if best is None or not best.any():  # a conflict can be too slight for the solver to see
        return Fewest(support, math.inf, bound)
    support[problem.free.index] = counting.pairs.whole(best) | counting.costless
    return Fewest(support, counting.count(best), bound)
