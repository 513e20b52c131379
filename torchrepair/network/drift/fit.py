"""The least drift that meets every input's cuts, by an augmented Lagrangian and L-BFGS.

With g the cuts' violations, each round minimizes

    r(θ(u) - θ0) + Σ (max(λ + ρ g(θ(u)), 0)² - λ²) / 2ρ

over the change u of the weights, which takes the network and no cone solver. It then sets λ to
max(λ + ρ g, 0), cuts anew the inputs that have come near the boundary, and raises ρ. Lengths are
divided by the whole move that the first cuts ask for, so the objective is near 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...conic.arrays import Floats, divisor
from ...log import log
from ..cuts.output_metric import change_of
from ..cuts.passes import Passes
from ..data.inputs import Batch
from ..data.weights import Values
from ..norms import cost_of
from ..outputs import backward, theta_of
from ..subspaces.spaces import Space
from .constraints import FitConstraints


@dataclass(frozen=True)
class _Rules:
    # The penalty ρ starts low, so that the network has time to bend.
    first_rho: float = 1.0
    # Each round multiplies ρ by `growth`, or by `growth`² once the drift has settled.
    growth: float = 2.0
    # The drift has settled within `bound_rtol` of its pointwise bound, or once a round changes it
    # by under `rtol`.
    bound_rtol: float = 0.05
    rtol: float = 0.01
    # After `rounds` rounds, ρ is so large that every cut holds.
    rounds: int = 14
    # The steps of a round, and how many of them L-BFGS remembers.
    steps: int = 40
    memory: int = 12
    # A round ends early if `stall_steps` evaluations lower the objective by under `stall_rtol`.
    stall_steps: int = 5
    stall_rtol: float = 2e-3
    # Outputs aim `aim` times a typical move inside their cuts, so that no round need converge.
    aim: float = 0.01
    # L1 is smoothed within `smoothing` times a typical move of zero.
    smoothing: float = 0.05
    # Linf is replaced by a p-norm, with p doubling in each round from the first to the last order.
    orders: tuple[float, float] = (8.0, 128.0)
    # A term's norm counts as at least `min_term` times the largest, which keeps its slope finite.
    min_term: float = 0.03
    # The fit may take `time_fraction` of the time that is left. The rest is for the certificate.
    time_fraction: float = 0.6
    # The objective where an output is not a number: far above any real one, yet fit for float32.
    broken: float = 1e12


_RULES = _Rules()


def _norm(sizes: Floats, order: float) -> float:
    top = float(divisor(sizes.max(initial=0)))  # a high power would underflow
    return top * float(np.linalg.norm(np.append(sizes / top, 0), order))


class _RoundEnds(Exception):
    """L-BFGS has no other way to be stopped."""


class Fit:
    """`constraints` are for the inputs that `batches()` gives on this rank. No repair costs less
    than `bound`."""

    def __init__(
        self,
        passes: Passes,
        batches: Callable[[], Iterator[Batch]],
        constraints: FitConstraints,
        bound: float,
    ) -> None:
        self._passes = passes
        self._batches = batches
        self._constraints = constraints
        metric = passes.separator.metric
        self._metric = metric
        self._weight = metric.weights(constraints.theta0) * constraints.importance
        self._highest_order = _RULES.orders[0]
        moves = constraints.cuts.moves(constraints.theta0, constraints.inverse_weight)
        distance = np.linalg.norm(moves / divisor(constraints.inverse_weight), axis=1)
        squares, moved = self._sum(np.array([distance @ distance, np.count_nonzero(distance)]))
        self._scale = math.sqrt(squares) or 1.0
        self._typical = self._scale / math.sqrt(max(moved, 1))
        self._rho = _RULES.first_rho
        self._norms = self._term_norms(constraints.theta0 + moves)
        self._bound = self._cost(constraints.theta0 + moves)
        if bound and not all(term.metric.is_smooth for term in metric.terms):
            self._bound = min(self._bound, bound)  # the moves are shortest only as lengths

    @property
    def _orders(self) -> list[float]:
        return [min(term.metric.order, self._highest_order) for term in self._metric.terms]

    def _sum(self, own: Floats) -> Floats:
        return np.sum(self._passes.ranks.gather(lambda: own), axis=0)

    def run(self, space: Space) -> Values:
        """Fit the weights, starting at the space's origin."""
        if not self._bound:
            return space.at(None)
        constraints = self._constraints
        settings = self._passes.separator.options.settings
        self._reserve = (1 - _RULES.time_fraction) * settings.seconds_left
        u = torch.zeros_like(space.low)
        constraints.start_multipliers(self._scale)
        last = math.inf
        for _ in range(_RULES.rounds):
            u, theta = self.solve(space, u)
            aimed = constraints.violation(theta, _RULES.aim * self._typical) / self._scale
            multiplier = constraints.cuts.multiplier
            multiplier[:] = np.maximum(multiplier + self._rho * aimed, 0)
            self._highest_order = min(2 * self._highest_order, _RULES.orders[1])
            self._norms = self._term_norms(theta)
            cost = self._cost(theta)
            is_close = cost < (1 + _RULES.bound_rtol) * self._bound
            # A multiplier on a slack cut holds its output further in than it need be.
            overshoot = self._sum(np.array([multiplier @ np.maximum(-aimed, 0)]))[0]
            is_settled = is_close or max(abs(1 - last / cost), overshoot) < _RULES.rtol
            self._passes.ranks.gather(partial(constraints.separate, theta))
            violated = self._sum(np.array([np.sum(constraints.cuts.violation(theta) > 0)]))[0]
            log.debug(
                "network: fitted to %.3g times the bound; %d cuts violated",
                cost / self._bound,
                violated,
            )
            if self._passes.is_hurried or (is_settled and not violated):
                break
            self._rho *= _RULES.growth ** (2 if is_settled else 1)
            last = cost
        return space.at(self._scale * u)

    def _change(self, theta: Floats, rows: slice = slice(None)) -> Floats:
        return self._weight[rows] * change_of(theta, self._constraints.theta0[rows])

    def _term_norms(self, theta: Floats) -> Floats:
        """Each term's norm over all ranks, scaled, and with Linf replaced by a p-norm."""
        sizes = self._metric.cost.pairs.sizes(self._change(theta) / self._scale)
        terms = zip(self._metric.terms, self._orders, strict=True)
        own = [_norm(sizes[:, term.covers], p) for term, p in terms]
        per_rank = np.array(self._passes.ranks.gather(lambda: own))
        return np.array([_norm(per_rank[:, k], p) for k, p in enumerate(self._orders)])

    def _cost(self, theta: Floats) -> float:
        """The cost as a length, so that a relative tolerance means the same under every metric."""
        metric = self._metric
        norms = self._passes.ranks.gather(lambda: metric.column_norms(self._change(theta)))
        power = min(term.metric.power for term in metric.terms)
        return cost_of(metric.blocks, np.array(norms)) ** (1 / power)

    def _drift(self, theta: Floats, rows: slice) -> tuple[float, Floats]:
        """A sum over entries that has the metric's slope where this round began; and its gradient.

        For a norm T of order p, that is T Σ (size / T)ᵖ / p.
        """
        change = self._change(theta, rows) / self._scale
        sizes = self._metric.cost.pairs.moduli(change)
        norms = np.maximum(self._norms, _RULES.min_term * self._norms.max())
        powers = np.array([term.metric.power for term in self._metric.terms])
        factors = powers * (self._scale * norms) ** powers
        factors /= factors.sum()
        once = np.ones(theta.shape[1])
        once[self._metric.cost.pairs.imag] = 0
        value = 0.0
        gradient = np.zeros(theta.shape)
        for term, p, norm, factor in zip(
            self._metric.terms, self._orders, norms, factors, strict=True
        ):
            rounded = _RULES.smoothing * self._typical / self._scale * (p < 2)
            squares = (sizes[:, term.covers] ** 2 + rounded**2) / norm**2
            value += (
                factor / p * (squares ** (p / 2) - (rounded / norm) ** p).sum(0) @ once[term.covers]
            )
            gradient[:, term.covers] = (
                factor * squares ** (p / 2 - 1) * change[:, term.covers] / norm**2
            )
        return value, gradient * self._weight[rows]

    def _evaluate(self, space: Space, u: Tensor, theta: Floats) -> Tensor:
        """This rank's part of the gradient in the weights, then the Lagrangian, then whether time
        is up. It writes the outputs to `theta`."""
        network = self._passes.network
        weights = network.weights

        def over_batches(leaves: list[Tensor]) -> Tensor:
            total = torch.zeros_like(weights.first)
            value = 0.0
            start = 0
            for batch in self._batches():
                rows = slice(start, start := start + batch.size)
                outputs = network.call(batch.tensors)
                theta[rows] = theta_of(outputs)
                drift, slope = self._drift(theta[rows], rows)
                penalty, push = self._constraints.penalty(
                    theta, rows, _RULES.aim * self._typical, self._scale, self._rho
                )
                value += drift + penalty
                if not value < _RULES.broken:
                    value = _RULES.broken
                    break
                top = float(divisor(abs(slope + push).max(initial=0)))  # for half precision
                total += top * weights.join(backward(outputs, (slope + push) / top, leaves))
            is_late = self._passes.separator.options.settings.seconds_left < self._reserve
            return torch.cat([total.nan_to_num(0.0, 0.0, 0.0), weights.tensor([value, is_late])])

        with np.errstate(over="ignore", invalid="ignore"):
            return network.differentiating(space.at(self._scale * u), over_batches)

    def solve(self, space: Space, start: Tensor) -> tuple[Tensor, Floats]:
        """Minimize the Lagrangian for the present cuts: the best u seen, and its outputs."""
        u = start.clone()
        like = space.origin.new_empty(len(space.origin) + 2)
        best = start, self._constraints.theta0
        lowest = [math.inf]

        def closure() -> float:
            nonlocal best
            theta = np.zeros(self._constraints.theta0.shape)
            if not u.isfinite().all():
                raise _RoundEnds
            total = self._passes.ranks.total(lambda: self._evaluate(space, u, theta), like)
            value, late = total[-2:].tolist()
            u.grad = space.pullback(total[:-2])
            if value < min(lowest[-1], _RULES.broken):
                best = u.clone(), theta
            lowest.append(min(value, lowest[-1]))
            self._passes.tick()
            self._passes.is_hurried |= late > 0
            gain = lowest[-_RULES.stall_steps - 1 :][0] - lowest[-1]
            if late or gain < _RULES.stall_rtol * abs(lowest[-1]):
                raise _RoundEnds
            return value

        optimizer = torch.optim.LBFGS(
            [u], max_iter=_RULES.steps, history_size=_RULES.memory, line_search_fn="strong_wolfe"
        )
        with suppress(_RoundEnds):
            optimizer.step(torch.no_grad()(closure))
        return best
