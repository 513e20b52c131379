"""`repair()`: the smallest change of a problem's parameters that makes it solvable."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from tqdm.auto import tqdm

from .changes import changes_of
from .conic.canonical import cvxpy_turn, plain_status
from .conic.certificate import TOLERANCE, certify
from .conic.layout import Layout, current_theta
from .conic.model import Model
from .conic.program import ConeProgram
from .conic.size import MAX_SIZE
from .methods.convex import check_best_objective
from .methods.cost import Cost
from .methods.search import Search
from .methods.starts import default_starts
from .methods.task import Options, Plain, Task
from .metrics import L1, MetricLike
from .options import check_number, deadline_after
from .result import RepairResult, RepairStatus
from .solvers import Array, Settings, Solution, solver_name
from .tensors import Inputs, move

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

    options = Options(
        Settings(solver, deadline=deadline, cuda=inputs.cuda if inputs else None),
        tol,
        margin,
        seed=seed,
    )
    if inputs:
        options = replace(options, round=inputs.round, epsilon=inputs.epsilon)
    task = Task(program, cost, theta0, options)
    _check_method(task, method, best_objective)
    finish = _Finish(model, task, inputs)

    solution, solvable = certify(data, task.settings, tol, task.patient)
    if solvable[0] and task.allows(theta0)[0]:
        return finish.result(
            RepairStatus.SOLVABLE, "The problem is solvable as it is.", theta0, solution, True
        )

    delay = 0 if progress else _QUIET_SECONDS
    with tqdm(
        desc="repair", unit=" steps", leave=False, delay=delay, disable=progress is False
    ) as bar:
        starts = starts or default_starts(task)
        precision = 1e-3 if task.is_large else task.options.precision
        search = Search(
            task.with_options(
                starts=starts,
                precision=precision,
                plain_solve=_PlainSolve(model, task),
                tick=bar.update,
            )
        )
        if method == "penalty":
            search.penalty(lambda: _without_quadratic(model))
        else:
            search.automatic(best_objective)
        unrepairable = search.unrepairable()[0]
        if method == "auto" and not (search.best.ok[0] or unrepairable or task.is_convex):
            with suppress(ValueError):  # quad_form(x, P) is DPP only as a quadratic objective
                search.penalty(lambda: _without_quadratic(model), polish=True)
    return finish.outcome(search, unrepairable)


def _start(model: Model, values: Sequence[Any] | None) -> tuple[Inputs | None, Array]:
    if values is None:
        return None, current_theta(model.layouts)[None]
    lone = len(model.layouts) == 1 and isinstance(
        values, torch.Tensor | np.ndarray | numbers.Number
    )
    inputs = Inputs.check([values] if lone else list(values), model.layouts, batched=False)
    with torch.no_grad():
        return inputs, inputs.theta(inputs.on_cpu())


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


class _PlainSolve:
    """What the user's own `problem.solve()` will say at some θ, found on a copy."""

    def __init__(self, model: Model, task: Task) -> None:
        self.model, self.task = model, task

    @cached_property
    def _twin(self) -> tuple[cp.Problem, list[Layout]]:
        return self.model.twin()

    def __call__(self, theta: Array) -> Plain:
        shape = self.task.program.structure
        # The default is then Clarabel, which stored zeros alone can sway at the edge.
        promised = not shape.dims.polyhedral and not shape.dims.psd
        if self.task.is_large and not promised:  # a first-order solver may take minutes
            return Plain.OPTIMAL
        problem, layouts = self._twin
        with cvxpy_turn():
            for layout in layouts:
                layout.assign(theta[layout.slice])
            if plain_status(problem, self.task.settings.seconds_left) == cp.OPTIMAL:
                return Plain.OPTIMAL
        return Plain.REFUSED if promised else Plain.GRUDGING


class _Finish:
    """Puts an outcome in the caller's terms."""

    def __init__(self, model: Model, task: Task, inputs: Inputs | None) -> None:
        self.model, self.task, self.inputs = model, task, inputs

    def outcome(self, search: Search, unrepairable: bool) -> RepairResult:
        task, best = self.task, search.best
        if best.ok[0]:
            same = np.array_equal(best.theta, task.theta0)
            message = (
                "The problem is solvable as it is."
                if same
                else "The repaired problem is certified solvable."
            )
            if not same and not task.settings.seconds_left:
                message += " The time limit ended the search, so a cheaper repair may exist."
            least = search.bound[0]
            if (
                task.is_convex
                and 0 < least < best.cost[0] / 1.01
                and not task.options.margin
                and not task.cost.counted.any()
            ):
                message += (
                    f" The least cost is {least:.6g}; the rest is the margin that rounding and a "
                    "plain solve need. Rescale the problem's data to near 1 to get closer."
                )
            status = RepairStatus.SOLVABLE if same else RepairStatus.REPAIRED
            result = self.result(
                status, message, best.theta, best.solution, same or bool(search.optimal[0])
            )
        else:
            status = RepairStatus.UNREPAIRABLE if unrepairable else RepairStatus.FAILED
            result = self.result(
                status, self._advice(search, unrepairable), task.theta0, None, False
            )
        result.history = search.path
        return result

    def _advice(self, search: Search, unrepairable: bool) -> str:
        task = self.task
        more = (
            "Try more parameters or wider bounds, repair(*relax(problem)) to shift the "
            "constraints, or diagnose(problem) to see the cause."
        )
        if not len(task.free):
            zeros = (
                " Under relative=True, an entry that is zero stays zero."
                if task.cost.relative.any()
                else ""
            )
            return (
                f"The problem is not solvable, and no entry that it depends on may change.{zeros} "
                f"{more}"
            )
        if unrepairable:
            return f"No allowed values of these parameters make the problem solvable. {more}"
        if not task.settings.seconds_left:
            return "The time limit came before any repair was certified. Try a larger time_limit."
        if search.uncertified:
            precision = "float64 values, " if task.options.epsilon else ""
            return (
                "A repair was found, but the repaired problem could not be certified, or a plain "
                f"solve failed on it. Try {precision}a margin, or rescaling the problem's data to "
                "near 1."
            )
        return f"No repair was found, though one may exist. Try more starts or another seed. {more}"

    def result(
        self,
        status: RepairStatus,
        message: str,
        theta: Array,
        solution: Solution | None,
        optimal: bool,
    ) -> RepairResult:
        model, task, inputs = self.model, self.task, self.inputs
        arrays = [
            lay.scatter(theta[:, lay.slice]).reshape(lay.shape).copy() for lay in model.layouts
        ]
        tensors = [torch.from_numpy(array) for array in arrays]
        variables = model.problem.variables() if solution else []
        cost = objective = math.nan
        if solution:
            readouts = task.program.canonical.readouts
            tensors += [
                torch.from_numpy(np.array(readouts[v.id].read(solution.x, solution.y)[0]))
                for v in variables
            ]
            sign = -1 if isinstance(model.problem.objective, cp.Maximize) else 1
            objective = sign * float(task.program.objective(theta, solution.x)[0])
            cost = float(task.cost_of(theta)[0])
        if inputs:
            dtypes = inputs.dtypes + [inputs.dtype] * len(variables)
            tensors = move(
                [t.to(dtype) for t, dtype in zip(tensors, dtypes, strict=True)], inputs.device
            )
        count = len(model.layouts)
        return RepairResult(
            status=status,
            message=message,
            parameters=tuple(model.parameters),
            values=tuple(tensors[:count]),
            cost=cost if solution else math.inf,
            optimal=optimal,
            solution=dict(zip(variables, tensors[count:], strict=True)) if solution else None,
            objective=objective,
            history=[],
            _layouts=model.layouts,
            _theta=theta[0],
            _changes=changes_of(task, theta),
        )
