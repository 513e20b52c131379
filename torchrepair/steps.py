"""The arithmetic of a proximal gradient step, on the device. Only scalars are read back."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .prox import Prox

Rates = list[tuple[float, float]]  # α and λ for each term

_SMALL_MOVE = 1e-4  # of the distance from θ0
_OVERSHOOT = 1.2
_FARTHEST = 1e3  # times the size of θ


@dataclass
class Term:
    """One term of r, with the tensors that it covers."""

    group: int
    params: list[Tensor]
    prox: Prox

    def read(self, tensors: Iterable[Tensor]) -> Tensor:
        return torch.cat(
            [
                (t.to_dense() if t.is_sparse else t).detach().reshape(-1).to(self.prox.theta0.dtype)
                for t in tensors
            ]
        )

    def write(self, theta: Tensor) -> None:
        start = 0
        for p in self.params:
            if p.requires_grad or p.grad is not None:  # or else the user has frozen it
                p.copy_(theta[start : start + p.numel()].reshape(p.shape))
            start += p.numel()


@dataclass
class Point:
    """θ, term by term, with t*, its gradient in scaled coordinates, and r."""

    terms: list[Term]
    theta: list[Tensor]
    gradient: list[Tensor]
    t: float
    costs: list[float]
    loss: Any


def read(scalars: list[Tensor]) -> list[float]:
    """Read scalars from the device, all at once."""
    return torch.stack([s.to(scalars[0].device) for s in scalars]).cpu().tolist()


def dot(left: list[Tensor], right: list[Tensor]) -> Tensor:
    products = [(a * b).sum() for a, b in zip(left, right, strict=True)]
    return torch.stack([p.to(products[0].device) for p in products]).sum()


def propose(here: Point, rates: Rates) -> list[Tensor]:
    """Steps 3 and 4 of Algorithm 3.1: the gradient step, and the prox."""
    parts = zip(here.terms, here.theta, here.gradient, rates, strict=True)
    return [
        t.prox.prox(theta - lr * g / t.prox.scale, lr * lam) for t, theta, g, (lr, lam) in parts
    ]


def _move(here: Point, theta: list[Tensor]) -> list[Tensor]:
    """From here to theta, in scaled coordinates."""
    parts = zip(here.terms, theta, here.theta, strict=True)
    return [torch.where(t.prox.fixed, 0, t.prox.scale * (new - old)) for t, new, old in parts]


def _fall(here: Point, rates: Rates) -> float:
    """How far a step would lower t*, to first order."""
    return -float(dot(here.gradient, _move(here, propose(here, rates))))


def size_of_move(here: Point, trial: Point) -> tuple[bool, bool]:
    """Whether the prox moved θ at all, and whether by next to nothing."""
    moves = _move(here, trial.theta), _move(here, [term.prox.theta0 for term in here.terms])
    length, distance = read([dot(move, move).sqrt() for move in moves])
    return length > 0, length <= _SMALL_MOVE * distance


def is_stationary(here: Point, trial: Point, rates: Rates, tol: float) -> bool:
    """The paper's inner stopping criterion, relative to the gradient."""
    parts = zip(_move(here, trial.theta), trial.gradient, here.gradient, rates, strict=True)
    residual = [new - old - move / lr for move, new, old, (lr, _) in parts]
    error, slope = read([dot(v, v).sqrt() for v in (residual, here.gradient)])
    return error <= tol * slope


def shortening(here: Point, rates: Rates) -> float:
    """A factor for an α that was learned on another minibatch.

    A step far past t* = 0 would be accepted on this one, however much it harmed the rest.
    """
    factor = 1.0
    for _ in range(4):
        fall = _fall(here, [(factor * lr, lam) for lr, lam in rates])
        if fall <= _OVERSHOOT * here.t:
            break
        factor *= 1.1 * here.t / fall
    return factor


def first_rates(here: Point) -> tuple[float, float] | None:
    """α and λ from the gradient, in any units; None if no allowed move lowers t*."""
    count = len(here.terms)

    def fall(lr: float, lam: float) -> float:
        return _fall(here, [(lr, lam)] * count)

    # α: with λ = 0 and within the bounds, one step would just reach t* = 0.
    slope = float(dot(here.gradient, here.gradient))
    if not slope or not (full := fall(lr := here.t / slope, 0.0)) > 0:
        return None
    if full < here.t / 2 and fall(lr * here.t / full, 0.0) > 2 * full:  # most of it was blocked
        lr *= here.t / full
        full = fall(lr, 0.0)

    # A gradient that is next to nothing would send θ beyond all reason.
    moves = (
        _move(here, propose(here, [(lr, 0.0)] * count)),
        _move(here, [0 * v for v in here.theta]),
    )
    length, size = read([dot(move, move).sqrt() for move in moves])
    if length > _FARTHEST * size > 0:
        lr *= _FARTHEST * size / length
        full = fall(lr, 0.0)
    if not full > 0:
        return None

    # λ: the step keeps a tenth of that. For a norm, this is just under where nothing moves.
    free = zip(here.terms, propose(here, [(lr, 0.0)] * count), strict=True)
    guess = full / (abs(sum(read([term.prox.value(theta) for term, theta in free]))) or full)
    low, high = guess / 1e4, guess * 1e4
    unpriced = max(fall(lr, high), 0.0)
    for _ in range(12):
        lam = math.sqrt(low * high)
        low, high = (lam, high) if fall(lr, lam) > 0.9 * unpriced + 0.1 * full else (low, lam)
    return lr, low
