"""The back ends, and the order in which they are tried."""

import importlib.util
import logging
import sys

import numpy as np

from . import clarabel, highs, moreau, scs
from .interface import ConeData, ConeDims, Settings, Solution, Status, Structure
from .pattern import Array, Groups, Pattern

__all__ = [
    "Array",
    "ConeData",
    "ConeDims",
    "Groups",
    "Pattern",
    "Settings",
    "Solution",
    "Status",
    "Structure",
    "back_ends",
    "cone_solver",
    "is_worth_trying",
    "solve",
    "solve_with",
    "solver_name",
]

_BACK_ENDS = {"moreau": moreau, "clarabel": clarabel, "scs": scs, "highs": highs}
_log = logging.getLogger("torchrepair")


def _has_moreau() -> bool:
    if "moreau" in sys.modules:
        return sys.modules["moreau"] is not None
    try:
        return importlib.util.find_spec("moreau") is not None
    except ImportError:
        return False


def cone_solver() -> str:
    """The default back end for any cone and for batches."""
    return "moreau" if _has_moreau() else "clarabel"


def solver_name(solver: str | None) -> str | None:
    """Check the user's `solver=` argument."""
    if solver is None:
        return None
    name = str(solver).lower()
    name = {"diffcp": "scs"}.get(name, name)  # what CvxpyLayer means by it
    if name not in _BACK_ENDS:
        raise ValueError(f"solver={solver!r} is unknown. Use one of {list(_BACK_ENDS)}, or None.")
    if name == "moreau" and not _has_moreau():
        raise ValueError("solver='moreau' is not installed. Install moreau, or use solver=None.")
    return name


def back_ends(structure: Structure, first: str | None) -> list[str]:
    """The back ends that can solve such programs, in the order to try them."""
    names = [first, "highs", cone_solver(), "clarabel", "scs"]
    return [name for name in dict.fromkeys(names) if name and (name != "highs" or structure.is_lp)]


def is_worth_trying(name: str, names: list[str], solution: Solution) -> Array:
    """Where two interior-point solvers ran and got nowhere, SCS only takes long to do the same."""
    ran = (solution.status != Status.FAILED) | solution.x.any(1)
    return ~(ran & (name == "scs") & (name in names[2:]))


def solve_with(name: str, data: ConeData, settings: Settings) -> Solution:
    """One back end's answer. A crash or a non-finite point counts as a failure."""
    if not len(data) or not settings.seconds_left:
        return Solution.failed(data.structure, len(data))
    try:
        solution = _BACK_ENDS[name].solve(data, settings)
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # a panic in a Rust solver is no Exception
        _log.debug("%s failed: %r", name, error)
        return Solution.failed(data.structure, len(data))
    broken = ~(np.isfinite(solution.x).all(1) & np.isfinite(solution.y).all(1))
    solution.x[broken], solution.y[broken] = 0, 0
    solution.status[broken & solution.has_point] = Status.FAILED
    return solution


def solve(data: ConeData, settings: Settings) -> Solution:
    """Solve a batch; an element on which one back end fails goes to the next."""
    first, *others = names = back_ends(data.structure, settings.solver)
    solution = solve_with(first, data, settings)
    for name in others:
        failed = np.flatnonzero(
            (solution.status == Status.FAILED) & is_worth_trying(name, names, solution)
        )
        if len(failed):
            solution.put(failed, solve_with(name, data.take(failed), settings))
    return solution
