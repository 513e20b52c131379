"""Which blocks of a program can have a margin, if the parameters are free to give them one.

Some cannot: x ≥ a and x ≤ a are an equation in disguise. Where θ reaches only b and c, the answer
is the same from any θ.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..conic.arrays import Floats
from ..conic.systems import System
from .driver import FARKAS, PROPOSERS, search
from .inside.deep_point import deep_point
from .problem.problem import RepairProblem
from .problem.proposal import Proposal
from .problem.violation import points_at


@dataclass(frozen=True)
class _Tolerances:
    # In scaled units, the margin by which to tell whether a block can have one at all.
    probe_depth: float = 1e-3
    # A margin's fraction that is within `atol` of 0 or of 1 is that, but for the solver's error.
    atol: float = 1e-2
    # If the user's margin cannot be had in full, each block keeps `partial_fraction` of the most
    # that it can have. All of it would leave no interior.
    partial_fraction: float = 0.9


_TOL = _Tolerances()


class Attainable(NamedTuple):
    """For each system that θ reaches, a vector over its rows."""

    inward: dict[System, Floats]  # the direction into each block that can have a margin
    margins: dict[System, Floats]  # the user's margin, in the user's units, as far as it can be had
    reduced: bool  # some block can have a margin, but not all of the user's
    unrepairable: bool  # proved: no θ at all is solvable


def attainable_margins(problem: RepairProblem) -> Attainable:
    """Learn this from the repair of one element."""
    found = search(problem.with_options(margin=0.0), [*PROPOSERS, FARKAS])
    systems = problem.systems
    margin = problem.options.margin
    inward = {system: system.cones.interior for system in systems}
    fractions: dict[System, Any] = dict.fromkeys(systems, 1.0)
    if found.best.ok[0] and systems:
        theta = found.best.theta
        boundary = Proposal(theta, np.ones(1, bool), points_at(problem, theta, systems).points)
        for system, fraction in deep_point(problem, boundary, _TOL.probe_depth).fractions.items():
            inward[system] = system.cones.interior * (fraction[0] > _TOL.atol)
        if margin:
            for system, fraction in deep_point(
                problem, boundary, margin, absolute=True
            ).fractions.items():
                fractions[system] = np.where(fraction[0] > 1 - _TOL.atol, 1, fraction[0])
    wanted = {system: inward[system] * problem.program.takes_margin(system) for system in systems}
    reduced = any(np.any((fractions[system] < 1) & (wanted[system] != 0)) for system in systems)
    margin *= _TOL.partial_fraction if reduced else 1
    margins = {system: margin * fractions[system] * wanted[system] for system in systems}
    return Attainable(inward, margins, reduced, bool(found.bound.is_infinite[0]))
