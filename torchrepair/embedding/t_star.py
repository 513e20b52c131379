"""t*, the optimal value of the embedding, as the output of a CvxpyLayer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from cvxpylayers.interfaces import SolverInterface
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from ..certify.checked_solve import solve_checked
from ..conic.scaling import Scaling
from ..core.arrays import Floats, Mask
from ..core.cone_data import ConeData, Structure
from ..frontend.cvxpy_state import using_cvxpy
from ..frontend.layer_format import LayerFormat, drop_buffers
from ..solvers import Settings, solve
from .problem import embedding_problem


@dataclass(frozen=True)
class _Tolerances:
    # Data smaller than this are zero, and need no unit of their own.
    least_unit: float = 1e-100
    # Where every back end failed, a rough t* serves an optimizer better than none.
    retry_tol: float = 1e-4
    # The norm's multiplier has length 1 where t* > 0. Where it is shorter than this, t is only
    # the solver's distance from the tip of the cone, in whatever units, and t* is 0.
    active_length: float = 0.99
    # Where a point is larger than this, the solver's own error can be all that there is to t,
    large_point: float = 1e3
    # which is suspected once the error is this share of t.
    error_share: float = 1e-2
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
            again = solve_checked(data.take(at), settings, _TOL.retry_tol, persist=True)
            found.put(at, again.solution)

        start = structure.dims.start("soc")
        length = np.linalg.norm(found.y[:, start + 1 : start + structure.dims.soc[0]], axis=1)
        at_zero = (length < _TOL.active_length) | (found.x[:, at_t] <= 0)
        found.x[at_zero] = 0
        found.y[at_zero] = 0

        error = abs((structure.A.transposed_dot(data.A, found.y) + data.c) * found.x).sum(1)
        large = abs(np.concatenate([found.x, data.b], axis=1)).max(1) > _TOL.large_point
        swamped = large & (error > _TOL.error_share * found.x[:, at_t])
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
    scaling = Scaling(data)
    largest = abs(np.concatenate([scaling.b, scaling.c], axis=1)).max(1)
    hidden = (found.t == 0) | doubtful
    if len(at := np.flatnonzero(hidden & (largest > _TOL.spread * scaling.least_unit[:, 0]))):
        at = at[~solve_checked(data.take(at), settings, persist=True).passed]
    if len(at):
        found.t[at], found.gradient[at] = _in_scaled_units(layer, data.take(at), settings)
    return found


def _in_scaled_units(layer: CvxpyLayer, data: ConeData, settings: Settings) -> TStar:
    """A stand-in for a t* that is lost in the spread of the data. It has the same zeros."""
    scaling = Scaling(data)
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
        solvable = at[solve_checked(data.take(at), settings, persist=True).passed]
        found.t[solvable] = 0
        found.gradient[solvable] = 0
    return found
