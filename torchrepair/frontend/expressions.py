"""Copy, inspect and mark CVXPY's expression trees. The caller's objects stay as they were."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.lin_ops.lin_utils import get_id
from cvxpy.utilities.canonical import Canonical

from ..conic.arrays import Floats


def substitute(problem: cp.Problem, values: dict[int, Any]) -> cp.Problem:
    """A copy of the problem with constants (or other Parameters) for the ids in `values`."""
    seen: dict[int, Any] = {}

    def copy(node: Any) -> Any:
        if id(node) not in seen:
            touched = any(p.id in values for p in node.parameters())
            seen[id(node)] = rebuild(node) if touched else node
        return seen[id(node)]

    def rebuild(node: Any) -> Any:
        if isinstance(node, cp.Parameter):
            if isinstance(values[node.id], cp.Parameter):
                return values[node.id]
            return _constant(node, values[node.id])
        if isinstance(node, cp.Variable):  # its bounds hold parameters
            bounds = [copy(b) if isinstance(b, cp.Expression) else b for b in node.bounds]
            attributes = node.attributes | {"bounds": bounds}
            return cp.Variable(node.shape, node.name(), var_id=node.id, **attributes)
        if isinstance(node, Power) and node.p.parameters():
            p = copy(node.p)
            return cp.power(copy(node.args[0]), p if p.parameters() else float(p.value))
        if isinstance(node, cp.transforms.indicator):
            return cp.transforms.indicator([copy(c) for c in node.args], node.err_tol)
        if isinstance(node, cp.Problem):
            return cp.Problem(copy(node.objective), [copy(c) for c in node.constraints])
        if held := _held_beside_arguments(node):  # such as huber's M, which `node.copy` would keep
            node = node.copy()
            for name in held:
                setattr(node, name, copy(getattr(node, name)))
        new = node.copy([copy(arg) for arg in node.args])
        if isinstance(node, cp.Constraint):  # the caller asks for these by id
            new.dual_variables = [cp.Variable(v.shape, var_id=v.id) for v in node.dual_variables]
        return new

    return rebuild(problem)


def with_new_variables(problem: cp.Problem) -> cp.Problem:
    """A copy that shares only its Parameters and constants, and so can stand beside the original.

    A deep copy would keep what its expressions have cached, which holds the old variables' ids.
    """
    seen: dict[Any, Any] = {}

    def copy(part: Any) -> Any:
        if type(part) in (list, tuple):
            return type(part)(map(copy, part))
        if isinstance(part, cp.Problem):
            return cp.Problem(copy(part.objective), copy(part.constraints))
        if not isinstance(part, Canonical) or isinstance(part, cp.Parameter | cp.Constant):
            return part
        key = ("variable", part.id) if isinstance(part, cp.Variable) else id(part)
        if key not in seen:
            seen[key] = new = object.__new__(type(part))
            for name, value in vars(part).items():
                if not (name.startswith("_lazy") or name.endswith("__cache__")):
                    vars(new)[name] = copy(value)
            if hasattr(part, "id"):
                new.id = get_id()
        return seen[key]

    return copy(problem)


def _held_beside_arguments(node: Any) -> list[str]:
    """An atom's attributes that hold parameters. Atoms are not told apart by their public names,
    since CVXPY turns those from classes into functions between releases."""
    data = node.get_data() if isinstance(node, Atom) else None
    held = {id(d) for d in data or [] if isinstance(d, cp.Expression) and d.parameters()}
    return [name for name, value in vars(node).items() if id(value) in held]


def _constant(parameter: cp.Parameter, value: Any) -> cp.Expression:
    """The value, with what the parameter's attributes say of it."""
    constant = cp.Constant(value)
    if parameter.is_complex():
        # CVXPY would drop real parts that are all under 1e-5, and cannot wrap a complex matrix.
        constant._compute_attr()
        constant._imag = parameter.is_imag()
        if parameter.attributes["PSD"] or parameter.attributes["NSD"]:
            constant._psd_test = parameter.is_psd()
            constant._nsd_test = parameter.is_nsd()
    elif parameter.attributes["PSD"] or parameter.attributes["NSD"]:
        return cp.psd_wrap(constant) if parameter.is_psd() else -cp.psd_wrap(-constant)
    return constant


def _parts(node: Any) -> list[Any]:
    """A node's arguments. That of `partial_optimize` is a whole problem."""
    return [node.objective, *node.constraints] if isinstance(node, cp.Problem) else node.args


def is_dpp(problem: cp.Problem, *, quadratic: bool) -> bool:
    return problem.is_dpp(quad_form_dpp="qp" if quadratic else None)


def culprit(problem: cp.Problem, *, dpp: bool) -> Any:
    """The smallest part of the problem that breaks the DCP (or DPP) rules."""
    node: Any = problem
    while broken := [part for part in _parts(node) if not part.is_dcp(dpp=dpp)]:
        node = broken[0]
    return node


def _nodes(problem: cp.Problem) -> Iterator[Any]:
    stack: list[Any] = [problem]
    seen = set()
    while stack:
        if id(node := stack.pop()) not in seen:
            seen.add(id(node))
            stack += _parts(node)
            yield node


def inside_perspective(problem: cp.Problem) -> list[cp.Parameter]:
    """The parameters in the function of a `perspective`, which `problem.parameters()` omits."""
    functions = [node.f for node in _nodes(problem) if hasattr(node, "f_recession")]
    return [parameter for function in functions for parameter in function.parameters()]


def division_by_zero(problem: cp.Problem) -> Any:
    """A quotient whose divisor is zero now, if any. CVXPY would compile it without a word."""
    for node in _nodes(problem):
        if isinstance(node, DivExpression) and not node.args[1].variables():
            divisor: Any = node.args[1].value
            if np.any((divisor.toarray() if sp.issparse(divisor) else divisor) == 0):
                return node
    return None


def stored_value(parameter: cp.Parameter) -> Any:
    """The value, sparse for a sparse parameter, where reading `.value` would fill it in."""
    return parameter.value if parameter.sparse_idx is None else parameter.value_sparse


def set_unchecked(variable: cp.Variable, value: Floats) -> None:
    """Give a value to a variable of our own, without the checks that make `.value =` slow."""
    variable.save_value(value)


_MARK = "torchrepair_shift"  # an attribute, since CVXPY's reductions go by a leaf's exact type


class Shift(NamedTuple):
    """Marks a Parameter that `relax()` made, so that a report can name its constraint."""

    position: int  # in `problem.constraints`
    is_equality: bool


def mark_shift(parameter: cp.Parameter, shift: Shift) -> None:
    setattr(parameter, _MARK, shift)


def shift_of(parameter: cp.Parameter) -> Shift | None:
    return getattr(parameter, _MARK, None)


def mark_relaxed(problem: cp.Problem) -> None:
    setattr(problem, _MARK, True)


def is_relaxed(problem: cp.Problem) -> bool:
    """Whether `relax()` made it, even if it left every constraint hard."""
    return hasattr(problem, _MARK) or any(map(shift_of, problem.parameters()))
