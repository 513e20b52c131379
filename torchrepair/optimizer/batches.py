"""Whether the closure's data change from step to step, and how many batches were clean."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .algorithm import Run
from .steps import Point


@dataclass(frozen=True)
class _Tolerances:
    # float32 sums of the same terms in another order differ by less than this share.
    rounding: float = 1e-5


_TOL = _Tolerances()

PATIENCE = 100  # batches of 8 all miss a fault in 1% of the inputs once in 3,000 times


@dataclass
class Batches:
    """What a run has learned of its data, and the numbers that minibatch steps carry."""

    kind: str = "unknown"  # or "fixed", or "fresh"
    clean: int = 0  # batches in a row on which the present θ had t* = 0
    age: int = 0  # minibatches so far that were not clean
    trust: float = 1.0  # the share of a whole minibatch step that is tried
    room: float = 1.0  # the share of the margin and of the pull that it takes
    failures: int = 0  # minibatch steps in a row that were rejected

    def observe(self, run: Run, here: Point) -> None:
        """Compare t* with what the last step saw at the same θ. Two zeros tell nothing."""
        if math.isnan(run.t) or not is_unmoved(run, here) or self.kind == "fresh":
            return
        noise = _TOL.rounding * max(run.first_t, here.t, run.t)
        if abs(here.t - run.t) > noise:
            # After a finished run on fixed data, another loss may well be another fixed one.
            finished = self.kind == "fixed" and run.status != "running"
            self.kind = "unknown" if finished else "fresh"
        elif here.t > noise:
            self.kind = "fixed"


def is_unmoved(run: Run, here: Point) -> bool:
    """Whether θ is where the last step left it, as far as r can tell."""
    return math.isclose(sum(here.costs), run.cost, rel_tol=_TOL.rounding)
