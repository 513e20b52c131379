"""Where a repair starts: the Parameters' own values, or tensors that stand in for them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ..core.arrays import Floats
from ..core.parts import to_numpy
from .compiled import CompiledProblem
from .layout import current_theta
from .tensors import Inputs

# A given value may miss its Parameter's symmetry or zeros by this share of its largest entry, as
# CVXPY allows, and by this many rounding errors of its dtype.
_PATTERN_TOL = 1e-10
_PATTERN_EPSILONS = 4


def start_of(
    compiled: CompiledProblem, values: Sequence[Any] | None
) -> tuple[Inputs | None, Floats]:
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
            share = _PATTERN_TOL + _PATTERN_EPSILONS * inputs.grid.epsilon
            if not np.allclose(given, kept, rtol=0, atol=share * abs(kept).max()):
                raise ValueError(
                    f"The value for {layout.name} holds NaN, or lacks that Parameter's symmetry "
                    "or pattern of zeros. Correct it."
                )
    return inputs, theta
