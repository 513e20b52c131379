"""DAQP: a dual active-set method, which solves a small QP exactly and in microseconds.

Arnström, Bemporad and Axehill, "A dual active-set solver for embedded quadratic programming using
recursive LDLᵀ updates", 2022.
"""

from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakKeyDictionary

import daqp
import numpy as np

from ..conic.data import LINEAR_KINDS, ConeData, Solution, Status, Structure
from .back_end import Algorithm, Answer, BackEnd, Settings, solve_each


@dataclass(frozen=True)
class _Tuning:
    # DAQP is dense, and loses to a sparse method from this many rows or columns on.
    size: int = 500
    # With more variables than `few_variables` it also loses, unless all of them have curvature and
    # A has at least this density.
    few_variables: int = 64
    density: float = 0.03
    # The limit on steps, for each row and column. A step changes one constraint.
    steps_per_row: int = 10
    # DAQP's default tolerance lets through violations that the certificate refuses.
    feasibility: float = 1e-10
    # On equilibrated data, this proximal weight costs four digits, and each round gains four.
    proximity: float = 1e-4
    # Proximal rounds end at a move this short, which leaves a slight conflict's multipliers exact.
    last_move: float = 1e-13
    # With fewer entries in A, a solve is over before a thread has taken it up.
    threaded_entries: int = 5000


_TUNING = _Tuning()
_STATUS = {1: Status.SOLVED, -1: Status.INFEASIBLE, -6: Status.INFEASIBLE}  # -6: by its equations
_EQUATION = 5  # DAQP's code for an equality row
_NO_BOUND = -1e30
_suits: WeakKeyDictionary[Structure, bool] = WeakKeyDictionary()


def suits_active_set(structure: Structure) -> bool:
    """Whether these are small QPs that may be strictly convex on their equations.

    CVXPY writes ‖x - a‖² as ‖t‖² with t = x - a, so x itself need have no curvature.
    """
    if not structure.dims.polyhedral or max(structure.m, structure.n) >= _TUNING.size:
        return False
    if structure not in _suits:
        P = structure.P
        A = structure.A
        is_flat = np.bincount(P.rows[P.rows == P.cols], minlength=structure.n) == 0
        is_tied = np.bincount(A.cols[A.rows < structure.dims.zero], minlength=structure.n) > 0
        is_convex = P.nnz and is_tied[is_flat].all() and is_flat.sum() <= structure.dims.zero
        is_dense = A.nnz >= _TUNING.density * structure.m * structure.n and not is_flat.any()
        _suits[structure] = bool(is_convex and (is_dense or structure.n <= _TUNING.few_variables))
    return _suits[structure]


def _solve(data: ConeData, settings: Settings, proximity: float = 0.0) -> Solution:
    structure = data.structure
    m, n = structure.A.shape
    zero = structure.dims.zero
    sense = np.zeros(m, np.intc)
    sense[:zero] = _EQUATION
    lower = data.b.copy()
    lower[:, zero:] = _NO_BOUND

    def solve_one(i: int) -> Answer:
        if not settings.seconds_left:
            return Answer(np.zeros(n), np.zeros(m), Status.FAILED)
        x, _, flag, info = daqp.solve(
            structure.P.dense_one(data.P[i]),
            data.c[i],
            structure.A.dense_one(data.A[i]),
            data.b[i],
            lower[i],
            sense,
            dual_start=settings.start.y[i] if settings.start else None,
            primal_tol=_TUNING.feasibility,
            iter_limit=_TUNING.steps_per_row * (m + n),
            eq_reduction=daqp.EQ_REDUCTION_ON,
            eps_prox=proximity,
            eta_prox=_TUNING.last_move,
        )
        if (status := _STATUS.get(flag, Status.FAILED)) is Status.SOLVED:
            return Answer(x, info["lam"], status)
        return Answer(np.zeros(n), np.zeros(m), status)

    return solve_each(data, solve_one, threaded=m * n >= _TUNING.threaded_entries)


DAQP = BackEnd(
    name="daqp",
    module="daqp",
    algorithm=Algorithm.ACTIVE_SET,
    cones=LINEAR_KINDS,
    quadratic=True,
    solve=_solve,
)
# Where there are many solutions, `DAQP` fails, and proximal rounds pick any of them.
PROXIMAL_DAQP = replace(DAQP, solve=partial(_solve, proximity=_TUNING.proximity))
