"""Whether a program has a point at which its integer variables are integers."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats
from ..core.cone_data import ConeData, Structure
from ..core.pattern import Pattern
from ..frontend.program import ConeProgram
from ..solvers import Settings
from ..solvers.integer import solve_integer
from ..solvers.scip import SCIP_CONES
from .certificate import certify


def check_integer_cones(program: ConeProgram) -> None:
    if program.integer.any() and not program.structure.dims.kinds <= SCIP_CONES:
        raise ValueError(
            "The problem has both integer variables and a PSD cone, which none of our solvers "
            "takes. Drop integer=True, and write bounds=[0, 1] in place of boolean=True."
        )


def has_integer_point(program: ConeProgram, theta: Floats, settings: Settings) -> bool:
    """An integer solver finds it, and the certificate checks it with those variables pinned."""
    x = solve_integer(_without_objective(program.data(theta)), program.integer, settings).x
    return x is not None and bool(
        certify(_without_objective(program.pinned(x).data(theta)), settings).passed[0]
    )


def _without_objective(data: ConeData) -> ConeData:
    old = data.structure
    values = np.concatenate([data.A, data.b, 0 * data.c], axis=1)
    return ConeData(Structure(Pattern.empty(old.P.shape), old.A, old.dims), values)
