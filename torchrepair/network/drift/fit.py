"""The least drift that meets every input's cuts, by an augmented Lagrangian and L-BFGS.

Cuts live among the outputs, so a step needs the network and no cone solver. Between rounds of
steps, the multipliers are updated, and the inputs that have come near the boundary are cut anew.
Lengths are in units of the whole move that the first cuts ask for, so the objective is near 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...conic.arrays import Floats, divisor
from ...log import log
from ..cuts.output_metric import change_of
from ..cuts.passes import Passes
from ..data.inputs import Batch
from ..data.weights import Values
from ..outputs import backward, theta_of
from ..subspaces.spaces import Space
from .pool import CutPool


@dataclass(frozen=True)
class _Rules:
    # The price ρ of a squared violation starts low, so that the network has time to bend.
    first_price: float = 1.0
    # It grows by this in each round; and by its square once the drift cannot get much better.
    growth: float = 2.0
    # That is so within this share of the floor, or when a round has gained under this share.
    near_floor: float = 0.05
    least_gain: float = 0.01
    # By then the price has grown so far that no cut gives.
    rounds: int = 14
    # The steps of a round, and how many of them L-BFGS remembers.
    steps: int = 40
    memory: int = 12
    # A round ends early if so many evaluations have together gained under this share.
    patience: int = 5
    stall: float = 2e-3
    # Outputs aim inside their cuts by this share of a typical move, so no round need converge.
    aim: float = 0.01
    # L1 is rounded off within this share of a typical move, and Linf is taken as a norm whose
    # order doubles in each round, between these two.
    smoothing: float = 0.05
    orders: tuple[float, float] = (8.0, 128.0)
    # No term counts as a smaller share of the cost than this, lest its slope be infinite.
    least_term: float = 0.03
    # Of the time that is left. The rest is for the certificate.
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
    """`pool` holds this rank's cuts, for the inputs that `batches()` gives. No repair costs less
    than `bound`."""

    def __init__(
        self, passes: Passes, batches: Callable[[], Iterator[Batch]], pool: CutPool, bound: float
    ) -> None:
        self._passes = passes
        self._batches = batches
        self._pool = pool
        self._metric = metric = passes.separator.metric
        self._weight = metric.weights(pool.theta0) * pool.importance
        self._highest_order = _RULES.orders[0]
        moves = pool.moves()
        distance = np.linalg.norm(moves / divisor(pool.ease), axis=1)
        squares, moved = self._sum(np.array([distance @ distance, np.count_nonzero(distance)]))
        self._unit = math.sqrt(squares) or 1.0
        self._typical = self._unit / math.sqrt(max(moved, 1))
        self._price = _RULES.first_price
        self._norms = self._term_norms(pool.theta0 + moves)
        self._floor = self._cost(pool.theta0 + moves)
        if bound and not all(term.metric.is_smooth for term in metric.terms):
            self._floor = min(self._floor, bound)  # the moves are shortest only as lengths

    @property
    def _orders(self) -> list[float]:
        return [min(term.metric.order, self._highest_order) for term in self._metric.terms]

    def _sum(self, own: Floats) -> Floats:
        return np.sum(self._passes.ranks.gather(lambda: own), axis=0)

    def run(self, space: Space) -> Values:
        """From the space's origin."""
        if not self._floor:
            return space.at(None)
        pool = self._pool
        settings = self._passes.separator.options.settings
        self._reserve = (1 - _RULES.time_fraction) * settings.seconds_left
        u = torch.zeros_like(space.low)
        pool.start_multipliers(self._unit)
        last = math.inf
        for _ in range(_RULES.rounds):
            u, theta = self._descend(space, u)
            aimed = pool.violation(theta, _RULES.aim * self._typical) / self._unit
            pool.multiplier = np.maximum(pool.multiplier + self._price * aimed, 0)
            self._highest_order = min(2 * self._highest_order, _RULES.orders[1])
            self._norms = self._term_norms(theta)
            cost = self._cost(theta)
            is_close = cost < (1 + _RULES.near_floor) * self._floor
            # A multiplier on a cut that has room holds its output further in than it need be.
            overshoot = self._sum(np.array([pool.multiplier @ np.maximum(-aimed, 0)]))[0]
            is_settled = is_close or max(abs(1 - last / cost), overshoot) < _RULES.least_gain
            self._passes.ranks.gather(lambda theta=theta: pool.refresh(theta))  # type: ignore[misc]
            unmet = self._sum(np.array([np.sum(pool.cuts.violation(theta) > 0)]))[0]
            log.debug(
                "network: fitted to %.3g times the floor; %d unmet", cost / self._floor, unmet
            )
            if self._passes.is_hurried or (is_settled and not unmet):
                break
            self._price *= _RULES.growth ** (2 if is_settled else 1)
            last = cost
        return space.at(self._unit * u)

    def _sizes(self, theta: Floats, rows: slice) -> tuple[Floats, Floats]:
        """The weighted changes, and their smoothed moduli."""
        change = self._weight[rows] * change_of(theta, self._pool.theta0[rows]) / self._unit
        return change, self._metric.cost.pairs.moduli(change)

    def _term_norms(self, theta: Floats, orders: list[float] | None = None) -> Floats:
        sizes = self._metric.cost.pairs.sizes(self._sizes(theta, slice(None))[0])
        terms = list(zip(self._metric.terms, orders or self._orders, strict=True))
        own = [_norm(sizes[:, term.covers], p) for term, p in terms]
        shares = np.array(self._passes.ranks.gather(lambda: own))
        return np.array([_norm(shares[:, k], p) for k, (_, p) in enumerate(terms)])

    def _cost(self, theta: Floats) -> float:
        """As a length, so that shares of it mean the same under every metric."""
        metrics = [term.metric for term in self._metric.terms]
        norms = self._unit * self._term_norms(theta, [metric.order for metric in metrics])
        powers = [metric.power for metric in metrics]
        return float((norms**powers).sum() ** (1 / min(powers)))

    def _drift(self, theta: Floats, rows: slice) -> tuple[float, Floats]:
        """A sum over entries that has the metric's slope where this round began; and its gradient.

        For a norm T of order p, that is T Σ (size / T)ᵖ / p.
        """
        change, sizes = self._sizes(theta, rows)
        norms = np.maximum(self._norms, _RULES.least_term * self._norms.max())
        powers = np.array([term.metric.power for term in self._metric.terms])
        shares = powers * (self._unit * norms) ** powers
        shares /= shares.sum()
        once = np.ones(theta.shape[1])
        once[self._metric.cost.pairs.imag] = 0
        value = 0.0
        gradient = np.zeros(theta.shape)
        for term, p, norm, share in zip(
            self._metric.terms, self._orders, norms, shares, strict=True
        ):
            rounded = _RULES.smoothing * self._typical / self._unit * (p < 2)
            squares = (sizes[:, term.covers] ** 2 + rounded**2) / norm**2
            value += (
                share / p * (squares ** (p / 2) - (rounded / norm) ** p).sum(0) @ once[term.covers]
            )
            gradient[:, term.covers] = (
                share * squares ** (p / 2 - 1) * change[:, term.covers] / norm**2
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
                penalty, push = self._pool.penalty(
                    theta, rows, _RULES.aim * self._typical, self._unit, self._price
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
            return network.differentiating(space.at(self._unit * u), over_batches)

    def _descend(self, space: Space, start: Tensor) -> tuple[Tensor, Floats]:
        """One round: the best u that it saw, and the outputs there."""
        u = start.clone()
        like = space.origin.new_empty(len(space.origin) + 2)
        best = start, self._pool.theta0
        lowest = [math.inf]

        def closure() -> float:
            nonlocal best
            theta = np.zeros(self._pool.theta0.shape)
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
            gain = lowest[-_RULES.patience - 1 :][0] - lowest[-1]
            if late or gain < _RULES.stall * abs(lowest[-1]):
                raise _RoundEnds
            return value

        optimizer = torch.optim.LBFGS(
            [u], max_iter=_RULES.steps, history_size=_RULES.memory, line_search_fn="strong_wolfe"
        )
        try:  # noqa: SIM105
            optimizer.step(torch.no_grad()(closure))
        except _RoundEnds:
            pass
        return best
