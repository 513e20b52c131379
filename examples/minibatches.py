"""Repair a network from minibatches, so that the problem it feeds is solvable for every input."""

import cvxpy as cp
import torch
from torch.utils.data import DataLoader

import torchrepair as tr

torch.manual_seed(0)

# The network forecasts three orders. The plan is infeasible if they exceed the capacity of 1.
make, orders = cp.Variable(3, nonneg=True), cp.Parameter(3, name="orders")
problem = cp.Problem(cp.Minimize(cp.sum(make)), [make >= orders, cp.sum(make) <= 1])
network = torch.nn.Sequential(torch.nn.Linear(4, 16), torch.nn.Tanh(), torch.nn.Linear(16, 3))
torch.nn.init.constant_(network[-1].bias, 0.3)
inputs = torch.randn(128, 4)


def infeasible():
    return int((network(inputs).relu().sum(1) > 1).sum())


before = infeasible()
loss = tr.SolvabilityLoss(problem, [orders])
optimizer = tr.ProxPenaltyOptimizer(network.parameters(), metric=tr.L2())
while not optimizer.converged:
    for batch in DataLoader(inputs, batch_size=16, shuffle=True):

        def closure(batch=batch):
            optimizer.zero_grad()
            t = loss(network(batch))
            t.backward()
            return t

        optimizer.step(closure)

print(f"{optimizer.status}: {optimizer.message} The weights moved by {optimizer.cost:.3f}.")
print(f"Infeasible plans among {len(inputs)}: {before} before, {infeasible()} after.")
