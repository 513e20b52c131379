"""The constraints of a fit: the cuts of one rank's inputs, and their augmented Lagrangian."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...conic.arrays import Floats, Indices, divisor, finite_part, no_indices
from ..cuts.cuts import Cuts, Separator
from ..cuts.output_metric import change_of
from ..cuts.passes import Judged, solved_together
from ..cuts.pool import CutPool


@dataclass(frozen=True)
class _Rules:
    # An input is cut anew once its output has moved by both `slack_fraction` of its distance from
    # its nearest cut, and `drift_fraction` of its whole drift.
    slack_fraction: float = 0.5
    drift_fraction: float = 0.02
    # An output must lie 1 inside each cut, and aims at least `clearance` further.
    clearance: float = 0.5
    # A local tangent is trusted if `overshoot` times the move that it asks for is enough.
    overshoot: float = 3.0
    # Nonconvex projections are expensive, so their number in one batch of solves is capped.
    max_local_projections: int = 64
    # The drift of an added input is no part of the cost. The fit gives it `added_importance` all
    # the same, so that the network does not oscillate between the user's inputs.
    added_importance: float = 0.1


_RULES = _Rules()


class FitConstraints:
    """Distances are Euclidean, in the outputs times their weights. Cuts are sorted by owner."""

    def __init__(self, separator: Separator, parts: Sequence[Judged], added: int) -> None:
        """`parts` cover this rank's inputs, of which the first `added` are not the user's."""
        self._separator = separator
        size = len(separator.noise)
        self.theta0 = np.concatenate([np.zeros((0, size)), *(part.theta for part in parts)])
        is_added = np.arange(len(self.theta0))[:, None] < added
        self.importance = np.where(is_added, _RULES.added_importance, 1.0)
        self.inverse_weight = 1 / (separator.weights(self.theta0) * self.importance)
        self.cuts = CutPool.of(Cuts.none(size))
        self._cut_at = self.theta0.copy()
        self._needs_projection = np.zeros(len(self.theta0), bool)  # as tangents miss its fault
        found = []
        start = 0
        for theta, tangents, solvable in parts:
            at = np.arange(start, start := start + len(theta))
            self._needs_projection[at] = ~solvable & ~tangents.cut_off(theta)
            found.append(self._cuts_for(at, theta, tangents))
        self._add(found, no_indices())

    def separate(self, theta: Floats) -> None:
        """Cut anew the inputs that may have reached another part of the boundary."""
        moved, drift = (
            np.linalg.norm(change_of(theta, old) / divisor(self.inverse_weight), axis=1)
            for old in (self._cut_at, self.theta0)
        )
        slack = -self.cuts.largest(self.violation(theta, 0.0), len(theta))
        is_stale = (moved > _RULES.slack_fraction * slack) & (moved > _RULES.drift_fraction * drift)
        stale = np.flatnonzero(is_stale | self._needs_projection)
        found = [
            self._cuts_for(at, theta[at], self._separator.tangent_cuts(theta[at]))
            for at in np.array_split(stale, 1 + len(stale) // solved_together(self._separator))
            if len(at)
        ]
        self._cut_at[stale] = theta[stale]
        self._add(found, stale)

    def _cuts_for(self, at: Indices, theta: Floats, tangents: Cuts) -> Cuts:
        """For the inputs `at`: the tangents that can be trusted, and projections for the rest."""
        separator = self._separator
        if not separator.is_convex and len(outside := np.flatnonzero(tangents.cut_off(theta))):
            # Where the repair lies beyond a change of sign, a tangent leads away from it.
            moves = tangents.moves(theta, self.inverse_weight[at])
            beyond = (theta + _RULES.overshoot * moves)[outside]
            misled = outside[separator.tangent_cuts(beyond).cut_off(beyond)]
            self._needs_projection[at[misled]] = True
            tangents = tangents.take(~np.isin(tangents.owner, misled))
        wanted = np.flatnonzero(self._needs_projection[at] & ~tangents.cut_off(theta))
        wanted = wanted[~separator.is_solvable(theta[wanted])]
        most = None if separator.is_convex else _RULES.max_local_projections
        cuts = separator.projection_cuts(theta, wanted[:most]).joined(tangents)
        return replace(cuts, owner=at[cuts.owner])

    def _add(self, found: Sequence[Cuts], renewed: Indices) -> None:
        new = Cuts.none(self.theta0.shape[1]).joined(*found)
        cuts = self.cuts.aged(np.isin(self.cuts.owner, renewed))
        cuts = cuts.updated(new, self.inverse_weight, is_convex=self._separator.is_convex)
        cuts = cuts.take(cuts.owner.argsort(kind="stable"))
        self.cuts = cuts
        scaled = cuts.normal * self.inverse_weight[cuts.owner]
        self._length = divisor(np.linalg.norm(scaled, axis=1))
        self._normal = cuts.normal / self._length[:, None]

    def start_multipliers(self, scale: float) -> None:
        """Take those that are optimal if each output moves onto its furthest cut by itself."""
        violation = self.violation(self.theta0, 0.0)
        furthest = self.cuts.largest(violation, len(self.theta0))[self.cuts.owner]
        self.cuts.multiplier[:] = (violation == furthest) * np.maximum(violation, 0) / scale

    def violation(self, theta: Floats, aim: float, at: slice = slice(None)) -> Floats:
        """For the cuts `at`, the distance of each owner from lying `aim` inside its cut."""
        inside = 1 + np.maximum(aim * self._length[at], _RULES.clearance)
        offset = (self.cuts.offset[at] + inside * self.cuts.has_interior[at]) / self._length[at]
        owners = finite_part(theta[self.cuts.owner[at]])
        return offset - np.einsum("ij,ij->i", self._normal[at], owners)

    def penalty(
        self, theta: Floats, rows: slice, aim: float, scale: float, rho: float
    ) -> tuple[float, Floats]:
        """Σ (max(λ + ρ g, 0)² - λ²) / 2ρ over the cuts of some inputs, with g = violation / scale;
        and its gradient in θ / scale."""
        at = slice(*self.cuts.owner.searchsorted([rows.start, rows.stop]))
        old = self.cuts.multiplier[at]
        new = np.maximum(old + rho * self.violation(theta, aim, at) / scale, 0)
        gradient = np.zeros((rows.stop - rows.start, theta.shape[1]))
        live = np.flatnonzero(new)
        owners = self.cuts.owner[at][live] - rows.start
        np.subtract.at(gradient, owners, new[live, None] * self._normal[at][live])
        return (new @ new - old @ old) / (2 * rho), gradient
