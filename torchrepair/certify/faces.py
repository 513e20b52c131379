"""Facial reduction: whether constraints that have no interior can be met at all.

Small residuals cannot tell. If X₀₀ = 0 is missed by 1e-16, then X₀₅ can be 1e-8; if X₁₁ equals
that, X₁₅ can be 1e-4; and a few links later, a contradiction of size 1 is hidden. So each cone is
replaced by the face that the constraints confine it to, until what is left has an interior.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..conic.builder import Builder
from ..conic.cones.product import Cones, cones_of
from ..conic.restrict import restrict
from ..conic.scaling import Scaling
from ..conic.systems import systems_of
from ..core.arrays import Mask
from ..core.cone_data import ConeData
from ..core.cone_dims import ConeDims
from ..core.log import log
from ..solvers import Settings
from .exposing import FACE_ERROR, Exposed, exposed_faces
from .interior import deepest_point, is_deep
from .residuals import TOLERANCE


@dataclass(frozen=True)
class _Tolerances:
    # A smaller coefficient of a face's equation is a rounded zero; the data are near 1.
    rounding: float = 1e-14


_TOL = _Tolerances()


def is_feasible_on_a_face(data: ConeData, settings: Settings) -> bool:
    """Whether one program's constraints have a point well inside some face of the cone.

    Linear rows that nothing ties to a nonlinear cone are left to the residuals.
    """
    data = Scaling(restrict(data, _tied_to_nonlinear_cones(data))).scaled
    inherited = 0.0
    while True:  # each face has a lower dimension than the last
        system = systems_of(data.structure).primal
        found = deepest_point(system, data, settings)
        size = abs(found.point).max()
        if is_deep(found.t, found.error + inherited * size)[0]:
            return bool(found.error[0] <= TOLERANCE * size)
        if not np.isfinite(found.t[0]):
            return False
        H = system.pattern.csr(system.matrix(data.values)[0])
        faces = exposed_faces(system.cones, H, found.point[0], found.multipliers[0], settings)
        log.debug("faces: the depth is %.1e, and %d blocks are reduced", found.t[0], len(faces))
        if not faces:
            return False
        data = _reduced(system.cones, H, faces)
        inherited = FACE_ERROR


def _tied_to_nonlinear_cones(data: ConeData) -> Mask:
    """The rows that a path of shared variables joins to a nonlinear cone."""
    A = data.structure.A
    cones = cones_of(data.structure.dims)
    used = data.A[0] != 0
    links = cones.block[A.rows[used]], cones.block_count + A.cols[used]
    nodes = cones.block_count + data.structure.n
    graph = sp.coo_array((np.ones(used.sum()), links), shape=(nodes, nodes))
    component = connected_components(graph, directed=False)[1][cones.block]
    return np.isin(component, component[cones.nonlinear])


def _reduced(cones: Cones, H: sp.csr_array, faces: list[Exposed]) -> ConeData:
    """The constraints H p ∈ K, with each face's equations and smaller cone in place of its block."""
    builder = Builder(1)
    x = builder.variables(H.shape[1] - 1)

    def require(dims: ConeDims, matrix: sp.csr_array) -> None:
        rows = builder.rows(dims, matrix[:, [-1]].toarray().T)
        terms = matrix[:, :-1].tocoo()
        builder.add(rows[terms.row], x[terms.col], terms.data)

    whole = np.ones(cones.size, bool)
    for _, rows, face, u in faces:
        whole[rows] = False
        equations = sp.csr_array(face.equations(u)) @ H[rows]
        equations.data[abs(equations.data) < _TOL.rounding] = 0
        require(ConeDims(zero=equations.shape[0]), equations)
        dims, entries, factors = face.remainder(u)
        require(dims, sp.csr_array(H[rows[entries]].multiply(factors[:, None])))
    require(cones.select(whole), H[np.flatnonzero(whole)])
    return builder.build()
