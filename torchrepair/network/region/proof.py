"""The values of θ that a model can give on cells of its inputs.

Prove a box cell by cell, and halve the cells that fail.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...certify.boxes.cells import CellCertifier
from ...certify.boxes.rules import Cells
from ...conic.arrays import Floats, Mask, PerElement, divisor
from ...frontend.layout import Bounds, Layout
from ...log import log
from ..bounds.forms import Form, concatenated
from ..bounds.graph import Graph
from ..bounds.pointwise import NoBounds
from ..bounds.trace import traced
from ..data.weights import Values
from ..repairs import Obstacle, RegionCoverage
from .counterexamples import Found, Search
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


@dataclass(frozen=True)
class _Rules:
    # Cells are taken so many at a time, or as many as take so many numbers.
    cells: int = 1024
    numbers: int = 30_000_000
    # A waiting cell is expected to lead to so many, so that a proof does not give up near its end.
    offspring: float = 2.0
    # The solves for a cell take about as long as so many numbers do.
    solve_work: int = 20_000
    # Of the cells that fail in one step, the shallowest have their centres judged: so many, but
    # no more than this share of a step.
    judged: int = 24
    judged_share: float = 0.25
    # Gradient ascent starts from those centres after so many steps, and whenever that has doubled.
    first_climb: int = 8
    # A proof is dear to repeat, so a point counts as a counterexample only if it lacks this much of
    # its cushion.
    lacking: float = 0.95
    # After a first counterexample, the proof goes on to this multiple of its cells, or until it has
    # so many. One repair then mends them all.
    overrun: float = 1.5
    counterexamples: int = 100
    # Halving a cell shrinks its bounds' errors, but the outputs' true range only at half the rate.
    # So the inputs' own generators count this much in the choice of the side to halve,
    range_share: float = 0.15
    # and mere width this much, so that every side is halved in the end.
    width_share: float = 0.02
    # A side is not halved below this share of the box, which is as fine as float32 is near 1.
    least_width: float = 2.0**-26


_RULES = _Rules()


@dataclass(frozen=True)
class _Boxes(PerElement):
    low: Floats
    high: Floats
    share: Floats  # of the whole
    known: Mask  # see `CellCertifier.check`

    def __len__(self) -> int:
        return len(self.low)

    def halves(self, side: np.ndarray) -> _Boxes:
        """A box whose side is -1 is given twice, whole."""
        is_cut = np.arange(self.low.shape[1]) == side[:, None]
        middle = (self.low + self.high) / 2
        lower = _Boxes(self.low, np.where(is_cut, middle, self.high), self.share / 2, self.known)
        upper = _Boxes(np.where(is_cut, middle, self.low), self.high, self.share / 2, self.known)
        return lower.joined(upper)


class Partition(NamedTuple):
    """Together, these cells are the whole box."""

    open: _Boxes  # that a proof was working on when it stopped
    others: _Boxes


class Proof(NamedTuple):
    coverage: RegionCoverage
    found: Found | None = None  # counterexamples
    partition: Partition | None = None  # if it stopped early
    open_share: float = 1.0  # of the volume, on which it was still working


class Prover:
    """For the weights of `search`. `report` is told the share that has been proved."""

    def __init__(
        self, search: Search, enclosure: Enclosure, report: Callable[[float], object]
    ) -> None:
        self._search = search
        self._enclosure = enclosure
        self._report = report
        self._domain = domain = search.domain
        separator = search.separator
        self._settings = separator.options.settings
        self._sample = domain.theta(search.values, domain.centre[None])  # the search has judged it
        lower, upper = separator.metric.cost.bounds(self._sample)
        held = separator.metric.constant
        self._certifier = CellCertifier(
            separator.program,
            separator.compiled.layouts,
            Bounds(np.where(held, -np.inf, lower), np.where(held, np.inf, upper)),
            separator.inward,
            self._settings,
        )
        self._work = enclosure.work + self._certifier.work
        self._step = int(np.clip(_RULES.numbers // self._work, 1, _RULES.cells))

    def run(self, work: float, earlier: Partition | None) -> Proof:
        """It gives up after about so many numbers, beyond those of the `earlier` proof's cells.

        Those cells only spare it the way down to them. Each is proved anew.
        """
        if not self._certifier.holds_elsewhere(self._sample):
            is_late = not self._settings.seconds_left
            return Proof(RegionCoverage(Obstacle.OUT_OF_TIME if is_late else Obstacle.NO_INTERIOR))
        # Counterexamples are likeliest where the earlier proof stopped, so those cells go first.
        waiting, later = map(self._unproved, earlier or self._whole())
        most = work / (self._work + _RULES.solve_work)
        most += _RULES.offspring * (len(waiting) + len(later))
        last = math.inf
        proved = [later.take(slice(0))]
        found = Found.none(self._search.domain)
        suspects = found
        climb_at = _RULES.first_climb * self._step
        share = 0.0
        count = 0
        obstacle = None
        while len(waiting) + len(later) and not obstacle:
            if not len(waiting):
                waiting = later
                later = later.take(slice(0))
            boxes = waiting.take(slice(self._step))
            boxes, side, judged = self._try(boxes)
            has_passed = np.all(boxes.known, axis=1)
            proved.append(boxes.take(has_passed))
            halves = boxes.take(~has_passed).halves(side[~has_passed])
            waiting = waiting.take(slice(self._step, None)).joined(halves)
            count += len(boxes)
            share += proved[-1].share.sum()
            self._report(share)
            new = judged.faulty(_RULES.lacking)
            suspects = suspects.joined(judged)
            if count > climb_at and not len(found):
                new = new.joined(self._search.peaks(suspects).faulty(_RULES.lacking))
                suspects = suspects.take(slice(0))
                climb_at *= 2
            if len(new) and not len(found):
                last = _RULES.overrun * count + self._step
            found = found.joined(new)
            if (side[~has_passed] < 0).any():
                obstacle = Obstacle.NO_ROOM
            elif not len(waiting) + len(later):
                break
            elif not self._settings.seconds_left:
                obstacle = Obstacle.OUT_OF_TIME
            elif count > last or len(found) > _RULES.counterexamples:
                obstacle = Obstacle.COUNTEREXAMPLES
            elif count + _RULES.offspring * len(waiting) > most:
                obstacle = Obstacle.TOO_MANY_CELLS
        log.debug("region: %.6g proved in %d cells; %d counterexamples", share, count, len(found))
        if not obstacle:
            return Proof(RegionCoverage(None, share, sum(map(len, proved))))
        if len(found) and obstacle is not Obstacle.OUT_OF_TIME:
            obstacle = Obstacle.COUNTEREXAMPLES
        partition = Partition(waiting, later.joined(*proved))
        return Proof(RegionCoverage(obstacle, share, count), found, partition, waiting.share.sum())

    def _whole(self) -> Partition:
        low, high = (end.numpy()[None] for end in (self._domain.low, self._domain.high))
        whole = _Boxes(low, high, np.ones(1), np.zeros((1, 0), bool))
        return Partition(whole, whole.take(slice(0)))

    def _unproved(self, boxes: _Boxes) -> _Boxes:
        return replace(boxes, known=np.zeros((len(boxes), self._certifier.count), bool))

    def _try(self, boxes: _Boxes) -> tuple[_Boxes, np.ndarray, Found]:
        """With what is now known of them; the side to halve or -1; and some centres, judged."""
        low = torch.from_numpy(boxes.low)
        high = torch.from_numpy(boxes.high)
        enclosed = self._enclosure.of(low, high)
        centres = self._domain.rounded((low + high) / 2)
        theta = self._domain.theta(self._search.values, centres)
        # A last guard against a way out of PyTorch that the trace did not see.
        is_own = ((low <= centres) & (centres <= high)).all(1).numpy()
        cells = enclosed.cells
        if ((theta < cells.low) | (theta > cells.high))[is_own].any():
            raise NoBounds(
                "something that the trace does not show, as its outputs leave the bounds"
            )
        passed, depth, blame = self._certifier.check(cells, boxes.known)
        at = np.flatnonzero(~passed.all(1))
        most = min(_RULES.judged, math.ceil(_RULES.judged_share * self._step))
        judged = at[np.argsort(depth[at], kind="stable")[:most]]
        found = self._search.judged(centres[judged]) if len(at) else Found.none(self._domain)
        return replace(boxes, known=passed), self._sides(boxes, enclosed, blame), found

    def _sides(self, boxes: _Boxes, enclosed: Enclosed, blame: Floats) -> np.ndarray:
        blame[:, : enclosed.input_symbols] *= _RULES.range_share
        score = np.einsum("bg,bgi->bi", blame, enclosed.causes)
        whole = self._domain.width.numpy()
        width = (boxes.high - boxes.low) / divisor(whole)
        total = score.sum(1, keepdims=True)
        widest = np.maximum(width.max(1, keepdims=True), _RULES.least_width)
        score += divisor(total) * _RULES.width_share * width / widest
        middle = (boxes.low + boxes.high) / 2
        can_halve = (width > _RULES.least_width) & (boxes.low < middle) & (middle < boxes.high)
        return np.where(can_halve.any(1), np.where(can_halve, score, -1).argmax(1), -1)
