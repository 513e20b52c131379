"""The primal-dual embedding, equation (8), as a CVXPY problem."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..conic.cones.product import cones_of
from ..core.arrays import Indices
from ..core.cone_data import Structure
from ..core.cone_dims import ConeDims


def _selector(labels: Indices, count: int, weights: Any = 1.0) -> sp.csr_array:
    """The matrix that adds entry k, times its weight, to row labels[k]."""
    values = np.broadcast_to(weights, len(labels))
    return sp.csr_array((values, (labels, np.arange(len(labels)))), shape=(count, len(labels)))


def _in_cones(v: cp.Expression, dims: ConeDims) -> list[cp.Constraint]:
    """v ∈ K, with v holding every row but those of the zero cone."""
    kinds = cones_of(replace(dims, zero=0)).kinds
    return [constraint for cone, rows in kinds for constraint in cone.constraints(v, rows)]


class Embedding(NamedTuple):
    problem: cp.Problem
    values: cp.Parameter  # of the program that is embedded
    t: cp.Variable


def embedding_problem(structure: Structure, *, primal_only: bool = False) -> Embedding:
    """The embedding of programs with no P.

    `primal_only` is for programs with c = 0, where y = 0 leaves only the primal residual.
    """
    m = structure.m
    n = structure.n
    zero = structure.dims.zero
    A = structure.A
    values = cp.Parameter(structure.size)
    x = cp.Variable(n)
    y = cp.Variable(m)
    t = cp.Variable()
    _, of_A, of_b, of_c = structure.parts
    b = values[of_b]
    c = values[of_c]
    primal = -b
    dual = c
    constraints = []
    if A.nnz:  # from the stored entries: a dense Parameter for A compiles a hundred times slower
        primal += _selector(A.rows, m) @ cp.multiply(values[of_A], x[A.cols])
        dual += _selector(A.cols, n) @ cp.multiply(values[of_A], y[A.rows])
    if m > zero:
        s = cp.Variable(m - zero)
        primal += _selector(np.arange(zero, m), m) @ s
        constraints += _in_cones(s, structure.dims)
    if m > zero and not primal_only:
        i, j, T = cones_of(structure.dims).dual_map
        constraints += _in_cones(_selector(i - zero, m - zero, T) @ y[j], structure.dims)
    gap = cp.reshape(c @ x + b @ y, 1, order="F")
    # First, so that the back end finds its multiplier at the head of the second-order cones.
    norm = cp.SOC(t, primal if primal_only else cp.hstack([primal, dual, gap]))
    return Embedding(cp.Problem(cp.Minimize(t), [norm, *constraints]), values, t)
