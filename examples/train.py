"""The README's loop: train a forecaster so that the plan that it feeds stays solvable."""

import cvxpy as cp
import torch

import torchrepair as tr

# A plan must fill three orders within one unit of capacity. A network forecasts the orders.
make, orders = cp.Variable(3), cp.Parameter(3, name="orders")
plan = cp.Problem(cp.Minimize(cp.sum(make)), [make >= orders, cp.sum(make) <= 1])
torch.manual_seed(0)
features = torch.randn(256, 4)
observed = 0.3 + 0.1 * torch.tanh(features @ torch.randn(4, 3))  # some of these do not fit
model = torch.nn.Sequential(torch.nn.Linear(4, 16), torch.nn.Tanh(), torch.nn.Linear(16, 3))

solvability = tr.SolvabilityLoss(plan, [orders])
adam = torch.optim.Adam(model.parameters(), lr=0.02)
optimizer = tr.ProxPenaltyOptimizer(model.parameters(), base=adam)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
for rows in torch.randint(256, (300, 32)):
    forecast = model(features[rows])
    optimizer.zero_grad()
    optimizer.constrain(solvability(forecast))
    (forecast - observed[rows]).square().mean().backward()
    optimizer.step()
    schedule.step()

result = tr.repair_model(model, features, plan, [orders])  # a last small move, and a certificate
result.apply()
error = (model(features) - observed).square().mean().sqrt()
print(f"Error {error:.2f}. Certified solvable for all 256 inputs: {result.ok}")
