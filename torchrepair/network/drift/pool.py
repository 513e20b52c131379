"""The cuts of all of one rank's inputs, with their multipliers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...conic.arrays import Floats, Indices, divisor, finite_part
from ..cuts.cuts import Cuts, Separator
from ..cuts.output_metric import change_of
from ..cuts.passes import Judged, solved_together


@dataclass(frozen=True)
class _Rules:
    # An input is cut anew once it has moved by this share of its distance from its nearest cut,
    reach: float = 0.5
    # and by this share of its whole drift.
    least_move: float = 0.02
    # A new cut replaces an old one if their cosine is within this of 1; or roughly so, if cuts are
    # true only nearby.
    same_cut: float = 1e-6
    same_local_cut: float = 5e-2
    # A cut goes once its input has been cut so many times more, unless it binds and is still true.
    lifetime: int = 2
    # An output must lie one rounding error inside each cut. It aims at least so many further.
    clearance: float = 0.5
    # A local tangent is trusted if so many times the move that it asks for is enough.
    overshoot: float = 3.0
    # Nonconvex projections are dear, so a round takes no more than these.
    local_projections: int = 64
    # The drift of an added input is no part of the cost. It has this weight all the same, so that
    # the network does not swing about between the user's inputs.
    added_importance: float = 0.1


_RULES = _Rules()


class CutPool:
    """Distances are Euclidean, in the outputs times their weights. Cuts are sorted by owner."""

    def __init__(self, separator: Separator, parts: Sequence[Judged], added: int = 0) -> None:
        """The first `added` inputs are not the user's."""
        self._separator = separator
        size = len(separator.noise)
        self.theta0 = np.concatenate([np.zeros((0, size)), *(part.theta for part in parts)])
        is_added = np.arange(len(self.theta0))[:, None] < added
        self.importance = np.where(is_added, _RULES.added_importance, 1.0)
        self.ease = 1 / (separator.weights(self.theta0) * self.importance)
        self.cuts = Cuts.none(size)
        self.multiplier = np.zeros(0)
        self._age = np.zeros(0, int)
        self._cut_at = self.theta0.copy()
        self._unexplained = np.zeros(len(self.theta0), bool)  # faults that tangents do not see
        found = []
        start = 0
        for theta, cuts, solvable in parts:
            at = np.arange(start, start := start + len(theta))
            cuts = self._trusted(cuts, theta, at)
            self._unexplained[at] = ~solvable & ~cuts.explain(theta)
            # The plane through the nearest solvable output is the one that the floor rests on.
            wanted = ~solvable if separator.is_convex else self._unexplained[at]
            found += [
                replace(c, owner=at[c.owner]) for c in (self._projections(theta, wanted), cuts)
            ]
        self._add(found, np.zeros(0, int))

    def _projections(self, theta: Floats, wanted: np.ndarray) -> Cuts:
        most = None if self._separator.is_convex else _RULES.local_projections
        return self._separator.projection_cuts(theta, np.flatnonzero(wanted)[:most])

    def _trusted(self, tangents: Cuts, theta: Floats, at: Indices) -> Cuts:
        """Where the repair lies beyond a change of sign, a tangent leads away from it."""
        if self._separator.is_convex:
            return tangents
        if not len(outside := np.flatnonzero(tangents.explain(theta))):
            return tangents
        beyond = theta + _RULES.overshoot * tangents.moves(theta, self.ease[at])
        again = self._separator.tangent_cuts(beyond[outside])
        misled = outside[again.explain(beyond[outside])]
        self._unexplained[at[misled]] = True
        return tangents.take(~np.isin(tangents.owner, misled))

    def moves(self) -> Floats:
        return self.cuts.moves(self.theta0, self.ease)

    def start_multipliers(self, unit: float) -> None:
        """Those of the floor, in which each output moves onto its furthest cut by itself."""
        violation = self.violation(self.theta0, 0.0)
        furthest = np.zeros(len(self.theta0))
        np.maximum.at(furthest, self.cuts.owner, violation)
        self.multiplier = np.where(violation == furthest[self.cuts.owner], violation, 0) / unit

    def _offsets(self, aim: float, at: slice) -> Floats:
        inside = 1 + np.maximum(aim * self._length[at], _RULES.clearance)
        return (self.cuts.offset[at] + inside * self.cuts.has_interior[at]) / self._length[at]

    def violation(self, theta: Floats, aim: float, at: slice = slice(None)) -> Floats:
        """How far each owner is from lying `aim` inside its cut."""
        value = np.einsum("ij,ij->i", self._normal[at], finite_part(theta[self.cuts.owner[at]]))
        return self._offsets(aim, at) - value

    def penalty(
        self, theta: Floats, rows: slice, aim: float, unit: float, price: float
    ) -> tuple[float, Floats]:
        """The augmented Lagrangian's terms for some inputs, and their gradient in θ / unit."""
        at = slice(*self.cuts.owner.searchsorted([rows.start, rows.stop]))
        old = self.multiplier[at]
        new = np.maximum(old + price * self.violation(theta, aim, at) / unit, 0)
        gradient = np.zeros((rows.stop - rows.start, theta.shape[1]))
        live = np.flatnonzero(new)
        owners = self.cuts.owner[at][live] - rows.start
        np.subtract.at(gradient, owners, new[live, None] * self._normal[at][live])
        return (new @ new - old @ old) / (2 * price), gradient

    def refresh(self, theta: Floats) -> None:
        """Cut anew the inputs that may have reached another part of the boundary."""
        separator = self._separator
        moved, drift = (
            np.linalg.norm(change_of(theta, old) / divisor(self.ease), axis=1)
            for old in (self._cut_at, self.theta0)
        )
        room = np.full(len(theta), np.inf)
        np.minimum.at(room, self.cuts.owner, -self.violation(theta, 0.0))
        is_stale = (moved > _RULES.reach * room) & (moved > _RULES.least_move * drift)
        stale = np.flatnonzero(is_stale | self._unexplained)
        found = []
        for at in np.array_split(stale, 1 + len(stale) // solved_together(separator)):
            if len(at):
                cuts = self._trusted(separator.tangent_cuts(theta[at]), theta[at], at)
                wanted = self._unexplained[at] & ~cuts.explain(theta[at])
                wanted[wanted] = ~separator.is_solvable(theta[at[wanted]])
                both = self._projections(theta[at], wanted), cuts
                found += [replace(each, owner=at[each.owner]) for each in both]
        self._cut_at[stale] = theta[stale]
        self._add(found, stale)

    def _add(self, found: Sequence[Cuts], renewed: Indices) -> None:
        """Of two cuts that are alike, the later is kept. Only a tangent has the margin."""
        is_convex = self._separator.is_convex
        same = _RULES.same_cut if is_convex else _RULES.same_local_cut
        age = self._age + np.isin(self.cuts.owner, renewed)
        kept = (age < _RULES.lifetime) | (is_convex & (self.multiplier > 0))
        new = Cuts.none(self.theta0.shape[1]).joined(*found)
        cuts = self.cuts.joined(new)
        multiplier = np.append(self.multiplier, np.zeros(len(new)))
        age = np.append(age, np.zeros(len(new), int))
        kept = np.append(kept, np.ones(len(new), bool))
        order = cuts.owner.argsort(kind="stable")
        cuts = cuts.take(order)
        multiplier = multiplier[order]
        age = age[order]
        kept = kept[order]
        scaled = cuts.normal * self.ease[cuts.owner]
        length = divisor(np.linalg.norm(scaled, axis=1))
        scaled /= length[:, None]
        for gap in range(1, np.bincount(cuts.owner).max(initial=0)):
            older = np.flatnonzero(cuts.owner[:-gap] == cuts.owner[gap:])
            is_alike = np.einsum("ij,ij->i", scaled[older], scaled[older + gap]) > 1 - same
            older = older[is_alike & (age[older + gap] == 0)]
            multiplier[older + gap] += multiplier[older]
            multiplier[older] = 0
            kept[older] = False
        self.cuts = cuts.take(kept)
        self.multiplier = multiplier[kept]
        self._age = age[kept]
        self._length = length[kept]
        self._normal = self.cuts.normal / self._length[:, None]
