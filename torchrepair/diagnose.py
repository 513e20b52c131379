"""`diagnose()`: why a problem cannot be solved, in the user's own terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from .certify.classify import Classified, Finding, classify
from .certify.integer_point import check_integer_cones, has_integer_point
from .certify.optimality.certificate import certify
from .certify.verdict import DiagnosisStatus
from .conic.data import Status
from .conic.scaling.curtis_reid import curtis_reid_if_needed
from .frontend.arguments import MAX_SIZE, check_number, deadline_after
from .frontend.compiled import CompiledProblem
from .frontend.geometric import Geometric
from .log import progress_bar
from .methods.inside.plain_solve import PlainSolve, contradiction
from .methods.problem.options import Options, policy_for_repair
from .methods.robust.family import Family
from .methods.robust.for_all import ForAll
from .results import findings
from .results.cause import direction_of
from .results.conflicts import NO_THETA, ConflictSearch
from .results.diagnosis import Diagnosis
from .results.scenarios import diagnose_all
from .solvers import Algorithm, Settings, first_back_end, solve_with, solver_name

_UNKNOWN = Classified(Finding.UNKNOWN)
# The first solve's fraction of a time limit. A conflict needs no objective, and may come sooner.
_FIRST_FRACTION = 0.5


def diagnose(
    problem: cp.Problem,
    *,
    for_all: Mapping[cp.Parameter, Any] | None = None,
    conflicts: int = 1,
    time_limit: float | None = None,
    solver: str | None = None,
    max_size: float = MAX_SIZE,
    gp: bool = False,
    progress: bool | None = None,
) -> Diagnosis:
    """Say whether a problem is solvable and, if it is not, why.

    Args:
        problem: A convex or mixed-integer convex problem. Its parameters count at their values.
        for_all: For each of some Parameters, its scenarios or a `Box`, as for `repair()`. The
            answer is then "solvable" if all are, and otherwise about the worst that was found.
        conflicts: How many conflicts to look for. They have no entry in common.
        time_limit: Seconds after which it answers with what it has; a conflict may then be larger
            than it need be.
        solver: The back end to try first: "moreau", "clarabel", "scs" or "highs".
        max_size: The size past which a problem is refused.
        gp: Whether the problem is a geometric program.
        progress: Whether to show a progress bar; by default, only after two seconds.
    """
    settings = Settings(solver_name(solver), deadline=deadline_after(time_limit))
    check_number("conflicts", conflicts, 1, integer=True)
    with progress_bar("diagnose", "solves", shown=progress) as bar:

        def diagnose_one(one: cp.Problem) -> Diagnosis:
            return _diagnose(one, settings, conflicts, bar.update, gp=gp, max_size=max_size)

        if for_all is None:
            return diagnose_one(problem)
        family = Family(problem, ForAll(for_all, problem), [], None, gp=gp, max_size=max_size)
        policy = policy_for_repair(family.first.compiled.structure, None, timed=False)
        with np.errstate(all="ignore"):  # an expression may have no value in some of the cases
            return diagnose_all(family, Options(settings, policy, tick=bar.update), diagnose_one)


def _diagnose(
    problem: cp.Problem,
    settings: Settings,
    conflicts: int,
    tick: Callable[[], object],
    *,
    gp: bool,
    max_size: float,
) -> Diagnosis:
    geometric = Geometric(problem) if gp else None
    compiled = CompiledProblem(geometric.problem if geometric else problem, [], max_size=max_size)
    if compiled.program().data(NO_THETA).broken[0]:
        raise ValueError(compiled.fault(NO_THETA[0]))
    compiled.rescale(NO_THETA, linear=True, rows_too=True)
    found = _diagnosis(ConflictSearch(compiled, settings, conflicts, geometric, tick))
    if note := contradiction(PlainSolve(compiled, settings), NO_THETA[0], found.status):
        found.message += f" {note}"
    return found


def _diagnosis(search: ConflictSearch) -> Diagnosis:
    compiled = search.compiled
    settings = search.settings
    geometric = search.geometric
    program = compiled.program()
    data = program.data(NO_THETA)
    check_integer_cones(program)

    # 1. A solution of the problem, or of its continuous relaxation; or else a conflict.
    # Integer variables cannot be scaled, but those of the relaxation can.
    scaling = None
    if program.integer.any():
        scaling = curtis_reid_if_needed(data, program.canonical.of_objective)
    relaxation = scaling.converted if scaling else data
    back_end = first_back_end(relaxation.structure, settings.solver)
    first = None
    if back_end.algorithm is not Algorithm.SIMPLEX:  # which finds a conflict as soon as a solution
        first = solve_with(back_end, relaxation, settings.with_time_fraction(_FIRST_FRACTION))
    # A conflict is cheaper to find than the retries that would verify infeasibility.
    may_be_infeasible = not first or first.status[0] not in (Status.SOLVED, Status.UNBOUNDED)
    if may_be_infeasible and (found := search.first_look()):
        return found
    certificate = certify(relaxation, settings, verify_infeasible=True, known=first)
    solvable = certificate.passed[0]
    if not solvable and settings.seconds_left and (found := search.run(proved=True)):
        return found
    # 2. An integer point; or else a conflict on an integer solver's word.
    if not solvable and not settings.seconds_left:
        return _undecided(_UNKNOWN, settings)
    if program.integer.any() and not has_integer_point(program, NO_THETA, settings):
        return search.run(proved=False) or _undecided(_UNKNOWN, settings)
    if solvable:
        message = findings.SOLVED_INTEGER if program.integer.any() else findings.SOLVED
        return Diagnosis(DiagnosisStatus.of(certificate), message)
    # 3. Each system by itself.
    finding, ray = classified = classify(relaxation, settings)
    status = DiagnosisStatus.of(classified)
    message = findings.EXPLANATIONS[finding]
    if finding is Finding.SOLVABLE:
        return Diagnosis(status, message)
    if ray is None:
        return _undecided(classified, settings)
    direction = direction_of(compiled, data, ray * scaling.col if scaling else ray, settings)
    if geometric:
        direction = {own: direction[each] for own, each in geometric.variables.items()}
        message = f"{findings.LOGARITHMIC_DIRECTION} {message}"
    return Diagnosis(status, message, direction=direction)


def _undecided(classified: Classified, settings: Settings) -> Diagnosis:
    if not settings.seconds_left:
        return Diagnosis(DiagnosisStatus.of(None), findings.OUT_OF_TIME)
    return Diagnosis(DiagnosisStatus.of(classified), findings.EXPLANATIONS[classified.finding])
