"""Facial reduction: whether constraints that have no interior can be met at all.

Small residuals cannot tell. If X₀₀ = 0 is missed by 1e-16, then X₀₅ can be 1e-8; if X₁₁ equals
that, X₁₅ can be 1e-4; and a few links later, a contradiction of size 1 is hidden. So each cone is
replaced by the face that the constraints confine it to, until what is left has an interior.

A y ∈ K* with Hᵀy = 0 exposes such a face, as every H p ∈ K is orthogonal to y. A solver's y will
not do: an error of 1e-9 in it can turn the face by 3e-5, and the next face by the root of that. So
its rank is guessed and fixed, and Gauss-Newton steps polish it to rounding error. They move a point
p onto the face as well, which settles the turns that Hᵀy feels only to second order.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsmr

from ...conic.arrays import Floats, Indices
from ...conic.builder import Builder, restrict, used_columns
from ...conic.cones.base import Cone, Face
from ...conic.cones.product import Cones, cones_of
from ...conic.data import ConeData, ConeDims
from ...conic.scaling.equilibration import Equilibration
from ...conic.systems import systems_of
from ...log import log
from ...solvers import Settings
from ..interior import can_correct, deepest_point, is_deep, least_coefficient
from ..residuals import PRECISION, TOLERANCE


@dataclass(frozen=True)
class _Tolerances:
    """The data are near 1, and the multiplier's largest entry in a nonlinear cone is 1."""

    # Guesses of the level where the multiplier's noise begins, the lowest rank first. A false part
    # of size λ leaves a residual near λ², so the square of the last must be far above `FACE_ERROR`.
    cuts: tuple[float, ...] = (0.9, 1e-1, 1e-2, 1e-3, 1e-4)
    # The last guess on linear rows, where a false part of size λ leaves a residual near λ.
    linear_cut: float = 1e-6
    # A part that the polish shrinks below this fraction of the cut was noise after all.
    kept_fraction: float = 0.3
    # Gauss-Newton steps: enough to reach rounding error even if each only halves the residual.
    steps: int = 30
    # A step has stalled if it leaves more than this fraction of the residual.
    progress: float = 0.7
    # Stalled steps allowed in a row, as a long step near a singular solution overshoots.
    patience: int = 2
    # A residual over this size means that the steps have diverged from the guess.
    lost: float = 1e3
    # A residual under this size is rounding error, on which no step can gain.
    rounding: float = 1e-15
    # Relative singular values under this level come of equations that repeat each other.
    singular: float = 1e-9
    # A least-squares problem with more entries is solved by LSMR.
    dense_entries: float = 2e6
    # The length of a complex step. Its square is lost in rounding, so the derivative is exact.
    complex_step: float = 1e-30
    # A coefficient of a face's equation under this size is a rounded zero.
    zero_product: float = 1e-14
    # A face's inner points are sought within this multiple of a nearly feasible point. Farther out,
    # a solver's error would hide a thin interior.
    reach: float = 10.0
    # Equations with a larger condition number can turn a face's error into a false interior.
    magnification: float = 1e3


_TOL = _Tolerances()


# The relative error of a face: rounding, with room to grow along a chain of faces.
FACE_ERROR = 1e-12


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
            _keeps_its_rank(each, _TOL.kept_fraction * cuts[each.rows[0]]) for each in found
        ):
            return found
    return []


def _keeps_its_rank(exposed: Exposed, cut: float) -> bool:
    again = exposed.cone.exposed(exposed.face.normal(exposed.u), cut)
    return type(again) is type(exposed.face) and len(again.start) == len(exposed.u)


class _Conditions:
    """Hᵀy = 0, y keeps its size, and H p meets the equations and lies in the faces' spans.

    The unknowns z are the equations' multipliers, each face's u, and x relative to p's size.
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


def curved_part(data: ConeData, x: Floats) -> tuple[ConeData, Floats]:
    """The constraints that a path of shared variables joins to a nonlinear cone, equilibrated.

    The point x comes along. The rest is polyhedral, so its residuals settle it.
    """
    A = data.structure.A
    cones = cones_of(data.structure.dims)
    links = sp.coo_array(
        (np.ones(A.nnz), (cones.block[A.rows], A.cols)), (cones.block_count, A.shape[1])
    )
    component = _components(links)[cones.block]
    tied = np.isin(component, component[cones.nonlinear])
    if tied.all() or not len(used := used_columns(data, tied)):
        return data, x
    scaling = Equilibration(restrict(data, tied))
    return scaling.data, x[:, used] / scaling.x_unit


def _components(matrix: sp.sparray) -> Indices:
    """A label for each row, which it shares with the rows that a path of columns joins it to."""
    i, j = matrix.nonzero()
    rows, cols = matrix.shape
    graph = sp.coo_array((np.ones(len(i)), (i, rows + j)), shape=(rows + cols, rows + cols))
    return connected_components(graph, directed=False)[1][:rows]


def is_feasible_on_a_face(
    data: ConeData, x: Floats, settings: Settings, *, balanced: bool = False
) -> bool:
    """Whether one scaled program has a point well inside some face, not far larger than x."""
    data, x = curved_part(data, x)
    reach = _TOL.reach * abs(x).max(initial=1)
    unit = least_coefficient(data) if balanced else 1.0
    inherited = 0.0  # the error of the coefficients
    faces: list[Exposed] = []
    while True:  # each face has a lower dimension than the last
        system = systems_of(data.structure).primal
        H = system.pattern.csr(system.matrix(data.values)[0])
        if can_correct(system):
            H, dims, magnification = _with_orthonormal_equations(H, system.cones.dims)
            if faces and magnification > _TOL.magnification:
                return False
            inherited = max(inherited, PRECISION * magnification)
            data = _program([(dims, H)])
            system = systems_of(data.structure).primal
        found = deepest_point(system, data, settings, exact=False, reach=reach)
        size = abs(found.point).max()
        if is_deep(found.t, (found.error + inherited * size) / unit)[0]:
            return bool(found.error[0] <= TOLERANCE * size)
        faces = exposed_faces(system.cones, H, found.point[0], found.multipliers[0], settings)
        log.debug("faces: the depth is %.1e, and %d blocks are reduced", found.t[0], len(faces))
        if not faces:
            return False
        data = _reduced(system.cones, H, faces)
        inherited = max(inherited, FACE_ERROR)


def _with_orthonormal_equations(
    H: sp.csr_array, dims: ConeDims
) -> tuple[sp.csr_array, ConeDims, float]:
    """The same system, and how much its errors have grown.

    A face's equations repeat some of the old ones, and solvers lose their digits on that. Repeats
    are dropped, since the residuals or the face's own check have shown that they agree.
    """
    terms = H[: dims.zero, :-1]
    cols = np.unique(terms.nonzero()[1])
    if not len(cols):
        return H, dims, 1.0
    dense = terms[:, cols].toarray()
    component = _components(terms)
    mixes = []
    growth = 1.0
    for label in np.unique(component):  # one at a time, to keep them as sparse as they are
        group = dense[component == label]
        U, sizes, _ = np.linalg.svd(group[:, group.any(0)], full_matrices=False)
        kept = sizes > FACE_ERROR
        mixes.append((U[:, kept] / sizes[kept]).T)
        growth = (sizes[:1] / sizes[kept]).max(initial=growth)
    equations = _combined(mixes, H[component.argsort(kind="stable")])
    H = sp.vstack([equations, H[dims.zero :]], format="csr")
    return H, replace(dims, zero=equations.shape[0]), growth


def _combined(mixes: list[Floats], rows: sp.csr_array) -> sp.csr_array:
    """Each matrix times the next few rows."""
    product = sp.csr_array(sp.block_diag(mixes) @ rows)
    product.data[abs(product.data) < _TOL.zero_product] = 0
    product.eliminate_zeros()
    return product


def _reduced(cones: Cones, H: sp.csr_array, faces: list[Exposed]) -> ConeData:
    """H p ∈ K, with each face's equations and smaller cone in place of its block."""
    replaced = np.concatenate([each.rows for each in faces])
    equations = _combined([each.face.equations(each.u) for each in faces], H[replaced])
    left = [(each.rows, each.face.remainder(each.u)) for each in faces]
    left.sort(key=lambda pair: pair[1].dims.sizes, reverse=True)  # into the order of the kinds
    kept = np.concatenate([rows[rest.entries] for rows, rest in left])
    factors = np.concatenate([rest.factors for _, rest in left])
    whole = ~np.isin(np.arange(cones.size), replaced)
    return _program(
        [
            (ConeDims(zero=equations.shape[0]), equations),
            (sum((rest.dims for _, rest in left), ConeDims()), sp.diags_array(factors) @ H[kept]),
            (cones.select(whole), H[np.flatnonzero(whole)]),
        ]
    )


def _program(parts: list[tuple[ConeDims, sp.csr_array]]) -> ConeData:
    """Each matrix times (x, 1) lies in its cones."""
    builder = Builder(1)
    x = builder.variables(parts[0][1].shape[1] - 1)
    for dims, matrix in parts:
        rows = builder.rows(dims, matrix[:, [-1]].toarray().T)
        terms = matrix[:, :-1].tocoo()
        builder.add(rows[terms.row], x[terms.col], terms.data)
    return builder.build()
