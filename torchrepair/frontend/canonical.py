"""Compile a DPP problem with CVXPY's reductions, and read the map θ → (P, A, b, c) off them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import PSD, SOC, ExpCone, NonNeg, PowCone3D, PowConeND, SvecPSD, Zero
from cvxpy.reductions.cvx_attr2constr import CvxAttr2Constr, recover_value_for_leaf
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeMatrixStuffing
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.solving_chain import resolve_and_build_chain
from cvxpy.utilities import scopes

from ..conic.cones.semidefinite import Semidefinite
from ..core.arrays import Floats, Indices, Mask, no_indices
from ..core.cone_data import Structure
from ..core.cone_dims import ConeDims
from ..core.pattern import Entries, Pattern
from .size import check_size


class _Target(CLARABEL):
    """Clarabel's conventions, with only the cones that `ConeDims` has."""

    SUPPORTED_CONSTRAINTS = [Zero, NonNeg, SOC, SvecPSD, ExpCone, PowCone3D]  # noqa: RUF012

    MIP_CAPABLE, MI_SUPPORTED_CONSTRAINTS = True, SUPPORTED_CONSTRAINTS

    def __init__(self, *, quadratic: bool) -> None:
        super().__init__()
        self.quadratic = quadratic

    def name(self) -> str:
        return "TORCHREPAIR"

    def supports_quad_obj(self) -> bool:
        return self.quadratic


class Role(IntEnum):
    """Why a row exists."""

    CONSTRAINT = 0  # an entry of one of the user's constraints
    DEFINITION = 1  # part of the graph of a function
    ATTRIBUTE = 2  # a variable's sign, bounds or definiteness
    BOOLEAN = 3  # a bound that keeps an integer variable at 0 or 1


@dataclass(frozen=True)
class Readout:
    """A variable's value is `point[index] * scale`, where the point is y for a dual, else x."""

    index: Indices
    scale: Floats
    is_dual: bool = False

    def read(self, x: Floats, y: Floats) -> Floats:
        return (y if self.is_dual else x)[:, self.index] * self.scale


@dataclass(frozen=True)
class Canonical:
    """A problem's values (P, A, b, c, objective constant) as `map @ (θ, 1)`."""

    structure: Structure
    map: sp.csr_array
    readouts: dict[int, Readout]  # by id, for variables and dual variables
    role: Indices  # of each row
    owner: Indices  # the index of the constraint that made the row
    entry: Indices  # which entry (in column-major order) or cone of it
    integer: Mask  # of each variable. The rows describe the continuous relaxation


def canonicalize(
    problem: cp.Problem, parameters: Sequence[cp.Parameter], *, quadratic: bool, max_size: float
) -> Canonical:
    """Compile a DPP problem. θ holds each parameter's coordinates, as its `Layout` orders them."""
    user = problem
    if not problem.variables():
        problem = cp.Problem(problem.objective, [*problem.constraints, cp.Variable() == 0])
    backend = None if problem._supports_cpp() and problem._max_ndim() <= 2 else "COO"
    chain = resolve_and_build_chain(problem, _Target(quadratic=quadratic), canon_backend=backend)
    chain.solver_context.solver_name = cp.CLARABEL  # `perspective` compiles a problem of its own
    origin = {c.id: (Role.CONSTRAINT, k) for k, c in reversed(list(enumerate(user.constraints)))}
    reduced: Any = problem
    with scopes.quad_form_dpp_scope() if quadratic else nullcontext():
        for reduction in chain.reductions[:-1]:
            check_size(*_size(reduced), max_size)
            if isinstance(reduction, ConeMatrixStuffing) and (bounds := _boolean_bounds(reduced)):
                reduced = cp.Problem(reduced.objective, [*reduced.constraints, *bounds])
                origin |= {bound.id: (Role.BOOLEAN, -1) for bound in bounds}
            reduced, _ = reduction.apply(reduced)
            origin = _follow(origin, reduction, reduced.constraints)

    order, rows = _solver_order(reduced.constraints)
    m, n = max(len(order), 1), reduced.x.size
    role, owner, entry = np.full(m, Role.DEFINITION), np.full(m, -1), np.zeros(m, int)
    readouts = {v.id: _primal_readout(v, reduced, chain) for v in user.variables()}
    for constraint, of_args in zip(reduced.constraints, rows, strict=True):
        why, k = origin[constraint.id]
        count = (
            constraint.num_cones() if type(constraint) not in (Zero, NonNeg) else constraint.size
        )
        block = np.sort(np.concatenate(of_args))
        role[block], owner[block] = why, k
        if why == Role.CONSTRAINT and not isinstance(user.constraints[k], PowConeND):
            entry[block] = np.arange(len(block)) // (len(block) // count)
            readouts |= _dual_readouts(user.constraints[k], of_args)

    dims = cone_dims(reduced.cone_dims) if len(order) else ConeDims(nonneg=1)
    structure, values = _value_map(reduced, dims, order, n)
    renamed = chain.compose_param_id_map()
    columns = [
        _columns(p, reduced.param_id_to_col.get(renamed.get(p.id, [p.id])[0])) for p in parameters
    ]
    chosen = np.concatenate([*columns, [reduced.total_param_size]])
    kept = np.flatnonzero(chosen >= 0)
    select = sp.csr_array(
        (np.ones(len(kept)), (chosen[kept], kept)), (values.shape[1], len(chosen))
    )
    integer = np.zeros(n, bool)
    integer[[index for (index,) in (*reduced.x.boolean_idx, *reduced.x.integer_idx)]] = True
    return Canonical(structure, values @ select, readouts, role, owner, entry, integer)


def _boolean_bounds(problem: cp.Problem) -> list[cp.Constraint]:
    entries = [
        v if v.attributes["boolean"] is True or not v.ndim else v[tuple(v.boolean_idx)]
        for v in problem.variables()
        if v.attributes["boolean"]
    ]
    return [NonNeg(slack) for each in entries for slack in (each, 1 - each)]


def cone_dims(dims: Any) -> ConeDims:
    """CVXPY's description of a product of cones, as ours."""
    return ConeDims(
        zero=dims.zero,
        nonneg=dims.nonneg,
        soc=tuple(dims.soc),
        psd=tuple(dims.psd),
        exp=dims.exp,
        power=tuple(dims.p3d),
    )


def _size(problem: cp.Problem) -> tuple[int, list[int]]:
    """The scalar variables, and the order of each PSD block, so far as they show yet."""
    variables = problem.variables()
    shapes = [c.args[0].shape for c in problem.constraints if isinstance(c, PSD)]
    shapes += [v.shape for v in variables if v.attributes["PSD"] or v.attributes["NSD"]]
    orders = [shape[-1] for shape in shapes for _ in range(int(np.prod(shape[:-2])))]
    return sum(v._reduced_size for v in variables), orders


def _follow(origin: dict, reduction: Any, constraints: list) -> dict[int, tuple[Role, int]]:
    """Carry origins through a reduction, which puts a constraint's helpers ahead of it."""
    renamed = reduction.cons_id_map
    moved = {renamed.get(old, old): source for old, source in origin.items()}
    helper = Role.ATTRIBUTE if isinstance(reduction, CvxAttr2Constr) else Role.DEFINITION
    owner = -1
    for constraint in reversed(constraints):
        _, owner = moved.setdefault(constraint.id, (helper, owner))
    return moved


def _solver_order(constraints: list) -> tuple[Indices, list[list[Indices]]]:
    """CVXPY stacks a constraint's arguments; solvers want cone after cone.

    Gives the solver's row for each stacked row, and the same split by constraint and argument.
    """
    rows, start = [], 0
    for constraint in constraints:
        size = sum(arg.size for arg in constraint.args)
        block = start + np.arange(size)
        if len(constraint.args) == 1:
            rows.append([block])
        else:
            cones = block.reshape(constraint.args[0].size, -1)
            rows.append(
                [cones[:, 0], cones[:, 1:].ravel()]
                if isinstance(constraint, SOC)
                else list(cones.T)
            )
        start += size
    return np.concatenate([np.zeros(0, int), *(part for parts in rows for part in parts)]), rows


def _triplets(tensor: Any) -> Entries:
    if tensor is None:
        return Entries(no_indices(), no_indices(), np.zeros(0))
    coo = sp.coo_array(tensor)
    kept = coo.data != 0
    return Entries(coo.row[kept].astype(np.int64), coo.col[kept], coo.data[kept])


def _value_map(
    program: Any, dims: ConeDims, order: Indices, n: int
) -> tuple[Structure, sp.csr_array]:
    """CVXPY's tensors, whose rows run over dense matrices, as one map onto the stored values."""
    m, constant = sum(dims.sizes), program.total_param_size
    if len(order):
        flat, source, weight = _triplets(program.A)
        cols, rows = flat // m, order[flat % m]
    else:  # some back ends need a row: 0 ≤ 1
        cols, rows, source, weight = np.array([n]), np.array([0]), np.array([constant]), np.ones(1)
    weight = np.where(rows < dims.zero, -weight, weight)  # the sign that CVXPY's duals expect
    in_A = cols < n
    A, of_A = Pattern.covering(rows[in_A], cols[in_A], (m, n))
    flat, P_source, P_weight = _triplets(program.P)
    P, of_P = Pattern.covering(
        np.append(flat % n, flat // n), np.append(flat // n, flat % n), (n, n)
    )
    of_c, c_source, c_weight = _triplets(program.q)
    structure = Structure(P, A, dims)
    _, at_A, at_b, at_c = (part.start for part in structure.parts)
    parts = [
        (of_P, np.tile(P_source, 2), np.tile(P_weight / 2, 2)),
        (at_A + of_A, source[in_A], -weight[in_A]),
        (at_b + rows[~in_A], source[~in_A], weight[~in_A]),
        (at_c + of_c, c_source, c_weight),
    ]
    i, j, values = map(np.concatenate, zip(*parts, strict=True))
    return structure, sp.csr_array((values, (i, j)), shape=(structure.size + 1, constant + 1))


def _columns(parameter: cp.Parameter, start: int | None) -> Indices:
    """CVXPY's column for each of a parameter's coordinates; -1 if it has none."""
    if start is None:
        return np.full(parameter._reduced_size, -1)
    if parameter._has_dim_reducing_attr:
        return start + np.arange(parameter._reduced_size)
    return start + np.arange(parameter.size).reshape(parameter.shape, order="F").ravel()


def _primal_readout(variable: cp.Variable, program: Any, chain: Any) -> Readout:
    lowered = chain.compose_var_id_map().get(variable.id, [variable.id])[0]
    if lowered not in program.var_id_to_col:
        return Readout(np.zeros(variable.shape, int), np.zeros(variable.shape))
    place: Any = 1.0 + np.arange(program.id_to_var[lowered].size)  # 0 marks a structural zero
    if variable._has_dim_reducing_attr:
        place = recover_value_for_leaf(variable, place, project=False)
    place = place.toarray() if sp.issparse(place) else place.reshape(variable.shape, order="F")
    index = program.var_id_to_col[lowered] + np.maximum(place.astype(int) - 1, 0)
    return Readout(index, (place > 0).astype(float))


def _dual_readouts(constraint: Any, rows: list[Indices]) -> dict[int, Readout]:
    duals = constraint.dual_variables
    if isinstance(constraint, PSD):
        if duals[0].ndim > 2:
            return {}
        cone = Semidefinite(duals[0].shape[0])
        return {duals[0].id: Readout(rows[0][cone.place], 1 / cone.scale[cone.place], is_dual=True)}
    if [v.size for v in duals] != [len(part) for part in rows]:
        return {}
    order: Any = "C" if isinstance(constraint, SOC) and constraint.axis == 1 else "F"
    return {
        v.id: Readout(part.reshape(v.shape, order=order), np.ones(v.shape), is_dual=True)
        for v, part in zip(duals, rows, strict=True)
    }
