"""ProxPenaltyOptimizer on minibatches of a forecaster's inputs, against the least change."""

import copy
import statistics

import cvxpy as cp
import torch
from forecaster import Forecaster
from tables import table
from torch.utils.data import DataLoader

import torchrepair as tr

NORMS = {tr.L2: cp.norm2, tr.L1: cp.norm1}


def draws(inputs, size):
    while True:
        yield inputs[torch.randperm(len(inputs))[:size]]


def epochs(inputs, size):
    while True:
        yield from DataLoader(inputs, batch_size=size, shuffle=True)


CASES = [
    *(("last", tr.L2, size, sample) for size in (8, 16) for sample in (draws, epochs)),
    ("all", tr.L2, 8, draws),
    ("last", tr.L1, 8, draws),
    ("all", tr.L1, 8, draws),
]


def repair(forecaster, loss, layers, metric, size, sample):
    """For a copy of the network: the status, the change, the share left unsolvable, the steps."""
    forecaster = copy.copy(forecaster)
    network = forecaster.network = copy.deepcopy(forecaster.network)
    changed = network if layers == "all" else network[-1]
    optimizer = tr.ProxPenaltyOptimizer(changed.parameters(), metric())
    for steps, batch in enumerate(sample(forecaster.inputs, size), 1):

        def closure(batch=batch):
            t = loss(*forecaster.forward(network, batch))
            t.backward()
            return t

        optimizer.step(closure)
        if optimizer.converged:
            unsolvable = (forecaster.shortfall(forecaster.inputs) > 0).double().mean().item()
            return optimizer.status, optimizer.cost, unsolvable, steps


def main(seeds=20):
    runs = {case: [] for case in CASES}
    for seed in range(seeds):
        forecaster = Forecaster(seed)
        loss = tr.SolvabilityLoss(forecaster.problem, forecaster.parameters)
        least = {metric: forecaster.least_change(norm) for metric, norm in NORMS.items()}
        for case in CASES:
            status, cost, unsolvable, steps = repair(forecaster, loss, *case)
            runs[case].append((status == "solved", cost / least[case[1]], unsolvable, steps))

    def row(layers, metric, size, sample):
        found = runs[layers, metric, size, sample]
        solved, ratios, _, steps = zip(*found, strict=True)
        return [
            f"{layers}, {metric.__name__}, {sample.__name__} of {size}",
            sum(solved),
            f"{max((left for ok, _, left, _ in found if ok), default=0):.1%}",
            sum(ok and ratio <= 1.5 for ok, ratio, *_ in found),
            f"{statistics.median(ratios):.2f}",
            f"{max(ratios):.2f}",
            f"{statistics.median(steps):.0f}",
        ]

    table(
        f"Minibatches from 128 inputs, {seeds} seeds, against the least change of the last layer",
        [
            "Layers, metric, batches",
            "Solved",
            "Most left unsolvable",
            "Solved within 1.5×",
            "Median ratio",
            "Worst ratio",
            "Median steps",
        ],
        (row(*case) for case in CASES),
    )


if __name__ == "__main__":
    main()
