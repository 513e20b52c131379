"""What is wrong with a program that has neither a certified solution nor a Farkas ray."""

from enum import Enum, auto
from typing import NamedTuple

from ..conic.scaling import Scaling
from ..conic.systems import System, feasibility_program, systems_of
from ..core.arrays import Floats
from ..core.cone_data import ConeData
from ..solvers import Settings
from .certificate import certify
from .farkas import unboundedness_proof
from .interior import depth, has_interior

# A system counts as nearly feasible if its cones need less loosening than this, in scaled units.
# It is the root of a solver's accuracy, which is as near as one gets along an asymptote.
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
    scaling = Scaling(data)
    primal, dual = systems_of(data.structure)
    data = scaling.data

    def is_feasible(system: System) -> bool:
        program = feasibility_program(system, data)
        return bool(certify(program, settings, persist=True).passed[0])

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
