"""The repair that moves the outputs least."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from ...log import log
from ..alternation import Attempt, Ending, alternate
from ..cuts.passes import Judged, Passes, Survey
from ..data.inputs import Batch, batches_of, joined
from ..data.weights import Values
from ..lower_bound import Floor
from .affine import exact_spaces
from .fit import Fit
from .layers import feature_roots, free_layers
from .pool import CutPool
from .spare_units import with_spare_units_aimed
from .whitened import Whitened, whitened


@dataclass(frozen=True)
class _Rules:
    """Shares and multiples of a cost."""

    # A last layer's repair that is this near its bound leaves nothing for a fit to gain.
    near_bound: float = 0.01
    # Aiming the spare units may cost this much of the floor.
    spare_units: float = 0.15
    # A fit that ends at this many times the floor may have been misled, by cuts that are true only
    # nearby or by a saturated head.
    astray: float = 2.0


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
        self._pool = CutPool(self._passes.separator, judged, added)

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

    def run(self, floor: Floor) -> Attempt:
        best = self._exactly()
        best = best._replace(bound=0.0) if self._passes.added else best  # it counts their drift
        if best.survey.is_done and self._cost(best.values) <= (1 + _RULES.near_bound) * best.bound:
            return best
        best = self._better(best, self._fitted(self._space(self._start(floor.estimate)), floor))
        power = max(term.metric.power for term in self._passes.separator.metric.terms)
        # The floor says little where added inputs decide the cost.
        is_far = self._cost(best.values) > _RULES.astray**power * floor.estimate
        is_far &= not self._passes.added
        if (is_far or not best.is_certified) and self._passes.has_time():
            log.debug("network: by projections alone, as the fit has gone astray")
            space = self._space(self._values)
            for each in filter(None, (space.last_layer_alone(), space)):
                best = self._better(best, self._finished(each))
        return best

    def resumed(self, values: Values) -> Attempt:
        """From an earlier repair, which is nearly enough."""
        return self._finished(self._space(values))

    def _better(self, old: Attempt, new: Attempt) -> Attempt:
        best = min(new, old, key=self._rank)._replace(bound=old.bound)
        return best if best.is_certified else best._replace(ending=new.ending)

    def _finished(self, space: Whitened) -> Attempt:
        """By projections, from the space's origin."""
        self._passes.follow_scales(values := space.at(None))
        return alternate(self._passes, space, self._passes.survey(values))

    def _fitted(self, space: Whitened, floor: Floor) -> Attempt:
        fitted = Fit(self._passes, self._batches, self._pool, floor.bound).run(space)
        return self._finished(space.moved_to(self._passes.weights.join(fitted.values())))

    def _exactly(self) -> Attempt:
        """The least drift, if the outputs are affine in the weights, and the repair is convex."""
        passes = self._passes
        if passes.separator.is_convex and passes.network.is_affine_at(self._values, self._worst):
            theta0 = self._pool.theta0
            spaces = exact_spaces(passes, self._layers, self._roots, self._batches, theta0)
            if spaces and len(spaces.searched):
                log.debug("network: exact, as the outputs are affine in the weights")
                return alternate(passes, spaces.searched, self._first, spaces.whole)
        return Attempt(Ending.STALLED, self._first, self._values)

    def _start(self, floor: float) -> Values:
        passes = self._passes
        power = max(term.metric.power for term in passes.separator.metric.terms)
        for values in with_spare_units_aimed(
            passes.network, self._layers, self._roots, self._worst
        ):
            if self._cost(values) <= _RULES.spare_units**power * floor:
                return values
        return self._values

    def _space(self, values: Values) -> Whitened:
        passes = self._passes
        roots = self._roots
        if values is not self._values:
            roots = feature_roots(passes, self._layers, values, self._batches)
        batch = next(self._batches(), None)
        return whitened(passes, self._layers, roots, values, batch, self._first.count)
