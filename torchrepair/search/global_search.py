"""Prove a nonconvex repair least, or find a cheaper one, by SCIP's spatial branch and bound."""

from __future__ import annotations

import math
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np

from ..certify.verdict import OPTIMALITY_GAP
from ..conic.systems import System
from ..instances.batch import Instances
from ..instances.proposal import Proof
from ..instances.subproblem import Subproblem
from ..solvers.scip import SCIP_CONES
from .bilinear import BilinearProgram
from .incumbent import Incumbent
from .multistart import Contest, systems_at_fault


@dataclass(frozen=True)
class _Limits:
    # SCIP looks only for a repair that is cheaper by this share of what `optimal` allows. If there
    # is none, that is proof enough, and it need not close in on the known one.
    cut_off_share: float = 0.9
    # The two forms of the program take turns, which begin at this length and then grow.
    first_turn: float = 1.0
    turn_growth: float = 1.5
    # A cost under this share of a typical change's is within SCIP's tolerances of zero.
    least_cost_share: float = 1e-6


_LIMITS = _Limits()
# The search is exponential, so it ends after this many seconds if there is no time limit.
GLOBAL_SECONDS = 600.0


def prove(instances: Instances, found: Incumbent) -> Proof:
    """For a batch of one: raise `found.bound`, and improve on it where SCIP finds a start."""
    if instances.program.lift:
        return Proof.NOT_DPP
    plain = (
        Subproblem(instances, np.ones(1)).builder.build().structure.dims + instances.structure.dims
    )
    if not plain.kinds <= SCIP_CONES:
        return Proof.NO_SUCH_CONE
    if found.best.ok[0] and not instances.cost.functions:
        negligible = _LIMITS.least_cost_share * instances.typical_objective(0.5)
        if instances.objective(found.best.theta)[0] < negligible[0]:
            return Proof.RAN
    # Leaving a system out only weakens the bound.
    for systems in dict.fromkeys([systems_at_fault(instances), instances.systems]):
        if not (found.optimal[0] or found.bound.is_infinite[0]):
            _search(instances, systems, found)
    return Proof.RAN


def cut_off_for(instances: Instances, found: Incumbent) -> float:
    """The objective below which a repair is worth finding."""
    if not found.best.ok[0]:
        return math.inf
    cost = float(found.best.cost[0])
    return (cost - _LIMITS.cut_off_share * OPTIMALITY_GAP * abs(cost)) ** instances.cost.power


def _search(instances: Instances, systems: tuple[System, ...], found: Incumbent) -> None:
    cut_off = cut_off_for(instances, found)
    # A search with τ = 1 would follow a point that runs away until its LPs break down.
    unattained = found.best.ok[0] and found.is_approached
    with ExitStack() as stack:
        programs = [
            stack.enter_context(
                closing(BilinearProgram(instances, systems, cut_off, homogeneous=each))
            )
            for each in (True, False)[: 2 - unattained]
        ]
        _take_turns(programs, instances, systems, found)


def _take_turns(
    programs: list[BilinearProgram],
    instances: Instances,
    systems: tuple[System, ...],
    found: Incumbent,
) -> None:
    cut_off = programs[0].cut_off
    contest = Contest(instances, np.arange(1), systems, found)
    offered = set()
    turn = _LIMITS.first_turn
    bound = -math.inf
    while programs and bound < cut_off and not found.optimal[0] and instances.settings.seconds_left:
        program = programs.pop(0)
        progress = program.run(min(turn, instances.settings.seconds_left))
        bound = max(bound, progress.bound.values[0])
        found.raise_bound(instances, progress.bound)
        if progress.start and (key := progress.start.theta.tobytes()) not in offered:
            offered.add(key)
            contest.enter(progress.start)
        if progress.out_of_time:
            programs.append(program)
            turn *= _LIMITS.turn_growth
        instances.options.tick()
