"""SCIP, for one cone program with integer variables, or with products of variables.

Its bounds rest on its own tolerances, so it is no `BackEnd`, whose answers are all checked.
See Bolusani et al., "The SCIP Optimization Suite 9.0", 2024.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..core.arrays import Indices, Mask
from ..core.cone_data import ConeData
from ..core.cone_dims import LINEAR_KINDS
from ..core.log import log
from ..core.pattern import Groups
from .back_end import IntegerAnswer
from .interrupts import run_interruptibly

SCIP_CONES = LINEAR_KINDS | {"soc", "exp", "power"}


@dataclass(frozen=True)
class _Tuning:
    # SCIP tightens these a thousandfold when an LP is troublesome. Past 1e-10, its LP solver
    # refuses, and says so on the user's terminal.
    dual_feasibility: float = 1e-7
    # An exponential cone whose second entry varies is replaced by its tangent planes at these
    # values of x / y. They hold it, so a bound stays true, and miss it by under 0.2%.
    tangents: tuple[float, ...] = tuple(np.linspace(-8, 8, 161))


_TUNING = _Tuning()


def import_scip(purpose: str) -> Any:
    try:
        import pyscipopt
    except ImportError:
        raise ImportError(
            f"{purpose} needs SCIP. Install the extra torchrepair[scip], or pip install pyscipopt."
        ) from None
    return pyscipopt


class Scip:
    """A search that can be stopped and taken up again. Variables are named by their indices."""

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
        self._add_cones(data)
        self._objective = self._add_objective(data)

    def _add_cones(self, data: ConeData) -> None:
        model, dims, A = self._model, data.structure.dims, data.structure.A.csc(data.A[0]).tocsr()

        def slack(row: int) -> Any:
            terms = zip(
                A.indices[A.indptr[row] : A.indptr[row + 1]],
                A.data[A.indptr[row] : A.indptr[row + 1]],
                strict=True,
            )
            return (
                self._scip.quicksum(-value * self._x[col] for col, value in terms) + data.b[0, row]
            )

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
            x, y, z = named(row), data.b[0, row + 1], named(row + 2, 0)
            if A.indptr[row + 1] == A.indptr[row + 2] and y > 0:
                model.addCons(y * self._scip.exp(x / y) <= z)
            else:
                y = named(row + 1, 0)
                for ratio in _TUNING.tangents:
                    model.addCons(x + (1 - ratio) * y <= math.exp(-ratio) * z)
        for row, alpha in zip(itertools.count(dims.start("power"), 3), dims.power):
            model.addCons(
                abs(named(row + 2)) <= named(row, 0) ** alpha * named(row + 1, 0) ** (1 - alpha)
            )

    def _add_objective(self, data: ConeData) -> Any:
        P, x, total = data.structure.P, self._x, self._scip.quicksum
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
        """Go on for at most so long."""
        model = self._model
        model.setParam("limits/time", min(model.getSolvingTime() + seconds, model.infinity()))
        try:
            run_interruptibly(model.optimizeNogil, model.interruptSolve)
        except Exception as error:  # pyscipopt has no narrower class for numerical trouble
            log.debug("back end SCIP: crashed with %r", error)
            return IntegerAnswer(None, -math.inf, finished=True)
        status, best = model.getStatus(), model.getBestSol() if model.getNSols() else None
        x = None if best is None else np.array([best[variable] for variable in self._x])
        bound = math.inf if status == "infeasible" else model.getDualbound()
        known = status == "infeasible" or abs(bound) < model.infinity()
        log.debug(
            "back end SCIP: %s after %d nodes, with bound %.6g", status, model.getNNodes(), bound
        )
        return IntegerAnswer(x, bound if known else -math.inf, finished=status != "timelimit")
