"""Facial reduction: whether constraints that have no interior can be met at all.

Small residuals cannot tell. If X₀₀ = 0 is missed by 1e-16, then X₀₅ can be 1e-8; if X₁₁ equals
that, X₁₅ can be 1e-4; and a few links later, a contradiction of size 1 is hidden. So each cone is
replaced by the face that the constraints confine it to, until what is left has an interior.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..conic.builder import Builder
from ..conic.cones.product import Cones, cones_of
from ..conic.restrict import restrict, used_columns
from ..conic.scaling import Scaling
from ..conic.systems import systems_of
from ..core.arrays import Floats, Indices
from ..core.cone_data import ConeData
from ..core.cone_dims import ConeDims
from ..core.log import log
from ..solvers import Settings
from .exposing import FACE_ERROR, Exposed, exposed_faces
from .interior import can_correct, deepest_point, is_deep, least_coefficient
from .residuals import TOLERANCE


@dataclass(frozen=True)
class _Tolerances:
    """The data are near 1."""

    # A smaller coefficient of a face's equation is a rounded zero.
    rounding: float = 1e-14
    # A face's inner points are sought within this multiple of a nearly feasible point. Farther out,
    # a solver's error would hide a thin interior.
    reach: float = 10.0
    # Equations that are nearer to dependent can turn a face's error into a false interior.
    magnification: float = 1e3
    # The share of its terms by which float64 can miss an equation.
    precision: float = 1e-16


_TOL = _Tolerances()


def curved_part(data: ConeData, x: Floats) -> tuple[ConeData, Floats]:
    """The constraints that a path of shared variables joins to a nonlinear cone, in scaled units.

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
    scaling = Scaling(restrict(data, tied))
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
            inherited = max(inherited, _TOL.precision * magnification)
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
    product.data[abs(product.data) < _TOL.rounding] = 0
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
