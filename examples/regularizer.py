"""Learn a linear system that has a Lyapunov certificate, from data that suggest it has none.

Adam fits the dynamics, and `ProxPenaltyOptimizer` keeps the certificate's problem solvable. A run
ends near the boundary of the solvable set, so `repair()` takes the last step and certifies it.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import torch

import torchrepair as tr

torch.manual_seed(0)
# A positive system x⁺ = Ax contracts at rate 0.95 if some weights v ≥ 1 have Av ≤ 0.95 v.
A, v = cp.Parameter((4, 4), name="A", nonneg=True), cp.Variable(4)
problem = cp.Problem(cp.Minimize(0), [A @ v <= 0.95 * v, v >= 1, v <= 10])

truth = torch.rand(4, 4)
truth *= 0.94 / torch.linalg.eigvals(truth).abs().max()
states = torch.rand(30, 4)
following = states @ truth.T + 0.05 * torch.randn(30, 4) + 0.05  # the sensor reads high


def fit_error(matrix):
    return (states @ matrix.T - following).square().mean()


def radius(matrix):
    return torch.linalg.eigvals(matrix.detach()).abs().max().item()


solvability = tr.SolvabilityLoss(problem, [A])
figure, axes = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
errors = {}
for name in ("Adam", "constrained"):
    model, radii = torch.nn.Parameter(torch.full((4, 4), 0.1)), []
    optimizer = torch.optim.Adam([model], lr=0.02)
    if name == "constrained":  # a metric of weight 0 costs nothing, and its bounds still hold
        optimizer = tr.ProxPenaltyOptimizer([model], tr.L1(weight=0, lower=0), base=optimizer)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
    for _ in range(300):
        optimizer.zero_grad()
        if name == "constrained":
            optimizer.constrain(solvability(model))
        fit_error(model).backward()
        optimizer.step()
        schedule.step()
        radii.append(radius(model))
    axes.plot(radii, label=name)

    result = tr.repair(problem, [A], tr.L2(), values=[model])
    with torch.no_grad():
        model.copy_(result.values[0])
    errors[name] = fit_error(model).item()
    print(
        f"{name}: spectral radius {radii[-1]:.4f}. After repair(): {radius(model):.4f}, "
        f"with a fit error of {errors[name]:.5f}"
    )

axes.axhline(0.95, color="grey", linewidth=0.8)
axes.set(xlabel="step", ylabel="spectral radius", ylim=(0.8, 1.1))
axes.legend()
figure.savefig("regularizer.png")
