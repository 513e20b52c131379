"""The only module that touches CVXPY's internals. It leaves the caller's objects as they were."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.constraints import PSD, SOC, ExpCone, NonNeg, PowCone3D, PowConeND, SvecPSD, Zero
from cvxpy.lin_ops import backends, lin_utils
from cvxpy.reductions.cvx_attr2constr import CvxAttr2Constr, recover_value_for_leaf
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.solving_chain import resolve_and_build_chain
from cvxpy.utilities import scopes

from ..solvers import Array, ConeDims, Pattern, Structure
from .cones import Semidefinite
from .size import check_size

# CVXPY draws ids from one counter and caches inside expressions, neither with a lock.
LOCK = threading.RLock()


class _LeanBackend(backends.CooCanonBackend):
    """CVXPY's own passes `multiply(parameter, x)` through a matrix with size² rows: 50 GB for
    80,000 entries. The result is the same without that detour."""

    def _to_coo_tensor(self, matrix: Any, param_id: int | None = None) -> Any:
        if isinstance(matrix, backends.CooTensor) and param_id is not None:
            return matrix
        return super()._to_coo_tensor(matrix, param_id)


@contextmanager
def cvxpy_turn() -> Iterator[None]:
    """Use CVXPY from one thread at a time, without its advice on problems that we built."""
    with LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="torchrepair|cvxpy|scipy|numpy")
        registry = backends._BACKEND_REGISTRY
        stock, registry["COO"] = registry["COO"], _LeanBackend
        try:
            yield
        finally:
            registry["COO"] = stock


class _Target(CLARABEL):
    """Clarabel's conventions, with only the cones that every back end has."""

    SUPPORTED_CONSTRAINTS = [Zero, NonNeg, SOC, SvecPSD, ExpCone, PowCone3D]  # noqa: RUF012

    def __init__(self, quadratic: bool) -> None:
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


@dataclass(frozen=True)
class Readout:
    """A variable's value is `point[index] * scale`, where the point is y for a dual, else x."""

    index: Array
    scale: Array
    is_dual: bool = False

    def read(self, x: Array, y: Array) -> Array:
        return (y if self.is_dual else x)[:, self.index] * self.scale


@dataclass(frozen=True)
class Canonical:
    """A problem's values (P, A, b, c, objective constant) as `map @ (θ, 1)`."""

    structure: Structure
    map: sp.csr_array
    readouts: dict[int, Readout]  # by id, for variables and dual variables
    role: Array  # of each row
    owner: Array  # the index of the constraint that made the row
    entry: Array  # which entry (in column-major order) or cone of it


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
            constant = cp.Constant(values[node.id])
            if node.attributes["PSD"] or node.attributes["NSD"]:
                return cp.psd_wrap(constant) if node.is_psd() else -cp.psd_wrap(-constant)
            return constant
        if isinstance(node, cp.Variable):  # its bounds hold parameters
            bounds = [copy(b) if isinstance(b, cp.Expression) else b for b in node.bounds]
            attributes = node.attributes | {"bounds": bounds}
            return cp.Variable(node.shape, node.name(), var_id=node.id, **attributes)
        if isinstance(node, Power) and node.p.parameters():
            return cp.power(copy(node.args[0]), float(copy(node.p).value))
        if isinstance(node, cp.Problem):
            return cp.Problem(copy(node.objective), [copy(c) for c in node.constraints])
        return node.copy([copy(arg) for arg in node.args])

    return rebuild(problem)


def is_dpp(problem: cp.Problem, quadratic: bool) -> bool:
    return problem.is_dpp(quad_form_dpp="qp" if quadratic else None)


def culprit(problem: cp.Problem, dpp: bool) -> Any:
    """The smallest part of the problem that breaks the DCP (or DPP) rules."""
    node: Any = problem
    parts = [problem.objective, *problem.constraints]
    while broken := [part for part in parts if not part.is_dcp(dpp=dpp)]:
        node, parts = broken[0], broken[0].args
    return node


def division_by_zero(problem: cp.Problem) -> Any:
    """A quotient whose divisor is zero now, if any. CVXPY would compile it without a word."""
    stack: list[Any] = [problem.objective, *problem.constraints]
    seen = set()
    while stack:
        node = stack.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        stack += node.args
        if isinstance(node, DivExpression) and not node.args[1].variables():
            divisor: Any = node.args[1].value
            if np.any((divisor.toarray() if sp.issparse(divisor) else divisor) == 0):
                return node
    return None


def stored_value(parameter: cp.Parameter) -> Any:
    """The value, sparse for a sparse parameter, where reading `.value` would fill it in."""
    return parameter.value if parameter.sparse_idx is None else parameter.value_sparse


def reserve_ids(problem: cp.Problem) -> None:
    """After unpickling, keep new CVXPY objects from taking the ids of this problem's."""
    duals = [v for c in problem.constraints for v in c.dual_variables]
    ids = [
        part.id
        for part in (*problem.variables(), *problem.parameters(), *problem.constraints, *duals)
    ]
    with LOCK:
        lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, max(ids, default=0) + 1)


def plain_status(problem: cp.Problem, seconds: float, solver: str | None = None) -> str:
    """What `problem.solve()` would say, without writing to the variables."""
    with cvxpy_turn():
        data, chain, inverse = problem.get_problem_data(solver, solver_opts={})
        name = chain.solver.name()
        # SCS can spend minutes in vain. OSQP's polishing prints, and changes no status.
        tuning: dict[str, dict] = {"SCS": {"max_iters": 5000}, "OSQP": {"polishing": False}}
        options = tuning.get(name, {})
        limit = {
            "SCS": "time_limit_secs",
            "OSQP": "time_limit",
            "CLARABEL": "time_limit",
            "HIGHS": "time_limit",
        }
        if name in limit and np.isfinite(seconds):
            options[limit[name]] = max(seconds, 1e-3)
        try:
            raw = chain.solve_via_data(problem, data, solver_opts=options)
            return str(chain.invert(raw, inverse).status)
        except (cp.SolverError, ValueError):
            return str(cp.SOLVER_ERROR)


def canonicalize(
    problem: cp.Problem, parameters: Sequence[cp.Parameter], quadratic: bool, max_size: float
) -> Canonical:
    """Compile a DPP problem. θ holds each parameter's coordinates, as its `Layout` orders them."""
    user = problem
    if not problem.variables():
        problem = cp.Problem(problem.objective, [*problem.constraints, cp.Variable() == 0])
    backend = None if problem._supports_cpp() and problem._max_ndim() <= 2 else "COO"
    chain = resolve_and_build_chain(problem, _Target(quadratic), canon_backend=backend)
    chain.solver_context.solver_name = cp.CLARABEL  # `perspective` compiles a problem of its own
    origin = {c.id: (Role.CONSTRAINT, k) for k, c in reversed(list(enumerate(user.constraints)))}
    reduced: Any = problem
    with scopes.quad_form_dpp_scope() if quadratic else nullcontext():
        for reduction in chain.reductions[:-1]:
            check_size(*_size(reduced), max_size)
            reduced, _ = reduction.apply(reduced)
            origin = _follow(origin, reduction, reduced.constraints)
    if reduced.is_mixed_integer():
        raise ValueError(
            "The problem has a discrete constraint. Relax it: only convex problems can be repaired."
        )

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
    return Canonical(structure, values @ select, readouts, role, owner, entry)


def cone_dims(dims: Any) -> ConeDims:
    """CVXPY's description of a product of cones, as ours."""
    return ConeDims(
        dims.zero, dims.nonneg, tuple(dims.soc), tuple(dims.psd), dims.exp, tuple(dims.p3d)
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


def _solver_order(constraints: list) -> tuple[Array, list[list[Array]]]:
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


def _triplets(tensor: Any) -> tuple[Array, Array, Array]:
    if tensor is None:
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
    coo = sp.coo_array(tensor)
    kept = coo.data != 0
    return coo.row[kept].astype(np.int64), coo.col[kept], coo.data[kept]


def _value_map(
    program: Any, dims: ConeDims, order: Array, n: int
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


def _columns(parameter: cp.Parameter, start: int | None) -> Array:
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


def _dual_readouts(constraint: Any, rows: list[Array]) -> dict[int, Readout]:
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
