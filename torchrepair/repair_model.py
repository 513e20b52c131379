"""`repair_model()`: the least change of a network that makes every output solvable."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import torch
from torch import Tensor

from .frontend.arguments import Box, check_number, deadline_after
from .frontend.checks import refuse_integers
from .frontend.compiled import CompiledProblem
from .frontend.tensors import cuda_index
from .log import progress_bar, show_stage
from .metrics.base import MetricLike
from .metrics.norms import L2
from .network.cuts.cuts import Separator
from .network.cuts.passes import Passes
from .network.data.inputs import check_inputs
from .network.data.loaders import random_state_kept
from .network.data.ranks import InputRanks
from .network.data.weights import Weights, chosen_tensors
from .network.finished import finish
from .network.outputs import Network, in_eval_mode
from .network.region.domain import check_region
from .network.region.repairs import RegionRepairer
from .network.region.section import section_of
from .network.repairs import NetworkRepairer
from .network.risk import Holdout, check_holdout, check_holdout_size
from .network.subspaces.spaces import WeightMetric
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
    measure: str = "weights",
    holdout: Tensor | Iterable[Any] | None = None,
    risk: float | None = None,
    region: Box | None = None,
) -> ModelRepair:
    """Find the least change of a model after which `problem` is solvable for every input.

    The model is judged in eval mode, and is untouched until `apply()` is called on the result.

    Args:
        model: A module whose outputs are the values of `parameters`.
        inputs: A tensor with a row for each input, or batches that can be iterated again.
        problem: A CVXPY problem, DPP in `parameters`. Its other parameters act as constants.
        parameters: The parameters that the outputs stand for.
        metric: What a change costs: `L2()`, which is the default, `L1()`, `SquaredL2()` or
            `Linf()`; or a list with one for each tensor of `weights`, or under measure="outputs"
            for each of `parameters`.
        weights: Those of the model's tensors that may change, or their names. By default, all
            that require a gradient.
        forward: A function of (model, batch) that gives one tensor for each parameter. The default
            is `model(batch)`, or `model(*batch)` for a tuple or a list.
        margin: The slack that every input is to have in each inequality, in its own units. It
            helps on inputs that the repair has not seen.
        time_limit: Seconds after which the search ends.
        group: A process group whose ranks each hold a share of the inputs. All must call this.
        progress: Whether to show a progress bar; by default, only after two seconds.
        measure: What the metric measures: the change of the "weights", or that of the "outputs"
            over `inputs`. The second keeps the model's predictions far better.
        holdout: Inputs that the repair is not fitted to, from which `result.risk` is found.
        risk: The most that `result.risk` may be. The margin is widened as far as that takes.
        region: A `Box` in the shape of one input, all of whose points are to be solvable too.
            `result.region_proved` tells whether that was proved.
    """
    deadline = deadline_after(time_limit)
    check_number("margin", margin, 0)
    _check_model(model, forward)
    if measure not in ("weights", "outputs"):
        raise ValueError(f"measure={measure!r} is unknown. Use 'weights' or 'outputs'.")
    check_inputs(inputs, "inputs")
    check_holdout(holdout, risk, inputs)
    check_region(region)
    compiled = CompiledProblem(problem, parameters)
    refuse_integers(problem, compiled.canonical(), "repair_model()")
    if not compiled.parameters:
        raise ValueError("parameters is empty. List those that the model's outputs stand for.")
    metric = L2() if metric is None else metric
    by_outputs = measure == "outputs"
    with torch.inference_mode(False), torch.no_grad(), in_eval_mode(model):
        free = Weights(chosen_tensors(model, weights))
        space = None if by_outputs else WeightMetric(free, metric)
        ranks = InputRanks(group, free.device)
        cuda = cuda_index(free.device)
        settings = Settings(cone_solver(), deadline=deadline, quickest=True, cuda=cuda)
        network = Network(model, forward, compiled.layouts, free)
        separator = Separator(compiled, settings, metric if by_outputs else None)
        with (
            network.autocast.switched(on=False),
            random_state_kept(inputs, free.device),
            progress_bar("repair_model", "steps", shown=ranks.is_first and progress) as bar,
        ):
            passes = Passes(network, inputs, separator, ranks, bar.update)
            held_out = None if holdout is None else Holdout(passes, holdout)
            check_holdout_size(held_out.count if held_out else None, risk)
            if by_outputs:
                ranks.gather(passes.keep_order)
            if region is None:
                repairer = NetworkRepairer(passes, space)
            else:
                repairer = RegionRepairer(passes, space, region, partial(show_stage, bar))
            are_lists = ranks.gather(lambda: isinstance(inputs, list | tuple))
            _check_batching(repairer, all_given=all(are_lists) and not (held_out or region))
            finished = finish(repairer, margin, held_out, risk)
            if isinstance(repairer, RegionRepairer):
                return model_repair_of(finished, section_of(repairer, finished.values))
            return model_repair_of(finished, None)


def _check_batching(repairer: NetworkRepairer, *, all_given: bool) -> None:
    if repairer.look.is_random:
        raise ValueError(
            "The model's outputs differ between two calls on the same batch, even in eval mode, so "
            "no certificate would hold. Switch off its sampling or its dropout, or pass a forward= "
            "that does."
        )
    if repairer.look.mixes_rows and not all_given:
        raise ValueError(
            "The model's output for an input depends on the rest of its batch, as under a "
            "BatchNorm with track_running_stats=False, so a certificate would not hold in other "
            "batches. Give the model fixed statistics. Or, if it will only ever see these very "
            "batches, pass them as a list, such as inputs=[tensor], and with no holdout or region."
        )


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
