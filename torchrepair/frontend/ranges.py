"""The values that an expression of parameters can take, by interval arithmetic."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise

from ..core.arrays import Floats


class Range(NamedTuple):
    low: Floats
    high: Floats


def range_of(node: Any, given: Mapping[int, Range]) -> Range | None:
    """While each Parameter, by its id, keeps to its range. None, unless every atom is monotone."""
    if node.is_complex():
        return None
    if isinstance(node, cp.Parameter):
        return given[node.id]
    if not node.parameters():
        value: Any = node.value
        is_dense = isinstance(value, np.ndarray | float)
        return Range(np.asarray(value), np.asarray(value)) if is_dense else None
    ranges = [each for arg in node.args if (each := range_of(arg, given))]
    if len(ranges) < len(node.args) or not isinstance(node, AffAtom | Elementwise):
        return None
    if {p.id for p in node.parameters()} - {p.id for arg in node.args for p in arg.parameters()}:
        return None  # an exponent, which is no argument
    if _is_even(node):
        low, high = ranges[0]
        ranges = [Range(np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high))]
    # CVXPY's word on monotonicity holds only within an atom's domain, and away from a pole.
    if isinstance(node, DivExpression) and not np.all(ranges[1].low > 0):
        return None
    is_unlimited = node.is_atom_affine() or isinstance(node, type(cp.exp(node)))
    if not is_unlimited and not all(np.all(each.low >= 0) for each in ranges):
        return None
    signed = node.copy([_with_sign(*each) for each in zip(node.args, ranges, strict=True)])
    ends = []
    for k, (low, high) in enumerate(ranges):
        if not (np.array_equal(low, high) or signed.is_incr(k) or signed.is_decr(k)):
            return None
        ends.append((low, high) if signed.is_incr(k) else (high, low))
    found = Range(*(np.asarray(node.numeric(list(end))) for end in zip(*ends, strict=True)))
    return found if np.all(found.low <= found.high) else None


def _is_even(node: Any) -> bool:
    is_power = isinstance(node, type(cp.square(node)))
    return isinstance(node, type(cp.abs(node))) or (is_power and node.p.value == 2)


def _with_sign(arg: Any, values: Range) -> Any:
    if not arg.parameters():
        return arg
    is_nonneg = bool(np.all(values.low >= 0))
    is_nonpos = not is_nonneg and bool(np.all(values.high <= 0))
    return cp.Parameter(arg.shape, nonneg=is_nonneg, nonpos=is_nonpos)
