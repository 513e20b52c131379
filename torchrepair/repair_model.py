"""`repair_model()`: the least change of a network's weights that makes every output solvable."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import cvxpy as cp
import torch
from torch import Tensor

from .core.arguments import check_number, deadline_after
from .core.log import progress_bar
from .frontend.checks import refuse_integers
from .frontend.compiled import CompiledProblem
from .frontend.tensors import cuda_index
from .metrics.base import MetricLike
from .metrics.norms import L2
from .network.cuts import Separator
from .network.inputs import check_inputs
from .network.isolation import in_eval_mode, random_state_kept
from .network.outputs import Network
from .network.passes import Passes
from .network.ranks import InputRanks
from .network.weights import Weights, chosen_tensors
from .results.model_repair import ModelRepair, model_repair_of
from .solvers import Settings, cone_solver


def repair_model(
    model: torch.nn.Module,
    inputs: Tensor | Iterable[Any],
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter],
    metric: MetricLike | None = None,
    *,
    weights: Iterable[Tensor | str] | None = None,
    forward: Callable[[Any, Any], Any] | None = None,
    margin: float = 0,
    time_limit: float | None = None,
    group: Any = None,
    progress: bool | None = None,
) -> ModelRepair:
    """Find the least change of a model's weights after which `problem` is solvable for every input.

    The model is judged in eval mode, and is untouched until `apply()` is called on the result.

    Args:
        model: A module whose outputs are the values of `parameters`.
        inputs: A tensor with a row for each input, or batches that can be iterated again.
        problem: A CVXPY problem, DPP in `parameters`. Its other parameters act as constants.
        parameters: The parameters that the outputs stand for.
        metric: What a change of the weights costs: `L2()`, which is the default, `L1()`,
            `SquaredL2()`, `Linf()`, or a list with one for each tensor of `weights`.
        weights: Those of the model's tensors that may change, or their names. By default, all
            that require a gradient.
        forward: A function of (model, batch) that gives one tensor for each parameter. The default
            is `model(batch)`, or `model(*batch)` for a tuple or a list.
        margin: The slack that every input is to have in each inequality, in its own units. It
            helps on inputs that the repair has not seen.
        time_limit: Seconds after which the search ends.
        group: A process group whose ranks each hold a share of the inputs. All must call this.
        progress: Whether to show a progress bar; by default, only after two seconds.
    """
    deadline = deadline_after(time_limit)
    check_number("margin", margin, 0)
    _check_model(model, forward)
    check_inputs(inputs)
    compiled = CompiledProblem(problem, parameters)
    refuse_integers(problem, compiled.canonical(), "repair_model()")
    if not compiled.parameters:
        raise ValueError("parameters is empty. List those that the model's outputs stand for.")
    with torch.inference_mode(False), torch.no_grad(), in_eval_mode(model):
        free = Weights(chosen_tensors(model, weights), L2() if metric is None else metric)
        ranks, cuda = InputRanks(group, free.device), cuda_index(free.device)
        settings = Settings(cone_solver(), deadline=deadline, active_set=True, cuda=cuda)
        network, separator = (
            Network(model, forward, compiled.layouts, free),
            Separator(compiled, settings, margin),
        )
        with (
            random_state_kept(inputs, free.device),
            progress_bar("repair_model", "steps", shown=ranks.is_first and progress) as bar,
        ):
            outcome = Passes(network, inputs, separator, ranks, bar.update).run()
        return model_repair_of(free, outcome, separator)


def _check_model(model: Any, forward: Any) -> None:
    if not isinstance(model, torch.nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}.")
    if forward is not None and not callable(forward):
        raise TypeError("forward must be a function of (model, batch), or None.")
    kinds = {type(part).__name__ for part in (*model.modules(), *model.parameters())}
    if kinds & {"FullyShardedDataParallel", "DTensor"}:
        raise ValueError(
            "model is sharded, and repair_model() needs whole weights. Repair an unsharded copy, "
            "with group= to share the inputs, or use ProxPenaltyOptimizer under fully_shard."
        )
