"""The repair that moves the outputs least: which method to try, and in which order.

1. If the outputs are affine in the weights, the least drift is found exactly.
2. Otherwise the weights are fitted, and projections meet the cuts that the fit still violates.
3. If that fails, or ends far above the pointwise bound, projections alone are tried.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from ...log import log
from ..alternation import Attempt, Ending, alternate
from ..cuts.passes import Judged, Passes, Survey
from ..data.inputs import Batch, batches_of, joined
from ..data.weights import Values
from ..lower_bound import PointwiseBound
from .affine import exact_spaces
from .constraints import FitConstraints
from .fit import Fit
from .layers import feature_roots, free_layers
from .spare_units import with_spare_units_aimed
from .whitened import Whitened, whitened


@dataclass(frozen=True)
class _Rules:
    # An exact repair within `bound_rtol` of its lower bound leaves nothing for a fit to gain.
    bound_rtol: float = 0.01
    # Aiming the spare units may cost `spare_fraction` of the pointwise bound, as lengths.
    spare_fraction: float = 0.15
    # A fit that ends at `misled_ratio` times the pointwise bound, as lengths, may have been misled
    # by local cuts or by a saturated head.
    misled_ratio: float = 2.0


_RULES = _Rules()


class LeastDrift:
    """`first` is the survey at the first weights, and `judged` is this rank's part of it."""

    def __init__(self, passes: Passes, first: Survey, judged: Sequence[Judged]) -> None:
        self._passes = passes
        self._first = first
        self._values = passes.weights.as_they_are()
        self._worst = [passes.ranks.localized(each.example) for each in first.suspects]
        self._layers = free_layers(passes.network)
        self._kept: list[Batch] | None = None
        passes.over_inputs(lambda: self._prepare(judged))
        self._roots = feature_roots(passes, self._layers, self._values, self._batches)

    def _prepare(self, judged: Sequence[Judged]) -> None:
        network = self._passes.network
        inputs = self._passes.inputs
        self._sizes = [len(network.theta(self._values, batch)) for batch in batches_of(inputs)]
        if isinstance(inputs, list | tuple | Tensor):
            self._kept = list(self._batches())
        added = self._passes.added * self._passes.ranks.is_first
        self._constraints = FitConstraints(self._passes.separator, judged, added)

    def _batches(self) -> Iterator[Batch]:
        if self._kept is not None:
            return iter(self._kept)
        every = map(Batch, batches_of(self._passes.inputs), self._sizes)
        batches = (batch for batch in every if batch.size)
        return joined(batches) if self._passes.network.is_separable else batches

    def _cost(self, values: Values) -> float:
        return self._passes.drift(values).cost(self._passes.separator.metric)

    def _rank(self, attempt: Attempt) -> tuple[bool, int, bool, float]:
        survey = attempt.survey
        cost = self._cost(attempt.values)
        return not survey.complete, len(survey.unsolvable), not survey.is_done, cost

    def run(self, pointwise: PointwiseBound) -> Attempt:
        best = self._exactly()
        best = best._replace(bound=0.0) if self._passes.added else best  # it counts their drift
        if best.survey.is_done and self._cost(best.values) <= (1 + _RULES.bound_rtol) * best.bound:
            return best
        best = self._better(best, self._fitted(pointwise))
        power = self._passes.separator.metric.power
        # The pointwise bound says little where added inputs decide the cost.
        is_far = self._cost(best.values) > _RULES.misled_ratio**power * pointwise.estimate
        is_far &= not self._passes.added
        if (is_far or not best.is_certified) and self._passes.has_time():
            log.debug("network: by projections alone, as the fit was misled")
            space = self._space(self._values)
            for each in filter(None, (space.last_layer_alone(), space)):
                best = self._better(best, self._projected(each))
        return best

    def resumed(self, values: Values) -> Attempt:
        """Go on from an earlier repair, which nearly meets the cuts."""
        return self._projected(self._space(values))

    def _better(self, old: Attempt, new: Attempt) -> Attempt:
        best = min(new, old, key=self._rank)._replace(bound=old.bound)
        return best if best.is_certified else best._replace(ending=new.ending)

    def _projected(self, space: Whitened) -> Attempt:
        """Meet the cuts by projections, starting at the space's origin."""
        self._passes.follow_scales(values := space.at(None))
        return alternate(self._passes, space, self._passes.survey(values))

    def _fitted(self, pointwise: PointwiseBound) -> Attempt:
        space = self._space(self._start(pointwise.estimate))
        fitted = Fit(self._passes, self._batches, self._constraints, pointwise.proved).run(space)
        return self._projected(space.moved_to(self._passes.weights.join(fitted.values())))

    def _exactly(self) -> Attempt:
        """The least drift, if the outputs are affine in the weights, and the repair is convex."""
        passes = self._passes
        if passes.separator.is_convex and passes.network.is_affine_at(self._values, self._worst):
            theta0 = self._constraints.theta0
            spaces = exact_spaces(passes, self._layers, self._roots, self._batches, theta0)
            if spaces and len(spaces.searched):
                log.debug("network: exact, as the outputs are affine in the weights")
                return alternate(passes, spaces.searched, self._first, spaces.whole)
        return Attempt(Ending.STALLED, self._first, self._values)

    def _start(self, bound: float) -> Values:
        """The first weights, with their spare units aimed if that hardly moves the outputs."""
        passes = self._passes
        aimed = with_spare_units_aimed(passes.network, self._layers, self._roots, self._worst)
        allowed = _RULES.spare_fraction**passes.separator.metric.power * bound
        return aimed if aimed and self._cost(aimed) <= allowed else self._values

    def _space(self, values: Values) -> Whitened:
        passes = self._passes
        roots = self._roots
        if values is not self._values:
            roots = feature_roots(passes, self._layers, values, self._batches)
        batch = next(self._batches(), None)
        return whitened(passes, self._layers, roots, values, batch, self._first.count)
