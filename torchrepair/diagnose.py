"""`diagnose()`: why a problem cannot be solved, in the user's own terms."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from .arguments import deadline_after
from .conic.attainment import depth, has_interior
from .conic.canonical import Role, cvxpy_turn
from .conic.certificate import certify
from .conic.conflict import Members, irreducible_conflict
from .conic.direction import sparse_direction
from .conic.model import Model
from .conic.proofs import infeasibility_proof, unboundedness_proof
from .conic.scaling import Scaling
from .conic.sides import Side, feasibility_program
from .conic.size import MAX_SIZE
from .diagnosis import Diagnosis, DiagnosisStatus
from .report import constraint_name
from .solvers import Array, ConeData, Settings, solver_name

_NO_THETA = np.zeros((1, 0))
_MESSAGES = {
    "solvable": "A primal and a dual solution were found and checked.",
    "infeasible": (
        "Correct or drop any one entry listed. repair(*relax(problem)) finds the least shift of "
        "the constraints that ends every conflict."
    ),
    "unbounded": "Bound one of these entries, or check the signs in the objective.",
    "weakly infeasible": (
        "The problem appears weakly infeasible: points come as near as you like to meeting the "
        "constraints, but only by growing without bound, and none was found that meets them. Any "
        "loosening makes it feasible: see repair(*relax(problem))."
    ),
    "no dual": (
        "The problem is feasible and no straight ray improves it for ever, yet its dual appears "
        "infeasible. It may be unbounded along a curve, as log(x) is, or have a duality gap. "
        "Bound the variables, or loosen constraints that leave no interior."
    ),
    "primal": (
        "The optimum appears not to be attained: the objective approaches it only as the "
        "variables grow without bound. Bound them, or add a small regularizer."
    ),
    "dual": (
        "The dual optimum appears not to be attained: the constraints leave no interior point, "
        "so no multipliers exist and solvers lose accuracy. Loosen them a little, or state the "
        "equalities that they imply."
    ),
    "gap": (
        "Neither the problem nor its dual has an interior point, and no pair of solutions was "
        "found: there is a duality gap, or an optimum that is not attained. A solver's value "
        "cannot be trusted. Loosen the constraints a little and bound the variables."
    ),
    "unknown": (
        "No solution and no proof against one passed the checks. Try rescaling the data to near 1."
    ),
    "timeout": "The time limit came before any certificate. Try a larger time_limit.",
}


def diagnose(
    problem: cp.Problem,
    *,
    time_limit: float | None = None,
    solver: str | None = None,
    max_size: float = MAX_SIZE,
) -> Diagnosis:
    """Say whether a convex problem is solvable and, if it is not, why.

    Args:
        problem: A DCP problem. Its parameters count at their current values.
        time_limit: Seconds after which it answers with what it has; a conflict may then be larger
            than it need be.
        solver: The back end to try first: "moreau", "clarabel", "scs" or "highs".
        max_size: The size past which a problem is refused.
    """
    settings = Settings(solver_name(solver), deadline=deadline_after(time_limit))
    model = Model(problem, [], max_size=max_size)
    data = model.program().data(_NO_THETA)
    if data.broken[0]:
        raise ValueError(model.fault(_NO_THETA[0]))
    if certify(data, settings, patient=True)[1][0]:
        return Diagnosis(DiagnosisStatus.SOLVABLE, _MESSAGES["solvable"])
    if found := _conflict(model, settings):
        return found

    scaling, (primal, dual) = Scaling(data), model.program().sides
    data = scaling.scaled
    feasible = certify(feasibility_program(primal, data), settings, patient=True)[1][0]
    dual_program = feasibility_program(dual, data)
    if feasible and (ray := unboundedness_proof(data, settings)).any():
        return _direction(model, (ray * scaling.x_unit)[0], settings)
    if not feasible:
        kind = "weakly infeasible" if _is_nearly_feasible(primal, data, settings) else "unknown"
    elif not certify(dual_program, settings, patient=True)[1][0]:
        kind = "no dual" if _is_nearly_feasible(dual, data, settings) else "unknown"
    else:
        # With both sides feasible, Slater's condition on one gives the other a solution.
        has_y, has_x = (has_interior(side, data, settings)[0] for side in (primal, dual))
        if has_x and has_y:
            return Diagnosis(
                DiagnosisStatus.SOLVABLE,
                "It and its dual have checked interior points, so a solution exists. Solvers may "
                "struggle: rescale the data to near 1.",
            )
        kind = "primal" if has_y else "dual" if has_x else "gap"
    if not settings.seconds_left:
        kind = "timeout"
    status = (
        DiagnosisStatus.UNKNOWN if kind in ("unknown", "timeout") else DiagnosisStatus.ILL_POSED
    )
    return Diagnosis(status, _MESSAGES[kind])


def _is_nearly_feasible(side: Side, data: ConeData, settings: Settings) -> bool:
    """Whether the least loosening of the cones that makes a side feasible is about zero."""
    if data.structure.dims.polyhedral:
        return False
    return bool(abs(depth(side, data, side.cones.interior != 0, settings)[0][0]) < 1e-4)


def _user_columns(model: Model) -> Array:
    readouts = [model.compiled().readouts[v.id] for v in model.problem.variables()]
    return np.unique(np.concatenate([np.zeros(0, int), *(r.index[r.scale != 0] for r in readouts)]))


def _direction(model: Model, ray: Array, settings: Settings) -> Diagnosis:
    columns, readouts = _user_columns(model), model.compiled().readouts
    d = sparse_direction(model.program().data(_NO_THETA), columns, ray, settings)[None]
    d = d / abs(d[0, columns]).max()
    direction = {v: np.array(readouts[v.id].read(d, d)[0]) for v in model.problem.variables()}
    return Diagnosis(DiagnosisStatus.UNBOUNDED, _MESSAGES["unbounded"], direction=direction)


def _conflict(model: Model, settings: Settings) -> Diagnosis | None:
    """The objective's functions have domains too, which come in if the constraints alone agree."""
    problem, stated = model.problem, len(model.problem.constraints)
    curved = not problem.objective.expr.is_affine()
    for with_domain in (False, True)[: 1 + curved]:
        if curved:
            with cvxpy_turn():
                domain = _domain(problem.objective.expr) if with_domain else []
                present = cp.Minimize(sum(0 * cp.sum(v) for v in problem.variables()))
                model = Model(
                    cp.Problem(present, [*problem.constraints, *domain]),
                    [],
                    max_size=model.max_size,
                )
        data = model.program().data(_NO_THETA)
        if (ray := infeasibility_proof(data, settings)[0]).any():
            members = Members(model.compiled(), _user_columns(model))
            conflict, irreducible = irreducible_conflict(data, members, ray, settings)
            entries, names = _in_user_terms(model, data, members.first_row[conflict], stated)
            irreducible &= sum(len(indices) for _, indices in entries) == len(conflict)
            return Diagnosis(
                DiagnosisStatus.INFEASIBLE,
                _MESSAGES["infeasible"],
                entries,
                irreducible,
                _names=names,
            )
    return None


def _domain(expression: cp.Expression) -> list[cp.Constraint]:
    if isinstance(expression, cp.transforms.indicator):
        return list(expression.args)
    if isinstance(expression, cp.atoms.AddExpression):
        return [c for term in expression.args for c in _domain(term)]
    return [c for c in expression.domain if c.is_dcp()]


def _in_user_terms(
    model: Model, data: ConeData, rows: Array, stated: int
) -> tuple[list, list[str]]:
    canonical = model.compiled()
    found: dict[Any, tuple[cp.Constraint, list, str]] = {}
    for row in sorted(rows, key=lambda row: (canonical.role[row], canonical.owner[row], row)):
        if canonical.role[row] == Role.CONSTRAINT:
            key: Any = int(canonical.owner[row])
            constraint = model.problem.constraints[key]
            shape = () if hasattr(constraint, "num_cones") else constraint.shape
            index = _index(int(canonical.entry[row]), shape, "F")
            if key not in found:
                name = (
                    constraint_name(constraint, key)
                    if key < stated
                    else f"domain of the objective: {constraint}"
                )
                found[key] = constraint, [], name
        else:
            key, constraint, index = _attribute(model, data, row)
            label = (
                f"{constraint.variables()[0].name()} is semidefinite"
                if key[1] == "definite"
                else constraint
            )
            found.setdefault(key, (constraint, [], f"attribute: {label}"))
        # CVXPY breaks general power cones up together, so they can only be blamed together.
        whole = isinstance(constraint, cp.PowConeND)
        found[key][1].extend(range(constraint.num_cones()) if whole else [index])
    return [(c, sorted(indices)) for c, indices, _ in found.values()], [
        name for *_, name in found.values()
    ]


def _index(flat: int, shape: tuple[int, ...], order: Any) -> int | tuple[int, ...]:
    return flat if len(shape) < 2 else tuple(map(int, np.unravel_index(flat, shape, order=order)))


def _attribute(model: Model, data: ConeData, row: int) -> tuple[Any, cp.Constraint, Any]:
    """The attribute behind a row: a key for it, the constraint that it stands for, the entry."""
    shape, readouts = data.structure, model.compiled().readouts
    entry = np.flatnonzero(shape.A.rows == row)[0]
    places = {
        v: (readouts[v.id].index == shape.A.cols[entry]) & (readouts[v.id].scale != 0)
        for v in model.problem.variables()
    }
    variable, place = next((v, place) for v, place in places.items() if place.any())
    with cvxpy_turn():
        if row >= shape.dims.zero + shape.dims.nonneg:
            return (
                (variable.id, "definite"),
                variable >> 0 if variable.is_psd() else variable << 0,
                0,
            )
        is_upper = bool(data.A[0, entry] > 0)
        signed = data.b[0, row] == 0 and (
            variable.is_nonpos() if is_upper else variable.is_nonneg()
        )
        bound = 0 if signed else variable.bounds[is_upper]
        constraint = variable <= bound if is_upper else variable >= bound
    return (
        (variable.id, is_upper, bool(signed)),
        constraint,
        _index(int(place.argmax()), variable.shape, "C"),
    )
