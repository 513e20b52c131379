"""Every choice of algorithm that depends on the problem's size or on who is calling."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.cone_data import Structure

_LARGE = 2000  # stored values and rows, past which one solve is no longer cheap
# Small subproblems are solved as one batch, in which starts are nearly free up to this total size.
_FREE_BATCH_SIZE, _FEWEST_STARTS, _MOST_STARTS = 3000, 4, 16


@dataclass(frozen=True)
class Policy:
    """The defaults are those of `repair()` on a small problem."""

    # How many starts a nonconvex search takes.
    starts: int = 1
    # Refinement stops once a step would gain less than this share of the cost.
    least_gain: float = 1e-5
    # Treat the points as rays, which brings infinity within reach. It takes a dense row, with
    # which a simplex method copes badly.
    homogenize: bool = True
    # Send refinement's LPs to an interior-point solver as one batch, not each to a simplex method.
    batch_steps: bool = True
    # The accuracy of refinement's solves. Tighter tolerances can stall a large LP.
    step_accuracy: float = 1e-9
    # Believe a solver's "infeasible" only with a checked ray.
    verify_rays: bool = True
    # Certify the cheap convex repairs before refinement, and start it from them.
    certify_convex_first: bool = False
    # Spend a solve on a lower bound for a nonconvex repair.
    lower_bound: bool = True
    # Run the user's own problem through CVXPY as well, wherever that could say something new.
    ask_every_plain_solver: bool = True
    # Make the repair a smooth function of θ0: a fixed margin, and points at rounding error.
    differentiable: bool = False


def _by_size(structure: Structure) -> Policy:
    if structure.size <= _LARGE:
        starts = np.clip(_FREE_BATCH_SIZE // structure.size, _FEWEST_STARTS, _MOST_STARTS)
        return Policy(starts=int(starts))
    return _LARGE_POLICY if not structure.is_lp else replace(_LARGE_POLICY, verify_rays=False)


_LARGE_POLICY = Policy(
    least_gain=1e-3,
    homogenize=False,
    batch_steps=False,
    step_accuracy=1e-8,
    certify_convex_first=True,
    lower_bound=False,
    ask_every_plain_solver=False,
)
# Newton's method finishes a layer's repairs, and needs a start with the right constraints binding.
_LAYER_LEAST_GAIN = 1e-7


def policy_for_repair(structure: Structure, starts: int | None) -> Policy:
    policy = _by_size(structure)
    return replace(policy, starts=starts or policy.starts)


def policy_without_bound(structure: Structure) -> Policy:
    return replace(_by_size(structure), lower_bound=False)


def policy_for_layer(structure: Structure, starts: int) -> Policy:
    return replace(
        _by_size(structure),
        starts=starts,
        least_gain=_LAYER_LEAST_GAIN,
        lower_bound=False,
        differentiable=True,
    )
