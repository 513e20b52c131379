"""A user's problem and the parameters that make up θ: checked, and compiled once."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..conic.arrays import Floats, Indices, no_indices
from ..conic.data import Structure
from ..conic.scaling.curtis_reid import curtis_reid_if_needed
from ..log import log
from ..text import constraint_name, shorten
from .arguments import MAX_SIZE
from .canonical import Canonical, Role, canonicalize
from .checks import check_parameters, check_problem
from .cvxpy_state import LOCK, reserve_ids, using_cvxpy
from .expressions import culprit, division_by_zero, is_dpp, substitute
from .layout import Layout, current_theta, freeze, layouts_of
from .lift import Lift, Lifting
from .program import ConeProgram


class CompiledProblem:
    """The other parameters act as constants, at whatever value they have when it is used."""

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Any,
        *,
        quadratic: bool = True,
        reused: bool = False,
        lifts: bool = False,
        max_size: float = MAX_SIZE,
    ) -> None:
        """`quadratic` keeps P rather than moving it into a cone. `reused` keeps the other
        parameters symbolic where DPP allows, so that new values need no new compilation. `lifts`
        takes expressions of θ that break DPP too."""
        with using_cvxpy():
            check_problem(problem)
            known = problem.parameters()
            self.parameters = check_parameters(parameters, known, "parameters", "the problem")
            self.problem = problem
            self.quadratic = quadratic
            self.max_size = max_size
            self.layouts = layouts_of(self.parameters)
            self._lifts = lifts
            self._lift: Lift | None = None
            self._unscaled: ConeProgram | None = None  # set by `rescale`
            chosen = {p.id for p in self.parameters}
            others = [p for p in known if p.id not in chosen]
            for parameter in known:
                if chosen and isinstance(parameter, cp.CallbackParam):
                    raise ValueError(
                        f"Parameter {parameter.name()} is a CallbackParam, which may depend on the "
                        "others unseen. Write it as an expression of them, or as a plain Parameter."
                    )
            for parameter in self.parameters:
                if parameter.attributes["integer"] or parameter.attributes["boolean"]:
                    raise ValueError(
                        f"Parameter {parameter.name()} is integer or boolean, but changes are "
                        "continuous. Drop that attribute, or leave it out of `parameters`."
                    )
            frozen = self._must_freeze(others) if reused else others
            frozen_ids = {p.id for p in frozen}
            self._frozen = layouts_of(frozen)
            self._live = layouts_of([p for p in others if p.id not in frozen_ids])
            self._compiled: tuple[Floats, Canonical] | None = None
            self._current: tuple[Floats, ConeProgram] | None = None
        self.canonical()

    def _must_freeze(self, others: list[cp.Parameter]) -> list[cp.Parameter]:
        if is_dpp(self.problem, quadratic=self.quadratic):
            return []
        frozen = list(others)
        for candidate in others:
            rest = [p for p in frozen if p is not candidate]
            if is_dpp(freeze(self.problem, rest), quadratic=self.quadratic):
                frozen = rest
        return frozen

    def canonical(self) -> Canonical:
        """Compiles again only if a parameter that had to be frozen has a new value."""
        with LOCK:
            frozen = current_theta(self._frozen)
            if self._compiled is None or not np.array_equal(frozen, self._compiled[0]):
                self._compiled = (frozen, self._compile(frozen))
                self._current = None
            return self._compiled[1]

    def rescale(self, theta: Floats, *, linear: bool, rows_too: bool) -> None:
        """From now on, give the program in Curtis and Reid's scaling at θ (1, k), if it needs that.

        `linear` tells that an LP will lead to nothing but LPs.
        """
        old = self.canonical()
        program = self.program()
        data = program.data(theta)
        for_simplex = old.structure.is_lp and linear
        if old.integer.any():
            return
        if not (scaling := curtis_reid_if_needed(data, old.of_objective, for_simplex=for_simplex)):
            return
        log.debug("scaling: Curtis and Reid's, as the user's units spread the data too far")
        new = old.rescaled(scaling, rows_too=rows_too)
        self._compiled = (current_theta(self._frozen), new)
        self._current = None
        self._unscaled = program

    @property
    def is_rescaled(self) -> bool:
        return self._unscaled is not None

    def unscaled_program(self) -> ConeProgram:
        return self._unscaled or self.program()

    def _compile(self, frozen: Floats) -> Canonical:
        with using_cvxpy():
            values = {lay.parameter.id: lay.value(frozen[lay.slice]) for lay in self._frozen}
            problem = substitute(self.problem, values)
            symbolic = [*self.parameters, *(layout.parameter for layout in self._live)]
            if self._lifts and not is_dpp(problem, quadratic=self.quadratic) and problem.is_dcp():
                lifting = Lifting(problem, quadratic=self.quadratic)
                problem = lifting.problem
                definitions = lifting.definitions
                self._lift = Lift(definitions, self.layouts) if definitions else None
                symbolic += [each.parameter for each in definitions]
            self._check_rules(problem)
            return canonicalize(problem, symbolic, quadratic=self.quadratic, max_size=self.max_size)

    def _check_rules(self, problem: cp.Problem) -> None:
        if not is_dpp(problem, quadratic=self.quadratic):
            if not problem.is_dcp():
                cure = "Rewrite that expression by CVXPY's rules for convexity."
                if problem.is_dgp():
                    cure = "It is a geometric program, so pass gp=True."
                part = shorten(culprit(problem, dpp=False))
                raise ValueError(f"The problem is not DCP, because of {part}. {cure}")
            raise ValueError(
                f"The problem is not DPP, because of {shorten(culprit(problem, dpp=True))}. "
                "Leave a parameter of that expression out of `parameters`, so that it acts as a "
                "constant, or give the product or quotient a Parameter of its own."
            )
        if division_by_zero(problem) is not None:
            # The user's own problem shows a frozen parameter by name, not by value.
            quotient = division_by_zero(self.problem)
            raise ValueError(
                f"{shorten(quotient)} divides by zero. Give the divisor another value, or "
                "multiply through by it."
            )

    @property
    def structure(self) -> Structure:
        return self.canonical().structure

    def in_matrix(self) -> list[str]:
        """The names of the parameters that reach P or A, and so make a repair nonconvex."""
        reached = abs(self.canonical().map[: self.structure.parts.A.stop]).sum(axis=0)
        return [layout.name for layout in self.layouts if reached[layout.slice].any()]

    def user_columns(self) -> Indices:
        """The entries of x that hold the user's variables. CVXPY added the others."""
        readouts = [self.canonical().readouts[v.id] for v in self.problem.variables()]
        return np.unique(np.concatenate([no_indices(), *(r.index[r.scale != 0] for r in readouts)]))

    def program(self) -> ConeProgram:
        with LOCK:
            canonical = self.canonical()
            live = current_theta(self._live)
            if self._current is None or not np.array_equal(live, self._current[0]):
                self._current = live, ConeProgram(canonical, live, self._lift)
            return self._current[1]

    def fault(self, theta: Floats) -> str:
        """Why the program at this θ holds a value that is not finite."""
        named = [(layout, theta[layout.slice]) for layout in self.layouts]
        named += [(layout, layout.current()) for layout in (*self._live, *self._frozen)]
        for layout, values in named:
            if np.isnan(values).any():
                return f"Parameter {layout.name} holds NaN. Give it numbers."
        if self._lift and (fault := self._lift.fault(theta)):
            return fault
        names = [layout.name for layout, values in named if np.isinf(values).any()]
        where = f"Parameter {' or '.join(names)}" if names else self._holder_of_fault(theta)
        if not names and any(
            np.isnan(_stored(constant.value)).any() for constant in self.problem.constants()
        ):
            return f"{where} holds NaN. Give it numbers."
        return (
            f"{where} is not finite where it must be. Only the loose side of an inequality may be "
            "infinite (x <= inf); use finite numbers elsewhere."
        )

    def _holder_of_fault(self, theta: Floats) -> str:
        """The first constraint, or else the objective, with a value that is not finite."""
        with np.errstate(invalid="ignore"):
            data = self.program().data(theta[None])
            canonical = self.canonical()
        rows = np.append(
            self.structure.A.rows[~np.isfinite(data.A[0])], np.flatnonzero(~np.isfinite(data.b[0]))
        )
        if len(rows) and (canonical.role[rows] == Role.ATTRIBUTE).all():
            return "A variable's bound"
        owners = [
            k for k in np.unique(canonical.owner[rows]) if 0 <= k < len(self.problem.constraints)
        ]
        if not owners:
            return "The objective"
        return f"The constraint {constraint_name(self.problem.constraints[owners[0]], owners[0])}"

    def is_as_cvxpy_has_it(self, theta: Floats, solver: str | None) -> bool:
        """Whether `unscaled_program` at θ (1, k) is just what CVXPY gives this solver."""
        program = self.unscaled_program()
        if self._frozen or self._lift or not self.quadratic or program.absent(theta).any():
            return False
        structure = program.structure
        if solver == cp.HIGHS:  # it would get bounds on the variables, in place of some rows
            return structure.is_lp and bool((program.canonical.role == Role.CONSTRAINT).all())
        return solver == cp.CLARABEL and not structure.dims.power  # some may be its own kind

    def twin(self) -> tuple[cp.Problem, list[Layout]]:
        """A copy of the problem with Parameters of its own for θ, which are free to be set."""
        with using_cvxpy():
            twins = {p.id: cp.Parameter(p.shape, **p.attributes) for p in self.parameters}
            return substitute(self.problem, twins), layouts_of(list(twins.values()))

    def __deepcopy__(self, memo: dict) -> CompiledProblem:
        return self  # a copied module goes on following the user's Parameters

    def __setstate__(self, state: dict) -> None:
        self.__dict__.update(state, _current=None)  # what that has cached may be another release's
        reserve_ids(self.problem)


def _stored(value: Any) -> Any:
    return value.data if sp.issparse(value) else value
