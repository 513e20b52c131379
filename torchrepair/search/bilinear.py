"""The nonconvex repair as one bilinear program, for SCIP: least r(θ) such that H(θ) p ∈ K.

No bound is put on p, since that would make the result no proof. The program comes in two forms.
With τ = 1 it is exact, but a search over unbounded points may never end. With p homogeneous the
points are bounded, but τ = 0 may let in a θ that is not near any solvable one. Both give true
lower bounds, and most problems suit one of them.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..certify.evidence import LowerBound
from ..certify.verdict import OPTIMALITY_GAP
from ..conic.systems import System
from ..core.arrays import Floats, Indices, no_indices
from ..core.cone_data import Solution, Status
from ..core.cone_dims import ConeDims
from ..instances.batch import Instances
from ..instances.subproblem import Subproblem
from ..solvers.scip import Scip
from .homogeneous import TAU_FLOOR
from .starts import Starts

# SCIP stops within this share of its own best point, well inside what `optimal` allows.
_GAP = OPTIMALITY_GAP / 10
_SAME_DIGITS = 12  # two linear forms that agree so far differ by rounding


class Progress(NamedTuple):
    bound: LowerBound  # on the objective of `Instances`
    start: Starts | None  # SCIP's best point
    out_of_time: bool


class BilinearProgram:
    """For one element. Only a θ whose objective is below `cut_off` is sought. It must be closed."""

    def __init__(
        self,
        instances: Instances,
        systems: tuple[System, ...],
        cut_off: float,
        *,
        homogeneous: bool,
    ) -> None:
        self.cut_off = cut_off
        self._constant = sum(f.compiled.constant for f in instances.cost.functions)
        known = math.isfinite(cut_off) and cut_off != 0
        size = np.array([abs(cut_off)]) if known else instances.typical_objective(0.5)
        self.sub = sub = Subproblem(instances, size, break_ties=False, for_bound=True)
        builder = sub.builder
        if known and not instances.cost.functions:  # no entry alone may cost more than the whole
            for part in (sub.up, sub.down):
                builder.at_most(part[instances.free_weight[0] > 0], 1.0)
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
        if sub.instances.cost.functions:  # a function bounds only their difference
            return sub.instances.theta0, [(self._change_plus(0.0), 1.0)]
        return sub.instances.theta0, [(sub.up, 1.0), (sub.down, -1.0)]

    def _values(self) -> tuple[Floats, list[tuple[Indices, float]]]:
        """θ as 0 + θ. With p unbounded, SCIP can then bound v in m v = f by dividing by m."""
        base = self.sub.instances.theta0.copy()
        index = self.sub.instances.free.index
        start = base[:, index] / self.sub.unit
        base[:, index] = 0
        return base, [(self._change_plus(start), 1.0)]

    def _change_plus(self, start: Floats | float) -> Indices:
        """New variables that equal start + up - down."""
        sub = self.sub
        count = len(self.sub.instances.free)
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
        slopes = self.sub.instances.free.slopes[system]
        H = sub.instances.matrix(system, self._base)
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
            self._integer.append(p[: system.width - 1][sub.instances.program.integer])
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

    def run(self, seconds: float) -> Progress:
        x, _, out_of_time = answer = self._scip.run(seconds)
        bound = LowerBound.on_solvers_word(answer).converted(self.sub.size[0, 0], self._constant)
        bound = bound.at_most(self.cut_off)
        if x is None:
            return Progress(bound, None, out_of_time)
        solution = Solution(x[None], np.zeros((1, 0)), np.array([Status.SOLVED]))
        points = self.sub.points(solution)
        for point in points.values():
            point[:, -1] = np.maximum(point[:, -1], TAU_FLOOR)
        return Progress(bound, Starts.single(self.sub.theta(solution), points), out_of_time)

    def close(self) -> None:
        self._scip.close()
