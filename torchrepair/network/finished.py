"""Run a network's repair, and gather all that is known of the weights that it ends with."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..certify.verdict import is_least
from .alternation import Ending
from .cuts.output_metric import Drift, OutputMetric
from .data.weights import Values, Weights
from .repairs import NetworkOutcome, NetworkRepairer, Obstacle
from .risk import Holdout, Risk
from .subspaces.spaces import WeightMetric


class Finished(NamedTuple):
    outcome: NetworkOutcome
    ok: bool
    values: Values  # the caller's own, unless `ok`
    drift: Drift | None  # at `values`, if `ok`
    risk: Risk | None
    wanted_risk: float | None
    weights: Weights
    space: WeightMetric | None  # None if the outputs are measured
    metric: OutputMetric
    mixes_rows: bool
    has_holdout: bool
    has_other_weights: bool  # whether some weights were not free to change
    is_hurried: bool  # whether the time limit has cut a fit short
    is_late: bool  # whether the time limit has passed

    @property
    def has_bounds(self) -> bool:
        if self.space:
            return bool((self.space.low.isfinite() | self.space.high.isfinite()).any())
        return self.metric.has_bounds

    @property
    def is_unrepairable(self) -> bool:
        if (coverage := self.outcome.coverage) and coverage.obstacle is Obstacle.HOPELESS:
            return True
        return self.outcome.attempt.ending in (Ending.UNREPAIRABLE, Ending.HOPELESS_INPUTS)

    @property
    def cost(self) -> float:
        if self.drift is None:
            return math.inf
        if self.space:
            return self.space.cost(self.space.weighted_change(self.values))
        return self.drift.cost(self.metric)

    @property
    def lower_bound(self) -> float:
        """The bound leaves out the margin, so it holds for every repair."""
        if self.is_unrepairable:
            return math.inf
        outcome = self.outcome
        by_cuts = 0.0 if outcome.margin else outcome.attempt.bound
        return min(max(by_cuts, 0.0 if self.space else outcome.pointwise.proved), self.cost)

    @property
    def is_optimal(self) -> bool:
        return bool(is_least(np.array(self.cost), np.array(self.lower_bound)))


def finish(
    repairer: NetworkRepairer, margin: float, holdout: Holdout | None, wanted_risk: float | None
) -> Finished:
    passes = repairer.passes
    model = passes.network.model
    if holdout and wanted_risk is not None:
        outcome, risk = holdout.least_margin(repairer, margin, wanted_risk)
        ok = risk is not None and risk.bound <= wanted_risk
    else:
        outcome = repairer.at(margin)
        ok = outcome.is_certified
        risk = holdout.risk(outcome.attempt.values) if holdout and ok else None
    values = outcome.attempt.values if ok else passes.weights.as_they_are()
    return Finished(
        outcome,
        ok,
        values,
        passes.drift(values) if ok else None,
        risk,
        wanted_risk,
        passes.weights,
        repairer.space,
        passes.separator.metric,
        repairer.look.mixes_rows,
        has_holdout=holdout is not None,
        has_other_weights=any(name not in values for name, _ in model.named_parameters()),
        is_hurried=passes.is_hurried,
        is_late=not passes.has_time(),
    )
