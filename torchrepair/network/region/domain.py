"""The box of inputs, and the model as a function of its points."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from ...conic.arrays import Floats
from ...frontend.arguments import Box
from ...text import shorten
from ..data.inputs import batches_of
from ..data.weights import Values
from ..outputs import Network

# What counts as near a point: from a thousandth to a tenth of the box, as powers of ten.
_NEAR = (-3, -1)


def check_region(region: Any) -> None:
    if region is not None and not isinstance(region, Box):
        raise TypeError(
            f"region is {shorten(repr(region), 40)}. Pass torchrepair.Box(lower, upper), with ends "
            "that have the shape of one input."
        )


class BatchForm(NamedTuple):
    tree: Any  # how a batch holds its one tensor
    shape: torch.Size  # of one input
    dtype: torch.dtype
    device: torch.device


def form_of_batches(inputs: Any) -> BatchForm | None:
    """None if there is no batch."""
    for batch in batches_of(inputs):
        leaves, tree = tree_flatten(batch)
        if len(leaves) != 1 or not isinstance(leaves[0], Tensor) or not leaves[0].ndim:
            raise ValueError(
                f"region needs batches that hold one tensor with a row for each input, but a batch "
                f"of inputs holds {len(leaves)} values. Leave out any labels. Join several inputs "
                "into one tensor, and split it again in forward=."
            )
        return BatchForm(tree, leaves[0].shape[1:], leaves[0].dtype, leaves[0].device)
    return None


class Domain:
    """A point is a flat row on the CPU, in float64, that the dtype of the inputs can hold."""

    def __init__(self, box: Box, network: Network, like: BatchForm) -> None:
        if not like.dtype.is_floating_point:
            raise TypeError(
                f"region needs inputs of real numbers, but they have dtype {like.dtype}. Convert "
                "them with .float() or .double()."
            )
        if box.shape != like.shape:
            raise ValueError(
                f"region has the shape {box.shape}, but one input has {tuple(like.shape)}. "
                "Give the ends of the Box that shape, with no dimension for a batch."
            )
        self.network = network
        self.shape = box.shape
        self._tree = like.tree
        self._dtype = like.dtype
        self._device = like.device
        # Rounding keeps the order, so every number of the box is rounded to one between these.
        self.low, self.high = (self.rounded(end.flatten()) for end in (box.lower, box.upper))
        self.centre = self.rounded(self.low.lerp(self.high, 0.5))
        self.width = self.high - self.low
        if not self.width.isfinite().all():
            raise ValueError(f"region is too large for {like.dtype}. Give it nearer ends.")

    def rounded(self, points: Tensor) -> Tensor:
        return points.to(self._dtype).double()

    def tensor(self, points: Tensor) -> Tensor:
        return points.reshape(len(points), *self.shape).to(self._dtype).to(self._device)

    def batch(self, tensor: Tensor) -> Any:
        return tree_unflatten([tensor], self._tree)

    def batches(self, points: Tensor) -> list[Any]:
        return [self.batch(part) for part in batches_of(self.tensor(points))]

    def theta(self, values: Values, points: Tensor) -> Floats:
        """θ for each point. There must be at least one."""
        parts = [self.network.theta(values, batch) for batch in self.batches(points)]
        whole = np.concatenate(parts)
        # A model that ignores its input may give one θ for the whole batch.
        return whole if len(whole) == len(points) else whole[:1].repeat(len(points), 0)

    def around(self, points: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """`count` random points near the given ones, at distances of several magnitudes."""
        centres = points[torch.arange(count, device="cpu") % len(points)]
        steps = torch.randn(centres.shape, generator=generator, device="cpu")
        sizes = torch.logspace(*_NEAR, count, device="cpu")[:, None]
        return self.rounded((centres + sizes * steps * self.width).clamp(self.low, self.high))

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """The centre, and random points inside the box, on its faces and at its corners."""
        shape = count, len(self.low)
        fractions, chances = torch.rand(2, *shape, generator=generator, device="cpu").double()
        on_face = chances < torch.linspace(-1, 1, count, device="cpu")[:, None]
        fractions = fractions.round().where(on_face, fractions)
        fractions[0] = 0.5
        varying = self.width.nonzero()[:, 0]
        if 2 ** len(varying) < count // 4:
            corners = list(itertools.product((0.0, 1.0), repeat=len(varying)))
            fractions[-len(corners) :, varying] = fractions.new_tensor(corners)
        return self.rounded(self.low.lerp(self.high, fractions)).unique(dim=0)
