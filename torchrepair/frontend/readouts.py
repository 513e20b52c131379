"""Where the user's variables, dual variables and objective lie in the cone program."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import PSD, SOC, Equality, PowConeND, Zero
from cvxpy.reductions.cone2cone.exact import PowNDConversion
from cvxpy.reductions.cvx_attr2constr import recover_value_for_leaf
from scipy.sparse.csgraph import connected_components

from ..conic.arrays import Floats, Indices, Mask
from ..conic.cones.product import cones_of
from ..conic.cones.semidefinite import Semidefinite
from ..conic.data import Structure
from ..conic.pattern import Groups


@dataclass(frozen=True)
class Readout:
    """A variable's value is `point[index] * scale`, where the point is y for a dual, else x.

    A complex variable has a complex `scale`, and one more axis, along which its terms are added.
    """

    index: Indices
    scale: np.ndarray
    is_dual: bool = False

    @property
    def is_complex(self) -> bool:
        return self.scale.dtype.kind == "c"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape[:-1] if self.is_complex else self.index.shape

    def read(self, x: Floats, y: Floats) -> np.ndarray:
        terms = (y if self.is_dual else x).take(self.index, 1) * self.scale
        return terms.sum(-1) if self.is_complex else terms

    def pullback(self, gradient: np.ndarray, size: int) -> Floats:
        """Gradients in the flattened value, as PyTorch defines them, as ones in the point."""
        if self.is_complex:
            gradient = gradient.conj().repeat(self.index.shape[-1], axis=1)
        return Groups(self.index.ravel(), size).sum((gradient * self.scale.ravel()).real)

    def part(self, key: Any) -> Readout:
        return replace(self, index=self.index[key], scale=self.scale[key])


def _combined(*terms: tuple[complex, Readout | None]) -> Readout:
    """The sum of real readouts, each times a complex factor. None stands for zero."""
    present = [(factor, term) for factor, term in terms if term is not None]
    index = np.stack([term.index for _, term in present], axis=-1)
    scale = np.stack([factor * term.scale for factor, term in present], axis=-1)
    return Readout(index, scale.astype(complex), present[0][1].is_dual)


def primal_readout(variable: cp.Variable, program: Any, renamed: dict[int, list[int]]) -> Readout:
    lowered = renamed.get(variable.id, [variable.id])[0]
    if lowered not in program.var_id_to_col:
        return Readout(np.zeros(variable.shape, int), np.zeros(variable.shape))
    place: Any = 1.0 + np.arange(program.id_to_var[lowered].size)  # 0 marks a structural zero
    if variable._has_dim_reducing_attr:
        place = recover_value_for_leaf(variable, place, project=False)
    place = place.toarray() if sp.issparse(place) else place.reshape(variable.shape, order="F")
    index = program.var_id_to_col[lowered] + np.maximum(place.astype(int) - 1, 0)
    return Readout(index, (place > 0).astype(float))


def complex_readout(variable: cp.Variable, real: Readout | None, imag: Readout | None) -> Readout:
    """From those of its parts. A Hermitian variable's `imag` is the strict upper triangle."""
    if imag is not None and variable.is_hermitian():
        i, j = np.triu_indices(variable.shape[0], 1)
        index = np.zeros(variable.shape, int)
        scale = np.zeros(variable.shape)
        index[i, j] = index[j, i] = imag.index
        scale[i, j] = imag.scale
        scale[j, i] = -imag.scale
        imag = Readout(index, scale)
    return _combined((1, real), (1j, imag))


def dual_readouts(
    constraint: Any, real: list[Indices], imag: list[Indices], conversion: Any
) -> dict[int, Readout]:
    """Those of a constraint's dual variables that the cone program has.

    `real` and `imag` hold the rows of each argument of the constraint's two parts, where it has
    them. `conversion` is CVXPY's record of how it rewrote the cones that we lack.
    """
    duals = constraint.dual_variables
    if isinstance(constraint, PSD):
        found = [_semidefinite(duals[0].shape, real[0])]
    elif isinstance(constraint, PowConeND):
        found = _general_power(constraint, real, conversion)
    elif constraint.is_complex() and isinstance(constraint, Equality | Zero):
        parts = [_plain(rows[0], duals[0].shape) if rows else None for rows in (real, imag)]
        found = [_combined((1, parts[0]), (1j, parts[1]))]
    elif [v.size for v in duals] == [len(part) for part in real or imag]:
        order = "C" if isinstance(constraint, SOC) and constraint.axis == 1 else "F"
        found = [_plain(rows, v.shape, order) for v, rows in zip(duals, real or imag, strict=True)]
        if isinstance(constraint, SOC) and constraint.is_complex():
            found.pop()  # those rows hold the vector's moduli
    else:
        found = []
    return {v.id: readout for v, readout in zip(duals, found, strict=False)}


def _plain(rows: Indices, shape: tuple[int, ...], order: Any = "F") -> Readout:
    return Readout(rows.reshape(shape, order=order), np.ones(shape), is_dual=True)


def _semidefinite(shape: tuple[int, ...], rows: Indices) -> Readout:
    """A stack's matrices follow one another. A complex X is stored as [[Re, -Im], [Im, Re]]."""
    n = shape[-1]
    count = math.prod(shape[:-2])
    stack = rows.reshape(count, -1)[np.arange(count).reshape(shape[:-2], order="F")]
    is_real = stack.shape[-1] == n * (n + 1) // 2
    cone = Semidefinite(n if is_real else 2 * n)
    index = stack[..., cone.place]
    whole = Readout(index, np.ones(index.shape) / cone.scale[cone.place], is_dual=True)
    if is_real:
        return whole
    # A solver may split the multiplier between the two copies of each part as it likes.
    top = slice(n)
    low = slice(n, None)
    blocks = [(1, top, top), (1, low, low), (1j, low, top), (-1j, top, low)]
    return _combined(*((factor, whole.part((..., i, j))) for factor, i, j in blocks))


def _general_power(constraint: Any, rows: list[Indices], conversion: Any) -> list[Readout]:
    """CVXPY picks each multiplier from a tree of small cones, so it can pick row numbers too."""
    W, z = constraint.args
    matrix = W if W.ndim > 1 else cp.reshape(W, (-1, 1), order="F")
    axis = constraint.axis if W.ndim > 1 else 0
    alpha = constraint.alpha.value.reshape(matrix.shape)
    regular = PowConeND(matrix, cp.vec(z, order="F"), alpha, axis, constr_id=constraint.id)
    picked = PowNDConversion.recover_dual(regular, np.array(rows, float), conversion, {})
    of_W = picked[:-1].astype(int)
    of_z = picked[-1].astype(int)
    return [_plain(of_W.T if axis else of_W, W.shape), _plain(of_z, z.shape)]


def objective_rows(
    structure: Structure, defining: Mask, user_columns: Sequence[Indices], priced: Mask
) -> Mask:
    """The rows that CVXPY's auxiliary variables tie to the objective, and to no other row.

    `priced` (n,) marks the variables that have a linear cost.
    """
    A = structure.A
    cones = cones_of(structure.dims)
    auxiliary = np.ones(structure.n, bool)
    for columns in user_columns:
        auxiliary[columns] = False
    tied = auxiliary[A.cols]
    ends = cones.block[A.rows[tied]], cones.block_count + A.cols[tied]
    size = cones.block_count + structure.n
    _, part = connected_components(sp.csr_array((np.ones(tied.sum()), ends), (size, size)), False)
    of_rows = part[cones.block]
    of_columns = part[cones.block_count :]
    in_objective = np.append(of_columns[priced], of_columns[structure.P.rows])
    return np.isin(of_rows, in_objective) & ~np.isin(of_rows, of_rows[~defining])


def has_domain(expression: Any) -> bool:
    """A function that does not say what its domain is counts as having one."""
    if not expression.args or expression.is_constant():
        return False
    own = getattr(expression, "_domain", None)
    if own is None or type(expression).__name__ in ("perspective", "SuppFuncAtom"):
        return True
    conditions = [each for each in own() if each.variables()]
    return bool(conditions) or any(map(has_domain, expression.args))
