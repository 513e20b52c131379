"""Put a layer's spare units to use.

Training leaves ReLU units that are always off, and units that are linear combinations of others.
No gradient moves them to where they are needed. So their work is handed to the others, which
changes no output, and each is aimed at an unsolvable input.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.linalg

from ...conic.arrays import Floats, Indices, divisor
from ..data.inputs import Example
from ..data.weights import Values
from ..outputs import Network
from ..subspaces.subspaces import to_numpy
from .layers import Layer, recording


@dataclass(frozen=True)
class _Rules:
    # A unit is spare if others give its feature to within `rank_rtol` times the largest feature.
    rank_rtol: float = 1e-4
    # The most units that are aimed in one layer. A wider layer has enough near any input.
    most: int = 16
    # An aimed unit comes on at one standard deviation of the inputs along its direction, or at
    # `onset_fraction` of the way to its own input if that is nearer.
    onset_fraction: float = 0.7
    # The relative damping of the features' covariance, from which a unit's direction is found.
    damping: float = 0.03


_RULES = _Rules()


def with_spare_units_aimed(
    network: Network, layers: Sequence[Layer], roots: Sequence[Floats], worst: Sequence[Example]
) -> Values | None:
    """Weights to start a fit from; None if no unit is spare. The caller must check the outputs,
    since a layer that is called after another need not be fed by it."""
    first = network.weights.as_they_are()
    worst = worst[: _RULES.most]
    with recording(layers) as calls:
        network.theta_of(first, worst)
    order = list(dict.fromkeys(call.layer for call in calls))
    pairs = [(a, b) for a, b in pairwise(order) if _may_feed(layers[a], layers[b])]
    matrices = {k: to_numpy(layers[k].read(first)).copy() for pair in pairs for k in pair}
    aimed = 0
    for a, b in reversed(pairs):
        spare = _hand_over(matrices[b], roots[b])
        targets = np.concatenate([to_numpy(c.features) for c in calls if c.layer == a])
        matrices[a][spare] = _aimed(matrices[a], roots[a], targets, len(spare))
        aimed += len(spare)
    for k, matrix in matrices.items():
        first |= layers[k].parts(network.weights.tensor(matrix))
    return network.weights.split(network.weights.join(first.values())) if aimed else None


def _may_feed(before: Layer, after: Layer) -> bool:
    is_free = all((before.bias, before.weight, after.bias, after.weight))
    return is_free and before.module.out_features == after.module.in_features


def _hand_over(matrix: Floats, root: Floats) -> Indices:
    """Clear the columns of spare units in a layer's matrix, by adding them to the others'."""
    if not root[0, 0]:
        return np.zeros(0, int)
    R, order = scipy.linalg.qr(root[1:, 1:], mode="r", pivoting=True)
    rank = int((abs(R.diagonal()) > _RULES.rank_rtol * abs(R[0, 0])).sum())
    begin = max(rank, len(order) - _RULES.most)
    kept = 1 + order[:rank]
    spare = 1 + order[begin:]
    mix = np.linalg.solve(R[:rank, :rank], R[:rank, begin:])
    mean = root[0] / root[0, 0]
    matrix[:, 0] += matrix[:, spare] @ (mean[spare] - mean[kept] @ mix)
    matrix[:, kept] += matrix[:, spare] @ mix.T
    matrix[:, spare] = 0
    return spare - 1


def _aimed(matrix: Floats, root: Floats, targets: Floats, count: int) -> Floats:
    """Rows for a layer's matrix, each of which singles out one of the targets' features."""
    mean = root[0, 1:] / root[0, 0]
    spread = root[1:, 1:] / abs(root[0, 0])  # a root of the covariance
    covariance = spread.T @ spread
    variance = covariance.diagonal()
    damped = covariance + _RULES.damping * np.diag(variance + (variance.mean() or 1.0))
    which = np.arange(count)
    away = targets[which % len(targets)] - mean
    rows = np.linalg.solve(damped, away.T).T
    usual = np.linalg.norm(matrix[:, 1:] @ spread.T, axis=1).mean()
    rows *= usual / divisor(np.linalg.norm(rows @ spread.T, axis=1, keepdims=True))
    # Units that share a target come on at different places.
    onset = np.minimum(usual, _RULES.onset_fraction * (rows * away).sum(1)) / (
        1 + which // len(targets)
    )
    return np.column_stack([-rows @ mean - onset, rows])
