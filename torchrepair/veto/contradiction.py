"""Whether the user's own `problem.solve()` will go on contradicting what was proved."""

from __future__ import annotations

import cvxpy as cp

from ..core.arrays import Floats
from .plain_solve import UNCHECKED, PlainSolve

# For each finding, the status that CVXPY has for it.
_STATUS = {"solvable": cp.OPTIMAL, "infeasible": cp.INFEASIBLE, "unbounded": cp.UNBOUNDED}


def contradiction(plain: PlainSolve, theta: Floats, finding: str) -> str:
    """For the report on a problem as it is, at θ (k,). Empty, if the default solver agrees."""
    right = _STATUS.get(finding)
    is_solvable = right == cp.OPTIMAL
    # Whoever asks about a large problem that fails has seen it fail, and would wait for nothing.
    is_worth_it = plain.tries_default if is_solvable else plain.is_small
    if not (right and is_worth_it) or plain.compiled.program().integer.any():
        return ""
    if (said := plain.status(None, theta)) is None:
        return UNCHECKED
    claim = said.removesuffix("_inaccurate")
    if claim == right or not (is_solvable or claim in _STATUS.values()):
        return ""
    fault = f'wrongly says "{said}"' if claim in _STATUS.values() else "fails on it"
    remedy = plain.remedy(theta, right)
    return f"CVXPY's default solver, {plain.default_name}, {fault}. {remedy}"
