"""Spaces in which the drift is known exactly, for outputs that are affine in the free weights.

With θ - θ0 = D u, the least drift minimizes r(D u) subject to the cuts G u ≥ h. For a Euclidean r
on linear layers, u is whitened so that its length is the drift. Any other case is a cone program.

A direction that hardly moves the outputs takes huge weights to use, and their rounding errors would
undo the gain. So the repair is sought without those directions, and its lower bound with them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ...certify.checked_solve import solve_checked
from ...conic.arrays import Floats, Indices, divisor, finite_part
from ...conic.builder import Builder
from ...conic.data import ConeDims
from ...metrics.base import ChangeVariables
from ...metrics.cost import NormTerm
from ...solvers import Settings, cone_solver
from ..cuts.output_metric import OutputMetric, change_of
from ..cuts.passes import Passes
from ..data.inputs import Batch
from ..data.weights import Values, Weights
from ..outputs import backward, theta_of
from ..subspaces.projection import ELASTIC_PRICE, Projection
from ..subspaces.spaces import Space
from ..subspaces.subspaces import to_numpy
from .layers import Layer, recording
from .whitened import LayerFactors, Whitened


@dataclass(frozen=True)
class _Tolerances:
    # The cone program only proposes a repair, or bounds a cost that is compared to a thousandth.
    tol: float = 1e-6
    # A price on the squares of u, against a cost near 1. Where the metric is indifferent, as Linf
    # is to most outputs, it keeps them where they are.
    tie_price: float = 1e-5
    # With columns of length 1, a singular value under `rounding_errors` × ε is only rounding, and
    # the search uses those over `usable_factor` × √ε.
    rounding_errors: float = 10.0
    usable_factor: float = 0.3
    # A finite difference moves a weight by `long_step` times the largest weight. The outputs are
    # affine, so a long step is exact, and loses no digits to cancellation.
    long_step: float = 1e3
    # The largest Jacobian that is found one weight at a time. A larger one takes too long to find,
    # and so does its cone program.
    max_weights: int = 5000
    max_slopes: int = 5_000_000


_TOL = _Tolerances()


class _Basis(NamedTuple):
    """What each coordinate of u does."""

    of_weights: sp.csr_array
    of_outputs: sp.csr_array  # with a row for each coordinate of each input


class _Solved(NamedTuple):
    u: Floats
    multipliers: Floats
    is_checked: bool


class DriftProgram(Space):
    """`weight` is the metric's, for each coordinate of each input."""

    def __init__(
        self, weights: Weights, metric: OutputMetric, weight: Floats, directions: _Basis
    ) -> None:
        super().__init__(weights, weights.first, directions.of_weights.shape[1])
        self._metric = metric
        self._shape = weight.shape
        drift = sp.diags_array(weight.ravel()) @ directions.of_outputs
        length = np.sqrt(drift.power(2).sum(axis=0))
        scale = sp.diags_array(1 / np.where(length > 0, length, 1))
        self._drift = (drift @ scale).tocsr()
        self._basis = (directions.of_weights @ scale).tocsr()

    def push(self, u: Tensor) -> Tensor:
        return self.weights.tensor(self._basis @ to_numpy(u))

    def pullback(self, gradient: Tensor) -> Tensor:
        return self.weights.tensor(to_numpy(gradient) @ self._basis)

    def cost(self, u: Tensor) -> float:
        return self._cost(to_numpy(u))

    def _cost(self, u: Floats) -> float:
        return self._metric.value((self._drift @ u).reshape(self._shape))

    def project(
        self, G: Tensor, h: Floats, centre: Tensor, guess: Projection, settings: Settings
    ) -> Projection:
        slopes = to_numpy(G)
        u, multipliers, _ = self._solve(slopes, h, settings, _TOL.tie_price)
        return Projection(self.weights.tensor(u), multipliers, np.maximum(h - slopes @ u, 0))

    def least_cost(self, G: Tensor, h: Floats, multipliers: Floats, settings: Settings) -> float:
        u, _, is_checked = self._solve(to_numpy(G), h, settings, 0.0)
        return self._cost(u) if is_checked else 0.0

    def _solve(self, G: Floats, h: Floats, settings: Settings, tie_price: float) -> _Solved:
        reach = divisor(np.linalg.norm(G, axis=1))
        live = G.any(1)
        target = np.where(live, h, 0) / reach
        worst = target.argmax()
        if (scale := target[worst]) <= 0:
            return _Solved(np.zeros(len(self)), np.zeros(len(h)), is_checked=True)
        G = G / reach[:, None]
        size = (self._cost(scale * G[worst]) or 1.0) ** self._metric.cost.power
        builder = Builder(1)
        u = builder.variables(len(self))
        rows = builder.rows(ConeDims(nonneg=len(h)), -target / scale)
        builder.add(rows.repeat(len(u)), np.tile(u, len(h)), G.ravel())
        builder.elastic(rows, ELASTIC_PRICE)
        builder.minimize_quadratic(u, u, tie_price)
        for term in self._metric.terms:
            self._add_term(builder, term, u, scale, size)
        # The simplex method is slow on rows as dense as these.
        settings = replace(settings, solver=cone_solver(), quickest=False)
        found, passed = solve_checked(builder.build(), settings, _TOL.tol)
        multipliers = np.maximum(found.y[0, builder.position[rows]], 0) * live / reach
        return _Solved(scale * found.x[0, u] * found.has_point, multipliers, bool(passed[0]))

    def _add_term(
        self, builder: Builder, term: NormTerm, u: Indices, scale: float, size: float
    ) -> None:
        def add_drift(rows: Indices, coordinates: Indices, sign: float) -> None:
            entries = (self._shape[1] * np.arange(self._shape[0])[:, None] + coordinates).ravel()
            slopes = self._drift[entries].tocoo()
            builder.add(rows[slopes.row], u[slopes.col], sign * slopes.data)

        metric = term.surrogate
        pairs = self._metric.cost.pairs
        covered = np.flatnonzero(term.covers & ~self._metric.constant)
        if not metric.is_smooth:
            covered = np.setdiff1d(covered, pairs.imag)
        if not (count := self._shape[0] * len(covered)):
            return
        sizes = builder.variables(count)
        if metric.is_smooth:
            rows = builder.rows(ConeDims(zero=count))
            builder.add(rows, sizes, 1.0)
            add_drift(rows, covered, -1.0)
        else:
            sizes = sizes.reshape(self._shape[0], -1)
            is_complex = np.isin(covered, pairs.real)
            for sign in (1.0, -1.0):
                rows = builder.rows(ConeDims(nonneg=sizes[:, ~is_complex].size))
                builder.add(rows, sizes[:, ~is_complex].ravel(), 1.0)
                add_drift(rows, covered[~is_complex], sign)
            cones = builder.rows(ConeDims(soc=(3,) * sizes[:, is_complex].size)).reshape(-1, 3)
            builder.add(cones[:, 0], sizes[:, is_complex].ravel(), 1.0)
            for column, part in ((1, pairs.real), (2, pairs.imag)):
                add_drift(cones[:, column], part[np.isin(pairs.real, covered)], 1.0)
            sizes = sizes.ravel()
        weight = np.full((1, count), scale)
        change = ChangeVariables(sizes, np.full(count, -1), weight, np.array([[size]]))
        builder.minimize(sizes, metric._add_to(builder, change))


class ExactSpaces(NamedTuple):
    searched: Space
    whole: Space


def exact_spaces(
    passes: Passes,
    layers: Sequence[Layer],
    roots: Sequence[Floats],
    batches: Callable[[], Iterator[Batch]],
    theta0: Floats,
) -> ExactSpaces | None:
    """None if the problem is too large. `theta0` is this rank's."""
    epsilon = max(torch.finfo(tensor.dtype).eps for tensor in passes.weights.tensors.values())
    least = _TOL.usable_factor * epsilon**0.5, _TOL.rounding_errors * epsilon
    least = max(least), least[1]
    if effects := _fixed_effects(passes, layers, batches, theta0, epsilon):
        return ExactSpaces(*(_isometry(passes, layers, roots, effects, each) for each in least))
    if len(passes.weights) > _TOL.max_weights:
        return None
    per_rank = passes.over_inputs(lambda: _slopes(passes, batches, theta0))
    if any(own is None for own in per_rank):
        return None
    if (slopes := sp.vstack(per_rank, format="csc")).nnz > _TOL.max_slopes:
        return None
    metric = passes.separator.metric
    weight = np.concatenate(passes.ranks.gather(lambda: metric.weights(theta0)))
    return ExactSpaces(
        *(DriftProgram(passes.weights, metric, weight, _orthonormal(slopes, x)) for x in least)
    )


def _whitening(matrix: Floats, least: float) -> Floats:
    """B such that matrix @ B has orthonormal columns, which span what matters of its range."""
    if not matrix.any():
        return np.zeros((matrix.shape[1], 0))
    length = np.linalg.norm(matrix, axis=0)
    length = np.where(length > 0, length, 1)
    _, singular, Vt = np.linalg.svd(matrix / length, full_matrices=False)
    kept = singular > least
    return Vt[kept].T / singular[kept] / length[:, None]


def _even_rows(slopes: Floats) -> Floats:
    """Outputs have their own units, which must not decide what counts as rounding."""
    return slopes / divisor(abs(slopes).max(1, keepdims=True, initial=0))


def _isometry(
    passes: Passes,
    layers: Sequence[Layer],
    roots: Sequence[Floats],
    effects: Sequence[Floats],
    least: float,
) -> Whitened:
    """The length of u is the norm of the weighted drift."""
    weights = passes.weights
    weight = finite_part(passes.separator.metric.cost.weight)[:, None]
    factors = []
    for layer, root, effect in zip(layers, roots, effects, strict=True):
        left = _whitening(_even_rows(effect), least)
        left = left @ _whitening(weight * effect @ left, 0.0)
        right = _whitening(root[:, layer.free_columns], least).T
        factors.append(LayerFactors(layer, weights.tensor(left), weights.tensor(right)))
    space = Whitened(weights, weights.first, factors, {})
    space.blocks = [space.blocks[0]._replace(metric=passes.separator.metric.terms[0].metric)]
    return space


def _fixed_effects(
    passes: Passes,
    layers: Sequence[Layer],
    batches: Callable[[], Iterator[Batch]],
    theta0: Floats,
    epsilon: float,
) -> list[Floats] | None:
    """For each layer, M (k, out), if the θ of every input moves by M times the move of
    that layer's output, and no two layers own a coordinate. The drift must be Euclidean."""
    metric = passes.separator.metric
    covered = {name for layer in layers for name in (layer.bias, layer.weight) if name}
    is_euclidean = (
        metric.is_quadratic and not metric.cost.relative.any() and metric.cost.weight.all()
    )
    if not is_euclidean or len(covered) < len(passes.weights.tensors):
        return None
    per_rank = passes.over_inputs(
        lambda: [_effects(passes, layers, b) for b in islice(batches(), 1)]
    )
    effects = next(own[0] for own in per_rank if own)
    if effects is None or np.sum([effect.any(1) for effect in effects], axis=0).max() > 1:
        return None
    holds = all(passes.over_inputs(lambda: _holds(passes, layers, effects, batches, epsilon)))
    return effects if holds else None


def _effects(passes: Passes, layers: Sequence[Layer], batch: Batch) -> list[Floats] | None:
    """∂θ / ∂output for each layer, at a batch's first input."""
    network = passes.network

    def differentiate(_: list[Tensor]) -> list[Floats] | None:
        with recording(layers) as calls:
            outputs = network.call(batch.tensors)
        calls.sort(key=lambda call: call.layer)
        shapes = [(call.layer, len(call.features)) for call in calls]
        if shapes != [(k, batch.size) for k in range(len(layers))]:
            return None
        rows = []
        for axis in np.eye(len(passes.separator.noise)):
            seed = np.zeros((batch.size, len(axis)))
            seed[0] = axis
            slopes = backward(outputs, seed, [call.output for call in calls], keep_graph=True)
            rows.append([to_numpy(slope.reshape(batch.size, -1)[0]) for slope in slopes])
        return [np.array(each) for each in zip(*rows, strict=True)]

    return network.differentiating(passes.weights.as_they_are(), differentiate)


def _holds(
    passes: Passes,
    layers: Sequence[Layer],
    effects: Sequence[Floats],
    batches: Callable[[], Iterator[Batch]],
    epsilon: float,
) -> bool:
    """Try the effects on every input, with one random change of the weights."""
    weights = passes.weights
    first = weights.as_they_are()
    size = float(weights.first.abs().max()) or 1.0
    step = weights.tensor(size * np.random.default_rng(0).standard_normal(len(weights)))
    moved = weights.split(weights.first + step)
    steps = [to_numpy(layer.read(weights.views(step))) for layer in layers]
    for batch in batches():
        with recording(layers) as calls:
            before = passes.network.theta(first, batch.tensors)
        real = change_of(passes.network.theta(moved, batch.tensors), before)
        if len(calls) != len(layers) or any(len(call.features) != batch.size for call in calls):
            return False
        terms = abs(finite_part(before))
        for k, features, _ in calls:
            padded = np.column_stack([np.ones(batch.size), to_numpy(features)])
            free = padded[:, layers[k].free_columns]
            real -= free @ steps[k].T @ effects[k].T
            terms += abs(free) @ (size + abs(steps[k].T)) @ abs(effects[k].T)
        if not (abs(real) <= _TOL.rounding_errors * epsilon * terms).all():
            return False
    return True


def _slopes(
    passes: Passes, batches: Callable[[], Iterator[Batch]], theta0: Floats
) -> sp.csc_array | None:
    """∂θ / ∂weight by differences, with a row for each coordinate of each of this rank's inputs."""
    network = passes.network
    weights = passes.weights

    def outputs(values: Values) -> Floats:
        def run() -> list[Floats]:
            return [theta_of(network.call(batch.tensors)) for batch in batches()]

        return np.concatenate([theta0[:0], *network.holding(values, run)])

    before = outputs(weights.as_they_are())
    is_half = any(tensor.element_size() < 4 for tensor in weights.tensors.values())
    step = (1 if is_half else _TOL.long_step) * (float(weights.first.abs().max()) or 1.0)
    columns = []
    count = 0
    for k in range(len(weights)):
        moved = weights.first.clone()
        moved[k] += step
        change = change_of(outputs(weights.split(moved)), before)
        columns.append(sp.csc_array(change.reshape(-1, 1) / step))
        count += columns[-1].nnz
        is_late = not passes.separator.options.settings.seconds_left
        if count > _TOL.max_slopes or is_late or not np.isfinite(change).all():
            return None
    return sp.hstack(columns, format="csc")


def _orthonormal(slopes: sp.csc_array, least: float) -> _Basis:
    """Weights that own no output are kept apart, so that the program stays sparse."""
    pattern = sp.csc_array((slopes != 0).astype(np.float32))
    _, part = connected_components(sp.block_array([[None, pattern.T], [pattern, None]]))
    size = slopes.shape[1]
    of_weights = []
    of_outputs = []
    for label in np.unique(part[:size]):
        columns = np.flatnonzero(part[:size] == label)
        rows = np.flatnonzero(part[size:] == label)
        block = slopes[:, columns][rows].toarray()
        basis = _whitening(_even_rows(block), least)
        of_weights.append(sp.eye_array(size, format="csc")[:, columns] @ sp.csc_array(basis))
        placed = sp.eye_array(slopes.shape[0], format="csc")[:, rows]
        of_outputs.append(placed @ sp.csc_array(block @ basis))
    return _Basis(sp.hstack(of_weights, format="csr"), sp.hstack(of_outputs, format="csr"))
