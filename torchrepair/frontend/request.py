"""What `repair()` was given, as a compiled problem and a θ0; and the way back."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import torch

from ..conic.arrays import Floats
from .compiled import CompiledProblem
from .complex import to_numpy
from .geometric import Geometric, LogGrid
from .layout import current_theta, layouts_of
from .tensors import Grid, Inputs

# A given value may miss its Parameter's symmetry or zeros by `_PATTERN_TOL` times its largest
# entry, as CVXPY allows, plus `_PATTERN_EPSILONS` rounding errors of its dtype.
_PATTERN_TOL = 1e-10
_PATTERN_EPSILONS = 4


def start_of(
    compiled: CompiledProblem, values: Sequence[Any] | None
) -> tuple[Inputs | None, Floats]:
    """The checked `values` and θ0 (1, k); without them, θ0 is the Parameters' own values."""
    if values is None:
        return None, current_theta(compiled.layouts)[None]
    lone = len(compiled.layouts) == 1 and isinstance(
        values, torch.Tensor | np.ndarray | float | int
    )
    inputs = Inputs.check([values] if lone else list(values), compiled.layouts, batched=False)
    with torch.no_grad():
        tensors = inputs.on_cpu()
    theta = inputs.theta(tensors)
    for layout, tensor in zip(compiled.layouts, tensors, strict=True):
        if not layout.is_dense:
            given = to_numpy(tensor).ravel()
            kept = layout.scatter(theta[:, layout.slice])[0]
            rtol = _PATTERN_TOL + _PATTERN_EPSILONS * inputs.grid.epsilon
            if not np.allclose(given, kept, rtol=0, atol=rtol * abs(kept).max()):
                raise ValueError(
                    f"The value for {layout.name} holds NaN, or lacks that Parameter's symmetry "
                    "or pattern of zeros. Correct it."
                )
    return inputs, theta


class Request:
    """The problem and the start of one repair.

    Attributes:
        compiled: Under `gp`, the convex problem in the logarithms.
        layouts: Of the user's own parameters.
        theta0: Where the repair starts, (1, k).
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Any,
        values: Sequence[Any] | None,
        *,
        gp: bool,
        max_size: float,
    ) -> None:
        self.problem = problem
        self._geometric = Geometric(problem) if gp else None
        if geometric := self._geometric:
            own = geometric.repairable(
                parameters, problem.parameters(), "parameters", "the problem"
            )
            problem = geometric.problem
            parameters = [geometric.parameter(p) for p in own]
        self.compiled = compiled = CompiledProblem(
            problem, parameters, lifts=True, max_size=max_size
        )
        self.layouts = layouts_of(own) if gp else compiled.layouts
        self.inputs, self.theta0 = start_of(compiled, values)
        self.grid = self.inputs.grid if self.inputs else Grid()
        self._start = self.theta0
        if gp:
            self._take_logarithms()
        if np.isnan(self.theta0).any() or compiled.program().data(self.theta0).broken[0]:
            raise ValueError(compiled.fault(self.theta0[0]))

    @property
    def is_geometric(self) -> bool:
        return self._geometric is not None

    def _take_logarithms(self) -> None:
        if not self.inputs:
            self._start = current_theta(self.layouts)[None]
        for layout in self.layouts:
            if (self._start[:, layout.slice] <= 0).any():
                raise ValueError(
                    f"The value for {layout.name} is not positive, as gp=True needs. Correct it."
                )
        self.theta0 = np.log(self._start)
        self.grid = LogGrid(self.grid.layouts, self.grid.dtypes)

    def own_theta(self, theta: Floats) -> Floats:
        """θ in the user's terms. An entry that did not change keeps its bits."""
        if not self._geometric:
            return theta
        exact = np.where(theta == self.theta0, self._start, np.exp(theta))
        return self.inputs.grid.round(exact) if self.inputs else exact

    def own_variables(
        self, values: Callable[[Iterable[cp.Variable]], dict]
    ) -> dict[cp.Variable, Any]:
        """`values` gives an array for each of some variables of the compiled problem."""
        if not self._geometric:
            return values(self.problem.variables())
        logarithms = values(self._geometric.variables.values())
        return {own: np.exp(logarithms[each]) for own, each in self._geometric.variables.items()}

    def own_objective(self, value: float) -> float:
        """From the value of the program, which is always minimized."""
        value = -value if isinstance(self.problem.objective, cp.Maximize) else value
        return math.exp(value) if self._geometric else value
