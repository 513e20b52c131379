"""Prove a box of inputs by branch and bound.

Affine arithmetic encloses the θ that the model can give on a cell, and `CellCertifier` tries to
prove all of them solvable. A cell that fails is halved, and its centre may be a counterexample.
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
from ...conic.arrays import Floats, Indices, Mask, PerElement, divisor
from ...frontend.layout import Bounds, Layout
from ...log import log
from ..bounds.forms import Form, concatenated
from ..bounds.graph import Graph
from ..bounds.pointwise import NoBounds
from ..bounds.trace import traced
from ..data.weights import Values
from ..repairs import Obstacle, RegionCoverage
from .counterexamples import CounterexampleSearch, Found
from .domain import Domain


class Enclosed(NamedTuple):
    cells: Cells
    causes: Floats  # (cells, generators, inputs); how much of a generator is due to each input
    input_symbols: int  # the first generators; the rest stand for errors of the bounds


class Enclosure:
    """Bounds on θ, for the weights `values`. Raises `NoBounds` for an operation that has none."""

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
    # A step takes at most `cells` cells, whose bounds hold at most `numbers` numbers.
    cells: int = 1024
    numbers: int = 30_000_000
    # Each waiting cell is expected to lead to `offspring` cells, in the estimate of the work left.
    offspring: float = 2.0
    # The solves for a cell take about as long as bounds on `solve_work` numbers.
    solve_work: int = 20_000
    # The shallowest cells that fail in a step have their centres judged: at most `judged` cells,
    # and at most `judged_fraction` of the step.
    judged: int = 24
    judged_fraction: float = 0.25
    # A proof is expensive to repeat, so only a point with a violation over `max_violation`, which
    # has almost none of its cushion, counts as a counterexample.
    max_violation: float = 0.95
    # After a first counterexample, the proof goes on to `overrun` times its cells, or until it has
    # `counterexamples` of them. One repair then mends them all.
    overrun: float = 1.5
    counterexamples: int = 100
    # Halving a cell shrinks its bounds' errors, but the outputs' true range only at half the rate.
    # So the inputs' own generators have the weight `range_weight` in the choice of a side to halve.
    range_weight: float = 0.15
    # A side's width has the weight `width_weight` in that choice, so every side is halved in time.
    width_weight: float = 0.02
    # No side is halved below `min_width` times the box's, which is as fine as float32 is near 1.
    min_width: float = 2.0**-26


_RULES = _Rules()


@dataclass(frozen=True)
class _Boxes(PerElement):
    low: Floats
    high: Floats
    volume: Floats  # as a fraction of the whole box
    known: Mask  # see `CellCertifier.check`

    def __len__(self) -> int:
        return len(self.low)

    def halves(self, side: Indices) -> _Boxes:
        """A box whose side is -1 is given twice, whole."""
        is_cut = np.arange(self.low.shape[1]) == side[:, None]
        middle = (self.low + self.high) / 2
        lower = _Boxes(self.low, np.where(is_cut, middle, self.high), self.volume / 2, self.known)
        upper = _Boxes(np.where(is_cut, middle, self.low), self.high, self.volume / 2, self.known)
        return lower.joined(upper)


class RegionProof(NamedTuple):
    coverage: RegionCoverage
    found: Found | None = None  # counterexamples


class Prover:
    """For the weights of `search`. `report` is told the fraction that has been proved."""

    def __init__(
        self, search: CounterexampleSearch, enclosure: Enclosure, report: Callable[[float], object]
    ) -> None:
        self._search = search
        self._enclosure = enclosure
        self._report = report
        self._domain = domain = search.domain
        separator = search.separator
        self._settings = separator.options.settings
        self._sample = domain.theta(search.values, domain.centre[None])  # the search has judged it
        lower, upper = separator.metric.cost.bounds(self._sample)
        fixed = separator.metric.constant
        self._certifier = CellCertifier(
            separator.program,
            separator.compiled.layouts,
            Bounds(np.where(fixed, -np.inf, lower), np.where(fixed, np.inf, upper)),
            separator.inward,
            self._settings,
        )
        self._work = enclosure.work + self._certifier.work
        self._step = int(np.clip(_RULES.numbers // self._work, 1, _RULES.cells))

    def run(self, work: float) -> RegionProof:
        """Give up once the bounds would take more than about `work` numbers."""
        if not self._certifier.holds_elsewhere(self._sample):
            why = Obstacle.NO_INTERIOR if self._settings.seconds_left else Obstacle.OUT_OF_TIME
            return RegionProof(RegionCoverage(why))
        low, high = (end.numpy()[None] for end in (self._domain.low, self._domain.high))
        waiting = _Boxes(low, high, np.ones(1), np.zeros((1, self._certifier.count), bool))
        max_cells = work / (self._work + _RULES.solve_work) + _RULES.offspring
        stop_at = math.inf
        found = Found.none(self._domain)
        fraction = 0.0
        tried = 0
        proved = 0
        obstacle = None
        while not obstacle:
            boxes, side, judged = self._try(waiting.take(slice(self._step)))
            has_passed = np.all(boxes.known, axis=1)
            halves = boxes.take(~has_passed).halves(side[~has_passed])
            waiting = waiting.take(slice(self._step, None)).joined(halves)
            tried += len(boxes)
            proved += int(has_passed.sum())
            fraction += boxes.volume[has_passed].sum()
            self._report(fraction)
            if not len(waiting):
                log.debug("region: proved, after trying %d cells", tried)
                return RegionProof(RegionCoverage(None, fraction, proved))
            if found := found.joined(judged.faulty(_RULES.max_violation)):
                stop_at = min(stop_at, _RULES.overrun * tried + self._step)
            if (side[~has_passed] < 0).any():
                obstacle = Obstacle.NO_SLACK
            elif not self._settings.seconds_left:
                obstacle = Obstacle.OUT_OF_TIME
            elif tried > stop_at or len(found) > _RULES.counterexamples:
                obstacle = Obstacle.COUNTEREXAMPLES
            elif tried + _RULES.offspring * len(waiting) > max_cells:
                obstacle = Obstacle.TOO_MANY_CELLS
        log.debug(
            "region: %.6g proved in %d cells; %d counterexamples", fraction, tried, len(found)
        )
        if len(found) and obstacle is not Obstacle.OUT_OF_TIME:
            obstacle = Obstacle.COUNTEREXAMPLES
        return RegionProof(RegionCoverage(obstacle, fraction, tried), found)

    def _try(self, boxes: _Boxes) -> tuple[_Boxes, Indices, Found]:
        """The boxes with their checks' results; the side to halve, or -1; and judged centres."""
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
        most = min(_RULES.judged, math.ceil(_RULES.judged_fraction * self._step))
        judged = at[np.argsort(depth[at], kind="stable")[:most]]
        found = self._search.judged(centres[judged]) if len(at) else Found.none(self._domain)
        return replace(boxes, known=passed), self._sides(boxes, enclosed, blame), found

    def _sides(self, boxes: _Boxes, enclosed: Enclosed, blame: Floats) -> Indices:
        blame[:, : enclosed.input_symbols] *= _RULES.range_weight
        score = np.einsum("bg,bgi->bi", blame, enclosed.causes)
        whole = self._domain.width.numpy()
        width = (boxes.high - boxes.low) / divisor(whole)
        total = score.sum(1, keepdims=True)
        widest = np.maximum(width.max(1, keepdims=True), _RULES.min_width)
        score += divisor(total) * _RULES.width_weight * width / widest
        middle = (boxes.low + boxes.high) / 2
        can_halve = (width > _RULES.min_width) & (boxes.low < middle) & (middle < boxes.high)
        return np.where(can_halve.any(1), np.where(can_halve, score, -1).argmax(1), -1)
