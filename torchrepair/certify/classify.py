"""Why a program has neither a certified solution nor a Farkas ray: unbounded, or ill-posed."""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

from ..conic.arrays import Floats, Indices
from ..conic.builder import Builder
from ..conic.data import ConeData, ConeDims
from ..conic.scaling.equilibration import Equilibration
from ..conic.systems import System, feasibility_program, systems_of
from ..solvers import Settings
from .checked_solve import solve_checked
from .infeasibility.farkas import unboundedness_proof
from .infeasibility.rays import checked_direction
from .interior import depth, has_interior
from .optimality.certificate import certify


def sparse_direction(data: ConeData, columns: Indices, ray: Floats, settings: Settings) -> Floats:
    """A checked improving direction (n,) that is sparse in `columns`, or else the checked `ray`.

    It minimizes ‖d[columns]‖₁ subject to -Ad ∈ K, Pd = 0 and cᵀd = -1, after equilibration.
    """
    scaling = Equilibration(data)
    scaled = ConeData(data.structure, scaling.data.values.copy())
    scaled.b[:] = 0
    builder = Builder(1)
    d = builder.embed(scaled)
    builder.equal(data.structure.P, scaled.P, d)
    builder.add(builder.rows(ConeDims(zero=1), 1.0), d, scaled.c)
    zeros = builder.rows(ConeDims(zero=len(columns)))
    builder.add(zeros, d[columns], 1.0)
    builder.elastic(zeros, 1.0)
    found, _ = solve_checked(builder.build(), settings)
    direction = checked_direction(scaled, found.x[:, d])[0]
    return direction * scaling.x_unit[0] if direction[columns].any() else ray


# A system is nearly feasible if loosening its equilibrated cones by this amount makes it feasible.
# It is the square root of a solver's accuracy, which is as near as one gets along an asymptote.
_NEARLY_FEASIBLE = 1e-4


class Finding(Enum):
    # These two are proved.
    UNBOUNDED = auto()
    SOLVABLE = auto()  # both systems are feasible, and strictly so in their nonlinear cones
    # These are what the evidence suggests.
    WEAKLY_INFEASIBLE = auto()
    DUAL_WEAKLY_INFEASIBLE = auto()
    PRIMAL_UNATTAINED = auto()
    DUAL_UNATTAINED = auto()
    NO_INTERIOR = auto()
    UNKNOWN = auto()


class Classified(NamedTuple):
    finding: Finding
    direction: Floats | None = None  # (n,), if unbounded


def classify(data: ConeData, settings: Settings) -> Classified:
    """Ask of each system of one program whether it is feasible, and whether it has an interior."""
    scaling = Equilibration(data)
    primal, dual = systems_of(data.structure)
    data = scaling.data

    def is_feasible(system: System) -> bool:
        program = feasibility_program(system, data)
        return bool(certify(program, settings, verify_infeasible=True).passed[0])

    def if_nearly_feasible(system: System, finding: Finding) -> Classified:
        nearly = not data.structure.dims.polyhedral and (
            abs(depth(system, data, system.cones.interior != 0, settings).t[0]) < _NEARLY_FEASIBLE
        )
        return Classified(finding if nearly else Finding.UNKNOWN)

    if not is_feasible(primal):
        return if_nearly_feasible(primal, Finding.WEAKLY_INFEASIBLE)
    if (ray := unboundedness_proof(data, settings)).any():
        return Classified(Finding.UNBOUNDED, (ray * scaling.x_unit)[0])
    if not is_feasible(dual):
        return if_nearly_feasible(dual, Finding.DUAL_WEAKLY_INFEASIBLE)
    if data.structure.dims.polyhedral:  # by the theorem of Frank and Wolfe
        return Classified(Finding.SOLVABLE)
    # With both systems feasible, Slater's condition on one gives the other a solution.
    has_y, has_x = (has_interior(system, data, settings)[0] for system in (primal, dual))
    if has_y:
        return Classified(Finding.SOLVABLE if has_x else Finding.PRIMAL_UNATTAINED)
    return Classified(Finding.DUAL_UNATTAINED if has_x else Finding.NO_INTERIOR)
