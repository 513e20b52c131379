"""`repair()`: the smallest change of a problem's parameters that makes it solvable."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from tqdm.auto import tqdm

from .arguments import check_number, deadline_after
from .conic.certificate import TOLERANCE, certify
from .conic.layout import current_theta
from .conic.model import Model
from .conic.program import ConeProgram
from .conic.size import MAX_SIZE
from .methods.convex import check_best_objective
from .methods.cost import Cost
from .methods.incumbent import Incumbent
from .methods.margin import Settled
from .methods.penalty import penalty_search
from .methods.plain import PlainSolve
from .methods.search import search, unrepairable
from .methods.starts import default_starts
from .methods.task import Options, Task
from .metrics import L1, MetricLike
from .outcome import result_of
from .result import RepairResult
from .solvers import Array, Settings, solver_name
from .tensors import Inputs

_QUIET_SECONDS = 2.0


def repair(
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter] | None = None,
    metric: MetricLike | None = None,
    *,
    values: Sequence[Any] | None = None,
    method: str = "auto",
    margin: float = 0.0,
    tol: float = TOLERANCE,
    starts: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    best_objective: bool = False,
    solver: str | None = None,
    progress: bool | None = None,
    max_size: float = MAX_SIZE,
) -> RepairResult:
    """Find the least change of `parameters` after which `problem` is solvable.

    Nothing of the caller's changes until `apply()` is called on the result.

    Args:
        problem: A CVXPY problem, DPP in the parameters that may change.
        parameters: Those that may change; by default, all. The others act as constants.
        metric: What a change costs: a metric (by default `L1()`), a list with one for each
            parameter, or a function of CVXPY variables.
        values: One tensor for each parameter, to start from in place of its `.value`.
        method: "auto"; "convex" to insist on the exact method; "penalty" for the paper's.
        margin: The slack to leave in each inequality that has room for it.
        tol: The certificate's tolerance, relative to the size of each row.
        starts: How many starts a nonconvex search takes; by default from 16 for a small problem
            down to 1 for a large one.
        seed: Seeds the random starts.
        time_limit: Seconds after which the best certified repair so far is returned.
        best_objective: Among the least repairs, take one with the best optimal value.
        solver: The back end to try first: "moreau", "clarabel", "scs" or "highs".
        progress: Whether to show a progress bar; by default, only after two seconds.
        max_size: The size past which a problem is refused.
    """
    deadline = deadline_after(time_limit)
    if method not in ("auto", "convex", "penalty"):
        raise ValueError(f"method={method!r} is unknown. Use 'auto', 'convex' or 'penalty'.")
    if best_objective and method == "penalty":
        raise ValueError("best_objective=True needs the exact method. Use method='auto'.")
    check_number("margin", margin, 0)
    check_number("tol", tol, 1e-13, 1e-3)
    check_number("seed", seed, 0, integer=True)
    if starts is not None:
        check_number("starts", starts, 1, integer=True)
    solver = solver_name(solver)
    model = Model(problem, parameters, max_size=max_size)
    cost = Cost(L1() if metric is None else metric, model.layouts, model.layouts)
    inputs, theta0 = _start(model, values)
    program = model.program()
    data = program.data(theta0)
    if np.isnan(theta0).any() or data.broken[0]:
        raise ValueError(model.fault(theta0[0]))

    settings = Settings(solver, deadline=deadline, cuda=inputs.cuda if inputs else None)
    options = Options(settings, tol, margin, seed=seed)
    if inputs:
        options = replace(options, round=inputs.round, epsilon=inputs.epsilon)
    task = Task(program, cost, theta0, options)
    _check_method(task, method, best_objective)

    solution, solvable = certify(data, settings, tol, task.patient)
    if solvable[0] and task.allows(theta0)[0]:
        found = Incumbent(task)
        found.best = Settled.of(task, theta0, solution, solvable, theta0)
        if found.best.ok[0]:  # not so if θ0 breaks a function metric's own constraints
            return result_of(model, task, inputs, found)

    delay = 0 if progress else _QUIET_SECONDS
    with tqdm(
        desc="repair", unit=" steps", leave=False, delay=delay, disable=progress is False
    ) as bar:
        task = task.with_options(
            starts=starts or default_starts(task),
            precision=1e-3 if task.is_large else task.options.precision,
            plain_solve=PlainSolve(model, task),
            tick=bar.update,
        )
        if method == "penalty":
            found = penalty_search(task, _without_quadratic(model))
        else:
            found = search(task, best_objective)
        hopeless = unrepairable(task, found)[0]
        if method == "auto" and not (found.best.ok[0] or hopeless or task.is_convex):
            with suppress(ValueError):  # quad_form(x, P) is DPP only as a quadratic objective
                found = penalty_search(task, _without_quadratic(model), then_refine=True)
    return result_of(model, task, inputs, found, hopeless)


def _start(model: Model, values: Sequence[Any] | None) -> tuple[Inputs | None, Array]:
    if values is None:
        return None, current_theta(model.layouts)[None]
    lone = len(model.layouts) == 1 and isinstance(values, torch.Tensor | np.ndarray | float | int)
    inputs = Inputs.check([values] if lone else list(values), model.layouts, batched=False)
    with torch.no_grad():
        tensors = inputs.on_cpu()
    theta = inputs.theta(tensors)
    for layout, tensor in zip(model.layouts, tensors, strict=True):
        if not layout.plain:
            given, kept = (
                tensor.detach().double().numpy().ravel(),
                layout.scatter(theta[:, layout.slice])[0],
            )
            if not np.allclose(
                given, kept, rtol=0, atol=(1e-10 + 4 * inputs.epsilon) * abs(kept).max()
            ):
                raise ValueError(
                    f"The value for {layout.name} holds NaN, or lacks that Parameter's symmetry "
                    "or pattern of zeros. Correct it."
                )
    return inputs, theta


def _check_method(task: Task, method: str, best_objective: bool) -> None:
    if best_objective:
        check_best_objective(task)
    if method == "convex" and not task.is_convex:
        in_matrix = task.free[task.in_matrix]
        names = [
            lay.name
            for lay in task.cost.repairable
            if ((lay.slice.start <= in_matrix) & (in_matrix < lay.slice.stop)).any()
        ]
        raise ValueError(
            f"method='convex' needs parameters that multiply no variable in a constraint, but "
            f"{', '.join(names)} does. Leave it out of `parameters`, or use method='auto'."
        )


def _without_quadratic(model: Model) -> ConeProgram:
    """The embedding is defined for a linear objective."""
    if model.structure.P.nnz:
        model = Model(model.problem, model.parameters, quadratic=False, max_size=model.max_size)
    return model.program()
