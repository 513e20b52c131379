"""Compile a DPP problem with CVXPY's reductions, and read the map θ → (P, A, b, c) off them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import PSD, SOC, ExpCone, NonNeg, PowCone3D, PowConeND, SvecPSD, Zero
from cvxpy.reductions.complex2real.complex2real import Complex2Real
from cvxpy.reductions.cone2cone.exact import ExactCone2Cone
from cvxpy.reductions.cvx_attr2constr import CvxAttr2Constr
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeMatrixStuffing
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.solving_chain import resolve_and_build_chain
from cvxpy.utilities import scopes

from ..conic.arrays import Floats, Indices, Mask, no_indices
from ..conic.data import ConeDims, Structure
from ..conic.pattern import Entries, Pattern
from ..conic.scaling.curtis_reid import CurtisReid
from ..text import shorten
from .arguments import check_size
from .layout import Layout
from .readouts import (
    Readout,
    complex_readout,
    dual_readouts,
    has_domain,
    objective_rows,
    primal_readout,
)

# With more entries in the parameters, CVXPY's COO compiler is the faster one. CVXPY itself turns to
# it only at 1,000, where its other one takes over twice as long.
_MANY_ENTRIES = 300


class _Target(CLARABEL):
    """Clarabel's conventions, with only the cones that `ConeDims` has."""

    SUPPORTED_CONSTRAINTS = [Zero, NonNeg, SOC, SvecPSD, ExpCone, PowCone3D]  # noqa: RUF012

    MIP_CAPABLE = True
    MI_SUPPORTED_CONSTRAINTS = SUPPORTED_CONSTRAINTS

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


class _Origin(NamedTuple):
    role: Role
    owner: int
    is_imag: bool = False  # whether it is the imaginary part of the owner


@dataclass(frozen=True, eq=False)
class Canonical:
    """A problem's values (P, A, b, c, objective constant) as `map @ (θ, 1)`."""

    structure: Structure
    map: sp.csr_array
    readouts: dict[int, Readout]  # by id, for variables and dual variables
    role: Indices  # of each row
    owner: Indices  # the index of the constraint that made the row
    entry: Indices  # which entry (in column-major order) or cone of it
    integer: Mask  # of each variable. The rows describe the continuous relaxation
    objective_has_domain: bool = True  # whether its functions may be undefined at some x

    @cached_property
    def of_objective(self) -> Mask:
        """Marks the rows that define the objective's functions, and those of no constraint."""
        defining = self.role == Role.DEFINITION
        if not defining.any():
            return defining
        own = [each.index[each.scale != 0] for each in self.readouts.values() if not each.is_dual]
        priced = np.diff(self.map.indptr)[self.structure.parts.c] > 0
        return objective_rows(self.structure, defining, own, priced)

    @cached_property
    def sizes(self) -> Floats:
        """(n,). With these weights, the squares of x add up to those of the user's variables."""
        sizes = np.zeros(self.structure.n)
        for readout in self.readouts.values():
            if not readout.is_dual:
                np.add.at(sizes, readout.index, abs(readout.scale) ** 2)
        return sizes

    def rescaled(self, scaling: CurtisReid, *, rows_too: bool) -> Canonical:
        """Scale the variables. If the rows are scaled too, the duals can no longer be read."""
        convert = scaling.convert if rows_too else scaling.convert_variables
        readouts = {
            key: each if each.is_dual else replace(each, scale=each.scale * scaling.col[each.index])
            for key, each in self.readouts.items()
            if not (each.is_dual and rows_too)
        }
        return replace(
            self,
            structure=scaling.structure if rows_too else self.structure,
            map=sp.vstack([convert(self.map[:-1]), self.map[-1:]], format="csr"),
            readouts=readouts,
        )


def canonicalize(
    problem: cp.Problem, parameters: Sequence[cp.Parameter], *, quadratic: bool, max_size: float
) -> Canonical:
    """Compile a DPP problem. θ holds each parameter's coordinates, as its `Layout` orders them."""
    user = problem
    if not problem.variables():
        problem = cp.Problem(problem.objective, [*problem.constraints, cp.Variable() == 0])
    with _blaming_cvxpy():
        suits_cpp = problem._supports_cpp() and problem._max_ndim() <= 2
        backend = None if suits_cpp and sum(p.size for p in parameters) < _MANY_ENTRIES else "COO"
        target = _Target(quadratic=quadratic)
        chain = resolve_and_build_chain(problem, target, canon_backend=backend)
    chain.solver_context.solver_name = cp.CLARABEL  # `perspective` compiles a problem of its own
    stated = reversed(list(enumerate(user.constraints)))
    origin = {c.id: _Origin(Role.CONSTRAINT, k) for k, c in stated}
    reduced: Any = problem
    conversion = None
    parts = {}  # `parts` has the two real leaves behind each complex one
    with scopes.quad_form_dpp_scope() if quadratic else nullcontext():
        for reduction in chain.reductions[:-1]:
            check_size(*_size(reduced), max_size)
            if isinstance(reduction, ConeMatrixStuffing) and (bounds := _boolean_bounds(reduced)):
                reduced = cp.Problem(reduced.objective, [*reduced.constraints, *bounds])
                origin |= {bound.id: _Origin(Role.BOOLEAN, -1) for bound in bounds}
            with _blaming_cvxpy():
                reduced, inverse = reduction.apply(reduced)
            if isinstance(reduction, Complex2Real):
                methods: Any = reduction.canon_methods
                parts = {v.id: two for v, two in (methods._variables | methods._parameters).items()}
                origin |= _imaginary_parts(origin, inverse.real2imag, reduced.constraints)
            elif isinstance(reduction, ExactCone2Cone):
                conversion = inverse
            origin = _follow(origin, reduction, reduced.constraints)

    order, rows = _solver_order(reduced.constraints)
    m = max(len(order), 1)
    n = reduced.x.size
    role = np.full(m, Role.DEFINITION)
    owner = np.full(m, -1)
    entry = np.zeros(m, int)
    stated_rows: dict[int, list[list[Indices]]] = {}  # of each constraint's two parts
    for constraint, of_args in zip(reduced.constraints, rows, strict=True):
        why, k, is_imag = origin[constraint.id]
        count = (
            constraint.num_cones() if type(constraint) not in (Zero, NonNeg) else constraint.size
        )
        block = np.sort(np.concatenate(of_args))
        role[block] = why
        owner[block] = k
        if why == Role.CONSTRAINT:
            stated_rows.setdefault(k, [[], []])[is_imag] = of_args
            if not isinstance(user.constraints[k], PowConeND):
                entry[block] = np.arange(len(block)) // (len(block) // count)
    readouts = _primal_readouts(user, reduced, chain.compose_var_id_map(), parts)
    for k, (real, imag) in stated_rows.items():
        readouts |= dual_readouts(user.constraints[k], real, imag, conversion)

    dims = cone_dims(reduced.cone_dims) if len(order) else ConeDims(nonneg=1)
    structure, values = _value_map(reduced, dims, order, n)
    select = _selection(parameters, reduced, chain.compose_param_id_map(), parts)
    integer = np.zeros(n, bool)
    integer[[index for (index,) in (*reduced.x.boolean_idx, *reduced.x.integer_idx)]] = True
    limited = has_domain(user.objective.expr)
    return Canonical(structure, values @ select, readouts, role, owner, entry, integer, limited)


def real_problem(problem: cp.Problem) -> cp.Problem:
    """The problem with nothing complex in it. Its real variables stay the same objects."""
    reduction = Complex2Real()
    with _blaming_cvxpy():
        return reduction.apply(problem)[0] if reduction.accepts(problem) else problem


@contextmanager
def _blaming_cvxpy() -> Iterator[None]:
    """Some problems pass CVXPY's rules and then break its compiler, with errors of every type."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        said = f"{type(error).__name__}: {shorten(error, 200)}".removesuffix(": ")
        raise ValueError(
            f"CVXPY cannot compile this problem to a cone program ({said}). Rewrite the part "
            "that it stops at. A function that it lacks for complex arguments can be given "
            "cp.real(), cp.imag() or cp.abs() of them."
        ) from error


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


def _imaginary_parts(
    origin: dict[int, _Origin], imag_ids: dict[int, int], constraints: list
) -> dict[int, _Origin]:
    """The origins of the constraints that splitting complex numbers has added."""
    added = {
        imag_ids[key]: source._replace(is_imag=True)
        for key, source in origin.items()
        if key in imag_ids
    }
    for constraint in reversed(constraints):  # the variables' definiteness comes last
        if constraint.id in origin or constraint.id in added:
            break
        added[constraint.id] = _Origin(Role.ATTRIBUTE, -1)
    return added


def _follow(origin: dict[int, _Origin], reduction: Any, constraints: list) -> dict[int, _Origin]:
    """Carry origins through a reduction, which puts a constraint's helpers ahead of it."""
    renamed = reduction.cons_id_map
    moved = {renamed.get(old, old): source for old, source in origin.items()}
    helper = Role.ATTRIBUTE if isinstance(reduction, CvxAttr2Constr) else Role.DEFINITION
    owner = -1
    for constraint in reversed(constraints):
        owner = moved.setdefault(constraint.id, _Origin(helper, owner)).owner
    return moved


def _solver_order(constraints: list) -> tuple[Indices, list[list[Indices]]]:
    """CVXPY stacks a constraint's arguments; solvers want cone after cone.

    Gives the solver's row for each stacked row, and the same split by constraint and argument.
    """
    rows = []
    start = 0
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
    coo = tensor.tocoo() if sp.issparse(tensor) else sp.coo_array(tensor)
    kept = coo.data != 0
    return Entries(coo.row[kept].astype(np.int64), coo.col[kept], coo.data[kept])


def _value_map(
    program: Any, dims: ConeDims, order: Indices, n: int
) -> tuple[Structure, sp.csr_array]:
    """CVXPY's tensors, whose rows run over dense matrices, as one map onto the stored values."""
    m = sum(dims.sizes)
    constant = program.total_param_size
    if len(order):
        flat, source, weight = _triplets(program.A)
        cols = flat // m
        rows = order[flat % m]
    else:  # some back ends need a row: 0 ≤ 1
        cols = np.array([n])
        rows = np.array([0])
        source = np.array([constant])
        weight = np.ones(1)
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


def _selection(
    parameters: Sequence[cp.Parameter], program: Any, renamed: dict, parts: dict
) -> sp.csr_array:
    """The matrix that takes (θ, 1) to CVXPY's vector of parameters."""
    found = []
    start = 0
    for parameter in parameters:
        layout = Layout(parameter)
        for is_imag, leaf in enumerate(parts.get(parameter.id, [parameter])):
            lowered = None if leaf is None else renamed.get(leaf.id, [leaf.id])[0]
            if (first := program.param_id_to_col.get(lowered)) is not None:
                column, coordinate, sign = _columns(layout, leaf, is_imag=bool(is_imag))
                found.append((first + column, start + coordinate, sign))
        start += layout.size
    found.append((np.array([program.total_param_size]), np.array([start]), np.ones(1)))
    # Any other parameter would count as zero, and the program would be another one.
    known = {leaf.id for p in parameters for leaf in parts.get(p.id, [p]) if leaf is not None}
    known = {renamed.get(key, [key])[0] for key in known}
    if stray := [p for p in program.parameters if p.id not in known]:
        raise ValueError(
            f"Parameter {stray[0].name()} is in a place where it cannot be held or changed. Write "
            "its value there."
        )
    rows, cols, signs = map(np.concatenate, zip(*found, strict=True))
    return sp.csr_array((signs, (rows, cols)), (program.total_param_size + 1, start + 1))


def _columns(layout: Layout, leaf: cp.Parameter, *, is_imag: bool) -> Entries:
    """CVXPY's columns for a parameter or for one part of it, with their coordinates and signs."""
    listed = np.flatnonzero(layout.is_imag == is_imag)
    if leaf._has_dim_reducing_attr or leaf.shape != layout.shape:  # it holds each number once
        own = np.unique(layout.coordinate[listed])
        return Entries(np.arange(len(own)), own, np.ones(len(own)))
    column = np.arange(leaf.size).reshape(leaf.shape, order="F").ravel()[layout.entries[listed]]
    return Entries(column, layout.coordinate[listed], layout.sign[listed])


def _primal_readouts(
    problem: cp.Problem, program: Any, renamed: dict, parts: dict
) -> dict[int, Readout]:
    def read(variable: cp.Variable) -> Readout:
        if variable.id not in parts:
            return primal_readout(variable, program, renamed)
        real, imag = (None if part is None else read(part) for part in parts[variable.id])
        return complex_readout(variable, real, imag)

    return {variable.id: read(variable) for variable in problem.variables()}
