"""SCIP, for one cone program with integer variables, or with products of variables.

Its bounds rest on its own tolerances, so it is no `BackEnd`, whose answers are all checked.
See Bolusani et al., "The SCIP Optimization Suite 9.0", 2024.
"""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..conic.arrays import Floats, Indices, Mask
from ..conic.data import LINEAR_KINDS, ConeData
from ..conic.pattern import Groups
from ..conic.scaling.integer import RotatedCones
from ..log import log
from .back_end import IntegerAnswer
from .magnitudes import visible_part
from .process import Workers

SCIP_CONES = LINEAR_KINDS | {"soc", "exp", "power"}


@dataclass(frozen=True)
class _Tuning:
    # SCIP tightens this tolerance a thousandfold when an LP is troublesome. Past 1e-10, its LP
    # solver refuses, and says so on the user's terminal.
    dual_feasibility: float = 1e-7
    # An exponential cone whose second entry varies is replaced by tangent planes, which hold it, so
    # a bound stays true. The first are at these values of x / y, and miss it by under 0.2%.
    tangents: tuple[float, ...] = tuple(np.linspace(-8, 8, 161))
    # The tangents that are added if the first ones leave the objective unbounded.
    far_tangents: tuple[float, ...] = (-16, -12, 12, 16, 24, 32)
    # A point gets more tangents if x / y exceeds log(z / y) by this, SCIP's own tolerance.
    outside: float = 1e-6
    # New tangents lie at these offsets from log(z / y), since the next point will be near.
    offsets: tuple[float, ...] = (0.0, -0.01, 0.01, -0.1, 0.1, -1.0, 1.0)
    # The range of tangents. Beyond it, SCIP would drop some of their coefficients.
    lowest_tangent: float = -16.0
    highest_tangent: float = 32.0
    # Each round of tangents costs a whole search. A handful is the rule.
    rounds: int = 30
    # SCIP crashes once 64 different threads have called it, as CppAD has a place for no more. It
    # runs on this many, and leaves the rest to forked children and to the user's own SCIP.
    workers: int = 16


_TUNING = _Tuning()
_WORKERS = Workers(_TUNING.workers)
_BOUNDED = {"optimal", "gaplimit", "timelimit"}  # the statuses that come with a bound


def import_scip(purpose: str) -> Any:
    try:
        import pyscipopt
    except ImportError:
        raise ImportError(
            f"{purpose} needs SCIP. Install the extra torchrepair[scip], or pip install pyscipopt."
        ) from None
    return pyscipopt


class _OuterApproximation(NamedTuple):
    """The variables of an exponential cone that SCIP knows only by its tangents at `ratios`."""

    x: Any
    y: Any
    z: Any
    ratios: set[float]

    def missing_at(self, point: Any) -> list[float]:
        """New tangents that cut off a point outside the cone."""
        x, y, z = (point[variable] for variable in (self.x, self.y, self.z))
        low = _TUNING.lowest_tangent
        high = _TUNING.highest_tangent
        if y > 0 and z > 0:
            ratio = math.log(z) - math.log(y)
            is_outside = x - y * ratio > _TUNING.outside * y
        else:
            ratio = low if y > 0 else high
            is_outside = y > 0 or x > 0
        near = {min(max(ratio + offset, low), high) for offset in _TUNING.offsets}
        return sorted(near - self.ratios) if is_outside else []


class Scip:
    """A search that can be stopped and taken up again. Variables are named by their indices.

    It must be closed, or whichever thread collects it would call into SCIP. PySCIPOpt raises
    wherever SCIP refuses a call.
    """

    def __init__(self, data: ConeData, integer: Mask | None = None, *, gap: float) -> None:
        self._scip = import_scip("This problem")
        self._model = model = self._scip.Model()
        model.hideOutput()
        model.setParams(
            {
                "limits/gap": gap,
                "misc/catchctrlc": False,
                "constraints/nonlinear/tightenlpfeastol": False,
                "propagating/obbt/dualfeastol": _TUNING.dual_feasibility,
            }
        )
        kinds = np.where(np.zeros(data.structure.n, bool) if integer is None else integer, "I", "C")
        self._x = [model.addVar(lb=None, vtype=kind) for kind in kinds]
        self._approximated: list[_OuterApproximation] = []
        data = ConeData(data.structure, RotatedCones(data).balance(data.values.T).T)
        data, self._is_true = visible_part(data)
        self._add_cones(data)
        self._objective = self._add_objective(data)

    def _add_cones(self, data: ConeData) -> None:
        model = self._model
        dims = data.structure.dims
        A = data.structure.A.csc(data.A[0]).tocsr()

        def slack(row: int) -> Any:
            at = slice(A.indptr[row], A.indptr[row + 1])
            terms = (-a * self._x[col] for col, a in zip(A.indices[at], A.data[at], strict=True))
            return self._scip.quicksum(terms) + data.b[0, row]

        def named(row: int, lower: float | None = None) -> Any:
            variable = model.addVar(lb=lower)
            model.addCons(variable == slack(row))
            return variable

        for row in range(dims.zero + dims.nonneg):
            model.addCons(slack(row) == 0 if row < dims.zero else slack(row) >= 0)
        for row, size in zip(dims.start("soc") + np.cumsum([0, *dims.soc]), dims.soc, strict=False):
            squares = self._scip.quicksum(named(k) ** 2 for k in range(row + 1, row + size))
            model.addCons(self._scip.sqrt(squares) <= named(row, 0))
        for row in range(dims.start("exp"), dims.start("exp") + 3 * dims.exp, 3):
            x = named(row)
            y = data.b[0, row + 1]
            z = named(row + 2, 0)
            if A.indptr[row + 1] == A.indptr[row + 2] and y > 0:
                model.addCons(y * self._scip.exp(x / y) <= z)
            else:
                self._approximated.append(_OuterApproximation(x, named(row + 1, 0), z, set()))
                self._add_tangents(self._approximated[-1], _TUNING.tangents)
        for row, alpha in zip(itertools.count(dims.start("power"), 3), dims.power):
            model.addCons(
                abs(named(row + 2)) <= named(row, 0) ** alpha * named(row + 1, 0) ** (1 - alpha)
            )

    def _add_tangents(self, cone: _OuterApproximation, ratios: Iterable[float]) -> None:
        for ratio in ratios:
            scale = math.exp(max(ratio, 0) / 2)  # so that z's coefficient stays in sight
            plane = scale * (cone.x + (1 - ratio) * cone.y) <= scale * math.exp(-ratio) * cone.z
            self._model.addCons(plane)
            cone.ratios.add(ratio)

    def _add_objective(self, data: ConeData) -> Any:
        P = data.structure.P
        x = self._x
        total = self._scip.quicksum
        objective = total(data.c[0, k] * x[k] for k in np.flatnonzero(data.c[0]))
        # SCIP bounds many small convex terms far faster than one large one.
        _, part = connected_components(P.csc(data.P[0]), directed=False)
        terms = Groups(part[P.rows], part.max() + 1)
        order = np.arange(P.nnz) if terms.order is None else terms.order
        for entries in (order[terms.offsets[k] : terms.offsets[k + 1]] for k in terms.present):
            term = self._model.addVar(lb=0)
            self._model.addCons(
                total(data.P[0, e] / 2 * x[P.rows[e]] * x[P.cols[e]] for e in entries) <= term
            )
            objective += term
        self._model.setObjective(objective)
        return objective

    def add_products(self, products: Indices, left: Indices, right: Indices) -> None:
        for product, i, j in zip(products, left, right, strict=True):
            self._model.addCons(self._x[product] == self._x[i] * self._x[j])

    def add_switch(self, switch: int, variables: Indices) -> None:
        on = self._model.addVar(vtype="B")
        self._model.addCons(on == self._x[switch])
        self._model.addConsIndicator(
            self._scip.quicksum(self._x[k] for k in variables) <= 0, on, activeone=False
        )

    def add_cut_off(self, most: float) -> None:
        """Unlike SCIP's own objective limit, a constraint also tightens the variables' bounds."""
        self._model.addCons(self._objective <= most)
        # The point that set the cut-off is most often the best, so searching for others is in vain.
        self._model.setHeuristics(self._scip.SCIP_PARAMSETTING.OFF)

    def run(self, seconds: float) -> IntegerAnswer:
        """Continue the search for at most `seconds`."""
        deadline = time.monotonic() + seconds
        answer = IntegerAnswer()
        for _ in range(_TUNING.rounds):
            try:
                new = _WORKERS.run(partial(self._search, deadline), self._model.interruptSolve)
                is_last = new.out_of_time or not _WORKERS.run(self._refine)
            except Exception as error:  # pyscipopt has no narrower class for numerical trouble
                log.debug("back end SCIP: crashed with %r", error)
                break
            x = answer.x if new.x is None else new.x
            answer = IntegerAnswer(x, max(answer.bound, new.bound), new.out_of_time)
            if is_last:
                break
        return answer if self._is_true else answer._replace(bound=-math.inf)

    def _search(self, deadline: float) -> IntegerAnswer:
        model = self._model
        seconds = max(deadline - time.monotonic(), 0)
        model.setParam("limits/time", min(model.getSolvingTime() + seconds, model.infinity()))
        model.optimizeNogil()
        status = model.getStatus()
        x: Floats | None = None
        if model.getNSols():
            best = model.getBestSol()
            x = np.array([best[variable] for variable in self._x])
        bound = math.inf if status == "infeasible" else -math.inf
        if status in _BOUNDED and abs(model.getDualbound()) < model.infinity():
            bound = model.getDualbound()
        log.debug(
            "back end SCIP: %s after %d nodes, with bound %.6g", status, model.getNNodes(), bound
        )
        return IntegerAnswer(x, bound, out_of_time=status == "timelimit")

    def _refine(self) -> bool:
        """Add the tangents that the last search lacked, and tell whether there were any."""
        model = self._model
        if model.getStatus() in ("unbounded", "inforunbd"):
            missing = [sorted({*_TUNING.far_tangents} - cone.ratios) for cone in self._approximated]
        elif model.getNSols():
            missing = [cone.missing_at(model.getBestSol()) for cone in self._approximated]
        else:
            return False
        if any(missing):
            model.freeTransform()
            for cone, ratios in zip(self._approximated, missing, strict=True):
                self._add_tangents(cone, ratios)
        return any(missing)

    def close(self) -> None:
        _WORKERS.run(self._model.free)
