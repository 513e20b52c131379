"""Prove a nonconvex repair least, or find a cheaper one, by SCIP's spatial branch and bound on

    minimize  r(θ)  over θ and p,  subject to  H(θ) p ∈ K.

No bound is put on p, since that would make the result no proof. The program comes in two forms.
With τ = 1 it is exact, but a search over unbounded points may never end. With p homogeneous the
points are bounded, but τ = 0 may let in a θ that is not near any solvable one. Both give true
lower bounds, and most problems suit one of them.
"""

from __future__ import annotations

import itertools
import math
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...certify.evidence import LowerBound
from ...certify.verdict import OPTIMALITY_GAP
from ...conic.arrays import Floats, Indices, no_indices
from ...conic.data import ConeDims, Solution, Status
from ...conic.systems import System
from ...solvers.scip import SCIP_CONES, Scip
from ..inside.incumbent import Incumbent
from ..problem.problem import RepairProblem
from ..problem.proposal import BranchAndBound
from ..problem.subproblem import Subproblem
from ..problem.violation import TAU_MIN
from .multistart import Multistart, systems_at_fault
from .starts import Starts

# The relative gap at which SCIP stops, well inside what `optimal` allows.
_GAP = OPTIMALITY_GAP / 10
_SAME_DIGITS = 12  # linear forms that agree to 12 digits differ by rounding


class ScipProgress(NamedTuple):
    bound: LowerBound  # on the objective of `RepairProblem`
    start: Starts | None  # SCIP's best point
    out_of_time: bool


class BilinearProgram:
    """For one element. Only a θ whose objective is below `cut_off` is sought. It must be closed."""

    def __init__(
        self,
        problem: RepairProblem,
        systems: tuple[System, ...],
        cut_off: float,
        *,
        homogeneous: bool,
    ) -> None:
        self.cut_off = cut_off
        self._constant = sum(f.compiled.constant for f in problem.cost.functions)
        known = math.isfinite(cut_off) and cut_off != 0
        size = np.array([abs(cut_off)]) if known else problem.typical_objective(0.5)
        self.sub = sub = Subproblem(problem, size, break_ties=False, for_bound=True)
        builder = sub.builder
        if known and not problem.cost.functions:  # no entry alone may cost more than the whole
            for part in (sub.up, sub.down):
                builder.at_most(part[problem.free_weight[0] > 0], 1.0)
        self._base, self._factors = self._changes() if homogeneous else self._values()

        self._products: list[tuple[Indices, Indices, Indices]] = []
        self._integer: list[Indices] = [no_indices()]
        for system in systems:
            self._add_system(system, homogeneous=homogeneous)
        data = builder.build()
        self._scip = Scip(
            data, np.isin(np.arange(builder.n), np.concatenate(self._integer)), gap=_GAP
        )
        for products in self._products:
            self._scip.add_products(*products)
        if math.isfinite(cut_off):
            self._scip.add_cut_off((cut_off - self._constant) / size[0])

    def _changes(self) -> tuple[Floats, list[tuple[Indices, float]]]:
        """θ as θ0 + up - down. With p bounded, the relaxation of their products errs only in
        proportion to the change."""
        sub = self.sub
        if sub.problem.cost.functions:  # a function bounds only their difference
            return sub.problem.theta0, [(self._change_plus(0.0), 1.0)]
        return sub.problem.theta0, [(sub.up, 1.0), (sub.down, -1.0)]

    def _values(self) -> tuple[Floats, list[tuple[Indices, float]]]:
        """θ as 0 + θ. With p unbounded, SCIP can then bound v in m v = f by dividing by m."""
        base = self.sub.problem.theta0.copy()
        index = self.sub.problem.free.index
        start = base[:, index] / self.sub.unit
        base[:, index] = 0
        return base, [(self._change_plus(start), 1.0)]

    def _change_plus(self, start: Floats | float) -> Indices:
        """New variables that equal start + up - down."""
        sub = self.sub
        count = len(self.sub.problem.free)
        total = sub.builder.variables(count)
        link = sub.builder.rows(ConeDims(zero=count), start)
        sub.builder.add(link, total, -1.0)
        sub.add_change(link, np.arange(count), 1 / sub.unit)
        return total

    def _add_system(self, system: System, *, homogeneous: bool) -> None:
        """Each coordinate enters a row as one product with a linear form of p, as a person would
        write m (v[1] - v[0])."""
        sub = self.sub
        builder = self.sub.builder
        slopes = self.sub.problem.free.slopes[system]
        H = sub.problem.matrix(system, self._base)
        p, rows = sub.systems[system] = system.add_to(builder, H, free_tau=homogeneous)
        value = (slopes.value * sub.unit[:, slopes.k])[0]
        varies = slopes.col < len(p)
        (row, k), term = np.unique(
            np.stack([slopes.row, slopes.k])[:, varies], axis=1, return_inverse=True
        )
        terms = sp.csr_array((value[varies], (term, slopes.col[varies])), shape=(len(k), len(p)))
        form, scale = self._add_forms(terms, p)
        for factor, sign in self._factors:
            builder.add(rows[slopes.row[~varies]], factor[slopes.k[~varies]], sign * value[~varies])
            products = builder.variables(len(k))
            builder.add(rows[row], products, sign * scale)
            self._products.append((products, factor[k], form))
        if not system.is_dual:
            self._integer.append(p[: system.width - 1][sub.problem.program.integer])
        if homogeneous:
            builder.at_least(p[-1:], 0.0)
            self._normalize(np.union1d(form, p[-1:]))

    def _add_forms(self, terms: sp.csr_array, p: Indices) -> tuple[Indices, Floats]:
        """Each row of `terms`, times p, as a multiple of a variable, which like rows share."""
        builder = self.sub.builder
        known = {}
        form = np.zeros(terms.shape[0], int)
        scale = np.ones(terms.shape[0])
        for i, (start, stop) in enumerate(itertools.pairwise(terms.indptr)):
            cols = p[terms.indices[start:stop]]
            values = terms.data[start:stop]
            scale[i] = values[abs(values).argmax()]
            values = values / (scale[i] or 1)
            if (key := (cols.tobytes(), values.round(_SAME_DIGITS).tobytes())) not in known:
                known[key] = cols if len(cols) == 1 else builder.variables(1)
                if len(cols) > 1:
                    builder.add(
                        builder.rows(ConeDims(zero=1)),
                        np.append(cols, known[key]),
                        np.append(values, -1),
                    )
            form[i] = known[key][0]
        return form, scale

    def _normalize(self, factors: Indices) -> None:
        """The largest of τ and the forms that multiply θ is ±1. Binary variables pick it."""
        builder = self.sub.builder
        builder.at_most(factors, 1.0)
        builder.at_least(factors, -1.0)
        one = builder.rows(ConeDims(zero=1), -1.0)
        for sign in (1.0, -1.0):
            picked = builder.nonnegative(len(factors))
            rows = builder.rows(ConeDims(nonneg=len(factors)), 1.0)
            builder.add(rows, factors, sign)
            builder.add(rows, picked, -2.0)
            builder.add(one, picked, 1.0)
            self._integer.append(picked)

    def run(self, seconds: float) -> ScipProgress:
        x, _, out_of_time = answer = self._scip.run(seconds)
        bound = LowerBound.on_solvers_word(answer).converted(self.sub.size[0, 0], self._constant)
        bound = bound.at_most(self.cut_off)
        if x is None:
            return ScipProgress(bound, None, out_of_time)
        solution = Solution(x[None], np.zeros((1, 0)), np.array([Status.SOLVED]))
        points = self.sub.points(solution)
        for point in points.values():
            point[:, -1] = np.maximum(point[:, -1], TAU_MIN)
        return ScipProgress(bound, Starts.single(self.sub.theta(solution), points), out_of_time)

    def close(self) -> None:
        self._scip.close()


@dataclass(frozen=True)
class _Limits:
    # SCIP looks only for a repair that is cheaper by `cut_off_rtol`, relatively. If there is none,
    # that is proof enough, and it need not close in on the known one.
    cut_off_rtol: float = 0.9 * OPTIMALITY_GAP
    # The two forms of the program take turns: the first one's seconds, and their growth.
    first_turn: float = 1.0
    turn_growth: float = 1.5
    # A cost under `zero_rtol` times a typical change's is within SCIP's tolerances of zero.
    zero_rtol: float = 1e-6


_LIMITS = _Limits()
# The search is exponential, so it has a time limit even if the user sets none.
GLOBAL_SECONDS = 600.0


def prove(problem: RepairProblem, found: Incumbent) -> BranchAndBound:
    """For a batch of one: raise `found.bound`, and improve on it where SCIP finds a start."""
    if problem.program.lift:
        return BranchAndBound.NOT_DPP
    plain = Subproblem(problem, np.ones(1)).builder.build().structure.dims + problem.structure.dims
    if not plain.kinds <= SCIP_CONES:
        return BranchAndBound.NO_SUCH_CONE
    if found.best.ok[0] and not problem.cost.functions:
        negligible = _LIMITS.zero_rtol * problem.typical_objective(0.5)
        if problem.objective(found.best.theta)[0] < negligible[0]:
            return BranchAndBound.RAN
    # Leaving a system out only weakens the bound.
    for systems in dict.fromkeys([systems_at_fault(problem), problem.systems]):
        if not (found.optimal[0] or found.bound.is_infinite[0]):
            _search(problem, systems, found)
    return BranchAndBound.RAN


def cut_off_for(problem: RepairProblem, found: Incumbent) -> float:
    """The objective below which a repair is worth finding."""
    if not found.best.ok[0]:
        return math.inf
    cost = float(found.best.cost[0])
    return (cost - _LIMITS.cut_off_rtol * abs(cost)) ** problem.cost.power


def _search(problem: RepairProblem, systems: tuple[System, ...], found: Incumbent) -> None:
    cut_off = cut_off_for(problem, found)
    # A search with τ = 1 would follow a point that diverges until its LPs break down.
    unattained = found.best.ok[0] and found.is_unattained
    with ExitStack() as stack:
        programs = [
            stack.enter_context(
                closing(BilinearProgram(problem, systems, cut_off, homogeneous=each))
            )
            for each in (True, False)[: 2 - unattained]
        ]
        _take_turns(programs, problem, systems, found)


def _take_turns(
    programs: list[BilinearProgram],
    problem: RepairProblem,
    systems: tuple[System, ...],
    found: Incumbent,
) -> None:
    cut_off = programs[0].cut_off
    multistart = Multistart(problem, np.arange(1), systems, found)
    offered = set()
    turn = _LIMITS.first_turn
    bound = -math.inf
    while programs and bound < cut_off and not found.optimal[0] and problem.settings.seconds_left:
        program = programs.pop(0)
        progress = program.run(min(turn, problem.settings.seconds_left))
        bound = max(bound, progress.bound.values[0])
        found.raise_bound(problem, progress.bound)
        if progress.start and (key := progress.start.theta.tobytes()) not in offered:
            offered.add(key)
            multistart.enter(progress.start)
        if progress.out_of_time:
            programs.append(program)
            turn *= _LIMITS.turn_growth
        problem.options.tick()
