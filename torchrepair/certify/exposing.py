"""Sharpen a rough multiplier until it proves that a system lies in a face of its cone.

If y is in the dual cone and Hᵀy = 0, then every H p in the cone is orthogonal to y. A solver's y
will not do: an error of 1e-9 in it can turn the face by 3e-5, and the next face by the root of
that. So its rank is guessed and held, and Gauss-Newton steps take it to rounding error. They move a
point p onto the face as well, which settles the turns that Hᵀy feels only to second order.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from ..conic.cones.base import Cone
from ..conic.cones.face import Face
from ..conic.cones.product import Cones
from ..core.arrays import Floats, Indices
from ..solvers import Settings

# A face is exact to this share: rounding error, with room to grow along a chain of faces.
FACE_ERROR = 1e-12


@dataclass(frozen=True)
class _Tolerances:
    """The multiplier's largest entry in a nonlinear cone is 1."""

    # Guesses of where its noise begins, the lowest rank first. A false part of size λ leaves a
    # residual near λ², so the square of the last must be far above `FACE_ERROR`.
    cuts: tuple[float, ...] = (0.9, 1e-1, 1e-2, 1e-3, 1e-4)
    # On a linear row it leaves one near λ, so the last guess goes lower there.
    linear_cut: float = 1e-6
    # A part that the steps shrink below this share of the cut was noise after all.
    kept_share: float = 0.3
    # Enough to reach rounding error even where each step only halves the error.
    steps: int = 30
    # A step that leaves more than this share of the residual has gained nothing,
    progress: float = 0.7
    # which is borne so many times in a row, as a long step near a singular solution overshoots.
    patience: int = 2
    # A larger residual has left the guess behind.
    lost: float = 1e3
    # No step can gain on rounding error.
    rounding: float = 1e-15
    # A smaller singular value comes of equations that repeat each other, up to their errors.
    singular: float = 1e-9
    # A larger least-squares problem is solved by iteration.
    dense_entries: float = 2e6
    # Its square is lost in rounding, so a complex step of this length gives an exact derivative.
    complex_step: float = 1e-30


_TOL = _Tolerances()


class Exposed(NamedTuple):
    """One block's face."""

    cone: Cone
    rows: Indices
    face: Face
    u: Floats


def exposed_faces(
    cones: Cones, H: sp.csr_array, p: Floats, y: Floats, settings: Settings
) -> list[Exposed]:
    """Faces that hold every solution of H p ∈ K, from a rough pair; none if no guess checks."""
    largest = abs(y[cones.nonlinear]).max(initial=0)
    if not largest:
        return []
    y = y / largest
    tried = set()
    for cut, linear_cut in [
        *zip(_TOL.cuts, _TOL.cuts, strict=True),
        (_TOL.cuts[-1], _TOL.linear_cut),
    ]:
        cuts = np.where(cones.nonlinear, cut, linear_cut)
        guess = [
            Exposed(cone, rows, face, face.start)
            for cone, blocks in cones.kinds
            for rows in blocks[(blocks[:, 0] >= cones.dims.zero) & y[blocks].any(1)]
            if (face := cone.exposed(y[rows], cuts[rows[0]]))
        ]
        shape = tuple((each.rows[0], len(each.u)) for each in guess)
        if shape in tried or not any(cones.nonlinear[each.rows[0]] for each in guess):
            continue
        tried.add(shape)
        with np.errstate(all="ignore"):  # a wrong guess can leave its cone's domain
            found = _Conditions(cones, H, p, y, guess).solved(settings)
        if found and all(
            _keeps_its_rank(each, _TOL.kept_share * cuts[each.rows[0]]) for each in found
        ):
            return found
    return []


def _keeps_its_rank(exposed: Exposed, cut: float) -> bool:
    again = exposed.cone.exposed(exposed.face.normal(exposed.u), cut)
    return type(again) is type(exposed.face) and len(again.start) == len(exposed.u)


class _Conditions:
    """Hᵀy = 0, y keeps its size, and H p meets the equations and lies in the faces' spans.

    The unknowns z are the equations' multipliers, each face's u, and x in units of p's size.
    """

    def __init__(
        self, cones: Cones, H: sp.csr_array, p: Floats, y: Floats, guess: list[Exposed]
    ) -> None:
        zero = cones.dims.zero
        rows = np.concatenate([np.arange(zero), *(each.rows for each in guess)])
        self.guess = guess
        self.H = H[rows]
        self.tau = 1 / abs(p).max()
        parts = [y[:zero], *(each.u for each in guess), p[:-1] * self.tau]
        self.start = np.concatenate(parts)
        self.z_ends = np.cumsum([len(part) for part in parts[:-1]])
        self.row_ends = np.cumsum([zero, *(len(each.rows) for each in guess[:-1])])
        self.weight = (cones.interior * cones.nonlinear)[rows]
        self.weight /= self.weight @ y[rows]

    def _at(self, z: Floats) -> tuple[Floats, Floats, list[tuple[Face, Floats, Floats]]]:
        """The equations' multipliers and slacks; and each face with its u and its slack."""
        free, *us, x = np.split(z, self.z_ends)
        unmet, *slacks = np.split(self.H @ np.append(x, self.tau), self.row_ends)
        return free, unmet, list(zip((each.face for each in self.guess), us, slacks, strict=True))

    def residual(self, z: Floats) -> Floats:
        free, unmet, blocks = self._at(z)
        y = np.concatenate([free, *(face.normal(u) for face, u, _ in blocks)])
        gaps = (face.gap(u, s) for face, u, s in blocks)
        return np.concatenate([self.H.T @ y, [self.weight @ y - 1], unmet, *gaps])

    def jacobian(self, z: Floats) -> sp.csr_array:
        free, _, blocks = self._at(z)
        same = sp.eye_array(len(free))
        y_by_u = sp.block_diag([same, *(_derivative(face.normal, u) for face, u, _ in blocks)])
        gap_by_u = [0 * same, *(_derivative(partial(face.gap, s=s), u) for face, u, s in blocks)]
        gap_by_s = [same, *(sp.coo_array(face.gap(u, np.eye(len(s))).T) for face, u, s in blocks)]
        return sp.block_array(
            [
                [sp.vstack([self.H.T, sp.coo_array(self.weight[None])]) @ y_by_u, None],
                [sp.block_diag(gap_by_u), sp.block_diag(gap_by_s) @ self.H[:, :-1]],
            ],
            format="csr",
        )

    def solved(self, settings: Settings) -> list[Exposed]:
        z = best = self.start
        residual = self.residual(z)
        least = abs(residual).max()
        idle = 0
        for _ in range(_TOL.steps):
            patience = _TOL.patience if least > FACE_ERROR else 0
            if least < _TOL.rounding or idle > patience or not settings.seconds_left:
                break
            z = z - _least_squares(self.jacobian(z), residual)
            residual = self.residual(z)
            if not (size := abs(residual).max()) < _TOL.lost:
                break
            idle = 0 if size < _TOL.progress * least else idle + 1
            if size < least:
                best = z
                least = size
        if not least <= FACE_ERROR:
            return []
        us = np.split(best, self.z_ends)[1:-1]
        return [each._replace(u=u) for each, u in zip(self.guess, us, strict=True)]


def _derivative(function: Callable[[Floats], Floats], u: Floats) -> sp.coo_array:
    steps = u + 1j * _TOL.complex_step * np.eye(len(u))
    return sp.coo_array(np.array([function(step).imag for step in steps]).T / _TOL.complex_step)


def _least_squares(J: sp.csr_array, target: Floats) -> Floats:
    rows, cols = map(np.unique, J.nonzero())
    if len(rows) * len(cols) > _TOL.dense_entries:
        return lsmr(J, target, atol=_TOL.singular, btol=_TOL.singular, conlim=1 / _TOL.singular)[0]
    step = np.zeros(J.shape[1])
    step[cols] = scipy.linalg.lstsq(
        J[rows][:, cols].toarray(), target[rows], _TOL.singular, lapack_driver="gelsy"
    )[0]
    return step
