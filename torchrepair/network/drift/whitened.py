"""Coordinates of the weights in which a step's length is about the drift that it causes.

For a linear layer, the drift's curvature is taken as a Kronecker product: that of its features,
times that of its outputs' effects. For a last layer that is exact. Any other tensor gets one
factor. So nothing depends on how the layers happen to be scaled.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ...conic.arrays import Floats
from ..cuts.passes import Passes
from ..data.inputs import Batch
from ..data.weights import Values, Weights, widest_dtype
from ..outputs import Network, backward, theta_of
from ..subspaces.spaces import Space
from .layers import Layer, recording


@dataclass(frozen=True)
class _Curvature:
    # Each diagonal entry is raised by `damping` times itself. With less, a direction that hardly
    # moves the outputs takes steps too long for the network to be linear, and unseen inputs suffer.
    damping: float = 0.03
    # In that damping, `mean_fraction` times the mean entry is first added to each entry.
    mean_fraction: float = 0.1
    # Backward passes with random signs, from which the outputs' effects are estimated.
    probes: int = 3


_CURVATURE = _Curvature()


class LayerFactors(NamedTuple):
    """A layer changes by `left` U `right`, for a matrix U of coordinates."""

    layer: Layer
    left: Tensor
    right: Tensor


class Whitened(Space):
    """`scales` has a factor for each tensor that belongs to none of the layers."""

    def __init__(
        self,
        weights: Weights,
        origin: Tensor,
        factors: Sequence[LayerFactors],
        scales: dict[str, float],
    ) -> None:
        self._factors = factors
        self._scales = scales
        self._shapes = [(each.left.shape[1], each.right.shape[0]) for each in factors]
        self._sizes = [rows * columns for rows, columns in self._shapes]
        self._sizes += [weights.tensors[name].numel() for name in scales]
        super().__init__(weights, origin, sum(self._sizes))

    def moved_to(self, origin: Tensor) -> Whitened:
        return Whitened(self.weights, origin, self._factors, self._scales)

    def last_layer_alone(self) -> Whitened | None:
        """The subspace in which only the last layer moves; None if no other weight is free."""
        if not self._factors or len(self._factors) + len(self._scales) == 1:
            return None
        factors = [each._replace(left=each.left[:, :0]) for each in self._factors[:-1]]
        scales = dict.fromkeys(self._scales, 0.0)
        return Whitened(self.weights, self.origin, [*factors, self._factors[-1]], scales)

    def push(self, u: Tensor) -> Tensor:
        parts = (u[start:stop] for start, stop in pairwise(accumulate(self._sizes, initial=0)))
        changes: Values = {}
        for (layer, left, right), shape in zip(self._factors, self._shapes, strict=True):
            changes |= layer.parts(left @ next(parts).view(shape) @ right)
        changes |= {name: scale * next(parts) for name, scale in self._scales.items()}
        return self.weights.join(changes[name] for name in self.weights.tensors)

    def pullback(self, gradient: Tensor) -> Tensor:
        views = self.weights.views(gradient)
        parts = [left.T @ layer.read(views) @ right.T for layer, left, right in self._factors]
        parts += [scale * views[name] for name, scale in self._scales.items()]
        return torch.cat([part.reshape(-1) for part in parts])


def whitened(
    passes: Passes,
    layers: Sequence[Layer],
    roots: Sequence[Floats],
    values: Values,
    batch: Batch | None,
    count: int,
) -> Whitened:
    """The space about `values`. `batch` is from this rank's inputs; all ranks have `count`."""
    weights = passes.weights
    per_rank = passes.over_inputs(lambda: batch and _effects(passes, layers, values, batch))
    effects = next(own for own in per_rank if own)
    factors = []
    for layer, root, effect in zip(layers, roots, effects.of_layers, strict=True):
        free = root[:, layer.free_columns]
        # A free bias takes up the features' mean.
        spread = (free[bool(layer.bias) :] ** 2).sum(0)
        right = _inverse_root(free.T @ free, spread, undamped=int(bool(layer.bias)))
        # The last layer's outputs may be in any scales, so none is raised toward the others.
        size = np.sqrt(effect.diagonal()) if layer is layers[-1] else np.ones(len(effect))
        size = np.where(size > 0, size, size.max() or 1.0)
        even = effect / np.outer(size, size)
        left = (_inverse_root(even, even.diagonal()) / size).T
        factors.append(LayerFactors(layer, weights.tensor(left), weights.tensor(right)))
    covered = {name for layer in layers for name in (layer.bias, layer.weight)}
    scales = {
        name: (count * effect) ** -0.5 if effect > 0 else 1.0
        for name, effect in zip(weights.tensors, effects.of_tensors, strict=True)
        if name not in covered
    }
    return Whitened(weights, weights.join(values.values()), factors, scales)


def _inverse_root(matrix: Floats, diagonal: Floats, *, undamped: int = 0) -> Floats:
    """L⁻¹, with LLᵀ the matrix after damping all but its first `undamped` entries."""
    damped = diagonal[undamped:]
    if not matrix.any():
        return np.eye(len(matrix))
    least = _CURVATURE.mean_fraction * (damped.mean() if damped.any() else matrix.diagonal().max())
    raised = matrix + np.diag(np.append(np.zeros(undamped), _CURVATURE.damping * (damped + least)))
    raised += np.diag(matrix.diagonal()) * len(matrix) * np.finfo(float).eps
    root = scipy.linalg.cholesky(raised, lower=True)
    return scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)


class _Effects(NamedTuple):
    """The Gauss-Newton curvature of one input's weighted drift."""

    of_layers: list[Floats]  # a matrix over the layer's outputs
    of_tensors: list[float]  # the mean over the tensor's entries


def _effects(passes: Passes, layers: Sequence[Layer], values: Values, batch: Batch) -> _Effects:
    network: Network = passes.network
    wide = widest_dtype(network.weights.device)
    random = np.random.default_rng(0)
    sizes = [layer.module.out_features for layer in layers]
    found = _Effects([np.zeros((size, size)) for size in sizes], [0.0] * len(values))

    def probe(leaves: list[Tensor]) -> None:
        with recording(layers) as calls:
            outputs = network.call(batch.tensors)
        calls = [call for call in calls if call.output.requires_grad]
        weight = passes.separator.metric.positive_weights(theta_of(outputs))
        top = weight.max()  # half precision could not hold the weights themselves
        for _ in range(_CURVATURE.probes):
            seed = random.choice([-1.0, 1.0], weight.shape) * weight / top
            slopes = backward(outputs, seed, [*leaves, *(c.output for c in calls)], keep_graph=True)
            slopes = [slope.to(wide).nan_to_num(0.0, 0.0, 0.0) * top for slope in slopes]
            for k, slope in enumerate(slopes[: len(leaves)]):
                found.of_tensors[k] += float(slope.square().mean()) / batch.size / _CURVATURE.probes
            for call, slope in zip(calls, slopes[len(leaves) :], strict=True):
                rows = slope.reshape(-1, sizes[call.layer])
                gram = (rows.T @ rows).cpu().numpy()
                found.of_layers[call.layer] += gram / max(len(rows), 1) / _CURVATURE.probes

    network.differentiating(values, probe)
    return found
