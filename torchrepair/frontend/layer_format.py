"""The form in which a CvxpyLayer hands its cone program to a solver."""

from __future__ import annotations

from typing import Any

import numpy as np
from cvxpylayers.torch import CvxpyLayer

from ..conic.arrays import Floats
from ..conic.data import ConeData, Structure
from ..conic.pattern import Pattern
from .canonical import cone_dims


class LayerFormat:
    """A CvxpyLayer gives the entries of [-A b] by columns, and c with the objective's constant."""

    def __init__(self, ctx: Any) -> None:
        rows, offsets, (m, width) = ctx.reduced_A.problem_data_index
        n = width - 1
        cols = np.repeat(np.arange(width), np.diff(offsets))
        in_A = np.flatnonzero(cols < n)
        self._in_b = np.flatnonzero(cols == n)
        A, place = Pattern.covering(rows[in_A], cols[in_A], (m, n))
        self._in_A = in_A[place.argsort()]
        self._b_rows = rows[self._in_b]
        self.structure = Structure(Pattern.empty((n, n)), A, cone_dims(ctx.cone_dims))
        self.first_output: int = ctx.var_recover[0].primal.start  # its place in x

    def data(self, q: Floats, entries: Floats) -> ConeData:
        b = np.zeros((len(q), self.structure.m))
        b[:, self._b_rows] = entries[:, self._in_b]
        values = np.concatenate([-entries[:, self._in_A], b, q[:, :-1]], axis=1)
        return ConeData(self.structure, values)

    def entries_gradient(self, dA: Floats, db: Floats) -> Floats:
        """A gradient in A and b, as one in the layer's entries."""
        gradient = np.empty((len(dA), len(self._in_A) + len(self._in_b)))
        gradient[:, self._in_A] = -dA
        gradient[:, self._in_b] = db[:, self._b_rows]
        return gradient


def drop_buffers(layer: CvxpyLayer) -> None:
    """For a layer that is only ever given CPU tensors, for which it has SciPy copies of these.

    Sparse buffers would break .to(), deepcopy and DistributedDataParallel, and enter checkpoints.
    """
    del layer.q, layer.A
