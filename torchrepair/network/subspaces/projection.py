"""The least change v of the weights with G v ≥ h, within bounds, under a sum of norms."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...conic.arrays import Floats, Indices, divisor, no_indices
from ...conic.builder import Builder
from ...conic.data import ConeDims
from ...metrics.base import ChangeVariables, Metric
from ...solvers import Settings, solve
from ..norms import Block
from .subspaces import SUBSPACES, Subspace, combination, to_numpy


@dataclass(frozen=True)
class _Limits:
    """The program is scaled so that the costliest cut alone would cost 1."""

    # The price of violating a cut. It keeps every program feasible, and is paid only for a cut
    # that the linearization cannot meet at any sane cost.
    elastic_price: float = 1e5
    # A price on every change, so that under Linf a weight that need not move does not.
    tie_price: float = 1e-7
    # The rounds of column generation. The next projection goes on from where this one stops.
    rounds: int = 30


_LIMITS = _Limits()
ELASTIC_PRICE = _LIMITS.elastic_price


class Projection(NamedTuple):
    v: Tensor
    multipliers: Floats  # of the cuts, up to a common factor
    violation: Floats  # of each linearized cut at v


def dual_norms(G: Tensor, blocks: Sequence[Block]) -> Floats:
    """For each block and each row of G, the most that a change of norm 1 can add to the row."""
    orders = [{1: math.inf, 2: 2, math.inf: 1}[metric.order] for metric, _ in blocks]
    norms = [
        torch.linalg.vector_norm(G[:, b.part], q, dim=1)
        for b, q in zip(blocks, orders, strict=True)
    ]
    return to_numpy(torch.stack(norms))


def project(
    G: Tensor,
    h: Floats,
    bounds: tuple[Tensor, Tensor],
    blocks: Sequence[Block],
    guess: Projection,
    settings: Settings,
) -> Projection:
    """Minimize Σ rᵢ(v[partᵢ]) + price Σ max(h - G v, 0) within the bounds.

    G, which is (cuts, weights), is overwritten. `guess` is the last projection, or zeros.
    """
    reach = dual_norms(G, blocks).max(0)
    live = reach > 0
    reach = np.where(live, reach, 1)
    scale = abs(h * live / reach).max() or 1.0
    G /= torch.from_numpy(reach[:, None]).to(G.dtype).to(G.device)
    target = np.where(live, h / reach / scale, -1)
    multipliers = guess.multipliers * reach
    multipliers = multipliers / divisor(multipliers.sum()) + np.maximum(target, 0) / len(h)
    price = combination(G, multipliers)
    low, high = (bound / scale for bound in bounds)
    spaces = [
        SUBSPACES[metric.order](
            G[:, part], low[part], high[part], guess.v[part] / scale, price[part]
        )
        for metric, part in blocks
    ]
    for _ in range(_LIMITS.rounds):
        builder = Builder(1)
        rows = builder.rows(ConeDims(nonneg=len(h)), -target)
        builder.elastic(rows, _LIMITS.elastic_price)
        readers = [
            _add_term(
                builder,
                rows,
                block.metric._surrogate(alone=len(blocks) == 1),
                space,
                scale if len(blocks) > 1 else 1.0,
            )
            for block, space in zip(blocks, spaces, strict=True)
        ]
        found = solve(builder.build(), settings)
        if not found.has_point[0]:
            break
        multipliers = np.maximum(found.y[0, builder.position[rows]], 0)
        price = combination(G, multipliers)
        parts = zip(spaces, readers, blocks, strict=True)
        if not any(
            [space.move(read(found.x[0]), price[block.part]) for space, read, block in parts]
        ):
            break
    v = torch.cat([space.v for space in spaces])
    violation = np.where(live, (target - to_numpy(G @ v)) * reach * scale, h)
    return Projection(v * scale, multipliers * live / reach, np.maximum(violation, 0))


def _add_term(
    builder: Builder, rows: Indices, metric: Metric, space: Subspace, scale: float
) -> Callable[[Floats], Floats]:
    """Add a term over its directions. Gives the function that reads their coefficients off x."""
    slopes, low, high = space.directions()
    builder.add_constant(rows, to_numpy(space.G @ space.base))
    # The base enters the norm as one more coefficient, which is fixed.
    fixed = float(torch.linalg.vector_norm(space.base, metric.order))
    count = len(low) + 1
    up = builder.variables(count) if metric.is_smooth else builder.nonnegative(count)
    down = no_indices() if metric.is_smooth else builder.nonnegative(count)
    builder.at_least(up[-1:], fixed)
    size = np.array([[scale ** (1 - metric.power)]])
    price = metric._add_to(builder, ChangeVariables(up, down, np.ones((1, count)), size))
    limited = np.flatnonzero(np.isfinite(low)), np.flatnonzero(np.isfinite(high))
    lower = builder.rows(ConeDims(nonneg=len(limited[0])), -low[limited[0]])
    upper = builder.rows(ConeDims(nonneg=len(limited[1])), high[limited[1]])
    for sign, part in ((1.0, up), (-1.0, down))[: 2 - metric.is_smooth]:
        builder.add(rows.repeat(count - 1), np.tile(part[:-1], len(rows)), sign * slopes.ravel())
        builder.add(lower, part[limited[0]], sign)
        builder.add(upper, part[limited[1]], -sign)
        builder.minimize(part, price + _LIMITS.tie_price * (not metric.is_smooth))
    return lambda x: x[up[:-1]] - (0 if metric.is_smooth else x[down[:-1]])


def least_cost(G: Tensor, h: Floats, multipliers: Floats, blocks: Sequence[Block]) -> float:
    """By weak duality, no v with G v ≥ h costs less than this."""
    gain = max(h @ multipliers, 0)
    prices = dual_norms(combination(G, multipliers)[None], blocks)[:, 0]
    if not gain or not prices.any():
        return 0.0
    squared = np.array([metric.power == 2 for metric, _ in blocks])
    curvature = (prices[squared] ** 2).sum() / 4
    # Scale the multipliers to the best that the norms allow.
    with np.errstate(divide="ignore", over="ignore"):
        scale = min(gain / (2 * curvature), 1 / prices[~squared].max(initial=0))
    return float(scale * (gain - scale * curvature))
