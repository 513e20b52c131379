"""Is a subset of a program's members feasible? The search for an IIS asks this many times."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np

from ...conic.arrays import Floats, Indices, Mask
from ...conic.builder import restrict, used_columns, with_rows_cleared
from ...conic.data import ConeData, Solution, Status
from ...conic.scaling.equilibration import Equilibration
from ...solvers import BACK_ENDS, Algorithm, Settings, first_back_end
from ...solvers.integer import solve_integer
from ...solvers.simplex import SwitchedRows
from ..infeasibility.farkas import first_ray, infeasibility_proof, point_or_ray, vertex_ray
from ..infeasibility.rays import RAY_ACCURACY, checked_vertex_ray
from ..integer_point import is_integer_point
from ..optimality.certificate import certify
from ..residuals import TOLERANCE, residual_error
from .members import Members
from .sieve import sieved

# An integer solver's point meets its constraints to 1e-6, and no Newton step can polish it.
_INTEGER_TOL = 1e-5
# Without its bounds, an integer program may never end. So a part of a conflict gets as long as the
# whole took, plus this number of seconds.
_LEAST_PATIENCE = 1.0


class Answered(NamedTuple):
    """If nothing could be shown, `feasible` is false and there is no `core`."""

    feasible: bool
    core: Indices | None  # members among those chosen that are infeasible by themselves
    x: Floats | None = None  # a feasible point, if one is at hand


class Core(NamedTuple):
    members: Indices
    ray: Floats  # (m,); it is checked, and uses only their rows


@dataclass
class Subsystems:
    """For any cones: each choice is solved afresh. `tick` is called after each solve."""

    data: ConeData
    members: Members
    settings: Settings
    tick: Callable[[], object]
    has_sparse_rays: ClassVar[bool] = False

    def test(self, chosen: Indices) -> Answered:
        if not (rows := self.members.rows_of(chosen)).any():
            return Answered(feasible=True, core=None)
        part = restrict(self.data, rows)
        smaller = sieved(part)
        first = first_back_end(smaller.structure, self.settings.solver)
        known = point_or_ray(first, smaller, self.settings)
        if certify(smaller, self.settings, known=known).passed[0]:
            return Answered(feasible=True, core=None)
        if smaller is not part:  # a ray of the rest does not tell which members the sieve used
            is_proved = infeasibility_proof(smaller, self.settings).any()
            return Answered(feasible=False, core=chosen if is_proved else None)
        core = self.proved_core(chosen)
        return Answered(feasible=False, core=core.members if core else None)

    def quick_test(self, chosen: Indices) -> Answered:
        """As `test`, but it may give up where an answer would be dear."""
        return self.test(chosen)

    def proved_core(self, chosen: Indices) -> Core | None:
        return self._core(chosen, lambda part, _: infeasibility_proof(part, self.settings))

    def quick_core(
        self, chosen: Indices, prices: Floats | None, *, soft_bounds: bool
    ) -> Core | None:
        """As `proved_core`, in about one solve. The other arguments are those of `vertex_ray`."""
        return self._core(chosen, lambda part, _: first_ray(part, self.settings))

    def _core(self, chosen: Indices, ray_of: Callable[[ConeData, Mask], Floats]) -> Core | None:
        rows = self.members.rows_of(chosen)
        ray = np.zeros(len(rows))
        if rows.any():
            ray[rows] = ray_of(restrict(self.data, rows), rows)[0]
            self.tick()
        return Core(self.members.behind(chosen, ray), ray) if ray.any() else None

    def with_time_fraction(self, fraction: float) -> Subsystems:
        return replace(self, settings=self.settings.with_time_fraction(fraction))

    def linear_part(self, core: Core) -> Subsystems:
        """The subsystems of the linear members, if the core has no others; or else `self`."""
        is_linear = np.isin(core.members, self.members.linear).all()
        if self.has_sparse_rays or not (is_linear and _may_use_simplex(self.settings)):
            return self
        return LinearSubsystems(self.data, self.members, self.settings, self.tick)

    def usable(self, members: Indices) -> Indices:
        return np.intersect1d(members, self.members.linear) if self.has_sparse_rays else members

    def within(self, chosen: Indices) -> Subsystems:
        """Subsystems that may be faster, but take only subsets of `chosen`."""
        return self


@dataclass
class LinearSubsystems(Subsystems):
    """Tests share one simplex solver, in which rows are switched off and on."""

    among: Indices | None = None  # the members that it holds, if not all
    has_sparse_rays: ClassVar[bool] = True

    @cached_property
    def _rows(self) -> Mask:
        return self.members.rows_of(self.members.linear if self.among is None else self.among)

    @cached_property
    def _scaling(self) -> Equilibration:
        return Equilibration(restrict(self.data, self._rows))

    @cached_property
    def _solver(self) -> SwitchedRows:
        return SwitchedRows(self._scaling.data, replace(self.settings, accuracy=RAY_ACCURACY))

    def test(self, chosen: Indices) -> Answered:
        answer = self.quick_test(chosen)
        return answer if answer.feasible or answer.core is not None else super().test(chosen)

    def quick_test(self, chosen: Indices) -> Answered:
        kept = self.members.rows_of(chosen)[self._rows]
        status, found = self._solver.solve(kept)
        part = with_rows_cleared(self._scaling.data, ~kept)
        if status == Status.SOLVED and _holds(part, found):
            x = np.zeros(self.data.structure.n)
            x[used_columns(self.data, self._rows)] = found * self._scaling.x_unit[0]
            return Answered(feasible=True, core=None, x=x)
        ray = np.zeros(len(self._rows))
        if status == Status.INFEASIBLE:
            ray[self._rows] = checked_vertex_ray(part, found)
        return Answered(
            feasible=False, core=self.members.behind(chosen, ray) if ray.any() else None
        )

    def quick_core(
        self, chosen: Indices, prices: Floats | None, *, soft_bounds: bool
    ) -> Core | None:
        def ray_of(part: ConeData, rows: Mask) -> Floats:
            own = 1.0 if prices is None else prices[rows]
            return vertex_ray(part, self.settings, own, soft_bounds=soft_bounds)

        return self._core(chosen, ray_of)

    def within(self, chosen: Indices) -> Subsystems:
        return replace(self, among=chosen)


class IntegerSubsystems(Subsystems):
    """With integer variables. A point is checked, but "infeasible" is the solver's word."""

    def __init__(self, relaxed: Subsystems, integer: Mask, patience: float = math.inf) -> None:
        """Each integer solve gets `patience` seconds."""
        super().__init__(relaxed.data, relaxed.members, relaxed.settings, relaxed.tick)
        self._relaxed = relaxed
        self._integer = integer
        self._patience = patience
        self._began = time.monotonic()

    def test(self, chosen: Indices) -> Answered:
        rows = self.members.rows_of(chosen)
        used = used_columns(self.data, rows)
        part = restrict(self.data, rows)
        integer = self._integer[used]
        if not integer.any():
            return self._relaxed.test(chosen)

        holds_rounded = partial(is_integer_point, part, integer)

        relaxed = self._relaxed.quick_test(chosen)  # a vertex is often integer already
        if relaxed.core is not None or (
            relaxed.x is not None and holds_rounded(relaxed.x[used], RAY_ACCURACY)
        ):
            return relaxed
        start = time.monotonic()
        deadline = min(self.settings.deadline, start + self._patience)
        found = solve_integer(part, integer, replace(self.settings, deadline=deadline))
        if found.x is None:
            return Answered(feasible=False, core=chosen if found.bound == math.inf else None)
        return Answered(feasible=holds_rounded(found.x, _INTEGER_TOL), core=None)

    def within(self, chosen: Indices) -> Subsystems:
        patience = _LEAST_PATIENCE + time.monotonic() - self._began
        return IntegerSubsystems(self._relaxed.within(chosen), self._integer, patience)


def _holds(data: ConeData, x: Floats) -> bool:
    """Whether x (n,) passes the residuals of a program with no objective."""
    point = Solution(x[None], np.zeros_like(data.b), np.array([Status.SOLVED]))
    return bool(residual_error(data, point, TOLERANCE)[0] <= 1)


def _may_use_simplex(settings: Settings) -> bool:
    return not settings.solver or BACK_ENDS[settings.solver].algorithm is Algorithm.SIMPLEX


def subsystems_of(
    data: ConeData, members: Members, settings: Settings, tick: Callable[[], object]
) -> Subsystems:
    is_linear = data.structure.dims.polyhedral and _may_use_simplex(settings)
    return (LinearSubsystems if is_linear else Subsystems)(data, members, settings, tick)
