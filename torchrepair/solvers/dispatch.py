"""The list of back ends, and the order in which they are tried."""

import logging
from collections import Counter
from dataclasses import replace
from functools import cache
from weakref import WeakKeyDictionary

import numpy as np

from ..conic.arrays import Mask, is_all, is_finite
from ..conic.data import LINEAR_KINDS, ConeData, Solution, Status, Structure
from ..log import log
from .back_end import Algorithm, BackEnd, Settings
from .clarabel import CLARABEL, QUICK_SIZE
from .daqp import DAQP, PROXIMAL_DAQP, suits_active_set
from .highs import HIGHS
from .moreau import MOREAU
from .scs import SCS

BACK_ENDS = {each.name: each for each in (HIGHS, MOREAU, CLARABEL, SCS)}  # the best first
# The last answers of `solve_plainly`, by back end and data.
_verdicts: WeakKeyDictionary[Structure, dict[tuple, Solution]] = WeakKeyDictionary()
_KEPT_VERDICTS = 3  # at one θ with presolve and without, and at one beside it
_SMALL_QP = 2000  # stored values, up to which a first-order method fails within a second or so


def cone_solver() -> str:
    """The default back end for nonlinear cones, and for batches of small programs."""
    return next(
        name
        for name, each in BACK_ENDS.items()
        if each.algorithm is Algorithm.INTERIOR_POINT
        and each.cones > LINEAR_KINDS
        and each.installed
    )


def solver_name(solver: str | None) -> str | None:
    """Check the user's `solver=` argument."""
    if solver is None:
        return None
    name = str(solver).lower()
    name = {"diffcp": "scs"}.get(name, name)  # what CvxpyLayer means by it
    if name not in BACK_ENDS:
        raise ValueError(f"solver={solver!r} is unknown. Use one of {list(BACK_ENDS)}, or None.")
    if not BACK_ENDS[name].installed:
        raise ValueError(
            f"solver={name!r} is not installed. Install {BACK_ENDS[name].module}, or use "
            "solver=None."
        )
    return name


def back_ends(structure: Structure, first: str | None) -> list[BackEnd]:
    """The back ends that can solve such programs, in the order to try them."""
    able = _able(structure.dims.kinds, first, is_quadratic=bool(structure.P.nnz))
    return [each for each in able if each.installed]


def first_back_end(structure: Structure, first: str | None) -> BackEnd:
    able = _able(structure.dims.kinds, first, is_quadratic=bool(structure.P.nnz))
    return next(each for each in able if each.installed)


@cache
def _able(kinds: frozenset[str], first: str | None, *, is_quadratic: bool) -> list[BackEnd]:
    able = [b for b in BACK_ENDS.values() if kinds <= b.cones and b.quadratic >= is_quadratic]
    return sorted(able, key=lambda each: each.name != first)


def gives_vertices(structure: Structure, first: str | None) -> bool:
    return first_back_end(structure, first).algorithm is Algorithm.SIMPLEX


def plain_back_ends(structure: Structure) -> list[BackEnd]:
    """Those that the user's own `problem.solve()` can call. The first must accept a repair."""
    return [
        each
        for each in back_ends(structure, None)
        if each.cvxpy_name and each.algorithm is not Algorithm.FIRST_ORDER
    ]


def is_worth_trying(
    back_end: BackEnd, order: list[BackEnd], structure: Structure, solution: Solution
) -> Mask:
    """False where a first-order method would follow two others that ran and got nowhere.

    It would only take long to do the same. Small QPs are the exception: Clarabel and moreau take
    the same steps, and both can cycle on a QP that is in no way hard.
    """
    ran = (solution.status != Status.FAILED) | solution.x.any(1)
    if structure.dims.polyhedral and not structure.is_lp and structure.size <= _SMALL_QP:
        ran &= solution.claims_unsolvable | (solution.status == Status.SOLVED)
    return ~(ran & (back_end.algorithm is Algorithm.FIRST_ORDER and back_end in order[2:]))


def solve_with(
    back_end: BackEnd, data: ConeData, settings: Settings, *, verify_infeasible: bool = False
) -> Solution:
    """One back end's answer, but for what `settings.quickest` lets another one settle first.

    An active-set method calls infeasible what misses by far less than a certificate allows. With
    `verify_infeasible`, such a program goes on to `back_end`.
    """
    if not (settings.quickest and (quicker := _quicker(back_end, data, settings))):
        return _answer_of(back_end, data, settings)
    solution = _answer_of(quicker, data, settings)
    needs_point = verify_infeasible and quicker.algorithm is Algorithm.ACTIVE_SET
    is_settled = solution.has_point if needs_point else solution.status
    if not is_all(is_settled):
        rest = np.flatnonzero(np.logical_not(is_settled))
        solution.put(rest, _answer_of(back_end, data.take(rest), settings.take(rest)))
    return solution


def _quicker(back_end: BackEnd, data: ConeData, settings: Settings) -> BackEnd | None:
    # An interior-point method is slow to set up: moreau checks each new P through SciPy.
    if suits_active_set(data.structure):
        return DAQP
    # moreau hands even one program to its threads, and waking them takes longer than a small solve.
    is_quick = len(data) == 1 and data.structure.size <= QUICK_SIZE
    return CLARABEL if back_end is MOREAU and is_quick and not settings.start else None


def solve_by_active_set(data: ConeData, settings: Settings, *, proximal: bool = False) -> Solution:
    """Exact where it has a point. Unless `proximal`, it has one only if there is no other."""
    return _answer_of(PROXIMAL_DAQP if proximal else DAQP, data, settings)


def _answer_of(back_end: BackEnd, data: ConeData, settings: Settings) -> Solution:
    """A crash or a non-finite point counts as a failure."""
    structure = data.structure
    if not len(data) or not settings.seconds_left:
        return Solution.failed(structure, len(data))
    if not is_finite(data.values):  # one such program could bring down the whole batch
        solution = Solution.failed(structure, len(data))
        rest = np.flatnonzero(~data.broken)
        solution.put(rest, _answer_of(back_end, data.take(rest), settings.take(rest)))
        return solution
    try:
        solution = back_end.solve(data, settings)
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # a panic in a Rust solver is no Exception
        log.debug("back end %s: crashed with %r", back_end.name, error, exc_info=True)
        return Solution.failed(structure, len(data))
    if not (is_finite(solution.x) and is_finite(solution.y)):
        broken = ~(np.isfinite(solution.x).all(1) & np.isfinite(solution.y).all(1))
        solution.x[broken] = 0
        solution.y[broken] = 0
        solution.status[broken & solution.has_point] = Status.FAILED
    if log.isEnabledFor(logging.DEBUG):
        claims = Counter(Status(each).name.lower() for each in solution.status)
        told = ", ".join(f"{count} {claim}" for claim, count in claims.items())
        order = ", ".join(each.name for each in back_ends(structure, settings.solver))
        log.debug(
            "back end %s: %d × %d; %s. Those that can take it, in order: %s",
            back_end.name,
            structure.m,
            structure.n,
            told,
            order,
        )
    return solution


def solve_plainly(back_end: BackEnd, data: ConeData, settings: Settings) -> Solution:
    """One program, at the solver's own tolerances. The last verdicts are kept, as a repair's
    certificate and the solver check both ask for them."""
    key = back_end, data.values.tobytes()
    known = _verdicts.get(data.structure, {})
    solution = known.get(key) or solve_with(back_end, data, replace(settings, accuracy=None))
    if solution.status[0] in (Status.SOLVED, Status.INFEASIBLE):
        _verdicts[data.structure] = dict(list((known | {key: solution}).items())[-_KEPT_VERDICTS:])
    return solution.take(np.arange(1))


def solve(data: ConeData, settings: Settings) -> Solution:
    """Solve a batch; an element on which one back end fails goes to the next."""
    first, *others = order = back_ends(data.structure, settings.solver)
    solution = solve_with(first, data, settings)
    for back_end in others:
        if is_all(solution.status):
            break
        failed = np.flatnonzero(
            (solution.status == Status.FAILED)
            & is_worth_trying(back_end, order, data.structure, solution)
        )
        if len(failed):
            log.debug("retry: %d failed, so %s is next", len(failed), back_end.name)
            solution.put(failed, solve_with(back_end, data.take(failed), settings.take(failed)))
    return solution
