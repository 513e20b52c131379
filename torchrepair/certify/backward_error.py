"""Checks by componentwise backward error, which no scaling of rows or columns can change.

Each row may be violated by `rtol` times its own terms, with no absolute tolerance. A solver's noise
fails that test wherever a row's true terms are all zero, so noise is set to zero first. What counts
as noise is a guess, but the point that is left is checked all the same.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..conic.arrays import Floats, Mask, is_all, is_any
from ..conic.cones.product import cones_of
from ..conic.data import ConeData, Solution
from ..conic.scaling.equilibration import Equilibration
from .residuals import ROUNDING


@dataclass(frozen=True)
class _Tolerances:
    # After equilibration, an entry under this fraction of the largest may be noise: on a curved
    # boundary, a solver gives only half of its digits.
    noise: float = 1e-4
    # Rounds of clearing noise, since clearing one row's can uncover another's.
    rounds: int = 6
    # A true vertex has a backward error far under this tolerance.
    vertex_rtol: float = 1e-6
    # The backward error allowed in a dual equation: a tenth of the gap that `optimal` allows.
    dual_rtol: float = 1e-4


_TOL = _Tolerances()
POLISHED = 1e-11  # the backward error allowed in a point that Newton's method has polished


def violated_rows(data: ConeData, x: Floats, rtol: float) -> Mask:
    """Marks the rows (B, m) whose backward error (Oettli and Prager, 1964) is over `rtol`."""
    cones = cones_of(data.structure.dims)
    A, values = cones.rotate_rows(data.structure.A, data.A)
    b = cones.rotate(data.b)
    return cones.outside(b - A.dot(values, x), rtol * (abs(b) + A.dot(abs(values), abs(x))))


def is_feasible(data: ConeData, x: Floats, rtol: float = ROUNDING) -> Mask:
    return np.all(~violated_rows(data, x, rtol), axis=1)


def _is_noise(sizes: Floats, least: Floats) -> Mask:
    return sizes <= _TOL.noise * np.maximum(sizes.max(1, keepdims=True, initial=0), least)


def is_feasible_but_for_noise(data: ConeData, x: Floats, rtol: float) -> Mask:
    violated = violated_rows(data, x, rtol)
    holds = np.ones(len(x), bool)
    if is_any(violated):
        at = np.flatnonzero(violated.any(1))
        holds[at] = False
        data = data.take(at)
        x = x[at]
        violated = violated[at]
        scaling = Equilibration(data)
        noise = _is_noise(abs(x) / scaling.col, scaling.b_scale)
        for _ in range(_TOL.rounds):
            cleared = (
                noise
                & (x != 0)
                & (data.structure.A.col_max(scaling.A_size, violated.astype(float)) > 0)
            )
            if not cleared.any():
                break
            x[cleared] = 0
            violated = violated_rows(data, x, rtol)
            holds[at] |= ~violated.any(1)
    return holds


def is_exact_vertex(data: ConeData, point: Solution) -> Mask:
    """Whether x is feasible by backward error.

    A simplex method accepts a basis that is infeasible by its tolerance, which an ill-conditioned
    LP can turn into a far lower cost.
    """
    return is_feasible_but_for_noise(data, point.x, _TOL.vertex_rtol)


def dual_value(data: ConeData, point: Solution) -> Floats:
    """The lower bound -wᵀPw/2 - bᵀy of weak duality; -inf unless Pw + Aᵀy + c = 0 and y ∈ K*.

    A variable whose coefficients are tiny seems to help nothing, though a large value of it would.
    Its dual equation is then false by all of its terms, which no absolute tolerance may excuse.
    """
    structure = data.structure
    cones = cones_of(structure.dims)
    w = point.x.copy()
    # A second-order cone's large leg cancels in the equations of its small one, and is no term.
    A, values = cones.rotate_rows(structure.A, data.A)
    b = cones.rotate(data.b)
    y = cones.rotate(cones.project_dual(point.y))
    sizes = abs(values)
    value = np.full(len(data), -np.inf)
    has_point = point.has_point
    noise = None
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(1 + _TOL.rounds):
            Pw = structure.P.dot(data.P, w)
            residual = Pw + A.transposed_dot(values, y) + data.c
            terms = structure.P.dot(abs(data.P), abs(w)) + A.transposed_dot(sizes, abs(y))
            false = ~(abs(residual) <= _TOL.dual_rtol * (terms + abs(data.c)))
            outside = _outside_dual(data, y)
            holds = has_point
            if is_any(false) or is_any(outside):
                holds = holds & ~(false.any(1) | outside.any(1))
            found = -np.vecdot(Pw, w) / 2 - np.vecdot(b, y) - np.vecdot(abs(residual), abs(point.x))
            value = np.where(holds & (found > value), found, value)
            if is_all(np.isfinite(value) | ~has_point):
                break
            if noise is None:
                scaling = Equilibration(data)
                noise = _is_noise(abs(y) / scaling.row, scaling.c_scale)
                reach = np.maximum(abs(point.x), scaling.col * scaling.b_scale)
            false &= ~_absorb(data, w, y, np.where(false, residual, 0), reach)
            y[noise & (outside | (A.by_row.max(sizes * false[:, A.cols]) > 0))] = 0
            w[false & _is_noise(abs(w) / scaling.col, scaling.b_scale)] = 0
    return value


def _outside_dual(data: ConeData, y: Floats) -> Mask:
    cones = cones_of(data.structure.dims)
    if data.structure.dims.polyhedral:
        return np.zeros(y.shape, bool)
    mapped = cones.map_dual(y)
    return cones.outside(mapped, _TOL.dual_rtol * abs(mapped)) & cones.nonlinear


def _absorb(data: ConeData, w: Floats, y: Floats, residual: Floats, reach: Floats) -> Mask:
    """Cancel each column's residual by its own curvature, or else by the multiplier of a bound on
    that variable alone, if that is no further out than about `reach`. Marks where that worked."""
    structure = data.structure
    A = structure.A
    P = structure.P
    is_diagonal = (np.diff(P.by_row.offsets) == 1)[P.rows] & (P.rows == P.cols)
    curvature = np.zeros(w.shape)
    curvature[:, P.cols[is_diagonal]] = data.P[:, is_diagonal]
    done = (residual != 0) & (curvature > 0)
    w[done] -= residual[done] / curvature[done]
    is_bound = (np.diff(A.by_row.offsets) == 1) & ~cones_of(structure.dims).nonlinear
    entries = np.flatnonzero(is_bound[A.rows])
    while len(entries):  # one bound of each variable at a time
        _, first = np.unique(A.cols[entries], return_index=True)
        at = entries[first]
        entries = np.delete(entries, first)
        rows = A.rows[at]
        cols = A.cols[at]
        slope = data.A[:, at]
        new = y[:, rows] - residual[:, cols] / np.where(slope != 0, slope, np.nan)
        is_near = abs(data.b[:, rows]) * _TOL.noise <= abs(slope) * reach[:, cols]
        fits = (residual[:, cols] != 0) & ~done[:, cols] & is_near & np.isfinite(new)
        fits &= (new >= 0) | (rows < structure.dims.zero)
        y[:, rows] = np.where(fits, new, y[:, rows])
        done[:, cols] |= fits
    return done
