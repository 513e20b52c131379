"""The back ends: one file each, with what it can do. `dispatch` lists them and tries them."""

from .back_end import RAY_TOL, SHORTEST_TIME_LIMIT, Algorithm, BackEnd, Settings
from .daqp import suits_active_set
from .dispatch import (
    BACK_ENDS,
    back_ends,
    cone_solver,
    first_back_end,
    gives_vertices,
    is_worth_trying,
    plain_back_ends,
    solve,
    solve_by_active_set,
    solve_plainly,
    solve_with,
    solver_name,
)
from .highs import FEW_PIVOTS

__all__ = [
    "BACK_ENDS",
    "FEW_PIVOTS",
    "RAY_TOL",
    "SHORTEST_TIME_LIMIT",
    "Algorithm",
    "BackEnd",
    "Settings",
    "back_ends",
    "cone_solver",
    "first_back_end",
    "gives_vertices",
    "is_worth_trying",
    "plain_back_ends",
    "solve",
    "solve_by_active_set",
    "solve_plainly",
    "solve_with",
    "solver_name",
    "suits_active_set",
]
