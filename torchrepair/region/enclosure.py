"""The values of θ that a model can give on cells of its inputs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..bounds.forms import Form, concatenated
from ..bounds.graph import Graph
from ..bounds.pointwise import NoBounds
from ..bounds.trace import traced
from ..certify.cell_rules import Cells
from ..core.arrays import Floats
from ..frontend.layout import Layout
from ..network.weights import Values
from .domain import Domain


class Enclosed(NamedTuple):
    cells: Cells
    causes: (
        Floats  # (cells, generators, inputs): how much of a generator each input is to blame for
    )
    input_symbols: int  # the first generators; the rest stand for errors of the bounds


class Enclosure:
    """At these weights. It raises `NoBounds` if the model does something that has none."""

    def __init__(self, domain: Domain, values: Values) -> None:
        self._domain = domain
        self._values = values
        self._graph = self._traced(rows=1)
        self.work = self._graph.work
        self._check_rows()

    def _traced(self, rows: int) -> Graph:
        domain = self._domain
        network = domain.network
        like = domain.tensor(domain.low.expand(rows, -1))
        return network.holding(
            self._values, lambda: traced(lambda x: network.forward(domain.batch(x)), like)
        )

    def _check_rows(self) -> None:
        """The bounds are for an input by itself. So one with no bounds must not reach another."""
        point = self._domain.low
        unknown = point * torch.nan
        pairs = torch.stack([torch.cat(pair) for pair in ((point, unknown), (unknown, point))])
        together = self._traced(rows=2).bounds(pairs, pairs).outputs
        alone = self._graph.bounds(point[None], point[None]).outputs
        for both, one in zip(together, alone, strict=True):
            rows = both.low.reshape(2, -1, one.low.numel())[(0, 1), (0, -1)]
            if (rows.isnan() & one.low.flatten().isfinite()).any():
                raise NoBounds("the other inputs of its batch")

    def of(self, low: Tensor, high: Tensor) -> Enclosed:
        bounds = self._graph.bounds(low, high)
        layouts = self._domain.network.layouts
        theta = concatenated(list(map(_coordinates, bounds.outputs, layouts)))
        own = torch.diag_embed(theta.radius)
        generators = torch.cat([theta.generators.permute(1, 2, 0), own], 2)
        widths = ((high - low) / self._domain.width).nan_to_num(0.0)
        by_width = (widths / widths.sum(1, keepdim=True)).nan_to_num(0.0)
        causes = torch.cat([bounds.causes, by_width.expand(own.shape[2], -1, -1)]).transpose(0, 1)
        cells = Cells(*(part.numpy() for part in (theta.centre, generators, theta.low, theta.high)))
        return Enclosed(cells, causes.nan_to_num(0.0).numpy(), bounds.input_symbols)

    def rounding(self, points: Tensor) -> Floats:
        """How far the bounds reach at single points; (k,)."""
        return np.nan_to_num(self.of(points, points).cells.reach, posinf=0).max(0)


def _coordinates(output: Form, layout: Layout) -> Form:
    flat = output.reshaped(layout.parameter.size)
    if layout.is_dense:
        return flat
    if layout.is_complex:
        raise NoBounds("complex numbers")

    def gather(part: Tensor) -> Tensor:
        return torch.from_numpy(layout.gather(part.numpy()))

    return flat.mapped(gather, gather, 2).signed_as(flat)
