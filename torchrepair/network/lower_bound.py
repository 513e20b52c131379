"""The pointwise lower bound on the drift, and the inputs that no weights can repair.

No network can do better than to project each unsolvable output onto the solvable set, and leave the
other outputs alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..conic.arrays import Floats, Mask
from ..methods.convex.exact import impossibility, lower_bound
from ..methods.problem.problem import RepairProblem
from .cuts.cuts import Separator
from .cuts.passes import Judged


class PointwiseBound(NamedTuple):
    """The cost of projecting each of some inputs' outputs, in the metric of the outputs."""

    inputs: int = 0
    proved: float = 0.0  # with no margin; 0 if an output multiplies a variable
    estimate: float = 0.0  # with the margin; by the tangents where nothing is proved
    hopeless: tuple[int, ...] = ()  # the inputs whose constant outputs leave no solvable θ
    first_hopeless: Floats | None = None  # θ for the first of them
    least_slack: float = np.inf  # the margin that the worst input has, by its tangents
    most_slack: float = -np.inf

    @property
    def slack_spread(self) -> float:
        """The range of the margins that the inputs have, together with 0."""
        return max(self.most_slack, 0.0) - min(self.least_slack, 0.0)

    def joined(self, other: PointwiseBound, separator: Separator) -> PointwiseBound:
        of_all = separator.metric.of_all
        return PointwiseBound(
            self.inputs + other.inputs,
            of_all(np.array([self.proved, other.proved])),
            of_all(np.array([self.estimate, other.estimate])),
            self.hopeless + tuple(self.inputs + position for position in other.hopeless),
            self.first_hopeless if self.hopeless else other.first_hopeless,
            min(self.least_slack, other.least_slack),
            max(self.most_slack, other.most_slack),
        )


def pointwise_bound(judged: Judged, separator: Separator) -> PointwiseBound:
    theta, cuts, solvable = judged
    metric = separator.metric
    bound = np.zeros(len(theta))
    hopeless = np.zeros(len(theta), bool)
    if len(at := np.flatnonzero(~solvable)):
        problem = RepairProblem.of(separator.program, metric.cost, theta[at], separator.options)
        if problem.is_convex and len(problem.free):
            bound[at] = lower_bound(problem).values
        if metric.constant.any() and len(doubtful := np.flatnonzero(~(bound[at] > 0))):
            hopeless[at[doubtful]] = _is_hopeless(problem.take(doubtful), metric.constant)
    bound = np.maximum(bound, 0)
    moves = cuts.moves(theta, 1 / metric.positive_weights(theta) * ~metric.constant)
    by_tangents = metric.cost.value(moves, 0 * moves, metric.weights(theta))
    tightened = cuts.take(cuts.tightening > 0)
    slack = -tightened.violation(theta, 0.0) / tightened.tightening
    return PointwiseBound(
        len(theta),
        metric.of_all(bound),
        metric.of_all(np.maximum(bound, by_tangents)),
        tuple(np.flatnonzero(hopeless).tolist()),
        theta[hopeless.argmax()],
        slack.min(initial=np.inf),
        slack.max(initial=-np.inf),
    )


def _is_hopeless(problem: RepairProblem, constant: Mask) -> Mask:
    hopeless = impossibility(problem).is_infinite
    for layout in problem.cost.layouts:
        if constant[layout.slice].all():
            hopeless |= ~layout.obeys_attributes(problem.theta0[:, layout.slice])
    return hopeless
