"""The linearized optimality conditions, which both sharpen a solution and differentiate it.

With v = s - y, s = Π(v) and y = Π(v) - v, a solution is a root of

    F(x, v) = (Px + Aᵀy + c,  Ax + s - b),    F' = [[P, Aᵀ(D - I)], [A, D]],    D = Π'(v).

Nothing is kept from the solve, so all back ends have the same gradients. Busseti, Moursi and Boyd
("Solution refinement at regular points of conic problems", 2019) refine with a like map, that of
the self-dual embedding. Agrawal et al. ("Differentiating through a cone program", 2019) take its
adjoint.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ..core.arrays import Floats, Indices
from ..core.cone_data import ConeData, Solution
from .cones.product import cones_of
from .scaling import Scaling


@dataclass(frozen=True)
class _LinearAlgebra:
    # Sparse factors are faster with more unknowns than this.
    dense_unknowns: int = 250
    # Dense matrices are solved in chunks of this many entries, to bound memory.
    chunk_entries: int = 2**22
    # F' is singular wherever x or y is not unique. This shift of its diagonal picks one solution.
    shift: float = 1e-12
    # If the shift carries a larger share of the equation, there is no solution to pick.
    inconsistent: float = 1e-3
    # Then least squares is used, with about the root of the rounding error as its damping.
    damping: float = 1e-7
    # A sparse factorization cannot be stopped, so none is begun that might pass a deadline. This is
    # a low guess at its operations a second, which allows for least squares after it.
    operations: float = 2e8


@dataclass(frozen=True)
class _Newton:
    """Errors are the largest entry of F, in scaled units."""

    # Convergence is quadratic, so a solver's point needs few steps, or none will help.
    steps: int = 4
    # Rounding error, below which a step gains nothing.
    converged: float = 1e-14
    # A point this good is not worth a factorization.
    sharp: float = 1e-13
    # Nor is a point that Newton's method has brought this far worth another weight.
    sharpened: float = 1e-12
    # Past this, the steps have diverged.
    diverged: float = 1e3
    # With more entries in D, polishing would cost more than the solve did.
    largest: float = 4e6
    # In a thin feasible set, a solver leaves multipliers on constraints that do not bind. Giving y
    # less weight makes those count as inactive. These weights are tried in turn.
    thin_weights: tuple[float, ...] = (1.0, 1e-5, 1e-7, 1e-3, 1e-9)


_LINEAR = _LinearAlgebra()
_NEWTON = _Newton()


class _Jacobian:
    """F' for a batch, in scaled units."""

    def __init__(self, data: ConeData, v: Floats) -> None:
        self.data = data
        self.structure = data.structure
        self.kinds = cones_of(self.structure.dims).kinds
        self.D = [cone.jacobian(v[:, rows]) for cone, rows in self.kinds]
        self.size = self.structure.n + self.structure.m

    def apply_D(self, u: Floats) -> Floats:
        out = np.empty_like(u)
        for (_, rows), D in zip(self.kinds, self.D, strict=True):
            out[:, rows] = (D @ u[:, rows][..., None])[..., 0]
        return out

    def _dense(self, part: Indices) -> Floats:
        n = self.structure.n
        A = self.structure.A.dense(self.data.A[part])
        J = np.zeros((len(A), self.size, self.size))
        J[:, :n, :n] = self.structure.P.dense(self.data.P[part])
        J[:, n:, :n] = A
        for (cone, rows), D in zip(self.kinds, self.D, strict=True):
            J[:, n + rows[:, :, None], n + rows[:, None]] = D[part]
            active = (D[part] - np.eye(cone.size)) @ A[:, rows]
            J[:, :n, n + rows.ravel()] = active.reshape(len(A), -1, n).mT
        return J

    def _solve_active(self, part: Indices, rhs: Floats, *, transposed: bool) -> Floats:
        """On linear constraints D is 0 or 1, and only the rows where it is 0 need solving."""
        n = self.structure.n
        A = self.structure.A.dense(self.data.A[part])
        idle = self.apply_D(np.ones_like(self.data.b))[part]
        order = idle.argsort(1, kind="stable")[:, : int((1 - idle).sum(1).max())]
        element = np.arange(len(A))[:, None]
        rows = A[element, order] * (1 - idle[element, order, None])  # padded with idle rows
        J = np.zeros((len(A), n + order.shape[1], n + order.shape[1]))
        J[:, :n, :n] = self.structure.P.dense(self.data.P[part])
        J[:, n:, :n] = rows
        J[:, :n, n:] = -rows.mT
        diagonal = np.arange(n, J.shape[1])
        J[:, diagonal, diagonal] = idle[element, order]
        top = rhs[:, :n]
        bottom = rhs[:, n:].copy()
        if transposed:
            top = top - ((idle * bottom)[:, None] @ A)[:, 0]
        u = _solve_dense(
            J.mT if transposed else J, np.concatenate([top, bottom[element, order]], axis=1)
        )
        bottom[element, order] = u[:, n:]
        if not transposed:
            bottom -= idle * (A @ u[:, :n, None])[..., 0]
        return np.concatenate([u[:, :n], bottom], axis=1)

    def _sparse(self, i: int) -> sp.csc_array:
        n = self.structure.n
        m = self.structure.m
        A = self.structure.A
        P = self.structure.P
        blocks = [
            np.broadcast_arrays(rows[:, :, None], rows[:, None], D[i])
            for (_, rows), D in zip(self.kinds, self.D, strict=True)
        ]
        r, c, D = (np.concatenate(part, axis=None) for part in zip(*blocks, strict=True))
        active = (sp.csr_array((D - (r == c), (r, c)), (m, m)) @ A.csr(self.data.A[i])).tocoo()
        entries = [
            (P.rows, P.cols, self.data.P[i]),
            (active.col, n + active.row, active.data),  # D is symmetric
            (n + A.rows, A.cols, self.data.A[i]),
            (n + r, n + c, D),
        ]
        rows, cols, values = map(np.concatenate, zip(*entries, strict=True))
        kept = values != 0
        return sp.csc_array((values[kept], (rows[kept], cols[kept])), (self.size, self.size))

    def solve(self, rhs: Floats, *, transposed: bool, deadline: float = math.inf) -> Floats:
        """Solve with F' or its transpose; by least squares where there is no solution.

        It gives zeros where there is no time.
        """
        out = np.zeros_like(rhs)
        if self.size > _LINEAR.dense_unknowns:
            for i in range(len(rhs)):
                J = self._sparse(i)
                if math.isinf(deadline) or time.monotonic() + _factoring_seconds(J) < deadline:
                    out[i] = _solve_sparse(J.T.tocsc() if transposed else J, rhs[i])
            return out
        for part in np.array_split(
            np.arange(len(rhs)), 1 + len(rhs) * self.size**2 // _LINEAR.chunk_entries
        ):
            if self.structure.dims.polyhedral:
                out[part] = self._solve_active(part, rhs[part], transposed=transposed)
            else:
                J = self._dense(part)
                out[part] = _solve_dense(J.mT if transposed else J, rhs[part])
        return out


def _solve_dense(J: Floats, rhs: Floats) -> Floats:
    diagonal = np.arange(J.shape[1])
    J[:, diagonal, diagonal] += _LINEAR.shift
    try:
        u = np.linalg.solve(J, rhs[..., None])[..., 0].astype(float, copy=False)
    except np.linalg.LinAlgError:
        u = np.full_like(rhs, np.inf)
    bad = ~(_LINEAR.shift * abs(u).max(1) <= _LINEAR.inconsistent * abs(rhs).max(1))
    if bad.any():
        eye = np.broadcast_to(_LINEAR.damping * np.eye(len(diagonal)), J[bad].shape)
        J = J[bad]
        padded = np.concatenate([rhs[bad], 0 * rhs[bad]], axis=1)[..., None]
        u[bad] = np.linalg.solve(np.block([[eye, J], [J.mT, -eye]]), padded)[:, len(diagonal) :, 0]
    return u


def _factoring_seconds(J: sp.csc_array) -> float:
    """A guess, from the envelope in the reverse Cuthill-McKee order."""
    pattern = (abs(J) + abs(J.T) + sp.eye_array(J.shape[0])).tocsr()
    place = reverse_cuthill_mckee(pattern, symmetric_mode=True).argsort()
    widths = place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    return float((widths.astype(float) ** 2).sum() / _LINEAR.operations)


def _solve_sparse(J: sp.csc_array, rhs: Floats) -> Floats:
    eye = sp.eye_array(len(rhs), format="csc")
    try:
        u = splu(J + _LINEAR.shift * eye).solve(rhs)
        if _LINEAR.shift * abs(u).max() <= _LINEAR.inconsistent * abs(rhs).max():
            return u
    except RuntimeError:  # exactly singular
        pass
    damped = sp.block_array(
        [[_LINEAR.damping * eye, J], [J.T, -_LINEAR.damping * eye]], format="csc"
    )
    return splu(damped).solve(np.concatenate([rhs, 0 * rhs]))[len(rhs) :]


def _slack_minus_dual(data: ConeData, point: Solution) -> Floats:
    return data.b - data.structure.A.dot(data.A, point.x) - point.y


def _residual(data: ConeData, x: Floats, v: Floats) -> tuple[Floats, Floats]:
    """F, and the y that goes with v."""
    structure = data.structure
    s = cones_of(structure.dims).project(v)
    dual = structure.P.dot(data.P, x) + structure.A.transposed_dot(data.A, s - v) + data.c
    return np.concatenate([dual, structure.A.dot(data.A, x) + s - data.b], axis=1), s - v


def _error(data: ConeData, point: Solution) -> Floats:
    return abs(_residual(data, point.x, _slack_minus_dual(data, point))[0]).max(1)


def _newton(
    data: ConeData, start: Solution, weight: float, deadline: float
) -> tuple[Solution, Floats]:
    """Newton's method on F, with y and the objective multiplied by `weight`; and its error."""
    n = data.structure.n
    if weight != 1:
        data = ConeData(data.structure, data.values.copy())
        data.P[:] = weight * data.P
        data.c[:] = weight * data.c
    best = Solution(start.x.copy(), weight * start.y, start.status)
    x = best.x.copy()
    v = _slack_minus_dual(data, best)
    F, _ = _residual(data, x, v)
    error = abs(F).max(1)
    for _ in range(_NEWTON.steps):
        # A step may cross a kink and get worse; the next one can still end up better.
        todo = np.flatnonzero((error > _NEWTON.converged) & (abs(F).max(1) < _NEWTON.diverged))
        if not len(todo):
            break
        part = data.take(todo)
        step = _Jacobian(part, v[todo]).solve(F[todo], transposed=False, deadline=deadline)
        if not step.any():
            break
        x[todo] = x[todo] - step[:, :n]
        v[todo] = v[todo] - step[:, n:]
        F[todo], y = _residual(part, x[todo], v[todo])
        better = abs(F[todo]).max(1) < error[todo]
        won = todo[better]
        best.x[won] = x[won]
        best.y[won] = y[better]
        error[won] = abs(F[won]).max(1)
    return Solution(best.x, best.y / weight, start.status), error


def polish(
    data: ConeData, solution: Solution, *, thin: bool = False, deadline: float = math.inf
) -> Solution:
    """Take a solver's points to rounding error, wherever Newton's method can."""
    cones = cones_of(data.structure.dims)
    if sum(rows.size * cone.size for cone, rows in cones.kinds) > _NEWTON.largest:
        return solution
    scaling = Scaling(data)
    out = solution.take(np.arange(len(data)))
    data = scaling.data
    start = scaling.scale(solution)
    error = np.where(solution.has_point, _error(data, start), 0)
    for weight in _NEWTON.thin_weights if thin else (1.0,):
        if len(todo := np.flatnonzero(error > _NEWTON.sharp)):
            part = data.take(todo)
            found, new_error = _newton(part, start.take(todo), weight, deadline)
            if weight < 1:  # the right constraints are active now, but y lacks digits
                found, new_error = _newton(part, found, 1.0, deadline)
            better = new_error < error[todo] / 2
            won = todo[better]
            out.x[won] = found.x[better] * scaling.x_unit[won]
            out.y[won] = found.y[better] * scaling.y_unit[won]
            error[won] = new_error[better]
            rounding = _NEWTON.converged * abs(found.y).max(1)  # multipliers here can be huge
            error[todo[error[todo] < np.maximum(_NEWTON.sharpened, rounding)]] = 0
    return out


class VectorGradient(NamedTuple):
    dc: Floats  # (B, n)
    db: Floats  # (B, m)


def adjoint(data: ConeData, solution: Solution, dx: Floats, dy: Floats) -> VectorGradient:
    """Given a loss's gradient in (x, y), its gradient in (c, b)."""
    scaling = Scaling(data)
    n = data.structure.n
    scaled = scaling.data
    jacobian = _Jacobian(scaled, _slack_minus_dual(scaled, scaling.scale(solution)))
    dx = dx * scaling.x_unit
    dy = dy * scaling.y_unit
    u = jacobian.solve(np.concatenate([dx, jacobian.apply_D(dy) - dy], axis=1), transposed=True)
    factors = scaling.factors
    parts = data.structure.parts
    return VectorGradient(-u[:, :n] * factors[:, parts.c], u[:, n:] * factors[:, parts.b])


def data_gradient(data: ConeData, solution: Solution, dx: Floats, dy: Floats) -> Floats:
    """Given a loss's gradient in (x, y), its gradient in the program's values."""
    structure = data.structure
    x = solution.x
    y = solution.y
    dc, db = adjoint(data, solution, dx, dy)
    dP = (structure.P.outer(dc, x) + structure.P.outer(x, dc)) / 2
    return np.concatenate([dP, structure.A.outer(y, dc) - structure.A.outer(db, x), db, dc], axis=1)
