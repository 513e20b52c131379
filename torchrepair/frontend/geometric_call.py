"""A layer on a geometric program: logarithms go in, and exponentials come out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import torch
from torch import Tensor

from .checks import check_parameters
from .geometric import Geometric
from .tensors import Inputs


class LogarithmicCall:
    """`arguments` are the layer's problem, parameters, variables and `repair`, in logarithms."""

    def __init__(
        self, problem: cp.Problem, parameters: Any, variables: list[Any], repair: Any
    ) -> None:
        self._geometric = geometric = Geometric(problem)
        parameters = check_parameters(parameters, problem.parameters(), "parameters", "the problem")
        repair = geometric.repairable(repair, parameters, "repair", "parameters")
        twins = {own.id: each for own, each in geometric.variables.items()}
        self._in = [geometric.is_logarithm(parameter) for parameter in parameters]
        # A multiplier is that of the convex problem, as it is in CVXPY.
        self._out = [getattr(variable, "id", None) in twins for variable in variables]
        for own, each in zip(problem.constraints, geometric.constraints, strict=True):
            twins[own.dual_variables[0].id] = each.dual_variables[0]
        self.arguments = (
            geometric.problem,
            [geometric.parameter(parameter) for parameter in parameters],
            [twins.get(getattr(variable, "id", None), variable) for variable in variables],
            [geometric.parameter(parameter) for parameter in repair],
        )

    def inputs(self, given: Inputs, on_cpu: Sequence[Tensor]) -> Inputs:
        self._geometric.follow_values()
        pairs = zip((tensor.double() for tensor in on_cpu), self._in, strict=True)
        return Inputs.check([_logarithm(t) if is_log else t for t, is_log in pairs], given.layouts)

    def outputs(self, results: Sequence[Tensor], given: Inputs) -> list[Tensor]:
        """The variables, the parameters and the cost."""
        dtypes = [given.dtype] * len(self._out) + given.dtypes + [given.dtype]
        parts = zip(results, [*self._out, *self._in, False], dtypes, strict=True)
        return [(tensor.exp() if is_log else tensor).to(dtype) for tensor, is_log, dtype in parts]


def _logarithm(tensor: Tensor) -> Tensor:
    """NaN, with no gradient, for an entry that is not positive."""
    return torch.where(tensor > 0, torch.where(tensor > 0, tensor, 1).log(), math.nan)
