"""A repair's numbers as tensors, on the caller's device and in the caller's dtypes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from ..conic.arrays import Floats
from ..frontend.canonical import Canonical
from ..frontend.complex import in_precision
from ..frontend.layout import Layout
from ..frontend.tensors import Inputs, move


class ResultTensors(NamedTuple):
    values: tuple[Tensor, ...]  # of the parameters
    solution: dict[cp.Variable, Tensor] | None


def result_tensors(
    layouts: Sequence[Layout],
    theta: Floats,
    solution: dict[cp.Variable, Any] | None,
    inputs: Inputs | None,
) -> ResultTensors:
    """`theta` is (1, k), and `solution` holds an array for each variable."""
    own = theta.copy()  # the tensors share its memory, and the user may write to them
    variables = solution or {}
    arrays = [lay.scatter(own[:, lay.slice]).reshape(lay.shape) for lay in layouts]
    tensors = [torch.from_numpy(np.asarray(array)) for array in (*arrays, *variables.values())]
    if inputs:
        dtypes = inputs.dtypes + [inputs.dtype] * len(variables)
        tensors = move(
            [in_precision(t, dtype) for t, dtype in zip(tensors, dtypes, strict=True)],
            inputs.device,
        )
    found = dict(zip(variables, tensors[len(layouts) :], strict=True))
    return ResultTensors(tuple(tensors[: len(layouts)]), None if solution is None else found)


def variable_values(
    variables: Iterable[cp.Variable], canonical: Canonical, x: Floats
) -> dict[cp.Variable, Any]:
    """Each variable's array, from one point or direction (1, n)."""
    return {v: np.array(canonical.readouts[v.id].read(x, x)[0]) for v in variables}
