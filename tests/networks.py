"""Networks and oracles that the tests of `repair_model()` share."""

import copy
import functools
from itertools import pairwise

import cvxpy as cp
import numpy as np
import torch
from support import plain_status
from torch import nn

import torchrepair as tr

NORMS = {tr.L1: cp.norm1, tr.L2: cp.norm2, tr.SquaredL2: cp.sum_squares, tr.Linf: cp.norm_inf}


def assert_all_solvable(problem, parameters, outputs):
    for values in zip(*outputs, strict=True):
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = value.detach().double().numpy()
        assert plain_status(problem) == "optimal"


def linear(inputs, outputs, dtype=torch.float64, count=12):
    torch.manual_seed(0)
    return torch.nn.Linear(inputs, outputs, dtype=dtype), torch.randn(count, inputs, dtype=dtype)


def changed_outputs(model, inputs):
    """The change of a linear layer as a variable, with the bias last, and the outputs after it."""
    change, Z = cp.Variable((model.out_features, model.in_features + 1)), inputs.double().numpy()
    return change, model(inputs).detach().double().numpy() + np.c_[Z, np.ones(len(Z))] @ change.T


def true_demand(z):
    return 2 + 0.3 * z[:, :3] + 0.2 * z[:, 3:].sin()


@functools.cache
def _trained(widths, activation, count, seed):
    torch.manual_seed(seed)
    inputs, unseen = torch.randn(2, count, 4)
    layers = [m for a, b in pairwise((4, *widths, 3)) for m in (nn.Linear(a, b), activation())]
    network = nn.Sequential(*layers[:-1])
    adam = torch.optim.Adam(network.parameters(), 0.02)
    for _ in range(600):
        adam.zero_grad()
        (network(inputs) - true_demand(inputs)).square().mean().backward()
        adam.step()
    return network, inputs, unseen


class Demand:
    """A network forecasts three demands. The problem is solvable if their sum is within supply."""

    def __init__(self, widths=(32,), activation=nn.ReLU, share=0.05, count=500, seed=0, scale=1):
        trained = copy.deepcopy(_trained(widths, activation, count, seed))
        self.network, self.inputs, self.unseen = trained
        self.network[0].weight.data *= scale
        self.network[0].bias.data *= scale
        self.network[2].weight.data /= scale
        self.supply = true_demand(self.inputs).sum(1).quantile(1 - share).item()
        x, self.demand = cp.Variable(3), cp.Parameter(3, name="demand")
        constraints = [x >= self.demand, cp.sum(x) <= self.supply]
        self.problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), constraints)

    def outputs(self, inputs=None):
        return self.network(self.inputs if inputs is None else inputs).detach().double().numpy()

    def excess(self, inputs):
        return self.outputs(inputs).sum(1) - self.supply

    def test_error(self):
        return (self.network(self.unseen) - true_demand(self.unseen)).square().mean().item()

    def _least(self, moved, norm, weight):
        weighted = cp.multiply(np.broadcast_to(weight, moved.shape), moved)
        fits = cp.sum(self.outputs() + moved, axis=1) <= self.supply
        return cp.Problem(cp.Minimize(norm(cp.vec(weighted, order="C"))), [fits]).solve(cp.CLARABEL)

    def floor(self, norm=cp.sum_squares, weight=1.0):
        return self._least(cp.Variable(self.outputs().shape), norm, weight)

    def least_drift(self, norm, weight=1.0, bias=True):
        """By the last layer alone. Its features are taken in float64, so that no rounding error
        of theirs can be put to use."""
        features = copy.deepcopy(self.network[:-1]).double()(self.inputs.double()).detach().numpy()
        features = np.c_[features, np.ones((len(features), int(bias)))]
        return self._least(features @ cp.Variable((features.shape[1], 3)), norm, weight)
