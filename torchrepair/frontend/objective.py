"""The part of a cone program that only the objective needs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..conic.cones.product import cones_of
from ..core.arrays import Indices, Mask
from ..core.cone_data import Structure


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
