"""The primal-dual embedding, equation (8), as a CvxpyLayer whose output is t*."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from cvxpylayers.interfaces import SolverInterface
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from ..solvers import Array, ConeData, ConeDims, Pattern, Settings, Structure, solve
from .canonical import cone_dims, cvxpy_turn
from .certificate import solve_checked
from .cones import cones_of


def _selector(labels: Array, count: int, weights: Any = 1.0) -> sp.csr_array:
    """The matrix that adds entry k, times its weight, to row labels[k]."""
    values = np.broadcast_to(weights, len(labels))
    return sp.csr_array((values, (labels, np.arange(len(labels)))), shape=(count, len(labels)))


def _in_cones(v: cp.Expression, dims: ConeDims) -> list[cp.Constraint]:
    """v ∈ K, with v holding every row but those of the zero cone."""
    kinds = cones_of(replace(dims, zero=0)).kinds
    return [constraint for cone, rows in kinds for constraint in cone.constraints(v, rows)]


def embedding_problem(shape: Structure) -> tuple[cp.Problem, cp.Parameter, cp.Variable]:
    """The embedding of programs with no P; its one parameter holds their values; and t."""
    m, n, zero, A = shape.m, shape.n, shape.dims.zero, shape.A
    values = cp.Parameter(shape.size)
    x, y, t = cp.Variable(n), cp.Variable(m), cp.Variable()
    _, of_A, of_b, of_c = shape.parts
    b, c = values[of_b], values[of_c]
    primal, dual, constraints = -b, c, []
    if A.nnz:  # from the stored entries: a dense Parameter for A compiles a hundred times slower
        primal += _selector(A.rows, m) @ cp.multiply(values[of_A], x[A.cols])
        dual += _selector(A.cols, n) @ cp.multiply(values[of_A], y[A.rows])
    if m > zero:
        s = cp.Variable(m - zero)
        primal += _selector(np.arange(zero, m), m) @ s
        i, j, T = cones_of(shape.dims).dual_map
        constraints += _in_cones(s, shape.dims)
        constraints += _in_cones(_selector(i - zero, m - zero, T) @ y[j], shape.dims)
    gap = cp.reshape(c @ x + b @ y, 1, order="F")
    # First, so that the back end finds its multiplier at the head of the second-order cones.
    norm = cp.SOC(t, cp.hstack([primal, dual, gap]))
    return cp.Problem(cp.Minimize(t), [norm, *constraints]), values, t


class _OptimalValue(SolverInterface):
    """Our back ends behind a CvxpyLayer whose only output is its optimal value.

    CvxpyLayer's own moreau interface drops constraints such as x ≥ 0, and its diffcp interface
    has no power cone and no status.
    """

    canon_solver = "CLARABEL"

    def setup(self, ctx: Any) -> None:
        rows, offsets, (m, width) = ctx.reduced_A.problem_data_index
        cols = np.repeat(np.arange(width), np.diff(offsets))
        self.in_A, self.in_b = np.flatnonzero(cols < width - 1), np.flatnonzero(cols == width - 1)
        self.b_rows = rows[self.in_b]
        A, place = Pattern.covering(rows[self.in_A], cols[self.in_A], (m, width - 1))
        self.in_A = self.in_A[place.argsort()]
        dims, none = cone_dims(ctx.cone_dims), np.zeros(0, int)
        self.shape = Structure(Pattern(none, none, (width - 1, width - 1)), A, dims)
        self.t = ctx.var_recover[0].primal.start

    def solve_torch_batch(
        self, P: Any, q: Any, A: Any, dims: Any, solver_args: dict, needs_grad: bool
    ) -> tuple[Tensor, Tensor, Any]:
        q, A = q.detach().numpy(), A.detach().numpy()
        b = np.zeros((len(q), self.shape.m))
        b[:, self.b_rows] = A[:, self.in_b]
        # The solution is proportional to b, and a solver's tolerances are not.
        unit = np.clip(abs(b).max(1, keepdims=True), 1e-100, 1)
        data = ConeData(self.shape, np.concatenate([-A[:, self.in_A], b / unit, q[:, :-1]], axis=1))
        found = solve(data, solver_args["settings"])
        if len(at := np.flatnonzero(~found.has_point)):
            found.put(at, solve_checked(data.take(at), solver_args["settings"], 1e-4, True)[0])
        # The norm's multiplier has length 1 where t* > 0. Where it is shorter, t is only the
        # solver's distance from the tip of the cone, in whatever units, and t* is 0.
        start = self.shape.dims.zero + self.shape.dims.nonneg
        multiplier = found.y[:, start + 1 : start + self.shape.dims.soc[0]]
        at_zero = (np.linalg.norm(multiplier, axis=1) < 0.99) | (found.x[:, self.t] <= 0)
        found.x[at_zero], found.y[at_zero] = 0, 0
        # Where the points are large, the solver's own error can be all that there is to t.
        error = abs((self.shape.A.transposed_dot(data.A, found.y) + data.c) * found.x).sum(1)
        large = abs(np.concatenate([found.x, data.b], axis=1)).max(1) > 1e3
        solver_args["doubtful"] |= ~found.has_point | (large & (error > 1e-2 * found.x[:, self.t]))
        found.x *= unit
        found.x[~found.has_point, self.t] = np.nan
        found.y[abs(found.y) < 1e-8] = 0  # an optimizer would take the noise for a slope
        return torch.from_numpy(found.x), torch.from_numpy(found.y), found

    def derivative_torch_batch(
        self, dprimal: Tensor, ddual: Tensor, saved_state: Any
    ) -> tuple[None, Tensor, Tensor]:
        """The envelope theorem: t* moves as the Lagrangian does with x and y held fixed."""
        x, y = saved_state.x, dprimal.numpy()[:, self.t, None] * saved_state.y
        dA = np.empty((len(x), len(self.in_A) + len(self.in_b)))
        dA[:, self.in_A], dA[:, self.in_b] = -self.shape.A.outer(y, x), -y[:, self.b_rows]
        dq = np.zeros((len(x), x.shape[1] + 1))  # the objective, t, is constant in θ
        return None, torch.from_numpy(dq), torch.from_numpy(dA)


def embedding_layer(shape: Structure) -> CvxpyLayer:
    with cvxpy_turn(), torch.device("cpu"):
        problem, values, t = embedding_problem(shape)
        values.value = np.ones(shape.size)
        layer = CvxpyLayer(problem, [values], [t], solver=_OptimalValue())
    # It is only ever given CPU tensors, for which it has SciPy copies of these. Sparse buffers
    # would break .to(), deepcopy and DistributedDataParallel, and enter every checkpoint.
    del layer.q, layer.A
    return layer


def t_star(layer: CvxpyLayer, data: ConeData, settings: Settings) -> tuple[Array, Array]:
    """t* for each element (NaN if every back end failed), and its gradient in the values."""
    doubtful = np.zeros(len(data), bool)
    with torch.inference_mode(False), torch.enable_grad():
        values = torch.tensor(data.values, requires_grad=True, device="cpu")
        (t,) = layer(values, solver_args={"settings": settings, "doubtful": doubtful})
        (slope,) = torch.autograd.grad(t, values, torch.ones_like(t))
    t, gradient = t.detach().numpy(), slope.numpy()
    if len(at := np.flatnonzero(doubtful)):
        solvable = at[solve_checked(data.take(at), settings, patient=True)[1]]
        t[solvable], gradient[solvable] = 0, 0
    return t, gradient
