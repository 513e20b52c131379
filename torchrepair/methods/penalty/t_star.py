"""t*, the optimal value of the primal-dual embedding (equation 8), from a CvxpyLayer:

    t* = min ‖(Ax + s - b, Aᵀy + c, cᵀx + bᵀy)‖ over x, s ∈ K and y ∈ K*.

The layer runs on our own back ends, and the envelope theorem gives its gradient. The paper's route
is here too: a stock layer, which solves with SCS and differentiates with diffcp (Agrawal et al.,
"Differentiating through a cone program", 2019).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import diffcp
import numpy as np
import scipy.sparse as sp
import torch
from cvxpylayers.interfaces import SolverInterface
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from ...certify.checked_solve import solve_checked
from ...conic.arrays import Floats, Indices, Mask
from ...conic.cones.product import cones_of
from ...conic.data import LINEAR_KINDS, ConeData, ConeDims, Structure
from ...conic.scaling.equilibration import Equilibration
from ...frontend.cvxpy_state import using_cvxpy
from ...frontend.layer_format import LayerFormat, drop_buffers
from ...solvers import Settings, solve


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


@dataclass(frozen=True)
class _Tolerances:
    # Data smaller than this are zero, and need no unit of their own.
    least_unit: float = 1e-100
    # Where every back end failed, a rough t* serves an optimizer better than none.
    retry_tol: float = 1e-4
    # The norm's multiplier has length 1 where t* > 0. Where it is shorter than this, t is only
    # the solver's distance from the tip of the cone, in whatever units, and t* is 0.
    active_length: float = 0.99
    # Where a point is larger than this, t can be nothing but the solver's own error.
    large_point: float = 1e3
    # At a large point, t is checked by a solve if its error is over this fraction of it.
    error_rtol: float = 1e-2
    # An optimizer would take smaller multipliers, which are the solver's noise, for a slope.
    least_multiplier: float = 1e-8
    # Where the largest datum is this many times the typical entry of b, or of c, a solver's
    # tolerances can hide a t* that is large against that entry.
    spread: float = 1e4


_TOL = _Tolerances()


class TStar(NamedTuple):
    t: Floats  # (B,); NaN if every back end failed
    gradient: Floats  # (B, ·)


class _OptimalValue(SolverInterface):
    """Our back ends behind a CvxpyLayer whose only output is its optimal value.

    CvxpyLayer's own moreau interface drops constraints such as x ≥ 0, and its diffcp interface
    has no power cone and no status.
    """

    canon_solver = "CLARABEL"

    def setup(self, ctx: Any) -> None:
        self.format = LayerFormat(ctx)

    def solve_torch_batch(
        self, P: Any, q: Any, A: Any, dims: Any, solver_args: dict, needs_grad: bool
    ) -> tuple[Tensor, Tensor, Any]:
        data = self.format.data(q.detach().numpy(), A.detach().numpy())
        settings = solver_args["settings"]
        structure = data.structure
        at_t = self.format.first_output
        # The solution is proportional to b, and a solver's tolerances are not.
        unit = np.clip(abs(data.b).max(1, keepdims=True), _TOL.least_unit, 1)
        data.b /= unit
        found = solve(data, settings)
        if len(at := np.flatnonzero(~found.has_point)):
            again = solve_checked(data.take(at), settings, _TOL.retry_tol, verify_infeasible=True)
            found.put(at, again.solution)

        start = structure.dims.start("soc")
        length = np.linalg.norm(found.y[:, start + 1 : start + structure.dims.soc[0]], axis=1)
        at_zero = (length < _TOL.active_length) | (found.x[:, at_t] <= 0)
        found.x[at_zero] = 0
        found.y[at_zero] = 0

        error = abs((structure.A.transposed_dot(data.A, found.y) + data.c) * found.x).sum(1)
        large = abs(np.concatenate([found.x, data.b], axis=1)).max(1) > _TOL.large_point
        swamped = large & (error > _TOL.error_rtol * found.x[:, at_t])
        solver_args["doubtful"] |= ~found.has_point | swamped
        found.x *= unit
        found.x[~found.has_point, at_t] = np.nan
        found.y[abs(found.y) < _TOL.least_multiplier] = 0
        return torch.from_numpy(found.x), torch.from_numpy(found.y), found

    def derivative_torch_batch(
        self, dprimal: Tensor, ddual: Tensor, saved_state: Any
    ) -> tuple[None, Tensor, Tensor]:
        """The envelope theorem: t* moves as the Lagrangian does with x and y held fixed."""
        x = saved_state.x
        y = dprimal.numpy()[:, self.format.first_output, None] * saved_state.y
        dA = self.format.entries_gradient(self.format.structure.A.outer(y, x), -y)
        dq = np.zeros((len(x), x.shape[1] + 1))  # the objective, t, is constant in θ
        return None, torch.from_numpy(dq), torch.from_numpy(dA)


def embedding_layer(
    structure: Structure, stock_solver: str | None = None, *, primal_only: bool = False
) -> CvxpyLayer:
    """On our own back ends, unless one of CvxpyLayer's is named."""
    with using_cvxpy(), torch.device("cpu"):
        problem, values, t = embedding_problem(structure, primal_only=primal_only)
        values.value = np.ones(structure.size)
        layer = CvxpyLayer(problem, [values], [t], solver=stock_solver or _OptimalValue())
    drop_buffers(layer)
    return layer


def t_star(layer: CvxpyLayer, data: ConeData, settings: Settings) -> TStar:
    """t* for each element, and its gradient in the program's values."""
    doubtful = np.zeros(len(data), bool)
    found = value_and_gradient(layer, data.values, {"settings": settings, "doubtful": doubtful})
    found = zero_where_solvable(found, data, doubtful, settings)
    scaling = Equilibration(data)
    largest = abs(np.concatenate([scaling.b, scaling.c], axis=1)).max(1)
    hidden = (found.t == 0) | doubtful
    if len(at := np.flatnonzero(hidden & (largest > _TOL.spread * scaling.least_unit[:, 0]))):
        at = at[~solve_checked(data.take(at), settings, verify_infeasible=True).passed]
    if len(at):
        found.t[at], found.gradient[at] = _equilibrated(layer, data.take(at), settings)
    return found


def _equilibrated(layer: CvxpyLayer, data: ConeData, settings: Settings) -> TStar:
    """A surrogate for a t* that is lost in the spread of the data. It has the same zeros."""
    scaling = Equilibration(data)
    arguments = {"settings": settings, "doubtful": np.zeros(len(data), bool)}
    t, gradient = value_and_gradient(layer, scaling.data.values, arguments)
    return TStar(t * scaling.least_unit[:, 0], gradient * scaling.factors * scaling.least_unit)


def value_and_gradient(layer: CvxpyLayer, values: Floats, solver_args: dict[str, Any]) -> TStar:
    with torch.inference_mode(False), torch.enable_grad():
        leaf = torch.tensor(values, requires_grad=True, device="cpu")
        (t,) = layer(leaf, solver_args=solver_args)
        (slope,) = torch.autograd.grad(t, leaf, torch.ones_like(t))
    return TStar(t.detach().numpy(), slope.numpy())


def zero_where_solvable(found: TStar, data: ConeData, doubtful: Mask, settings: Settings) -> TStar:
    if len(at := np.flatnonzero(doubtful)):
        solvable = at[solve_checked(data.take(at), settings, verify_infeasible=True).passed]
        found.t[solvable] = 0
        found.gradient[solvable] = 0
    return found


DIFFCP_CONES = LINEAR_KINDS | {"soc", "psd", "exp"}


@dataclass(frozen=True)
class _Tuning:
    # At SCS's own accuracy, a t* under 1e-4 would be noise.
    eps: float = 1e-9
    max_iters: int = 100_000
    # diffcp drops explicit zeros, and with them their gradients. This stands in for one.
    zero: float = 1e-100
    # A t* this small relative to the largest datum may be SCS's noise, and is checked by a solve.
    noise_rtol: float = 1e-5


_TUNING = _Tuning()


def diffcp_layer(structure: Structure) -> CvxpyLayer:
    return embedding_layer(structure, cp.DIFFCP)


def diffcp_t_star(layer: CvxpyLayer, data: ConeData, settings: Settings) -> TStar:
    zero_free = np.where(data.values == 0, _TUNING.zero, data.values)
    try:
        t, gradient = value_and_gradient(
            layer, zero_free, {"eps": _TUNING.eps, "max_iters": _TUNING.max_iters}
        )
    except diffcp.SolverError as error:
        raise RuntimeError(
            f"SCS could not compute t* ({error}). Use solver=None, or rescale the problem so that "
            "its data are nearer to 1."
        ) from error
    doubtful = t < _TUNING.noise_rtol * np.maximum(abs(data.values).max(1), 1)
    return zero_where_solvable(TStar(np.maximum(t, 0), gradient), data, doubtful, settings)
