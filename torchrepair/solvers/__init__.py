"""The back ends: one file each, with what it can do. `dispatch` lists them and tries them."""

from .back_end import SHORTEST_TIME_LIMIT, Algorithm, BackEnd, Settings
from .dispatch import (
    BACK_ENDS,
    back_ends,
    cone_solver,
    gives_vertices,
    is_worth_trying,
    plain_back_ends,
    solve,
    solve_plainly,
    solve_with,
    solver_name,
)

__all__ = [
    "BACK_ENDS",
    "SHORTEST_TIME_LIMIT",
    "Algorithm",
    "BackEnd",
    "Settings",
    "back_ends",
    "cone_solver",
    "gives_vertices",
    "is_worth_trying",
    "plain_back_ends",
    "solve",
    "solve_plainly",
    "solve_with",
    "solver_name",
]
